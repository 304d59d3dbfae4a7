package netlink

import (
	"fmt"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// policiesPerBatch bounds the memory of a large Apply and the work of one Poll.
const policiesPerBatch = 256

// carried is a policy that the RIB has set or steered into.
type carried struct {
	// Forwarding is the last that was installed, if installed is set.
	policy.Forwarding
	installed bool
	shape     shape
	groups    []namedGroup
	labelHops []rtnl.Hop
	// mtus are the oversize tables that it needs.
	mtus []int

	// routes are those steered into it, and uses counts their kinds. Most
	// policies have one of each, for which maps would be wasteful.
	routes []*steered
	uses   []countedUse
}

type countedUse struct {
	use
	routes int
}

// countUse reports whether a kind of route came or went.
func (c *carried) countUse(u use, n int) bool {
	i := slices.IndexFunc(c.uses, func(counted countedUse) bool { return counted.use == u })
	if i < 0 {
		c.uses = append(c.uses, countedUse{u, n})
		return true
	}
	if c.uses[i].routes += n; c.uses[i].routes > 0 {
		return false
	}
	c.uses = slices.Delete(c.uses, i, i+1)
	return true
}

func (k *Dataplane) dirtyRoutes(c *carried) {
	for _, s := range c.routes {
		k.dirty.places.add(s.place)
	}
}

type namedGroup struct {
	variant
	*group
}

func (c *carried) group(v variant) *group {
	for _, g := range c.groups {
		if g.variant == v {
			return g.group
		}
	}
	return nil
}

// groupID is 0 if the group is not in the kernel.
func (c *carried) groupID(v variant) uint32 {
	if g := c.group(v); g != nil {
		return g.id
	}
	return 0
}

func (c *carried) isIntact() bool {
	return !slices.ContainsFunc(c.groups, func(g namedGroup) bool { return !g.isIntact() })
}

func (k *Dataplane) policy(key policy.Key) *carried {
	c := k.policies[key]
	if c == nil {
		c = &carried{Forwarding: policy.Forwarding{Policy: key}}
		k.policies[key] = c
	}
	return c
}

// job is the installation of one policy.
type job struct {
	*carried
	next policy.Forwarding
	// asked is set for the RIB's changes, and clear for repairs.
	asked   bool
	plan    *plan
	wanted  []wantedGroup
	failure *dataplane.Failure
}

type wantedGroup struct {
	variant
	legs    []leg
	members []*nexthop
	write   *groupWrite
}

func (j *job) fail(list policy.ListKey, err error) {
	if j.failure == nil {
		j.failure = &dataplane.Failure{Policy: j.Policy, List: list, Err: err}
	}
}

// install writes the nexthops, groups and BPF tables of policies, and marks
// the routes that must follow.
func (k *Dataplane) install(jobs []*job) (failures []dataplane.Failure) {
	for _, j := range jobs {
		delete(k.dirty.policies, j.carried)
		k.prepare(j)
	}
	k.nexthops.create()

	var fresh []*groupWrite
	for _, j := range jobs {
		k.chooseGroups(j)
		for _, w := range j.wanted {
			if w.write.group.id == 0 {
				fresh = append(fresh, w.write)
			}
		}
	}
	k.nexthops.write(fresh)
	defer k.countOversize(k.underpin(jobs), -1)

	for _, j := range jobs {
		if j.plan != nil {
			k.commit(j)
		}
		if j.failure != nil {
			failures = append(failures, *j.failure)
		}
		k.dropUnusedFirsts(j)
	}
	return failures
}

// prepare plans a policy and acquires its nexthops. It leaves no plan if there
// is nothing to write.
func (k *Dataplane) prepare(j *job) {
	for _, m := range j.next.Members {
		if len(m.Segments) > 0 {
			k.first(m.Segments[0]).users.add(j.carried)
		}
	}
	p, failure := k.plan(j.next, k.servesVRF(j.carried))
	if j.failure = failure; failure != nil {
		return
	}
	if len(p.ways) == 0 && len(j.next.Members) > 0 {
		if m := j.next.Members[0]; j.asked {
			j.fail(m.Key, k.firsts[m.Segments[0]].err)
		}
		return
	}
	for _, v := range j.variants(p) {
		legs, err := k.legs(p, v)
		if err != nil {
			j.wanted = nil
			j.fail(0, err)
			return
		}
		if len(legs) > 0 {
			j.wanted = append(j.wanted, wantedGroup{variant: v, legs: legs})
		}
	}
	for i := range j.wanted {
		j.wanted[i].members = k.nexthops.acquire(j.wanted[i].legs)
	}
	j.plan = p
}

// variants are the groups that the policy's routes need. A policy with none
// still gets one, which shows that the kernel accepts its lists.
func (j *job) variants(p *plan) (all []variant) {
	need := func(u use) {
		main, side, hasSide := p.variants(u)
		if !slices.Contains(all, main) {
			all = append(all, main)
		}
		if hasSide && !slices.Contains(all, side) {
			all = append(all, side)
		}
	}
	for _, u := range j.uses {
		need(u.use)
	}
	if len(j.uses) == 0 {
		need(use{table: mainTable, family: rtnl.Family(j.Policy.Endpoint)})
	}
	if slices.ContainsFunc(j.next.BindingSIDs, func(s policy.Segment) bool { return s.Plane() == policy.SRv6 }) {
		need(bindingUse)
	}
	return all
}

func (k *Dataplane) chooseGroups(j *job) {
	for _, w := range j.wanted {
		for i, h := range w.members {
			if h.id == 0 {
				j.fail(w.legs[i].list, fmt.Errorf("the kernel refused its nexthop: %w", h.err))
			}
		}
	}
	if j.failure != nil {
		for _, w := range j.wanted {
			k.nexthops.release(w.members)
		}
		j.plan, j.wanted = nil, nil
	}
	for i := range j.wanted {
		w := &j.wanted[i]
		w.write = newGroupWrite(j.group(w.variant), w.members, w.legs)
		if w.write.group == nil || w.write.group.id == 0 {
			// A new group makes commit move the routes.
			w.write.group = k.claimGroup(j, w.write.entries)
		}
	}
}

// underpin puts in place what new lists rely on, before policies that carry
// traffic switch to them. It returns the oversize MTUs that it has counted.
func (k *Dataplane) underpin(jobs []*job) (mtus []int) {
	live := false
	for _, j := range jobs {
		if j.plan != nil && j.installed {
			live, mtus = true, append(mtus, j.plan.oversizeMTUs()...)
		}
	}
	if live {
		k.countOversize(mtus, 1)
		k.flushPrograms()
		k.flushSupport()
	}
	return mtus
}

// commit switches a policy over. The groups that carry traffic and the BPF
// tables are written back to back, so that they disagree only for a moment.
func (k *Dataplane) commit(j *job) {
	selection := j.plan.selection()
	var live []*groupWrite
	for _, w := range j.wanted {
		if !w.write.done {
			live = append(live, w.write)
		}
	}
	if j.installed && slices.ContainsFunc(live, (*groupWrite).isNeeded) {
		k.programs.Narrow(selection)
	}
	k.nexthops.write(live)
	for _, w := range j.wanted {
		if w.write.err != nil {
			j.fail(0, fmt.Errorf("the kernel refused its nexthop group: %w", w.write.err))
		}
	}
	if j.failure == nil {
		if err := k.programs.SetPolicy(selection); err != nil {
			j.fail(0, err)
		}
	}
	if j.failure == nil {
		k.record(j)
		return
	}
	for _, w := range j.wanted {
		if w.write.group != j.group(w.variant) {
			k.nexthops.retire(w.write.group)
		}
	}
}

// record makes a job's outcome the policy's state.
func (k *Dataplane) record(j *job) {
	c := j.carried
	k.dropFailures(c)
	groups := make([]namedGroup, len(j.wanted))
	moved := !c.installed || c.shape != j.plan.shape
	for i, w := range j.wanted {
		groups[i] = namedGroup{w.variant, w.write.group}
		moved = moved || w.write.group != c.group(w.variant)
	}
	for _, old := range c.groups {
		if !slices.Contains(groups, old) {
			k.nexthops.retire(old.group)
		}
	}
	if moved {
		k.dirtyRoutes(c)
	}
	k.rebind(c, j.next.BindingSIDs)
	k.setOversize(c, j.plan.oversizeMTUs())
	k.publishShares(j.plan)
	c.labelHops = nil
	if slices.ContainsFunc(j.next.BindingSIDs, func(s policy.Segment) bool { return s.Plane() == policy.MPLS }) {
		c.labelHops = j.plan.labelHops()
	}
	// Swapped, so that dropUnusedFirsts finds in next what is no longer installed.
	c.Forwarding, j.next = j.next, c.Forwarding
	c.installed, c.shape, c.groups = true, j.plan.shape, groups
}

// dropUnusedFirsts lets go of the first SIDs of j.next that the policy does not use.
func (k *Dataplane) dropUnusedFirsts(j *job) {
	for _, m := range j.next.Members {
		if len(m.Segments) == 0 || slices.ContainsFunc(j.Members, func(kept policy.Member) bool { return kept.Segments[0] == m.Segments[0] }) {
			continue
		}
		if f := k.firsts[m.Segments[0]]; f != nil {
			delete(f.users, j.carried)
			k.forgetIfUnused(f)
		}
	}
}

// uninstall takes a policy out of use. Its groups go once its routes have.
func (k *Dataplane) uninstall(c *carried) {
	k.dirtyRoutes(c)
	for _, g := range c.groups {
		k.nexthops.retire(g.group)
	}
	k.rebind(c, nil)
	k.setOversize(c, nil)
	k.shares.Delete(c.Policy)
	k.dropFailures(c)
	delete(k.dirty.policies, c)
	j := &job{carried: c, next: c.Forwarding}
	*c = carried{Forwarding: policy.Forwarding{Policy: c.Policy}, routes: c.routes, uses: c.uses}
	k.dropUnusedFirsts(j)
}

// dropFailures withdraws what Poll has yet to tell of a policy's earlier state.
func (k *Dataplane) dropFailures(c *carried) {
	k.events.Failures = slices.DeleteFunc(k.events.Failures, func(f dataplane.Failure) bool { return f.Policy == c.Policy })
}

func (k *Dataplane) forgetPolicyIfUnused(c *carried) {
	if !c.installed && len(c.routes) == 0 {
		delete(k.policies, c.Policy)
	}
}
