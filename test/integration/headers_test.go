package integration

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// wantedSRH is the header of RFC 8754 section 2 in front of a flow's packet.
// A reduced one leaves out the first segment, and is absent if that is the
// only one (RFC 8986 section 5.2).
func wantedSRH(flow lab.Flow, segments []netip.Addr, reduced bool) []byte {
	listed := segments
	if reduced {
		listed = segments[1:]
	}
	if len(listed) == 0 {
		return nil
	}
	const routingType = 4
	srh := []byte{innerProtocol(flow), byte(2 * len(listed)), routingType, byte(len(segments) - 1), byte(len(listed) - 1), 0, 0, 0}
	for _, segment := range slices.Backward(listed) {
		srh = append(srh, segment.AsSlice()...)
	}
	return srh
}

func innerProtocol(flow lab.Flow) uint8 {
	if flow.Destination.Is4() {
		return lab.ProtocolIPv4
	}
	return lab.ProtocolIPv6
}

// oneHopOlder is the packet that was sent, as a router must pass it on.
func oneHopOlder(flow lab.Flow, fate lab.Fate) []byte {
	_, udp := lab.ParseHeader(lab.Parse(fate.Sent).Inner)
	flow.TTL = 63
	return flow.IP(lab.ProtocolUDP, udp)
}

// longSIDs start through a, and have no zero byte where the route leaves a choice.
func longSIDs(n int) (segments []string) {
	for i := range n {
		segments = append(segments, fmt.Sprintf("fc00:a:1122:3344:5566:7788:99aa:bb%02x", i+1))
	}
	return segments
}

// wantSRv6 compares whole frames. The headend may choose the flow label, and
// the outer hop limit.
func wantSRv6(t *testing.T, l *lab.Lab, source netip.Addr, list []string, reduced bool) {
	t.Helper()
	var segments []netip.Addr
	for _, text := range list {
		segments = append(segments, netip.MustParseAddr(text))
	}
	flows := withSize(withDSCP(lab.BothFamilies(2), dscpEF), 101)
	for i, fate := range l.Observe(flows) {
		if len(fate.Wire) != 1 || fate.Wire[0].Outer == nil {
			t.Errorf("%d SIDs to %v: the wire saw %d packets, the first as %q", len(list), flows[i].Destination, len(fate.Wire), fate.Path())
			continue
		}
		got := fate.Wire[0]
		outer := lab.Flow{Source: source, Destination: segments[0], DSCP: dscpEF, FlowLabel: got.Outer.FlowLabel, TTL: max(got.Outer.TTL, 60)}
		srh, protocol := wantedSRH(flows[i], segments, reduced), uint8(lab.ProtocolRouting)
		if srh == nil {
			protocol = innerProtocol(flows[i])
		}
		want := slices.Concat(ethernetToA(lab.EtherIPv6), outer.IP(protocol, append(srh, oneHopOlder(flows[i], fate)...)))
		if !bytes.Equal(got.Frame, want) {
			t.Errorf("%d SIDs to %v: the frame is\n%x, want\n%x", len(list), flows[i].Destination, got.Frame, want)
		}
	}
}

func ethernetToA(etherType uint16) []byte {
	return []byte{2, 0, 0, 0, 0xa, 1, 2, 0, 0, 0, 1, 0xa, byte(etherType >> 8), byte(etherType)}
}

func TestSRv6Headers(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		d := l.StartDaemon(mode, steered(policyOf(100, aToB(mode, 1, 1))))

		l.Step("the outer header has a label for each flow and the inner DSCP", func(t *testing.T) {
			for _, destination := range bothDestinations {
				flows := withDSCP(lab.Flows(destination, 500), dscpAF21)
				first, again := l.Send(flows), l.Send(withSize(flows, 300))
				labels := map[uint32]bool{}
				for i, fate := range first {
					outer, later := fate.Wire[0].Outer, again[i].Wire[0].Outer
					if outer == nil || later == nil || *outer != *later || outer.FlowLabel == 0 || outer.DSCP != dscpAF21 {
						t.Fatalf("a flow to %v has the outer header %+v, and then %+v", destination, outer, later)
					}
					labels[outer.FlowLabel] = true
				}
				if len(labels) < 480 {
					t.Errorf("500 flows to %v have %d flow labels", destination, len(labels))
				}
			}
		})

		// XDP leaves headers above 256 bytes to the stack, and the device copies those above 536 in two parts.
		l.Headend.IP("link set to-a mtu 3000")
		l.A.IP("link set to-headend mtu 3000")
		lengths := []int{1, 2, 3, 14, 31, 64}
		for _, reduced := range []bool{false, true} {
			l.Step(fmt.Sprint("byte for byte, reduced ", reduced), func(t *testing.T) {
				for _, n := range lengths {
					d.Reload(fmt.Sprintf("dataplane: {srv6_reduced: %v}\n", reduced) + steered(policyOf(100, only(longSIDs(n)...))))
					wantSRv6(t, l, lab.Headend6, longSIDs(n), reduced)
				}
			})
		}
		l.Step("a uSID carrier and a configured source", func(t *testing.T) {
			const carrier, source = "fc00:a:b:c:d:e:f:e001", "fc00:1122:3344:5566:7788:99aa:bbcc:ddee"
			d.Reload(`dataplane: {srv6_reduced: true, srv6_source: "` + source + "\"}\n" + steered(policyOf(100, only(carrier))))
			wantSRv6(t, l, netip.MustParseAddr(source), []string{carrier}, true)
		})
		l.Step("a list too long is down, and never cut short", func(t *testing.T) {
			d.Reload(steered(policyOf(100, only(longSIDs(65)...))))
			if policy := d.Policy(100); policy.Up || policy.Path("static").List(1).Reason == "" {
				t.Errorf("the policy is %+v", policy)
			}
			wantPath(t, l.Send(lab.BothFamilies(2)), lab.Plain)
		})
	}, lab.EBPF, lab.EBPFXDP, lab.KernelSRv6, lab.KernelSRv6XDP)
}

