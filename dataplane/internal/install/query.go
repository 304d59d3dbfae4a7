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
	// Group and ClassGroup are IDs, 0 for a group that is not in the kernel.
	Group, ClassGroup uint32
	// HasClasses is set if the classes above 0 need ClassGroup.
	HasClasses bool
}

// Target returns where a kind of route into a policy is to point.
func (p *Policies) Target(key policy.Key, use plan.Use) Target {
	r := p.records[key]
	if r == nil {
		return Target{}
	}
	main, classes, hasClasses := r.shape.Groups(use)
	target := Target{Shape: r.shape, Purpose: main.Purpose, Group: r.group(main).ID(), HasClasses: hasClasses}
	if hasClasses {
		target.ClassGroup = r.group(classes).ID()
	}
	return target
}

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
	planned, failure := p.planner.Plan(r.Forwarding, false)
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
