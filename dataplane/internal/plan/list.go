package plan

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/ucmp"
	"github.com/pccd/pccd/policy"
)

const (
	labelSize = 4
	// maxMembers keeps a group inside one netlink message of a page.
	maxMembers = 400
)

// List is a resolved list: a segment list whose first SID works.
type List struct {
	ebpf.Member
	hops []rtnl.Hop
	// memberHops are those that get a member of the group, with these weights.
	memberHops []rtnl.Hop
	weights    []uint32
}

func (l *List) plane() policy.Plane { return l.Segments[0].Plane() }

// MTU is the largest packet of a family that fits the list.
func (l *List) MTU(family uint8) int {
	if family == unix.AF_INET {
		return l.IPv4.MTU
	}
	return l.IPv6.MTU
}

// measure decides the list's explicit nulls and MTUs.
func (l *List) measure(first resolver.Resolution, endpoint netip.Addr, reduced bool) error {
	if l.plane() == policy.SRv6 {
		l.IPv4.MTU = first.MTU - ebpf.Overhead(l.Segments, reduced)
		l.IPv6.MTU = l.IPv4.MTU
	} else {
		l.IPv4.ExplicitNull, l.IPv6.ExplicitNull = l.explicitNulls(endpoint)
		l.IPv4.MTU = first.MTU - labelSize*l.depth(unix.AF_INET)
		l.IPv6.MTU = cmp.Or(first.MTU6, first.MTU) - labelSize*l.depth(unix.AF_INET6)
	}
	if inner := min(l.IPv4.MTU, l.IPv6.MTU); inner < MinInnerMTU {
		return fmt.Errorf("its header leaves %d of the first hop's MTU of %d bytes", max(inner, 0), first.MTU)
	}
	return nil
}

func (l *List) depth(family uint8) (labels int) {
	for _, hop := range l.hops {
		labels = max(labels, len(l.stack(hop, family)))
	}
	return labels
}

// explicitNulls follows the ENLP, or without one RFC 9256 section 4.1.
func (l *List) explicitNulls(endpoint netip.Addr) (ipv4, ipv6 bool) {
	ipv4 = l.ENLP == policy.ENLPIPv4 || l.ENLP == policy.ENLPBoth
	ipv6 = l.ENLP == policy.ENLPIPv6 || l.ENLP == policy.ENLPBoth || l.ENLP == policy.ENLPUnset && endpoint.Is4()
	allNull := true
	for _, hop := range l.hops {
		labels := l.labels(hop)
		allNull = allNull && endsInNull(labels)
		// Linux cannot send bare IPv6 to an IPv4 next hop.
		ipv6 = ipv6 || len(labels) == 0 && hop.Gateway.Is4()
	}
	return ipv4 && !allNull, ipv6 && !allNull
}

// labels are those that the hop and the list ask for.
func (l *List) labels(hop rtnl.Hop) []uint32 {
	labels := append(make([]uint32, 0, len(hop.Labels)+len(l.Segments)), hop.Labels...)
	for _, segment := range l.Segments[1:] {
		labels = append(labels, segment.Label())
	}
	return slices.DeleteFunc(labels, func(label uint32) bool { return label == policy.ImplicitNull })
}

func endsInNull(labels []uint32) bool {
	bottom := len(labels) - 1
	return bottom >= 0 && (labels[bottom] == policy.IPv4ExplicitNull || labels[bottom] == policy.IPv6ExplicitNull)
}

// stack is the labels on the wire. An explicit null at the bottom names the
// payload's family (RFC 3032 section 2.1), whichever null the list or the hop
// gave. AF_MPLS stands for labelled traffic, whose family is unknown: it gets none.
func (l *List) stack(hop rtnl.Hop, family uint8) []uint32 {
	labels := l.labels(hop)
	if family == unix.AF_MPLS {
		for endsInNull(labels) {
			labels = labels[:len(labels)-1]
		}
		return labels
	}
	carriage, null := l.IPv6, uint32(policy.IPv6ExplicitNull)
	if family == unix.AF_INET {
		carriage, null = l.IPv4, policy.IPv4ExplicitNull
	}
	if carriage.ExplicitNull {
		return append(labels, null)
	}
	if endsInNull(labels) {
		labels[len(labels)-1] = null
	}
	return labels
}

// markOversize has the packets marked that are too big, which seg6 would not answer.
func (l *List) markOversize() {
	l.IPv4.OversizeMark = fwmark.Oversize(l.IPv4.MTU)
	l.IPv6.OversizeMark = fwmark.Oversize(l.IPv6.MTU)
}

// weigh lays out one group. A list gets a member for each hop, side by side,
// which share its weight. seg6 routes the outer packet by itself, so there a
// member for each link only keeps the list alive when another link fails.
func weigh(lists []List, listsInPolicy int, maxWeight uint32) {
	if len(lists) == 0 {
		return
	}
	var wanted []float64
	for i := range lists {
		l := &lists[i]
		hops := l.hops
		if l.plane() == policy.SRv6 && len(hops) > 1 {
			hops = slices.CompactFunc(slices.Clone(hops), func(a, b rtnl.Hop) bool { return a.Link == b.Link })
		}
		l.memberHops = hops[:min(len(hops), max(1, maxMembers/listsInPolicy))]
		weight := float64(l.Weight)
		if l.Class != 0 {
			weight = 1 // only the tc program picks among these
		}
		for range l.memberHops {
			wanted = append(wanted, weight/float64(len(l.memberHops)))
		}
	}
	weights := ucmp.Scale(wanted, maxWeight)
	slot := ebpf.Slot{Total: sum(weights)}
	for i := range lists {
		l := &lists[i]
		l.weights = weights[:len(l.memberHops)]
		weights = weights[len(l.memberHops):]
		slot.Before += slot.Weight
		slot.Weight = sum(l.weights)
		l.IPv4.Slot = slot
		l.IPv6.Slot = slot
	}
}

func sum(weights []uint32) (total uint32) {
	for _, weight := range weights {
		total += weight
	}
	return total
}
