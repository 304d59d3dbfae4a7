package install

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/binding"
	"github.com/pccd/pccd/dataplane/internal/nexthop"
	"github.com/pccd/pccd/dataplane/internal/plan"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// BatchSize bounds the memory of a large change, and the work of one step of a repair.
const BatchSize = 256

// Batch is policies whose nexthops and new groups are in the kernel, and carry nothing yet.
type Batch struct {
	jobs    []job
	planner *plan.Planner
	// repair is set when the RIB did not ask for it.
	repair bool
	live   bool
	// mtus are counted until Commit, for the new lists of live policies.
	mtus     []int
	narrowed []policy.Key
}

// IsLive reports whether Commit will switch policies that carry traffic.
func (b *Batch) IsLive() bool { return b.live }

// Narrowed returns the policies whose routes must get a lower MTU before Commit.
func (b *Batch) Narrowed() []policy.Key { return b.narrowed }

// job is the installation of one policy. It has no plan if there is nothing to write.
type job struct {
	*record
	next    policy.Forwarding
	plan    *plan.Plan
	updates []keyedUpdate
	failure *dataplane.Failure
}

type keyedUpdate struct {
	key plan.GroupKey
	*nexthop.Update
}

func (j *job) fail(list policy.ListKey, err error) {
	if j.failure == nil {
		j.failure = &dataplane.Failure{Policy: j.Policy, List: list, Err: err}
	}
}

// canWaitForRoutes is false for what may be a failover with many routes. There the lists
// go first, and packets that are too big for them are lost until their route follows.
func (j *job) canWaitForRoutes() bool {
	routes := 0
	for _, u := range j.uses {
		routes += u.routes
	}
	leaves := func(old policy.Member) bool {
		return !slices.ContainsFunc(j.plan.Lists, func(list plan.List) bool { return list.Key == old.Key })
	}
	return routes <= BatchSize || !slices.ContainsFunc(j.Members, leaves)
}

// Outcome is what Commit did.
type Outcome struct {
	// Moved are the policies whose routes must be written again.
	Moved []policy.Key
	// Failures keep what they forwarded before.
	Failures []dataplane.Failure
}

// Stage prepares new forwarding for policies. Commit must follow.
func (p *Policies) Stage(all []policy.Forwarding) *Batch {
	b := &Batch{jobs: make([]job, len(all))}
	for i, f := range all {
		b.jobs[i] = job{record: p.recordOf(f.Policy), next: f}
	}
	p.stage(b)
	return b
}

// Restage prepares to fit installed policies to the network as it is now. Commit must follow.
func (p *Policies) Restage(keys []policy.Key) *Batch {
	b := &Batch{jobs: make([]job, len(keys)), repair: true}
	for i, key := range keys {
		r := p.records[key]
		b.jobs[i] = job{record: r, next: r.Forwarding}
	}
	p.stage(b)
	return b
}

func (p *Policies) stage(b *Batch) {
	b.planner = p.planner
	for i := range b.jobs {
		j := &b.jobs[i]
		delete(p.stale, j.record)
		p.holdFirstSIDs(j.record, j.next.Members)
		p.acquire(j, b.repair)
	}
	p.nexthops.Create()

	var fresh []*nexthop.Update
	for i := range b.jobs {
		j := &b.jobs[i]
		p.chooseGroups(j)
		for _, u := range j.updates {
			if u.Group().ID() == 0 {
				fresh = append(fresh, u.Update)
			}
		}
		if j.plan != nil && j.installed {
			b.live = true
			b.mtus = append(b.mtus, j.plan.OversizeMTUs()...)
			if mtu := j.plan.RouteMTU; mtu != 0 && mtu < j.shape.RouteMTU && j.canWaitForRoutes() {
				j.shape.RouteMTU = mtu
				b.narrowed = append(b.narrowed, j.Policy)
			}
		}
	}
	p.nexthops.Write(fresh)
	p.countMTUs(b.mtus, 1)
}

// acquire plans a policy and takes its nexthops.
func (p *Policies) acquire(j *job, repair bool) {
	uses := j.usesOf(j.next)
	planned, failure := p.planner.Plan(j.next, uses)
	if failure != nil {
		j.failure = failure
		return
	}
	if len(planned.Lists) == 0 && len(j.next.Members) > 0 {
		// In a repair this is no failure: the RIB hears of the first SIDs.
		if m := j.next.Members[0]; !repair {
			first, _ := p.sids.Resolution(m.First())
			j.fail(m.Key, first.Err)
		}
		return
	}
	keys := j.groupKeys(planned.Shape, uses)
	all := make([][]nexthop.Member, 0, 4)
	for _, key := range keys {
		members, err := p.planner.Members(planned, key)
		if err != nil {
			j.fail(0, err)
			return
		}
		all = append(all, members)
	}
	for i, members := range all {
		var apartFrom []*nexthop.Update
		for _, earlier := range j.updates {
			if keys[i].Apart {
				apartFrom = append(apartFrom, earlier.Update)
			}
		}
		if len(members) > 0 {
			j.updates = append(j.updates, keyedUpdate{keys[i], p.nexthops.Acquire(members, apartFrom...)})
		}
	}
	j.plan = planned
}

