package install

import (
	"maps"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/plan"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// Target is where one kind of route into a policy is to point.
type Target struct {
	plan.Shape
	Purpose plan.Purpose
	// Group is an ID, or 0 for a group that is not in the kernel.
	Group uint32
	// Pending is set if there is no group, and the policy is about to be installed again.
	Pending bool
}

// Target returns where a kind of route into a policy is to point.
func (p *Policies) Target(key policy.Key, use plan.Use) Target {
	r := p.records[key]
	if r == nil {
		return Target{}
	}
	group := r.shape.Group(use)
	id := r.group(group).ID()
	return Target{Shape: r.shape, Purpose: group.Purpose, Group: id, Pending: id == 0 && p.stale.Has(r)}
}

// Carriers counts the installed policies by the flags of their [plan.Shape].
type Carriers struct {
	Tunnel, Seg6, Filtered, Reenters, Narrow int
	// MPLS counts those on MPLS nexthops.
	MPLS int
}

func (c *Carriers) count(shape plan.Shape, n int) {
	add := func(count *int, applies bool) {
		if applies {
			*count += n
		}
	}
	add(&c.Tunnel, shape.Tunnel)
	add(&c.MPLS, shape.Labelled && !shape.Tunnel)
	add(&c.Seg6, shape.Seg6)
	add(&c.Filtered, shape.Filtered)
	add(&c.Reenters, shape.Reenters)
	add(&c.Narrow, shape.Narrow)
}

// InUse has 1 for each count above 0.
func (c Carriers) InUse() Carriers {
	return Carriers{min(c.Tunnel, 1), min(c.Seg6, 1), min(c.Filtered, 1), min(c.Reenters, 1), min(c.Narrow, 1), min(c.MPLS, 1)}
}

// Carriers says how the installed policies are carried.
func (p *Policies) Carriers() Carriers { return p.carriers }

// LabelHops returns the hops for the route of a policy's binding label.
func (p *Policies) LabelHops(key policy.Key) []rtnl.Hop {
	if r := p.records[key]; r != nil {
		return r.labelHops
	}
	return nil
}

// OversizeMTUs returns, in order, the MTUs whose fwmark tables policies need.
func (p *Policies) OversizeMTUs() []int { return slices.Sorted(maps.Keys(p.mtus)) }

// Shares returns the shares of a policy's lists, if its group alone balances them.
func (p *Policies) Shares(key policy.Key) (map[policy.ListKey]float64, bool) {
	shares, ok := p.shares.Load(key)
	if !ok {
		return nil, false
	}
	return shares.(map[policy.ListKey]float64), true
}

// Len counts the policies and first SIDs on record.
func (p *Policies) Len() int { return len(p.records) + len(p.users) }

// Explain describes what the BPF programs chose for a flow that a route leads
// into an installed policy.
func (p *Policies) Explain(route policy.Route, flow dataplane.Flow, choice ebpf.Choice) (dataplane.Verdict, error) {
	verdict := dataplane.Verdict{Steered: true, Route: route, Class: choice.Class, Dropped: choice.Dropped}
	r := p.records[route.Policy]
	planned, failure := p.planner.Plan(r.Forwarding, r.usesOf(r.Forwarding))
	switch {
	case choice.Dropped:
		verdict.Reason = "the policy is invalid and drops its traffic"
	case failure != nil:
		return dataplane.Verdict{}, failure.Err
	case choice.List == 0:
		verdict.Reason = "class 0 has no segment list, so the packet follows plain routing"
	case r.shape.Unaided && len(planned.Lists) > 1:
		verdict.Reason = "dataplane.interfaces is empty, so the kernel's own hash picks the list"
		verdict.MTU = planned.MTU
	default:
		verdict.List = choice.List
		if i := slices.IndexFunc(planned.Lists, func(list plan.List) bool { return list.Key == choice.List }); i >= 0 {
			verdict.Headers = p.planner.Headers(&planned.Lists[i], flow, choice.FlowLabel)
			verdict.MTU = planned.Lists[i].MTU(rtnl.Family(flow.Destination))
		}
	}
	return verdict, nil
}
