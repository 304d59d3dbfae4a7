package toobig

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

const (
	reportsPerSecond = 200
	queueSize        = 50
)

// Relay receives the errors about packets from one outer source. Its owner
// decides which concern packets that it encapsulated, and sends those on.
type Relay struct {
	v4, v6 *net.IPConn
	// tap, while it is open, receives in place of v6.
	tap *os.File

	source    atomic.Pointer[netip.Addr]
	limiter   *rate.Limiter
	reports   chan Report
	ready     func()
	receivers sync.WaitGroup
}

// Listen opens raw sockets in the calling thread's network namespace. It calls
// ready, from another goroutine, whenever Next has a report.
func Listen(source netip.Addr, ready func()) (*Relay, error) {
	v6, err := net.ListenIP("ip6:ipv6-icmp", &net.IPAddr{IP: net.IPv6unspecified})
	if err != nil {
		return nil, err
	}
	v4, err := net.ListenIP("ip4:icmp", &net.IPAddr{IP: net.IPv4zero})
	if err != nil {
		v6.Close()
		return nil, err
	}
	r := &Relay{v4: v4, v6: v6, limiter: rate.NewLimiter(reportsPerSecond, queueSize), reports: make(chan Report, queueSize), ready: ready}
	r.SetSource(source)
	var none ipv4.ICMPFilter
	none.SetAll(true)
	if err := errors.Join(ipv4.NewPacketConn(v4).SetICMPFilter(&none), r.receiveFromStack(true)); err != nil {
		r.Close()
		return nil, err
	}
	r.receivers.Go(func() {
		buffer := make([]byte, minIPv6MTU)
		for {
			n, _, err := v6.ReadFrom(buffer)
			if errors.Is(err, net.ErrClosed) {
				return
			}
			r.offer(buffer[:n])
		}
	})
	return r, nil
}

func (r *Relay) receiveFromStack(on bool) error {
	var filter ipv6.ICMPFilter
	filter.SetAll(true)
	if on {
		filter.Accept(ipv6.ICMPTypePacketTooBig)
	}
	return ipv6.NewPacketConn(r.v6).SetICMPFilter(&filter)
}

// SetSource changes the outer source.
func (r *Relay) SetSource(source netip.Addr) { r.source.Store(&source) }

// offer takes an ICMPv6 message. Errors about others' packets use none of the rate.
func (r *Relay) offer(message []byte) {
	report, ok := parse(message)
	if !ok || report.Outer != *r.source.Load() || !r.limiter.Allow() {
		return
	}
	report.inner = bytes.Clone(report.inner)
	select {
	case r.reports <- report:
		r.ready()
	default:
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

// Send tells the inner packet's sender, in the VRF with that link index or, at 0,
// outside VRFs. It never blocks. A short write deadline would not do: on a busy
// machine it can pass before the write is tried.
func (r *Relay) Send(report Report, vrf int) error {
	message, err := report.message()
	if err != nil {
		return err
	}
	conn, to := r.v6, unix.Sockaddr(&unix.SockaddrInet6{Addr: report.Source.As16()})
	control := unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(vrf)})
	if report.Source.Is4() {
		conn, to = r.v4, &unix.SockaddrInet4{Addr: report.Source.As4()}
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(vrf)})
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), message, control, to, unix.MSG_DONTWAIT) })
	return errors.Join(closed, err)
}

// Close stops receiving.
func (r *Relay) Close() {
	r.v4.Close()
	r.v6.Close()
	if r.tap != nil {
		r.tap.Close()
	}
	r.receivers.Wait()
}
