package integration

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/test/lab"
)

// The senders are further hosts on the link between the headend and a.
func TestRouterSendsNoRedirect(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		const linkLocal = "fe80::ff:fe00:a01 dev to-a"
		b.Headend.IP("route add 2001:db8:e:1::/64 via "+linkLocal, "route add 198.19.0.0/24 via 10.0.10.2")
		unsteered := addresses("2001:db8:e:1::", "198.19.0.0")
		config := steered(policyOf(100, members{onA(mode, 1, 1)}))
		d := b.start(config)
		lan := b.A.Tap("to-headend", "a")

		senders := addresses("2001:db8:a::100", "10.0.10.100")
		noRedirect := func(t *testing.T) {
			t.Helper()
			// The kernel limits redirects for each sender, and IPv6's for each destination.
			var flows []lab.Flow
			var neighbors []string
			for i := range unsteered {
				unsteered[i] = unsteered[i].Next()
				for _, destination := range []netip.Addr{bothDestinations[i], unsteered[i]} {
					senders[i] = senders[i].Next()
					neighbors = append(neighbors, fmt.Sprintf("neighbor add %v lladdr 02:00:00:00:0a:99 dev to-a", senders[i]))
					flows = append(flows, lab.Flow{Source: senders[i], Destination: destination})
				}
			}
			b.Headend.IP(neighbors...)
			lan.Packets()
			for _, flow := range flows {
				frame := flow.Frame([]byte(clearText))
				copy(frame, []byte{2, 0, 0, 0, 1, 0xa, 2, 0, 0, 0, 0xa, 0x99})
				check(t, lan.Write(frame))
			}
			// Those for the unsteered packets show that a redirect would be seen.
			var seen wire
			lab.Eventually(t, func() error {
				seen = append(seen, lan.Packets()...)
				if got := seen.redirected(); !slices.Equal(got, unsteered) {
					return fmt.Errorf("redirects for %v, want them for %v", got, unsteered)
				}
				return seen.follows(mode.ViaA().Path)
			})
		}
		b.step("a global gateway", noRedirect)
		b.step("a link-local gateway", func(t *testing.T) {
			b.Headend.IP("route replace fc00:a::/32 via " + linkLocal)
			if mode.MPLS && lab.HasMPLS() {
				b.Headend.MPLS("route replace 16001 via inet6 " + linkLocal)
			}
			d.Reload(config)
			b.awaitPath(t, b.fewFlows, mode.ViaA().Path)
			noRedirect(t)
		})
		b.step("on one of the interfaces", func(t *testing.T) {
			d.Reload("dataplane: {interfaces: [to-source, to-a]}\n" + config)
			b.awaitPath(t, b.fewFlows, mode.ViaA().Path)
			noRedirect(t)
		})
	}, lab.EBPF, lab.EBPFXDP, lab.EBPFMPLS, lab.KernelSRv6, lab.KernelMPLS)
}

// redirected lists the destinations that redirects are about (RFC 792, RFC 4861 section 4.5).
func (w wire) redirected() (destinations []netip.Addr) {
	for _, p := range w {
		header, icmp := lab.ParseHeader(p.Inner)
		switch {
		case header.Protocol == lab.ProtocolICMPv6 && len(icmp) >= 40 && icmp[0] == 137:
			destinations = append(destinations, netip.AddrFrom16([16]byte(icmp[24:])))
		case header.Protocol == lab.ProtocolICMP && len(icmp) >= 28 && icmp[0] == 5:
			quoted, _ := lab.ParseHeader(icmp[8:])
			destinations = append(destinations, quoted.Destination)
		}
	}
	return destinations
}

