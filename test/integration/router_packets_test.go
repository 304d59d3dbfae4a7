package integration

import (
	"bytes"
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/test/lab"
)

// What these packets meet differs from one kernel build to the next.
func TestRouterCarries(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		b.start(steered(policyOf(100, members{onA(mode, 1, 1)})))
		viaA := mode.ViaA().Path

		b.step("forwarded IPv4", func(t *testing.T) {
			for _, size := range []int{0, 1500 - overheadOf(mode, mode.ViaA())} {
				for _, mayFragment := range []bool{false, true} {
					flows := lab.With(withSize(b.freshFlows(4, lab.Destination4), size), func(f *lab.Flow) { f.MayFragment = mayFragment })
					wantPath(t, b.Send(flows), viaA)
				}
			}
		})
		b.step("full-size IPv4 without DF", func(t *testing.T) {
			tap := b.A.Tap("to-headend", "a")
			defer tap.Close()
			flows := lab.With(withSize(b.freshFlows(8, lab.Destination4), 1500), func(f *lab.Flow) { f.MayFragment = true })
			wantDelivered(t, b.Deliver(flows), viaA)
			for _, p := range tap.Packets() {
				if outer, _ := lab.ParseHeader(p.Inner); outer.Protocol == lab.ProtocolFragment {
					t.Fatalf("the outer packet is a fragment: %x", p.Frame[:min(len(p.Frame), 120)])
				}
			}
		})

		// The source's end of a VXLAN is behind the headend, or on it.
		for vni, near := range map[int]*lab.Node{1: b.Source, 2: b.Headend} {
			addVXLAN(near, b.Tail, vni, near == b.Headend)
		}
		aggregates := func(t *testing.T, ownSegments bool) {
			tap := b.A.Tap("to-headend", "a")
			defer tap.Close()
			for _, destination := range bothDestinations {
				check(t, prefixed("UDP_SEGMENT from a veth", sendSegments(b.Source, b.Tail, destination)))
				if ownSegments {
					check(t, prefixed("UDP_SEGMENT from the router", sendSegments(b.Headend, b.Tail, destination)))
				}
			}
			for _, overlay := range []struct {
				from *lab.Node
				to   string
			}{{b.Source, "172.16.14.2"}, {b.Source, "172.16.16.2"}, {b.Headend, "172.16.24.2"}, {b.Headend, "172.16.26.2"}} {
				_, err := b.TryBulkTCP(overlay.from, netip.MustParseAddr(overlay.to), bulkSize()/16)
				check(t, prefixed("in VXLAN", err))
			}
			check(t, wire(tap.Packets()).follows(viaA))
		}
		b.step("aggregates, with offloads on the way out", func(t *testing.T) { aggregates(t, true) })
		b.step("aggregates, without", func(t *testing.T) {
			b.Headend.SetOffload("to-a", lab.TXChecksum, false)
			// Linux 6.1 refuses UDP_SEGMENT on any route to such a link, as kernel nexthops are.
			aggregates(t, mode.Encap != "kernel")
		})
	}, lab.EBPF.AlsoInGuest(), lab.EBPFXDP, lab.EBPFMPLS, lab.KernelSRv6, lab.KernelMPLS)
}

func prefixed(what string, err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	return nil
}

// addVXLAN joins a node to the tail's destinations: 172.16.N4.0/24 lies over
// IPv4, and 172.16.N6.0/24 over IPv6. The MTU leaves room for any header.
func addVXLAN(near, tail *lab.Node, n int, isHeadend bool) {
	locals := []netip.Addr{lab.Source6, lab.Source4}
	if isHeadend {
		locals = []netip.Addr{lab.Headend6, lab.Headend4}
	}
	var onNear, onTail []string
	for i, vni := range []int{10*n + 6, 10*n + 4} {
		end := func(local, remote netip.Addr, host int) []string {
			return []string{
				fmt.Sprintf("link add vxlan%d up mtu 1300 type vxlan id %[1]d dstport 4789 local %v remote %v", vni, local, remote),
				fmt.Sprintf("address add 172.16.%d.%d/24 dev vxlan%[1]d", vni, host),
			}
		}
		onNear = append(onNear, end(locals[i], bothDestinations[i], 1)...)
		onTail = append(onTail, end(bothDestinations[i], locals[i], 2)...)
	}
	near.IP(onNear...)
	tail.IP(onTail...)
}

