package lab

import (
	"bytes"
	"cmp"
	"errors"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// captures are the sockets that see a lab's packets. One run uses them at a time.
type captures struct {
	source *Tap
	wires  []*Tap
	sink   *socket
}

func (l *Lab) capture() *captures {
	l.t.Helper()
	if l.captures == nil {
		l.captures = &captures{
			source: l.Source.Tap("to-headend", "source"),
			wires:  []*Tap{l.A.Tap("to-headend", "a"), l.B.Tap("to-headend", "b")},
			sink: l.Tail.openSocket(unix.AF_INET6, unix.SOCK_DGRAM, func(fd int) error {
				return unix.Bind(fd, &unix.SockaddrInet6{Port: SinkPort})
			}),
		}
	}
	return l.captures
}

// SendOn makes flows leave the source by another link, until undo is called.
func (l *Lab) SendOn(link string) (undo func()) {
	l.t.Helper()
	c := l.capture()
	usual := c.source
	c.source = l.Source.Tap(link, "source")
	return func() { c.source = usual }
}

// TagSize is the length of the tag that tells a packet from all others.
const TagSize = 12

var runs atomic.Uint32

// run sends tagged packets and records what becomes of each.
type run struct {
	*captures
	mark      []byte
	fates     []Fate
	answered  int // seen on a wire, or refused
	delivered int
	replied   int
}

func answers(r *run) *int    { return &r.answered }
func deliveries(r *run) *int { return &r.delivered }
func replies(r *run) *int    { return &r.replied }

func (l *Lab) newRun() *run {
	l.t.Helper()
	return &run{captures: l.capture(), mark: be.AppendUint32([]byte("\xc5lab"), runs.Add(1))}
}

func (r *run) nextTag() []byte {
	r.fates = append(r.fates, Fate{})
	return be.AppendUint32(bytes.Clone(r.mark), uint32(len(r.fates)-1))
}

func (r *run) fateOf(data []byte) *Fate {
	_, rest, _ := bytes.Cut(data, r.mark)
	if len(rest) < 4 || int(be.Uint32(rest)) >= len(r.fates) {
		return nil
	}
	return &r.fates[be.Uint32(rest)]
}

func (r *run) collect() error {
	// Downstream first, so that a delivered packet has been seen on its wire.
	err := r.sink.drain(func(data []byte, _ time.Time) {
		if fate := r.fateOf(data); fate != nil {
			fate.Delivered++
			r.delivered++
		}
	})
	for _, wire := range r.wires {
		err = errors.Join(err, wire.drain(func(p Packet) {
			if fate := r.fateOf(p.Frame); fate != nil {
				fate.Wire = append(fate.Wire, p)
				r.answered++
			}
		}))
	}
	return errors.Join(err, r.source.drain(func(p Packet) {
		if fate := r.fateOf(p.Frame); fate != nil {
			fate.Replies = append(fate.Replies, p)
			r.replied++
			r.answered++
		}
	}))
}

// settle collects until count reaches the number sent, or stands still for quiet.
func (r *run) settle(count *int, quiet time.Duration) error {
	for last, since := -1, time.Now(); ; time.Sleep(time.Millisecond) {
		expired := time.Since(since) > quiet
		if err := r.collect(); err != nil || *count >= len(r.fates) {
			return err
		}
		if *count != last {
			last = *count
			since = time.Now()
		} else if expired {
			return nil
		}
	}
}

// How long to wait for a packet that must arrive, and for one that may not.
const (
	lossWait  = 3 * time.Second
	quietWait = 200 * time.Millisecond
)

// send keeps few enough packets in flight for the shortest queue on the way.
func (l *Lab) send(n int, quiet time.Duration, awaited func(*run) *int, write func(r *run, i int) error) Result {
	l.t.Helper()
	const window = 64
	r := l.newRun()
	for i, wait := 0, quiet; i < n; i++ {
		must(l.t, write(r, i))
		if i%window == window-1 {
			must(l.t, r.settle(&r.answered, wait))
			if r.answered < len(r.fates) {
				wait = 0
			}
		}
	}
	must(l.t, r.settle(awaited(r), quiet))
	return r.fates
}

func framed(frame func(i int, tag []byte) []byte) func(*run, int) error {
	return func(r *run, i int) error {
		sent := frame(i, r.nextTag())
		r.fates[i].Sent = sent
		return r.source.Write(sent)
	}
}

func oneOfEach(flows []Flow) func(*run, int) error {
	return framed(func(i int, tag []byte) []byte { return flows[i].Frame(tag) })
}

// Send sends one packet of each flow from the source. Every one must cross a
// transit link unharmed and reach the tail, once.
func (l *Lab) Send(flows []Flow) Result {
	l.t.Helper()
	result := l.send(len(flows), lossWait, deliveries, oneOfEach(flows))
	must(l.t, result.Intact())
	return result
}

// Offer is [Lab.Send] for packets that may not arrive.
func (l *Lab) Offer(flows []Flow) Result {
	l.t.Helper()
	return l.send(len(flows), quietWait, deliveries, oneOfEach(flows))
}

// Deliver is [Lab.Offer] for packets that must reach the tail, but may be
// translated or fragmented on the way.
func (l *Lab) Deliver(flows []Flow) Result {
	l.t.Helper()
	return l.send(len(flows), lossWait, deliveries, oneOfEach(flows))
}

// Observe is [Lab.Offer] for packets that must reach a transit link, but may
// go no further.
func (l *Lab) Observe(flows []Flow) Result {
	l.t.Helper()
	return l.send(len(flows), lossWait, answers, oneOfEach(flows))
}

// Provoke is [Lab.Offer] for packets that must each draw an ICMP error.
func (l *Lab) Provoke(flows []Flow) Result {
	l.t.Helper()
	return l.send(len(flows), lossWait, replies, oneOfEach(flows))
}

// OfferFrames is [Lab.Offer] for n frames of any kind, each holding its tag somewhere.
func (l *Lab) OfferFrames(n int, frame func(i int, tag []byte) []byte) Result {
	l.t.Helper()
	return l.send(n, quietWait, deliveries, framed(frame))
}

// OfferFrom is [Lab.Offer] through a node's own sockets, bound to device if
// that is not empty. The kernel chooses the source address.
func (l *Lab) OfferFrom(node *Node, device string, flows []Flow) Result {
	l.t.Helper()
	return l.send(len(flows), quietWait, deliveries, func(r *run, i int) error {
		flow := flows[i]
		data := flow.UDP(r.nextTag())[8:]
		dialer := net.Dialer{
			LocalAddr: &net.UDPAddr{Port: int(flow.SourcePort)},
			Control: func(_, _ string, raw syscall.RawConn) (err error) {
				level, option := unix.IPPROTO_IPV6, unix.IPV6_TCLASS
				if flow.Destination.Is4() {
					level, option = unix.IPPROTO_IP, unix.IP_TOS
				}
				return errors.Join(raw.Control(func(fd uintptr) {
					err = errors.Join(
						unix.BindToDevice(int(fd), device),
						unix.SetsockoptInt(int(fd), level, option, int(flow.DSCP)<<2),
						// Until its exec, a program that another test starts holds our closed sockets.
						unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
				}), err)
			},
		}
		return node.Try(func() error {
			conn, err := dialer.Dial("udp", netip.AddrPortFrom(flow.Destination, cmp.Or(flow.DestinationPort, SinkPort)).String())
			if err == nil {
				_, err = conn.Write(data)
				_ = conn.Close()
			}
			r.fates[i].Refused = err
			return nil
		})
	})
}

// Stream is numbered packets that flow while a test does something else.
type Stream struct {
	t     T
	run   *run
	flows int
	sent  atomic.Int64
	stop  atomic.Bool
	done  chan struct{}
	err   error
}

// Stream sends the flows in turn, about a thousand packets a second, for three
// minutes at most. Packet i belongs to flow i modulo their number. Until Stop,
// the lab's other ways to send flows must not be used.
func (l *Lab) Stream(flows []Flow) *Stream {
	l.t.Helper()
	s := &Stream{t: l.t, run: l.newRun(), flows: len(flows), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		r := s.run
		for i := 0; i < 180_000 && s.err == nil && !s.stop.Load(); i++ {
			frame := flows[i%len(flows)].Frame(r.nextTag())
			r.fates[i].Sent = frame
			s.err = r.source.Write(frame)
			if i%16 == 15 {
				s.err = errors.Join(s.err, r.collect())
			}
			s.sent.Add(1)
			time.Sleep(time.Millisecond)
		}
	}()
	l.t.Cleanup(s.halt)
	s.Round()
	return s
}

// Round waits until every flow has sent once more.
func (s *Stream) Round() {
	s.t.Helper()
	target := s.sent.Load() + int64(s.flows) + 1
	Eventually(s.t, func() error {
		if s.sent.Load() < target {
			return errors.New("the stream has stopped")
		}
		return nil
	})
}

func (s *Stream) halt() {
	s.stop.Store(true)
	<-s.done
}

// Stop sends one more round, and says what became of every packet.
func (s *Stream) Stop() Result {
	s.t.Helper()
	s.Round()
	s.halt()
	must(s.t, errors.Join(s.err, s.run.settle(&s.run.delivered, lossWait)))
	return s.run.fates
}
