package toobig

import (
	"bytes"
	"errors"
	"net"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

const (
	reportsPerSecond = 200
	queueSize        = 50
)

// Relay receives the errors that reach this machine. Its owner decides which
// concern packets that it encapsulated, and sends those on.
type Relay struct {
	v4, v6  *net.IPConn
	reports chan Report
	done    chan struct{}
}

// Listen opens raw sockets in the calling thread's network namespace. It calls
// ready, from another goroutine, whenever Next has a report.
func Listen(ready func()) (*Relay, error) {
	v6, err := net.ListenIP("ip6:ipv6-icmp", &net.IPAddr{IP: net.IPv6unspecified})
	if err != nil {
		return nil, err
	}
	v4, err := net.ListenIP("ip4:icmp", &net.IPAddr{IP: net.IPv4zero})
	if err != nil {
		v6.Close()
		return nil, err
	}
	var none ipv4.ICMPFilter
	var tooBig ipv6.ICMPFilter
	none.SetAll(true)
	tooBig.SetAll(true)
	tooBig.Accept(ipv6.ICMPTypePacketTooBig)
	if err := errors.Join(ipv4.NewPacketConn(v4).SetICMPFilter(&none), ipv6.NewPacketConn(v6).SetICMPFilter(&tooBig)); err != nil {
		v4.Close()
		v6.Close()
		return nil, err
	}
	r := &Relay{v4: v4, v6: v6, reports: make(chan Report, queueSize), done: make(chan struct{})}
	go r.receive(ready)
	return r, nil
}

func (r *Relay) receive(ready func()) {
	defer close(r.done)
	limiter, buffer := rate.NewLimiter(reportsPerSecond, queueSize), make([]byte, minIPv6MTU)
	for {
		n, _, err := r.v6.ReadFrom(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if report, ok := parse(buffer[:n]); ok && limiter.Allow() {
			report.inner = bytes.Clone(report.inner)
			select {
			case r.reports <- report:
				ready()
			default:
			}
		}
	}
}

// Next returns a waiting report, and never blocks.
func (r *Relay) Next() (Report, bool) {
	select {
	case report := <-r.reports:
		return report, true
	default:
		return Report{}, false
	}
}

// Send tells the inner packet's sender, and never blocks. A short write deadline
// would not do: on a busy machine it can pass before the write is tried.
func (r *Relay) Send(report Report) error {
	message, err := report.message()
	if err != nil {
		return err
	}
	conn, to := r.v6, unix.Sockaddr(&unix.SockaddrInet6{Addr: report.Source.As16()})
	if report.Source.Is4() {
		conn, to = r.v4, &unix.SockaddrInet4{Addr: report.Source.As4()}
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = unix.Sendto(int(fd), message, unix.MSG_DONTWAIT, to) })
	return errors.Join(closed, err)
}

// Close stops receiving.
func (r *Relay) Close() {
	r.v4.Close()
	r.v6.Close()
	<-r.done
}
