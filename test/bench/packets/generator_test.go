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

	"github.com/pccd/pccd/internal/lab"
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
		if g.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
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
func (g *generator) send(nth int) (took time.Duration, err error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var allowed, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil || allowed.Count() < cores {
		return 0, errors.Join(err, errors.New("the benchmark needs two CPUs"))
	}
	for cpu := 0; one.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			if nth--; nth < 0 {
				one.Set(cpu)
			}
		}
	}
	if err := unix.SchedSetaffinity(0, &one); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, unix.SchedSetaffinity(0, &allowed)) }()

	start := time.Now()
	for rest := g.messages; len(rest) > 0; {
		const batch = 64
		sent, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(g.socket), uintptr(unsafe.Pointer(&rest[0])), uintptr(min(len(rest), batch)), 0, 0, 0)
		switch errno {
		case 0:
			rest = rest[sent:]
		case unix.ENOBUFS: // dropped, which the sinks' count will show
			rest = rest[1:]
		default:
			return 0, errno
		}
	}
	return time.Since(start), nil
}

// typical is the lower quartile: other work on the machine can only add time.
func typical(samples []float64) float64 {
	return slices.Sorted(slices.Values(samples))[len(samples)/4]
}

// round sends on some cores at once, and returns the nanoseconds per delivered packet.
func (r *router) round(senders int) float64 {
	var group sync.WaitGroup
	took, errs := make([]time.Duration, senders), make([]error, senders)
	before, start := r.count(), time.Now()
	for i := range senders {
		group.Go(func() { took[i], errs[i] = r.generators[i].send(i) })
	}
	group.Wait()
	if senders > 1 {
		took[0] = time.Since(start)
	}
	check(r.b, errors.Join(errs...))
	delivered := r.count() - before
	if sent := senders * len(r.frames); delivered < uint64(sent/2) || delivered > uint64(sent+1000) {
		r.b.Fatalf("%d of %d packets were delivered in the form expected", delivered, sent)
	}
	return float64(took[0]) / float64(delivered)
}

// compare gives each router's nanoseconds per packet, less the generator's,
// which it gives under nil. The routers take turns, so all meet the same noise.
// The first has no program on its ingress.
func compare(b *testing.B, rounds int, routers ...*router) map[*router]float64 {
	// Frames for another station are dropped on arrival.
	idle := routers[0]
	var strays [][]byte
	for _, frame := range idle.frames {
		strays = append(strays, append([]byte{6}, frame[1:]...))
	}
	alone := newGenerator(b, idle.Source, strays)

	samples := map[*router][]float64{}
	for range rounds {
		for _, r := range routers {
			r.round(1) // fills the caches that the others have emptied
			samples[r] = append(samples[r], r.round(1))
		}
		took, err := alone.send(0)
		check(b, err)
		samples[nil] = append(samples[nil], float64(took)/float64(len(strays)))
	}
	costs := map[*router]float64{nil: typical(samples[nil])}
	for _, r := range routers {
		costs[r] = typical(samples[r]) - costs[nil]
	}
	return costs
}

// rates gives the packets delivered per second with one core and with two.
func (r *router) rates(rounds int) (one, two float64) {
	var samples [cores][]float64
	for range rounds {
		for i := range samples {
			samples[i] = append(samples[i], r.round(i+1))
		}
	}
	return 1e9 / typical(samples[0]), 1e9 / typical(samples[1])
}
