package integration

import (
	"bytes"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/test/lab"
)

func TestRouterSendsLargeDatagrams(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		for _, first := range bothDestinations {
			b := newBench(t, mode)
			d := b.start(steered(policyOf(100, members{onA(mode, 1, 1)})))
			check(t, b.sendOwn(first, 1000))
			if !mode.MPLS && mode.Encap != "ebpf" {
				b.writeOwn(netip.AddrPortFrom(first, 9), make([]byte, 4000))
				if mode.Encap == "kernel" {
					d.AwaitProblem("fragmented the outer packet", true)
					continue
				}
				b.awaitTunnelDevice(t)
				d.Kill()
				d.Start()
				d.AwaitUp(100)
			}
			tap := b.A.Tap("to-headend", "a")
			for _, destination := range bothDestinations {
				for _, size := range []int{1440, 4000} {
					check(t, b.sendOwn(destination, size))
				}
			}
			check(t, wire(tap.Packets()).follows(mode.ViaA().Path))
			tap.Close()
		}
	}, lab.EBPF, lab.EBPFMPLS, lab.AutoSRv6, lab.KernelSRv6, lab.KernelMPLS)
}

// writeOwn sends a datagram from a socket of the headend's that is bound to nothing.
func (b *bench) writeOwn(to netip.AddrPort, data []byte) {
	b.Headend.Do(func() error {
		var address unix.Sockaddr = &unix.SockaddrInet6{Addr: to.Addr().As16(), Port: int(to.Port())}
		family := unix.AF_INET6
		if to.Addr().Is4() {
			address = &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())}
			family = unix.AF_INET
		}
		fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BROADCAST, 1); err != nil {
			return err
		}
		return unix.Sendto(fd, data, 0, address)
	})
}

func (b *bench) sendOwn(to netip.Addr, size int) error {
	server := listenUDP(b.Tail, netip.AddrPortFrom(to, 0))
	defer server.Close()
	data := bytes.Repeat([]byte{7}, size)
	b.writeOwn(netip.AddrPortFrom(to, portOf(server)), data)
	_, err := receive(server, data)
	return prefixed(to.String(), err)
}

func TestRouterKeepsMulticastAndBroadcast(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		b.Headend.IP("route add default via 10.0.11.2")
		b.B.IP("address add 239.1.1.1/32 dev to-headend autojoin")
		reachB := func(t *testing.T) {
			t.Helper()
			for _, to := range addresses("239.1.1.1", "255.255.255.255") {
				server := listenUDP(b.B, netip.AddrPortFrom(netip.IPv4Unspecified(), 0))
				b.writeOwn(netip.AddrPortFrom(to, portOf(server)), []byte("hello"))
				_, err := receive(server, []byte("hello"))
				server.Close()
				check(t, prefixed(to.String(), err))
			}
		}
		reachB(t)
		config := steered(policyOf(100, members{onA(mode, 1, 1)}))
		d := b.start(config)
		for _, prefix := range []string{"0.0.0.0/0", "128.0.0.0/1"} {
			b.step(strings.Split(prefix, "/")[0], func(t *testing.T) {
				d.Reload(strings.Replace(config, "198.18.0.0/24", prefix, 1))
				b.Headend.IP("route replace " + prefix + " via 10.0.11.2")
				reachB(t)
				d.Kill()
				d.Start()
				reachB(t)
				if trace, _ := d.TryCommand("trace", "10.0.5.2", "239.1.1.1"); !strings.Contains(trace, "multicast") {
					t.Errorf("trace says: %s", trace)
				}
				if route := b.Headend.IP("route get 203.0.113.1"); !strings.Contains(route, "encap") {
					t.Errorf("unicast is not steered: %s", route)
				}
			})
		}
		d.Reload(config)
		if routes := b.Headend.IP("route show table all"); strings.Contains(routes, "224.0.0.0") {
			t.Errorf("a throw route is left:\n%s", routes)
		}
	}, lab.EBPF, lab.KernelSRv6, lab.KernelMPLS)
}
