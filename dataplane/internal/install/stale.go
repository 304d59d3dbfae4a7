package install

import (
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

func (p *Policies) invalidate(r *record) {
	if r.installed {
		p.stale.Add(r)
	}
}

func (p *Policies) invalidateAll() {
	for _, r := range p.records {
		p.invalidate(r)
	}
}

// InvalidateUsers marks the policies that use first SIDs which have moved.
func (p *Policies) InvalidateUsers(sids []policy.Segment) {
	for _, sid := range sids {
		for r := range p.users[sid] {
			p.invalidate(r)
		}
	}
}

// InvalidateBroken marks the policies that have lost a nexthop or a group.
func (p *Policies) InvalidateBroken() {
	for _, r := range p.records {
		if slices.ContainsFunc(r.groups, func(g keyedGroup) bool { return !g.group.IsIntact() }) {
			p.invalidate(r)
		}
	}
}

// Stale counts the policies that are to be installed again.
func (p *Policies) Stale() int { return len(p.stale) }

// TakeStale returns up to limit of those policies, for Restage.
func (p *Policies) TakeStale(limit int) (keys []policy.Key) {
	for r := range p.stale {
		if len(keys) == limit {
			break
		}
		keys = append(keys, r.Policy)
		delete(p.stale, r)
	}
	return keys
}

// TakeStaleOf is TakeStale for the policies that failed or were steered into.
func (p *Policies) TakeStaleOf(failures []dataplane.Failure, steered []policy.Route) (keys []policy.Key) {
	if len(p.stale) == 0 {
		return nil
	}
	take := func(key policy.Key) {
		if r := p.records[key]; p.stale.Has(r) {
			keys = append(keys, key)
			delete(p.stale, r)
		}
	}
	for _, failure := range failures {
		take(failure.Policy)
	}
	for _, route := range steered {
		take(route.Policy)
	}
	return keys
}

// HasFailures reports whether TakeFailures has anything to tell.
func (p *Policies) HasFailures() bool { return len(p.failures) > 0 }

// TakeFailures returns the installed policies that could not be repaired.
func (p *Policies) TakeFailures() []dataplane.Failure {
	failures := p.failures
	p.failures = nil
	return failures
}

// dropFailures withdraws what is yet to be told of a policy's earlier state.
func (p *Policies) dropFailures(key policy.Key) {
	p.failures = slices.DeleteFunc(p.failures, func(f dataplane.Failure) bool { return f.Policy == key })
}

// TakeMTUsChanged reports whether OversizeMTUs changed since the last call.
func (p *Policies) TakeMTUsChanged() bool {
	changed := p.mtusChanged
	p.mtusChanged = false
	return changed
}
