// Package plan works out how one policy is to be carried in the network as it
// is: its MTUs, label stacks and weights, which groups its routes need, and
// their members. It holds no state and writes nothing.
package plan

import (
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// MinInnerMTU is the least that every IPv4 host can receive (RFC 791).
const MinInnerMTU = 576

// Network is what others have put in the kernel.
type Network interface {
	Link(index int) rtnl.Link
}

// FirstSIDs knows where the first SIDs of a policy lead.
type FirstSIDs interface {
	Resolution(segment policy.Segment) (resolver.Resolution, bool)
}

// Tunnels loads the programs of BPF tunnels.
type Tunnels interface {
	Tunnel(table uint32) (ebpf.Program, error)
}

// Planner makes plans under one set of settings.
type Planner struct {
	encap   features.Encap
	view    Network
	sids    FirstSIDs
	tunnels Tunnels
}

// NewPlanner returns a planner.
func NewPlanner(encap features.Encap, view Network, sids FirstSIDs, tunnels Tunnels) *Planner {
	return &Planner{encap: encap, view: view, sids: sids, tunnels: tunnels}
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
func (r *Planner) Plan(f policy.Forwarding, inVRF bool) (*Plan, *dataplane.Failure) {
	p := &Plan{Key: f.Policy, Shape: Shape{Drop: f.Drop, Backup: f.DropUponInvalid, Plain: !f.Drop}, Lists: make([]List, 0, len(f.Members))}
	fail := func(list policy.ListKey, err error) (*Plan, *dataplane.Failure) {
		return nil, &dataplane.Failure{Policy: f.Policy, List: list, Err: err}
	}
	for _, m := range f.Members {
		if err := r.encap.CheckList(m.Segments); err != nil {
			return fail(m.Key, err)
		}
		first, _ := r.sids.Resolution(m.First())
		if len(first.Hops) == 0 {
			continue
		}
		list := List{Member: ebpf.Member{Member: m, Via: m.Via}, hops: first.Hops}
		list.OneWay = len(first.Hops) == 1 && r.view.Link(first.Hops[0].Link).Ethernet
		if err := list.measure(first, f.Policy.Endpoint, r.encap.Reduced); err != nil {
			return fail(m.Key, err)
		}
		r.add(p, list)
	}
	// Only a tunnel can hand class 0 back to routing, or classify with no tc hook.
	p.Tunnel = p.Tunnel || p.Plain || p.Classes && !r.encap.Ingress
	if len(r.tunnelLinks(p)) == 0 {
		p.RouteMTU = uint32(p.MTU)
	}
	p.Unaided = !p.Tunnel && !r.encap.Ingress
	for i := range p.Lists {
		list := &p.Lists[i]
		if p.Tunnel {
			if err := r.encap.CheckTunnel(list.Segments); err != nil {
				return fail(list.Key, err)
			}
			list.IPv4.MTU = p.MTU
			list.IPv6.MTU = p.MTU
		}
		if r.encap.Ingress && r.encap.BPFTunnels {
			list.markOversize(p.Tunnel, inVRF)
		}
	}
	if !p.Tunnel {
		zero := p.classZero()
		weigh(p.Lists[:zero], len(p.Lists), r.encap.MaxWeight)
		weigh(p.Lists[zero:], len(p.Lists), r.encap.MaxWeight)
	}
	return p, nil
}

func (r *Planner) add(p *Plan, list List) {
	p.Plain = p.Plain && list.Class != 0
	p.Classes = p.Classes || list.Class != 0
	p.Labelled = p.Labelled || list.plane() == policy.MPLS
	p.Long = p.Long || ebpf.Overhead(list.Segments, r.encap.Reduced) > ebpf.MaxOverhead
	p.Tunnel = p.Tunnel || !r.encap.InKernel(list.plane())
	if mtu := min(list.IPv4.MTU, list.IPv6.MTU); p.MTU == 0 || mtu < p.MTU {
		p.MTU = mtu
	}
	p.Lists = append(p.Lists, list)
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