// segments are the datagrams of one write with UDP_SEGMENT; the last is shorter.
func segments(n int) (datagrams [][]byte) {
	for i := range n {
		datagrams = append(datagrams, bytes.Repeat([]byte{byte(i + 1)}, 1000))
	}
	datagrams[n-1] = datagrams[n-1][:333]
	return datagrams
}

func writeSegments(from *lab.Node, to netip.AddrPort, datagrams [][]byte) error {
	unspecified := netip.IPv6Unspecified()
	if to.Addr().Is4() {
		unspecified = netip.IPv4Unspecified()
	}
	conn := listenUDP(from, netip.AddrPortFrom(unspecified, 0))
	defer conn.Close()
	if err := setOption(conn, unix.IPPROTO_UDP, unix.UDP_SEGMENT, len(datagrams[0])); err != nil {
		return err
	}
	_, err := conn.WriteToUDPAddrPort(bytes.Join(datagrams, nil), to)
	return err
}

// sendSegments sends aggregates as QUIC does. Each datagram must arrive by itself, in order.
func sendSegments(from, tail *lab.Node, destination netip.Addr) error {
	server := listenUDP(tail, netip.AddrPortFrom(destination, 0))
	defer server.Close()
	for _, n := range []int{2, 10, 40} {
		datagrams := segments(n)
		if err := writeSegments(from, netip.AddrPortFrom(destination, portOf(server)), datagrams); err != nil {
			return err
		}
		for i, want := range datagrams {
			if _, err := receive(server, want); err != nil {
				return fmt.Errorf("datagram %d of %d to %v: %w", i+1, n, destination, err)
			}
		}
	}
	return nil
}

// listOf is n SIDs through a.
func listOf(n int) lab.List {
	var segments []string
	for i := range n - 1 {
		segments = append(segments, fmt.Sprintf("fc00:a::%x", i+1))
	}
	segments = append(segments, "fc00:e::1")
	return lab.List{Segments: segments, Path: "a " + strings.Join(segments, ",")}
}

// Over an MTU of 1500, 10 SIDs leave 1292 bytes and 11 leave 1276.
func TestRouterLeavesIPv6Its1280Bytes(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		short := onB(mode, 1, 1)
		with := func(n int) members { return members{short, {listOf(n), 1, 1}} }
		d := b.start(steered(policyOf(100, with(11))))
		flows := withSize(lab.BothFamilies(200), 1280)
		isDown := func(p lab.Policy) bool { return p.Active().List(1).State == "down" }

		b.step("11 SIDs are down, and 2 carry on", func(t *testing.T) {
			if list := d.Await(100, isDown).Active().List(1); !strings.Contains(list.Reason, "1280") {
				t.Errorf("the list is %+v", list)
			}
			wantPath(t, b.Send(flows), short.Path)
			check(t, refusesAbove(b.Lab, b.freshFlows(2, bothDestinations...), 1500-overheadOf(mode, short.List)))
			_, err := b.bulkTCP(lab.Destination6)
			check(t, err)
		})
		b.step("a wider link makes room", func(t *testing.T) {
			for node, links := range map[*lab.Node][]string{b.Headend: {"to-a"}, b.A: {"to-headend", "to-tail"}, b.Tail: {"to-a"}} {
				for _, link := range links {
					node.IP("link set " + link + " mtu 1504")
				}
			}
			lab.Eventually(t, func() error {
				result := b.Offer(flows)
				return cmp.Or(result.Intact(), result.Follows(with(11).split(), chance(len(flows))))
			})
			b.Headend.IP("link set to-a mtu 1503")
			d.Await(100, isDown)
			b.Headend.IP("link set to-a mtu 1500")
		})
		b.step("10 SIDs fit", func(t *testing.T) {
			d.Reload(steered(policyOf(100, with(10))))
			wantSplit(t, b.Send(flows), with(10).split())
		})
		b.step("IPv4 alone can do with less", func(t *testing.T) {
			d.Reload(`steering: [{prefix: 198.18.0.0/24, color: 100, endpoint: "fc00:e::1"}]` + "\npolicies:\n" + policyOf(100, with(11)))
			lab.Eventually(t, func() error {
				result := b.Offer(withSize(lab.Flows(lab.Destination4, 200), 1276))
				return cmp.Or(result.Intact(), result.Follows(with(11).split(), chance(200)))
			})
		})
	}, lab.EBPF, lab.EBPFXDP, lab.KernelSRv6)
}
