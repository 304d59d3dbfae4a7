package ebpf

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
	"github.com/pccd/pccd/test/lab"
)

const (
	classMark, oversizeMark = 0x70, 0x71
	// What a 1500-byte link leaves under one SID.
	innerMTU = 1500 - 64
)

func (m Member) inSlot(before, weight, total uint32) Member {
	m.IPv4 = Carriage{Slot: Slot{before, weight, total}, MTU: innerMTU, OversizeMark: oversizeMark}
	m.IPv6 = m.IPv4
	return m
}

func TestKernelGroups(t *testing.T) {
	t.Parallel()
	r := newRig(t, viaGroup)
	r.node.IP("sr tunsrc set "+r.config.Source.String(),
		"nexthop add id 1 encap seg6 mode encap segs fc00:a::1 via fd00:a::2 dev to-a",
		"nexthop add id 2 encap seg6 mode encap segs fc00:b::1 via fd00:b::2 dev to-b",
		"nexthop add id 3 encap seg6 mode encap segs fc00:c::1 via fd00:b::2 dev to-b",
		"nexthop add id 10 group 1,3/2,1",
		"route add 2001:db8:e::/48 nhid 10", "route add 198.18.0.0/15 nhid 10",
		"route add 2001:db8:e::/48 nhid 3 table 112", "route add 198.18.0.0/15 nhid 3 table 112")
	for _, family := range []string{"-4", "-6"} {
		r.node.IPWith([]string{family}, "rule add fwmark 0x70 table 112", "rule add fwmark 0x71 table 113")
	}
	fragments, err := r.Mend()
	must(t, err)
	for _, everything := range []string{"0.0.0.0/0", "::/0"} {
		r.routeTo(fragments, netlink.Route{Table: 113, MTU: innerMTU, MTULock: true}, netip.MustParsePrefix(everything))
	}
	r.steer(Route{Kind: Group, ClassMark: classMark}, steered...)
	r.set(member(1, 3, "fc00:a::1").inSlot(0, 3, 4), member(2, 1, "fc00:b::1").inSlot(3, 1, 4),
		member(3, 1, "fc00:c::1").inSlot(0, 1, 1).inClass(5))

	r.checkGroupFollowsChoice()
	r.checkTooBig()
	r.checkFragmentsOfALongList()
	r.node.IP("nexthop replace id 10 group 1")
	r.checkWhatEntersThePolicy()
	linkLocal := flow6
	linkLocal.Source = netip.MustParseAddr("fe80::5")
	r.write(offload{}, linkLocal.Frame(tag))
	if sent := r.settle(); slices.ContainsFunc(sent, func(p lab.Packet) bool { return p.Link != "in" }) {
		t.Error("a packet from a link-local address was forwarded")
	}

	r.node.IP("nexthop replace id 10 group 3")
	r.set(member(3, 1, "fc00:c::1").inSlot(0, 1, 1))
	r.checkEqualCostPaths()
}

func (r *rig) checkGroupFollowsChoice() {
	check := func(when string) {
		for _, flow := range lab.BothFamilies(100) {
			flow.DSCP = 45
			choice, got := r.choose(flow), r.send(flow.Frame(tag))
			if choice.List == 1 {
				wantBytes(r.t, when, got.Frame, srv6Frame(flow, choice.FlowLabel, sids(1), false, srhCases[0].srh))
			} else if got.Path() != "b fc00:b::1" {
				r.t.Errorf("%s, a flow of list 2 took %q", when, got.Path())
			}
		}
	}
	check("at first")
	if got := r.carried().Packets; got != 100 {
		r.t.Errorf("counted %d of 100 packets", got)
	}
	next := Policy{Key: testKey, Members: []Member{
		member(1, 1, "fc00:a::1").inSlot(0, 1, 4), member(2, 3, "fc00:b::1").inSlot(1, 3, 4),
		member(3, 1, "fc00:c::1").inSlot(0, 1, 1).inClass(5),
	}}
	r.Narrow(next)
	r.node.IP("nexthop replace id 10 group 1,1/2,3")
	check("between the group and the policy")
	must(r.t, r.SetPolicy(next))
	check("after the update")

	for _, flow := range families {
		flow.DSCP = 46
		if got := r.send(flow.Frame(tag)).Segments(); fmt.Sprint(got) != "[fc00:c::1]" {
			r.t.Errorf("class 5 took %v", got)
		}
	}
}

