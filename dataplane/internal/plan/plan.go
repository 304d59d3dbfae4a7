// Package plan works out how one policy is to be carried in the network as it
// is: its MTUs, label stacks and weights, which groups its routes need, and
// their members. It holds no state and writes nothing.
package plan

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

const (
	// MinInnerMTU is the least that every IPv4 host can receive (RFC 791).
	MinInnerMTU = 576
	// minIPv6MTU is the least that a sender of IPv6 can be told (RFC 8200 section 5).
	minIPv6MTU = 1280
	// maxESPOverhead is an IPv6 and a UDP header, and ESP with a 16-byte IV and block and a 32-byte ICV.
	maxESPOverhead = 40 + 8 + 8 + 16 + 17 + 32
)

// Network is what others have put in the kernel.
type Network interface {
	Link(index int) rtnl.Link
}

// FirstSIDs knows where the first SIDs of a policy lead.
type FirstSIDs interface {
	Resolution(segment policy.Segment) (resolver.Resolution, bool)
}

// Devices are the tunnel devices.
type Devices interface {
	Link(vrfTable uint32) (int, error)
}

// Programs says what a nexthop on a tunnel device must tell its programs.
type Programs interface {
	TunnelKey(key policy.Key, entrance ebpf.Entrance) (ebpf.TunnelKey, error)
}

// Planner makes plans under one set of settings.
type Planner struct {
	encap    features.Encap
	view     Network
	sids     FirstSIDs
	devices  Devices
	programs Programs
}

// NewPlanner returns a planner.
func NewPlanner(encap features.Encap, view Network, sids FirstSIDs, devices Devices, programs Programs) *Planner {
	return &Planner{encap: encap, view: view, sids: sids, devices: devices, programs: programs}
}

// Plan is how a policy is to be carried.
type Plan struct {
	Shape
	Key policy.Key
	// Lists are sorted by class.
	Lists []List
	// MTU is the smallest of the lists.
	MTU int
}

// Plan leaves out lists whose first SID does not work: the RIB hears of that
// too, but traffic does not wait for its answer.
func (r *Planner) Plan(f policy.Forwarding, uses []Use) (*Plan, *dataplane.Failure) {
	p := &Plan{Key: f.Policy, Shape: Shape{Drop: f.Drop, Backup: f.DropUponInvalid, Plain: !f.Drop}, Lists: make([]List, 0, len(f.Members))}
	fail := func(list policy.ListKey, err error) (*Plan, *dataplane.Failure) {
		return nil, &dataplane.Failure{Policy: f.Policy, List: list, Err: err}
	}
	ipv6 := slices.ContainsFunc(uses, func(u Use) bool { return u.Family == unix.AF_INET6 })
	for _, m := range f.Members {
		if err := r.encap.CheckList(m.Segments); err != nil {
			return fail(m.Key, err)
		}
		first, _ := r.sids.Resolution(m.First())
		if len(first.Hops) == 0 {
			continue
		}
		list := List{Member: ebpf.Member{Member: m}, hops: first.Hops}
		list.OneWay = len(first.Hops) == 1 && r.view.Link(first.Hops[0].Link).Ethernet
		if err := list.measure(first, f.Policy.Endpoint, r.encap.Reduced); err != nil {
			return fail(m.Key, err)
		}
		if ipv6 && list.IPv6.MTU < minIPv6MTU {
			return fail(m.Key, fmt.Errorf("its header leaves %d of the first hop's MTU of %d bytes, and IPv6 needs %d", list.IPv6.MTU, first.MTU, minIPv6MTU))
		}
		r.add(p, list)
	}
	p.Source = lowestSource(uses)
	r.chooseCarrier(p, uses)
	for i := range p.Lists {
		list := &p.Lists[i]
		switch {
		case p.Tunnel:
			list.IPv4.MTU = p.MTU - int(p.Margin)
			list.IPv6.MTU = p.MTU
		case list.plane() == policy.SRv6:
			p.Seg6 = true
			if r.encap.Ingress {
				list.markOversize()
			}
		}
	}
	// Also on the tunnel device: a policy that moves there keeps its flows until its routes follow.
	zero := p.classZero()
	weigh(p.Lists[:zero], len(p.Lists), r.encap.MaxWeight)
	weigh(p.Lists[zero:], len(p.Lists), r.encap.MaxWeight)
	return p, nil
}