// A link keeps its programs when it moves. In b, it must forward as b's routes say.
func TestRouterLetsALinkMove(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		d := b.start(steered(policyOf(100, members{onA(mode, 1, 1)}, "drop_upon_invalid: true")))
		wantPath(t, b.Send(b.fewFlows()), mode.ViaA().Path)
		b.Headend.IP("link set to-source netns " + b.B.Name)
		b.B.IP("link set to-source up", "address add 2001:db8:5::1/64 dev to-source nodad", "address add 10.0.5.1/24 dev to-source")
		// As in another router, the first SID lies behind a link with the index of the headend's to-a.
		b.B.IP("link add core index 13 up type veth peer name far", "link set far up", "neighbor add fe80::1 lladdr 02:00:00:00:07:02 dev core",
			"route add fc00:a::/32 via fe80::1 dev core")
		arrives := func(t *testing.T) {
			t.Helper()
			lab.Eventually(t, func() error {
				for i, fate := range b.Offer(append(b.fewFlows(), withSize(b.fewFlows(), 1500)...)) {
					if fate.Delivered != 1 || len(fate.Wire) > 0 {
						return fmt.Errorf("packet %d was %q, and arrived %d times", i, fate.Path(), fate.Delivered)
					}
				}
				return nil
			})
		}
		b.step("while the policy is up", arrives)
		b.step("when another link takes its name and index", func(t *testing.T) {
			b.Headend.IP("link add to-source index 12 up type veth peer name spare", "link set spare up")
			d.AwaitProgram("to-source")
			arrives(t)
		})
		b.step("while the policy drops", func(t *testing.T) {
			removeFirstSID(b.Lab, mode, "a")
			d.Await(100, func(p lab.Policy) bool { return !p.Up })
			arrives(t)
		})
	}, lab.EBPF, lab.EBPFXDP, lab.KernelSRv6XDP)
}

// A veth hands over aggregates and unfinished checksums, and a TAP without
// offloads takes frames as a wire would.
func TestRouterGenericXDPSendsWholeFrames(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		tap := openTAP(t, b.Headend, "out")
		b.Headend.IP("link set out up", "address add 2001:db8:7::1/64 dev out nodad",
			"neighbor add 2001:db8:7::2 lladdr 02:00:00:00:07:02 dev out", "route replace fc00:a::/32 via 2001:db8:7::2",
			"link add lan up address 02:00:00:00:01:05 type bridge", "address flush dev to-source", "link set to-source master lan",
			"address add 2001:db8:5::1/64 dev lan nodad", "address add 10.0.5.1/24 dev lan")
		// Unlike StartDaemon, this leaves the source its offloads.
		d := b.Headend.NewDaemon(mode, "dataplane: {interfaces: [lan]}\n"+steered(policyOf(100, members{onA(mode, 1, 1)})))
		d.Start()
		if attachments := d.Attachments(); !slices.Contains(attachments, lab.Attachment{Interface: "lan", Hook: "xdp-generic"}) {
			t.Fatalf("the programs are at %+v", attachments)
		}
		b.AwaitLinks()

		for _, destination := range bothDestinations {
			to := netip.AddrPortFrom(destination, lab.SinkPort)
			for _, datagrams := range [][][]byte{segments(1), segments(3)} {
				check(t, writeSegments(b.Source, to, datagrams))
				for _, want := range datagrams {
					if udp := nextSegment(t, tap, mode, destination, lab.ProtocolUDP); !bytes.Equal(udp[8:], want) {
						t.Fatalf("a datagram of %d bytes to %v left with %d", len(want), destination, len(udp)-8)
					}
				}
			}
			_ = b.Source.Reach(destination) // Nobody answers the SYN.
			nextSegment(t, tap, mode, destination, lab.ProtocolTCP)
		}
	}, lab.EBPFXDP, lab.KernelSRv6XDP)
}

func openTAP(t *testing.T, node *lab.Node, name string) (tap *os.File) {
	t.Helper()
	node.Do(func() error {
		request, err := unix.NewIfreq(name)
		if err != nil {
			return err
		}
		request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		// The file can be polled only once it has its device.
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		tap = os.NewFile(uintptr(fd), name)
		return err
	})
	t.Cleanup(func() { _ = tap.Close() })
	return tap
}

