package netlink

import (
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

const (
	labelSize = 4
	// minInnerMTU is the least that every IPv4 host can receive (RFC 791).
	minInnerMTU = 576
	// maxLegs keeps a group inside one netlink message of a page.
	maxLegs = 400
)

// shape is how a policy's routes lead to its groups.
type shape struct {
	// guarded is set when its routes have a blackhole behind them.
	drop, guarded bool
	// tunnel is set when a BPF program pushes the headers.
	tunnel bool
	// plain is set when class 0 has no members, and classes when another has.
	plain, classes bool
	// labelled is set when a member is MPLS, whose nexthops differ by family.
	labelled bool
	// long is set when a member's header is more than a BPF program can push.
	long bool
	// routeMTU is set when a tunnel's headroom cannot express the MTU.
	routeMTU uint32
}

// purpose is what a group is for.
type purpose uint8

const (
	forClassZero purpose = iota
	forOtherClasses
	forTunnel
	forBinding
	forDrop
)

// variant names one group of a policy. Most policies have just one.
type variant struct {
	purpose purpose
	family  uint8
	table   uint32
}

// use is a kind of route into a policy.
type use struct {
	table   uint32
	family  uint8
	binding bool
}

// variants returns the group that a route points to, and that of its side
// route if it has one.
func (s shape) variants(u use) (main, side variant, hasSide bool) {
	family := uint8(unix.AF_INET6) // IPv4 routes may use IPv6 nexthops
	if s.labelled {
		family = u.family
	}
	switch {
	case s.drop:
		return variant{purpose: forDrop}, side, false
	case s.tunnel || u.binding && !s.long:
		return variant{purpose: forTunnel, table: u.table}, side, false
	case u.binding:
		return variant{purpose: forBinding}, side, false
	}
	return variant{purpose: forClassZero, family: family}, variant{purpose: forOtherClasses, family: family}, s.classes
}

// leg is one entry of a group.
type leg struct {
	target  rtnl.Target
	program rtnl.Program
	weight  uint32
	list    policy.ListKey
}

// way is a member with a working first SID.
type way struct {
	ebpf.Member
	resolution
	// legs are the hops that get a nexthop, and weights their place in the group.
	legs    []rtnl.Hop
	weights []uint32
}

func (w *way) plane() policy.Plane { return w.Segments[0].Plane() }

func (w *way) carriage(family uint8) *ebpf.Carriage {
	if family == unix.AF_INET {
		return &w.IPv4
	}
	return &w.IPv6
}

// plan is how a policy is to be carried in the network as it is now.
type plan struct {
	shape
	key  policy.Key
	ways []way
	// mtu is the smallest of the members.
	mtu int
}

// plan leaves out members whose first SID does not work: the RIB hears of that
// too, but traffic does not wait for its answer.
func (k *Dataplane) plan(f policy.Forwarding, inVRF bool) (*plan, *dataplane.Failure) {
	p := &plan{key: f.Policy, shape: shape{drop: f.Drop, guarded: f.DropUponInvalid, plain: !f.Drop}, ways: make([]way, 0, len(f.Members))}
	fail := func(list policy.ListKey, err error) (*plan, *dataplane.Failure) {
		return nil, &dataplane.Failure{Policy: f.Policy, List: list, Err: err}
	}
	for _, m := range f.Members {
		if err := k.CheckList(m.Segments); err != nil {
			return fail(m.Key, err)
		}
		w := way{Member: ebpf.Member{Member: m}, resolution: k.firsts[m.Segments[0]].resolution}
		if w.err != nil {
			continue
		}
		w.OneWay = len(w.hops) == 1 && k.view.Links[w.hops[0].Link].Ethernet
		if err := k.measure(&w, f.Policy.Endpoint); err != nil {
			return fail(m.Key, err)
		}
		p.plain = p.plain && m.Class != 0
		p.classes = p.classes || m.Class != 0
		p.labelled = p.labelled || w.plane() == policy.MPLS
		p.long = p.long || k.fitsTunnel(m.Segments) != nil
		p.tunnel = p.tunnel || !k.features.inKernel(&k.config, w.plane())
		if mtu := min(w.IPv4.MTU, w.IPv6.MTU); p.mtu == 0 || mtu < p.mtu {
			p.mtu = mtu
		}
		p.ways = append(p.ways, w)
	}
	// Only a tunnel can hand class 0 back to routing, or classify with no tc hook.
	p.tunnel = p.tunnel || p.plain || p.classes && len(k.config.Interfaces) == 0
	if len(k.tunnelLinks(p)) == 0 {
		p.routeMTU = uint32(p.mtu)
	}
	for i := range p.ways {
		w := &p.ways[i]
		if p.tunnel {
			if err := k.fitsTunnel(w.Segments); err != nil {
				return fail(w.Key, err)
			}
			w.IPv4.MTU, w.IPv6.MTU = p.mtu, p.mtu
		}
		switch {
		case len(k.config.Interfaces) == 0 || !k.features.bpfTunnels:
		case w.plane() == policy.SRv6 && !p.tunnel:
			w.IPv4.OversizeMark, w.IPv6.OversizeMark = oversizeTable(w.IPv4.MTU), oversizeTable(w.IPv6.MTU)
		case inVRF:
			w.IPv6.OversizeMark = oversizeTable(w.IPv6.MTU)
		}
	}
	if !p.tunnel {
		zero := p.classZero()
		k.weigh(p.ways[:zero], len(p.ways))
		k.weigh(p.ways[zero:], len(p.ways))
	}
	return p, nil
}

// classZero counts the members of class 0, which come first.
func (p *plan) classZero() int {
	if i := slices.IndexFunc(p.ways, func(w way) bool { return w.Class != 0 }); i >= 0 {
		return i
	}
	return len(p.ways)
}

// measure decides a member's explicit nulls and MTUs.
func (k *Dataplane) measure(w *way, endpoint netip.Addr) error {
	if w.plane() == policy.SRv6 {
		w.IPv4.MTU = w.mtu - ebpf.Overhead(w.Segments, k.config.Reduced)
		w.IPv6.MTU = w.IPv4.MTU
	} else {
		w.IPv4.ExplicitNull, w.IPv6.ExplicitNull = explicitNulls(w, endpoint)
		for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
			depth := 0
			for _, hop := range w.hops {
				depth = max(depth, len(w.stack(hop, family)))
			}
			w.carriage(family).MTU = w.mtu - labelSize*depth
		}
	}
	if inner := min(w.IPv4.MTU, w.IPv6.MTU); inner < minInnerMTU {
		return fmt.Errorf("its header leaves %d of the first hop's MTU of %d bytes", max(inner, 0), w.mtu)
	}
	return nil
}

