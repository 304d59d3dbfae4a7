// Package install owns the installed policies: for each its forwarding, its
// nexthop groups, its record in the BPF tables, and which kinds of route lead
// into it. It switches a policy over in two steps, Stage and Commit, between
// which the caller puts in place what the new lists rely on. It writes no routes.
package install

import (
	"slices"
	"sync"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/binding"
	"github.com/pccd/pccd/dataplane/internal/nexthop"
	"github.com/pccd/pccd/dataplane/internal/plan"
	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
	"github.com/pccd/pccd/policy"
)

// FirstSIDs keeps first SIDs resolved.
type FirstSIDs interface {
	Hold(segment policy.Segment)
	Release(segment policy.Segment)
	Resolution(segment policy.Segment) (resolver.Resolution, bool)
}

// Programs tells the BPF programs of policies.
type Programs interface {
	Narrow(next ebpf.Policy)
	SetPolicy(next ebpf.Policy) error
	ReleaseTunnelKey(key policy.Key)
}

// Adopted knows the routes that an earlier process left.
type Adopted interface {
	AdoptedGroups(key rtnl.RouteKey) []uint32
}

// record is a policy that the RIB has set or steered into.
type record struct {
	// Forwarding is the last that was installed, if installed is set.
	policy.Forwarding
	installed bool
	shape     plan.Shape
	groups    []keyedGroup
	labelHops []rtnl.Hop
	// mtus are those of the oversize tables that it needs.
	mtus []int
	// Most policies have one use and one group, for which maps would be wasteful.
	uses []countedUse
}

type keyedGroup struct {
	key   plan.GroupKey
	group *nexthop.Group
}

type countedUse struct {
	plan.Use
	routes int
}

func (r *record) group(key plan.GroupKey) *nexthop.Group {
	for _, g := range r.groups {
		if g.key == key {
			return g.group
		}
	}
	return nil
}

// usesOf returns the kinds of route that lead into the policy, with some forwarding.
func (r *record) usesOf(f policy.Forwarding) []plan.Use {
	uses := make([]plan.Use, 0, len(r.uses)+1)
	for _, u := range r.uses {
		uses = append(uses, u.Use)
	}
	if hasBinding(f, policy.SRv6) {
		uses = append(uses, plan.BindingUse())
	}
	return uses
}

// countUse reports whether a kind of route came or went.
func (r *record) countUse(use plan.Use, n int) bool {
	i := slices.IndexFunc(r.uses, func(counted countedUse) bool { return counted.Use == use })
	if i < 0 {
		r.uses = append(r.uses, countedUse{use, n})
		return true
	}
	r.uses[i].routes += n
	if r.uses[i].routes > 0 {
		return false
	}
	r.uses = slices.Delete(r.uses, i, i+1)
	return true
}

// Policies holds the installed policies. Only Shares is safe for concurrent use.
type Policies struct {
	planner  *plan.Planner
	sids     FirstSIDs
	nexthops *nexthop.Table
	bindings *binding.Table
	programs Programs
	adopted  Adopted

	records map[policy.Key]*record
	// users holds, by first SID, the policies that hold it.
	users map[policy.Segment]set.Of[*record]
	// candidates are the adopted groups that a policy's routes point to.
	candidates map[*record][]uint32
	// shares holds, by policy, the shares of its lists when its group alone balances.
	shares      sync.Map
	mtus        set.Counts[int]
	mtusChanged bool
	carriers    Carriers

	stale set.Of[*record]
	// failures are of installed policies that broke, until TakeFailures.
	failures []dataplane.Failure
}

// New returns an empty set of policies, which needs Configure before Stage.
func New(sids FirstSIDs, nexthops *nexthop.Table, bindings *binding.Table, programs Programs, adopted Adopted) *Policies {
	return &Policies{
		sids: sids, nexthops: nexthops, bindings: bindings, programs: programs, adopted: adopted,
		records: map[policy.Key]*record{}, users: map[policy.Segment]set.Of[*record]{},
		candidates: map[*record][]uint32{}, mtus: set.Counts[int]{}, stale: set.Of[*record]{},
	}
}

// Configure has all policies installed again by a new planner.
func (p *Policies) Configure(planner *plan.Planner) {
	p.planner = planner
	p.invalidateAll()
}

func (p *Policies) recordOf(key policy.Key) *record {
	r := p.records[key]
	if r == nil {
		r = &record{Forwarding: policy.Forwarding{Policy: key}}
		p.records[key] = r
	}
	return r
}

func (p *Policies) forgetIfUnused(r *record) {
	if !r.installed && len(r.uses) == 0 {
		delete(p.records, r.Policy)
		delete(p.candidates, r)
	}
}

// AddRoute counts a route into a policy, which may then need another group.
func (p *Policies) AddRoute(key policy.Key, use plan.Use, route rtnl.RouteKey) {
	r := p.recordOf(key)
	if changed := r.countUse(use, 1); changed {
		p.invalidate(r)
	}
	for _, id := range p.adopted.AdoptedGroups(route) {
		// Routes come in runs that share a few groups.
		if known := p.candidates[r]; !slices.Contains(known[max(0, len(known)-4):], id) {
			p.candidates[r] = append(known, id)
		}
	}
}

// RemoveRoute undoes AddRoute.
func (p *Policies) RemoveRoute(key policy.Key, use plan.Use) {
	r := p.records[key]
	if changed := r.countUse(use, -1); changed {
		p.invalidate(r)
	}
	p.forgetIfUnused(r)
}

// Remove takes a policy out of use. Its groups are retired, to go once its routes have.
func (p *Policies) Remove(key policy.Key) {
	r := p.records[key]
	if r == nil {
		return
	}
	for _, g := range r.groups {
		p.nexthops.Retire(g.group)
	}
	p.bindings.Rebind(key, r.BindingSIDs, nil)
	p.countMTUs(r.mtus, -1)
	p.carriers.count(r.shape, -1)
	p.shares.Delete(key)
	p.dropFailures(key)
	delete(p.stale, r)
	old := r.Members
	*r = record{Forwarding: policy.Forwarding{Policy: key}, uses: r.uses}
	p.releaseFirstSIDs(r, old)
	p.forgetIfUnused(r)
}

// Sweep forgets the groups of an earlier process.
func (p *Policies) Sweep() { p.candidates = map[*record][]uint32{} }

func (p *Policies) holdFirstSIDs(r *record, members []policy.Member) {
	for _, m := range members {
		if len(m.Segments) == 0 {
			continue
		}
		first := m.First()
		if p.users[first] == nil {
			p.users[first] = set.Of[*record]{}
			p.sids.Hold(first)
		}
		p.users[first].Add(r)
	}
}

// releaseFirstSIDs lets go of those first SIDs of members that the policy does not use.
func (p *Policies) releaseFirstSIDs(r *record, members []policy.Member) {
	for _, m := range members {
		if len(m.Segments) == 0 {
			continue
		}
		first := m.First()
		if slices.ContainsFunc(r.Members, func(kept policy.Member) bool { return kept.First() == first }) {
			continue
		}
		delete(p.users[first], r)
		if len(p.users[first]) == 0 {
			delete(p.users, first)
			p.sids.Release(first)
		}
	}
}

func (p *Policies) countMTUs(mtus []int, n int) {
	for _, mtu := range mtus {
		if changed := p.mtus.Add(mtu, n); changed {
			p.mtusChanged = true
		}
	}
}