// nextSegment reads the next steered packet of a protocol, and checks its path and checksum.
func nextSegment(t *testing.T, tap *os.File, mode lab.Mode, destination netip.Addr, protocol uint8) []byte {
	t.Helper()
	check(t, tap.SetReadDeadline(time.Now().Add(answerWait)))
	frame := make([]byte, 1<<16)
	for {
		n, err := tap.Read(frame)
		if err != nil {
			t.Fatalf("protocol %d to %v: %v", protocol, destination, err)
		}
		p := lab.Parse(frame[:n])
		inner, segment := lab.ParseHeader(p.Inner)
		if inner.Destination != destination || inner.Protocol != protocol {
			continue
		}
		pseudo := lab.Flow{Source: inner.Source, Destination: inner.Destination}.PseudoHeader(protocol, len(segment))
		if sum := lab.Checksum(pseudo, segment); sum != 0 || !slices.Equal(p.Segments(), mode.ViaA().Segments) {
			t.Errorf("protocol %d to %v left on %q, its checksum off by %#x", protocol, destination, p.Path(), sum)
		}
		return segment
	}
}

func TestRouterForwardsOnlyWhereForwardingIsOn(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		b.start(steered(policyOf(100, members{onA(mode, 1, 1)})))
		for destination, setting := range map[netip.Addr]string{
			lab.Destination4: "net/ipv4/conf/to-source/forwarding", lab.Destination6: "net/ipv6/conf/all/forwarding",
		} {
			flows := func() []lab.Flow { return b.freshFlows(8, destination) }
			b.Headend.SetSysctl(setting, "0")
			b.awaitPath(t, flows, lab.Lost)
			b.Headend.SetSysctl(setting, "1")
			b.awaitPath(t, flows, mode.ViaA().Path)
		}
	}, lab.EBPFXDP, lab.KernelMPLSXDP)
}

func TestRouterTrafficControlHolds(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		d := b.start(steered(policyOf(100, members{onA(mode, 1, 1)})))
		tc := func(command string) { b.Headend.Run("tc", strings.Fields(command)...) }
		// Classic BPF that gives every packet the verdict TC_ACT_SHOT.
		drop := []string{"pref", "9", "bpf", "da", "bytecode", "1,6 0 0 2"}
		for _, hook := range []string{"dev to-source ingress", "dev to-a egress"} {
			b.step(hook, func(t *testing.T) {
				tc("qdisc replace dev " + strings.Fields(hook)[1] + " clsact")
				b.Headend.Run("tc", slices.Concat(strings.Fields("filter add "+hook+" protocol ipv6"), drop)...)
				flows := func() []lab.Flow { return b.freshFlows(8, lab.Destination6) }
				b.awaitPath(t, flows, lab.Lost)
				d.AwaitProblem("tc filters", mode.XDP)
				tc("filter del " + hook + " pref 9")
				d.AwaitProblem("tc filters", false)
				b.awaitPath(t, flows, mode.ViaA().Path)
			})
		}
		b.step("a filter on a VLAN of a listed link", func(t *testing.T) {
			_, err := b.Headend.Exec("ip", strings.Fields("link add link to-source name tagged up type vlan id 7")...)
			lab.Need(t, err == nil, "VLAN devices")
			tc("qdisc add dev tagged ingress")
			b.Headend.Run("tc", slices.Concat(strings.Fields("filter add dev tagged ingress"), drop)...)
			d.AwaitProblem("tc filters on tagged", mode.XDP)
			b.Headend.IP("link del tagged")
			d.AwaitProblem("tc filters", false)
		})
		b.step("a shaper", func(t *testing.T) {
			// Its bucket is too small for the larger packets.
			tc("qdisc add dev to-a root tbf rate 1gbit burst 1000 limit 100000")
			b.awaitPath(t, func() []lab.Flow { return withSize(b.fewFlows(), 1300) }, lab.Lost)
			b.awaitPath(t, b.fewFlows, mode.ViaA().Path)
			d.AwaitProblem("tbf qdisc on to-a", mode.XDP)
			tc("qdisc del dev to-a root")
			d.AwaitProblem("XDP", false)
		})
	}, lab.EBPF, lab.EBPFXDP)
}