// explicitNulls follows the ENLP, or without one RFC 9256 section 4.1.
func explicitNulls(w *way, endpoint netip.Addr) (ipv4, ipv6 bool) {
	ipv4 = w.ENLP == policy.ENLPIPv4 || w.ENLP == policy.ENLPBoth
	ipv6 = w.ENLP == policy.ENLPIPv6 || w.ENLP == policy.ENLPBoth || w.ENLP == policy.ENLPUnset && endpoint.Is4()
	// Linux cannot send bare IPv6 to an IPv4 next hop.
	ipv6 = ipv6 || len(w.Segments) == 1 && slices.ContainsFunc(w.hops, func(h rtnl.Hop) bool { return len(h.Labels) == 0 && h.Gateway.Is4() })
	last := w.Segments[len(w.Segments)-1].Label()
	return ipv4 && last != policy.IPv4ExplicitNull, ipv6 && last != policy.IPv6ExplicitNull
}

// stack is the labels on the wire. AF_MPLS stands for labelled traffic.
func (w *way) stack(hop rtnl.Hop, family uint8) []uint32 {
	labels := append(make([]uint32, 0, len(hop.Labels)+len(w.Segments)), hop.Labels...)
	for _, segment := range w.Segments[1:] {
		labels = append(labels, segment.Label())
	}
	switch {
	case family == unix.AF_INET && w.IPv4.ExplicitNull:
		labels = append(labels, policy.IPv4ExplicitNull)
	case family == unix.AF_INET6 && w.IPv6.ExplicitNull:
		labels = append(labels, policy.IPv6ExplicitNull)
	}
	return slices.DeleteFunc(labels, func(label uint32) bool { return label == policy.ImplicitNull })
}

// weigh lays out one group. A member gets a leg for each hop, side by side,
// which share its weight. seg6 routes the outer packet by itself, so there a
// leg for each link only keeps the member alive when another link fails.
func (k *Dataplane) weigh(ways []way, members int) {
	if len(ways) == 0 {
		return
	}
	var wanted []float64
	for i := range ways {
		w := &ways[i]
		if w.legs = w.hops; w.plane() == policy.SRv6 && len(w.hops) > 1 {
			w.legs = slices.CompactFunc(slices.Clone(w.hops), func(a, b rtnl.Hop) bool { return a.Link == b.Link })
		}
		w.legs = w.legs[:min(len(w.legs), max(1, maxLegs/members))]
		weight := float64(w.Weight)
		if w.Class != 0 {
			weight = 1 // only the tc program picks among these
		}
		for range w.legs {
			wanted = append(wanted, weight/float64(len(w.legs)))
		}
	}
	weights := scale(wanted, k.features.maxWeight)
	var slot ebpf.Slot
	for _, weight := range weights {
		slot.Total += weight
	}
	for i := range ways {
		w := &ways[i]
		w.weights, weights = weights[:len(w.legs)], weights[len(w.legs):]
		slot.Before, slot.Weight = slot.Before+slot.Weight, 0
		for _, weight := range w.weights {
			slot.Weight += weight
		}
		w.IPv4.Slot, w.IPv6.Slot = slot, slot
	}
}

func (p *plan) selection() ebpf.Policy {
	members := make([]ebpf.Member, len(p.ways))
	for i := range p.ways {
		members[i] = p.ways[i].Member
	}
	return ebpf.Policy{Key: p.key, Members: members, Drop: p.drop}
}