// wantMPLS compares whole frames. Labels carry the packet's own TTL, as in the
// uniform model of RFC 3443, and any TC.
func wantMPLS(t *testing.T, l *lab.Lab, labels4, labels6 []uint32) {
	t.Helper()
	flows := withSize(lab.BothFamilies(2), 101)
	for i, fate := range l.Observe(flows) {
		labels := labels6
		if flows[i].Destination.Is4() {
			labels = labels4
		}
		var stack lab.Flow
		for _, value := range labels {
			stack.Labels = append(stack.Labels, lab.Label{Value: value, TTL: 63})
		}
		want := slices.Concat(ethernetToA(lab.EtherMPLS), stack.Ethernet(oneHopOlder(flows[i], fate))[14:])
		if len(fate.Wire) != 1 {
			t.Errorf("labels %v to %v: the packet is lost", labels, flows[i].Destination)
		} else if got := fate.Wire[0].Frame; !bytes.Equal(got, want) {
			t.Errorf("labels %v to %v: the frame is\n%x, want\n%x", labels, flows[i].Destination, got, want)
		}
	}
}

func TestMPLSHeaders(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		d := l.StartDaemon(mode, steered(policyOf(100, only("16001", "16009"))))
		few := lab.BothFamilies(20)

		l.Step("the first label is popped, and IPv6 crosses an IPv4 hop", func(t *testing.T) {
			wantMPLS(t, l, []uint32{16009}, []uint32{16009})
			wantPath(t, l.Send(few), "a 16009")
		})
		l.Step("the first label is kept, and IPv4 crosses an IPv6 hop", func(t *testing.T) {
			d.Reload(steered(policyOf(100, only("17001", "16009"))))
			wantMPLS(t, l, []uint32{17001, 16009}, []uint32{17001, 16009})
			wantPath(t, l.Send(few), "a 17001,16009")
		})
		l.Step("a lone label is popped", func(t *testing.T) {
			d.Reload(steered(policyOf(100, only("16001"))))
			wantPath(t, l.Send(few[10:]), "a")
			// Bare IPv6 cannot be handed to an IPv4 next hop, so it gets its explicit null.
			wantPath(t, l.Send(few[:10]), "a 2")
		})
		l.Step("sixteen labels", func(t *testing.T) {
			labels, list := []uint32{17001}, []string{"17001"}
			for i := range uint32(15) {
				labels = append(labels, 0xabc01+i)
				list = append(list, fmt.Sprint(0xabc01+i))
			}
			d.Reload(steered(policyOf(100, only(list...))))
			wantMPLS(t, l, labels, labels)
		})
		l.Step("explicit null", func(t *testing.T) {
			for enlp, want := range map[string][2][]uint32{
				"ipv4": {{16009, 0}, {16009}},
				"ipv6": {{16009}, {16009, 2}},
				"both": {{16009, 0}, {16009, 2}},
			} {
				d.Reload(steered(policyOf(100, only("16001", "16009"), "explicit_null: "+enlp)))
				wantMPLS(t, l, want[0], want[1])
				l.Send(few)
			}
		})
		l.Step("a configured label comes before the kernel's", func(t *testing.T) {
			d.Reload("dataplane: {labels: [{label: 16002, next_hops: [{via: 10.0.10.2, out_label: 17001}]}]}\n" +
				steered(policyOf(100, only("16002", "16009"))))
			wantPath(t, l.Send(few), "a 17001,16009")
		})
	}, lab.KernelMPLS, lab.KernelMPLSXDP)
}

// XDP needs nothing of the kernel to push labels. Without MPLS the transit
// nodes drop them, so only the wire tells.
func TestMPLSByEBPFAlone(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		const labels = `dataplane:
  labels:
    - {label: 16001, next_hops: [{via: 10.0.10.2, out_label: pop}]}
    - {label: 16002, next_hops: [{via: "2001:db8:b::2", out_label: pop}]}
`
		lists := aToB(lab.KernelMPLS, 3, 1)
		d := l.StartDaemon(mode, labels+steered(policyOf(100, lists, "binding_sid: 30000")))
		flows := lab.BothFamilies(10000)
		check(t, l.Observe(flows).Follows(lists.split(), 2))
		wantSplit(t, offerBound(l, "30000", lab.BothFamilies(someFlows), false), lists.split())

		d.Reload(labels + steered(policyOf(100, only("16001", "703710", "16009"), "explicit_null: both")))
		wantMPLS(t, l, []uint32{703710, 16009, 0}, []uint32{703710, 16009, 2})
	}, lab.EBPF, lab.EBPFXDP)
}