// groupKeys are the groups that the policy's routes need. With no route, a policy
// of kernel nexthops still gets one, which shows that the kernel accepts its lists.
func (j *job) groupKeys(shape plan.Shape, uses []plan.Use) (keys []plan.GroupKey) {
	if len(j.uses) == 0 && !shape.Tunnel {
		uses = append(uses, plan.Use{Table: rtnl.MainTable, Family: rtnl.Family(j.Policy.Endpoint)})
	}
	// In this order each tuning and source gets the same nexthops every time.
	slices.SortStableFunc(uses, func(a, b plan.Use) int { return cmp.Or(a.Source.Compare(b.Source), a.Tuning.Compare(b.Tuning)) })
	for _, apart := range []bool{false, true} {
		for _, use := range uses {
			if key := shape.Group(use); key.Apart == apart && !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
	}
	return keys
}

func hasBinding(f policy.Forwarding, plane policy.Plane) bool {
	return slices.ContainsFunc(f.BindingSIDs, func(sid policy.Segment) bool { return sid.Plane() == plane })
}

func (p *Policies) chooseGroups(j *job) {
	for _, u := range j.updates {
		if list, err := u.Refused(); err != nil {
			j.fail(list, fmt.Errorf("the kernel refused its nexthop: %w", err))
		}
	}
	if j.failure != nil {
		for _, u := range j.updates {
			p.nexthops.Cancel(u.Update)
		}
		j.plan = nil
		j.updates = nil
		return
	}
	candidates := p.candidates[j.record]
	for _, sid := range j.next.BindingSIDs {
		candidates = append(candidates, p.adopted.AdoptedGroups(binding.RouteKey(sid))...)
	}
	for _, u := range j.updates {
		p.nexthops.Choose(u.Update, j.group(u.key), candidates)
	}
}

// Commit switches the policies of a batch over.
func (p *Policies) Commit(b *Batch) (outcome Outcome) {
	for i := range b.jobs {
		j := &b.jobs[i]
		old := j.Members
		if j.plan != nil {
			p.write(j)
		}
		if j.plan != nil && j.failure == nil {
			if j.movesRoutes() {
				outcome.Moved = append(outcome.Moved, j.Policy)
			}
			p.keep(j)
			p.releaseFirstSIDs(j.record, old)
			if b.planner != p.planner {
				p.invalidate(j.record)
			}
			continue
		}
		p.discard(j, b.repair)
		if j.failure != nil {
			outcome.Failures = append(outcome.Failures, *j.failure)
		}
	}
	p.countMTUs(b.mtus, -1)
	if b.repair {
		p.failures = append(p.failures, outcome.Failures...)
	}
	return outcome
}

// write changes the groups that carry traffic and the BPF tables back to back,
// so that they disagree only for a moment.
func (p *Policies) write(j *job) {
	next := j.plan.Record()
	updates := make([]*nexthop.Update, 0, 4)
	for _, u := range j.updates {
		updates = append(updates, u.Update)
	}
	if j.installed && slices.ContainsFunc(updates, (*nexthop.Update).IsPending) {
		p.programs.Narrow(next)
	}
	p.nexthops.Write(updates)
	for _, u := range updates {
		if u.Err() != nil {
			j.fail(0, fmt.Errorf("the kernel refused its nexthop group: %w", u.Err()))
			return
		}
	}
	if err := p.programs.SetPolicy(next); err != nil {
		j.fail(0, err)
	}
}

func (j *job) movesRoutes() bool {
	return !j.installed || j.shape != j.plan.Shape ||
		slices.ContainsFunc(j.updates, func(u keyedUpdate) bool { return u.Group() != j.group(u.key) })
}

// keep makes a job's outcome the policy's state.
func (p *Policies) keep(j *job) {
	groups := make([]keyedGroup, len(j.updates))
	for i, u := range j.updates {
		groups[i] = keyedGroup{u.key, u.Group()}
	}
	for _, old := range j.groups {
		if !slices.Contains(groups, old) {
			p.nexthops.Retire(old.group)
		}
	}
	p.dropFailures(j.Policy)
	delete(p.candidates, j.record)
	p.bindings.Rebind(j.Policy, j.BindingSIDs, j.next.BindingSIDs)
	mtus := j.plan.OversizeMTUs()
	p.countMTUs(mtus, 1)
	p.countMTUs(j.mtus, -1)
	p.carriers.count(j.plan.Shape, 1)
	p.carriers.count(j.shape, -1)
	if j.plan.Unaided {
		p.shares.Store(j.Policy, j.plan.Shares())
	} else if j.shape.Unaided {
		p.shares.Delete(j.Policy)
	}
	*j.record = record{Forwarding: j.next, installed: true, shape: j.plan.Shape, groups: groups, mtus: mtus, uses: j.uses}
	if hasBinding(j.next, policy.MPLS) {
		j.labelHops = j.plan.LabelHops()
	}
}

// discard lets go of what a job took. A policy whose change failed may be half
// switched, so it is to be installed again as it was.
func (p *Policies) discard(j *job, repair bool) {
	for _, u := range j.updates {
		if u.Group() != j.group(u.key) {
			p.nexthops.Retire(u.Group())
		}
	}
	p.releaseFirstSIDs(j.record, j.next.Members)
	p.programs.ReleaseTunnelKey(j.Policy)
	if !repair {
		p.invalidate(j.record)
		p.forgetIfUnused(j.record)
	}
}