func (r *rig) checkTooBig() {
	for _, flow := range families {
		flow.Size = innerMTU
		wantBytes(r.t, "the largest packet", r.send(flow.Frame(tag)).Inner, forwarded(flow))
		before := r.carried()
		flow.Size++
		if mtu := r.send(flow.Frame(tag)).TooBig(); mtu != innerMTU {
			r.t.Errorf("one byte too many to %v drew MTU %d", flow.Destination, mtu)
		}
		fitting := innerMTU - len(flow.IP(lab.ProtocolTCP, nil)) - 20
		r.write(aggregate(flow, 3, fitting+1))
		if mtu := r.read().TooBig(); mtu != innerMTU || r.carried() != before {
			r.t.Errorf("big segments to %v drew MTU %d, and took the counters from %v to %v", flow.Destination, mtu, before, r.carried())
		}
		r.write(aggregate(flow, 3, fitting))
		if sent := r.settle(); len(sent) == 0 || sent[0].Outer == nil || r.carried().Packets != before.Packets+3 {
			r.t.Errorf("fitting segments to %v led to %d packets, and took the counters from %v to %v", flow.Destination, len(sent), before, r.carried())
		}
	}
	if got := r.Events()["icmp_too_big"]; got != 4 {
		r.t.Errorf("counted %d of 4 ICMP errors", got)
	}

	for _, flow := range lab.Flows(lab.Destination4, 10) {
		flow.Size, flow.MayFragment = 1500, true
		r.write(offload{}, flow.Frame(tag))
		var whole []byte
		for _, fragment := range r.settle() {
			if want := map[policy.ListKey]string{1: "a", 2: "b"}[r.choose(flow).List]; fragment.Link != want || fragment.Outer == nil {
				r.t.Fatalf("a fragment took %q, and its flow takes %s", fragment.Path(), want)
			}
			whole = append(whole, fragment.Inner[20:]...)
		}
		if !bytes.Equal(whole, flow.UDP(tag)) {
			r.t.Errorf("the fragments hold %d bytes, which are not the datagram", len(whole))
		}
	}
}

// The program for fragments cannot push 20 SIDs, so the kernel's nexthop has to.
func (r *rig) checkFragmentsOfALongList() {
	r.node.IP("nexthop add id 4 encap seg6 mode encap segs "+strings.Join(sids(20), ",")+" via fd00:a::2 dev to-a",
		"nexthop replace id 10 group 4", "link set to-a mtu 2000", "link set far-a mtu 2000")
	r.set(member(4, 1, sids(20)...).inSlot(0, 1, 1))
	flow := flow4
	flow.Size, flow.MayFragment = 1500, true
	r.write(offload{}, flow.Frame(tag))
	first, second := r.read(), r.read()
	wantBytes(r.t, "the fragments' data", append(first.Inner[20:], second.Inner[20:]...), flow.UDP(tag))
	if !slices.Equal(first.Segments(), sids(20)) {
		r.t.Errorf("a fragment took %q", first.Path())
	}
}

func TestICMPErrorsAreLimited(t *testing.T) {
	t.Parallel()
	r := newTables(t, testConfig())
	const loopback, offered = 1, 5000
	r.Attach([]Interface{{Index: loopback, Ingress: true}})
	r.set(member(1, 1, "fc00:a::1").inSlot(0, 1, 1))
	r.steer(Route{Kind: Group, Mirrored: true}, steered...)
	flow := flow6
	flow.Size = 1500
	frame := flow.Frame(tag)
	clear(frame[:6]) // A test run's packet arrives on the loopback link.

	program, err := r.program(programKey{name: objects.BPFProgPccdIngress})
	must(t, err)
	start := time.Now()
	// A repeated run would be one packet, which the program acts on once.
	for range offered {
		_, err = program.Run(&ebpf.RunOptions{Data: frame})
		must(t, err)
	}
	allowed, events := 52+uint64(time.Since(start).Milliseconds()), r.Events()
	// A signal makes a run start again, so more may be offered.
	if sent := events["icmp_too_big"]; sent < 50 || sent > allowed || sent+events["drop_icmp_rate_limited"] < offered {
		t.Errorf("%d errors were allowed, and the events are %v", allowed, events)
	}
}
