package packets

import (
	"bytes"
	"errors"
	"net"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/test/lab"
)

// generator sends a fixed set of frames. A veth delivers a frame within the
// system call that sends it, so the time taken covers all its way to the sink.
type generator struct {
	socket   int
	messages []message
}

// message is struct mmsghdr.
type message struct {
	unix.Msghdr
	_ uint32
}

func newGenerator(b *testing.B, node *lab.Node, frames [][]byte) *generator {
	g, memory := &generator{messages: make([]message, len(frames))}, bytes.Join(frames, nil)
	vectors := make([]unix.Iovec, len(frames))
	for i := range frames {
		vectors[i].Base = &memory[i*frameSize]
		vectors[i].SetLen(frameSize)
		g.messages[i].Iov = &vectors[i]
		g.messages[i].SetIovlen(1)
	}
	node.Do(func() error {
		link, err := net.InterfaceByName("to-headend")
		if err != nil {
			return err
		}
		g.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return errors.Join(
			unix.SetsockoptInt(g.socket, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1),
			unix.Bind(g.socket, &unix.SockaddrLinklayer{Ifindex: link.Index}))
	})
	b.Cleanup(func() { unix.Close(g.socket) })
	return g
}

// send sends every frame once, from the nth of the CPUs that the process may use.
// It returns the nanoseconds per frame of each burst.
func (g *generator) send(nth int) (bursts []float64, err error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var allowed, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil || allowed.Count() < cores {
		return nil, errors.Join(err, errors.New("the benchmark needs two CPUs"))
	}
	for cpu := 0; one.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			nth--
			if nth < 0 {
				one.Set(cpu)
			}
		}
	}
	if err := unix.SchedSetaffinity(0, &one); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, unix.SchedSetaffinity(0, &allowed)) }()

	// A burst is shorter than a time slice, so that most are not interrupted.
	const burst = 250
	for rest := g.messages; len(rest) > 0; {
		start := time.Now()
		sent, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(g.socket), uintptr(unsafe.Pointer(&rest[0])), uintptr(min(len(rest), burst)), 0, 0, 0)
		switch errno {
		case 0:
			bursts = append(bursts, float64(time.Since(start))/float64(sent))
			rest = rest[sent:]
		case unix.ENOBUFS: // dropped, which the sinks' count will show
			rest = rest[1:]
		default:
			return nil, errno
		}
	}
	return bursts, nil
}

func median(samples []float64) float64 { return slices.Sorted(slices.Values(samples))[len(samples)/2] }

// round sends on some cores at once. It returns the nanoseconds per delivered
// packet of a core's median burst, and of the whole round on the clock.
func (r *router) round(senders int) (burst, whole float64) {
	var group sync.WaitGroup
	bursts, errs := make([][]float64, senders), make([]error, senders)
	before, start := r.count(), time.Now()
	for i := range senders {
		group.Go(func() { bursts[i], errs[i] = r.generators[i].send(i) })
	}
	group.Wait()
	took := time.Since(start)
	check(r.b, errors.Join(errs...))
	sent, delivered := float64(senders*len(r.frames)), float64(r.count()-before)
	if delivered < sent/2 || delivered > 1.5*sent {
		r.b.Fatalf("%.0f of %.0f packets were delivered in the form expected", delivered, sent)
	}
	return median(bursts[0]) * sent / delivered, float64(took) / delivered
}

// compare gives each router's nanoseconds per packet, less the generator's,
// which it gives under nil. The routers take turns, so all meet the same noise.
// The first has no program on its ingress.
func compare(b *testing.B, rounds int, routers ...*router) map[*router]float64 {
	// Frames for another station are dropped on arrival.
	var strays [][]byte
	for _, frame := range routers[0].frames {
		strays = append(strays, append([]byte{6}, frame[1:]...))
	}
	alone := newGenerator(b, routers[0].Source, strays)

	samples := map[*router][]float64{}
	for range rounds {
		bursts, err := alone.send(0)
		check(b, err)
		generator := median(bursts)
		samples[nil] = append(samples[nil], generator)
		for _, r := range routers {
			r.round(1) // fills the caches that the others have emptied
			cost, whole := r.round(1)
			// Older kernels hand work to ksoftirqd, and a burst's time then leaves it out.
			if lab.InGuest() {
				cost = whole
			}
			samples[r] = append(samples[r], cost-generator)
		}
	}
	costs := map[*router]float64{}
	for r, each := range samples {
		costs[r] = median(each)
		if r != nil {
			slices.Sort(each)
			r.spread = (each[3*len(each)/4] - each[len(each)/4]) / costs[r]
		}
	}
	return costs
}

// rates gives the packets delivered per second with one core and with two.
func (r *router) rates(rounds int) (one, two float64) {
	var samples [cores][]float64
	for range rounds {
		for i := range samples {
			_, whole := r.round(i + 1)
			samples[i] = append(samples[i], whole)
		}
	}
	return 1e9 / median(samples[0]), 1e9 / median(samples[1])
}