// add takes the tunnel device for what a nexthop group cannot do: choose by class,
// or leave by an adjacency of the list's own.
func (r *Planner) add(p *Plan, list List) {
	p.Plain = p.Plain && list.Class != 0
	p.Labelled = p.Labelled || list.plane() == policy.MPLS
	p.Tunnel = p.Tunnel || !r.encap.InKernel(list.plane()) || list.Class != 0 || list.Via.IsValid()
	if mtu := min(list.IPv4.MTU, list.IPv6.MTU); p.MTU == 0 || mtu < p.MTU {
		p.MTU = mtu
	}
	p.Lists = append(p.Lists, list)
}

// chooseCarrier takes the tunnel device for the routes that need it. In a VRF, seg6
// would route its outer packets there, and Packet Too Big would leave it. Under strict
// rp_filter a group of lists would accept replies on the wrong links.
func (r *Planner) chooseCarrier(p *Plan, uses []Use) {
	has := func(is func(Use) bool) bool { return slices.ContainsFunc(uses, is) }
	filtered := has(func(u Use) bool { return u.Returns.IsRouted() })
	p.Narrow = has(func(u Use) bool { return u.Tuning.MTU != 0 && int(u.Tuning.MTU) < p.MTU })
	p.Tunnel = p.Tunnel || p.Plain || p.Narrow || has(func(u Use) bool { return u.InVRF || u.Tuning.Options != "" }) || filtered && r.encap.Wanted != dataplane.EncapKernel
	p.Filtered = filtered && !p.Tunnel && !p.Drop
	p.Reenters = p.Plain && has(func(u Use) bool { return u.Indirect })
	p.Unaided = !p.Tunnel && !r.encap.Ingress
	if p.Tunnel || has(func(u Use) bool { return u.Binding }) {
		p.RouteMTU = uint32(p.MTU)
	}
	// The stack answers what ESP makes too big, which does not help IPv4 without DF.
	if p.Tunnel && r.encap.Protected && !p.Labelled {
		p.Margin = uint32(min(maxESPOverhead, max(p.MTU-MinInnerMTU, 0)))
	}
}

// classZero counts the lists of class 0, which come first.
func (p *Plan) classZero() int {
	if i := slices.IndexFunc(p.Lists, func(list List) bool { return list.Class != 0 }); i >= 0 {
		return i
	}
	return len(p.Lists)
}

// Record is what the BPF programs are to know of the policy.
func (p *Plan) Record() ebpf.Policy {
	members := make([]ebpf.Member, len(p.Lists))
	for i := range p.Lists {
		members[i] = p.Lists[i].Member
	}
	return ebpf.Policy{Key: p.Key, Members: members, Drop: p.Drop}
}

// OversizeMTUs are those whose fwmark tables the plan's marks lead to.
func (p *Plan) OversizeMTUs() (mtus []int) {
	for i := range p.Lists {
		if carriage := p.Lists[i].IPv6; carriage.OversizeMark != 0 && !slices.Contains(mtus, carriage.MTU) {
			mtus = append(mtus, carriage.MTU)
		}
	}
	return mtus
}

// Shares returns each list's part of its group's weights.
func (p *Plan) Shares() map[policy.ListKey]float64 {
	shares := make(map[policy.ListKey]float64, len(p.Lists))
	for i := range p.Lists {
		slot := p.Lists[i].IPv6.Slot
		shares[p.Lists[i].Key] = float64(slot.Weight) / float64(slot.Total)
	}
	return shares
}
