package netlink

import (
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

// Apply implements [dataplane.Dataplane].
func (k *Dataplane) Apply(changes policy.Changes) (failures []dataplane.Failure) {
	k.drain()
	k.resolveDirty()
	for _, destination := range changes.Unsteer {
		k.unsteer(destination)
	}
	for _, route := range changes.Steer {
		k.steer(route)
	}
	if len(changes.Unsteer) > 0 {
		k.placeWaiting()
	}

	for batch := range slices.Chunk(changes.Set, policiesPerBatch) {
		failures = append(failures, k.set(batch)...)
	}
	for _, key := range changes.Remove {
		k.abandon(key)
		if c := k.policies[key]; c != nil {
			k.uninstall(c)
			k.forgetPolicyIfUnused(c)
		}
	}

	// A policy that failed goes back to what it was, and one that gained a new
	// kind of route gets its group. Other repairs are left to Poll.
	var due []*carried
	add := func(key policy.Key) {
		if c := k.policies[key]; k.dirty.policies.has(c) {
			delete(k.dirty.policies, c)
			due = append(due, c)
		}
	}
	for _, failure := range failures {
		add(failure.Policy)
	}
	for _, route := range changes.Steer {
		add(route.Policy)
	}
	k.reinstall(due)

	k.flush()
	for _, key := range changes.Remove {
		k.programs.RemovePolicy(key)
	}
	k.wakeIfBusy()
	return failures
}

func (k *Dataplane) set(batch []policy.Forwarding) []dataplane.Failure {
	jobs := make([]*job, len(batch))
	for i, f := range batch {
		jobs[i] = &job{carried: k.policy(f.Policy), next: f, asked: true}
	}
	failures := k.install(jobs)
	if len(failures) == 0 {
		return nil
	}
	// The network may have changed under the writes, so each gets one more try.
	k.drain()
	k.resolveDirty()
	jobs = slices.DeleteFunc(jobs, func(j *job) bool { return j.failure == nil })
	for _, j := range jobs {
		*j = job{carried: j.carried, next: j.next, asked: true}
	}
	failures = k.install(jobs)
	for _, j := range jobs {
		if j.failure != nil && j.installed {
			k.dirty.policies.add(j.carried)
		}
		k.forgetPolicyIfUnused(j.carried)
	}
	k.counters[countRefusals] += uint64(len(failures))
	return failures
}

// reinstall fits installed policies to the network as it is now.
func (k *Dataplane) reinstall(policies []*carried) {
	for batch := range slices.Chunk(policies, policiesPerBatch) {
		jobs := make([]*job, len(batch))
		for i, c := range batch {
			jobs[i] = &job{carried: c, next: c.Forwarding}
		}
		if failures := k.install(jobs); len(failures) > 0 {
			k.counters[countRefusals] += uint64(len(failures))
			k.events.Failures = append(k.events.Failures, failures...)
			k.scheduleRetry()
		}
	}
}

// reinstallDirty takes up to limit of the dirty policies.
func (k *Dataplane) reinstallDirty(limit int) {
	var due []*carried
	for c := range k.dirty.policies {
		if len(due) == limit {
			break
		}
		due = append(due, c)
	}
	k.reinstall(due)
}

// settle does all the work that is due.
func (k *Dataplane) settle() {
	k.drain()
	k.resolveDirty()
	k.reinstallDirty(len(k.dirty.policies))
	k.flush()
	k.wakeIfBusy()
}

func (k *Dataplane) flushPrograms() {
	k.solicit()
	if k.dirty.attachments {
		k.attach()
	}
	if k.dirty.mend {
		k.installMend()
	}
}

// flush brings programs and routes up to the installed policies, then deletes
// the nexthops that nothing needs any more.
func (k *Dataplane) flush() {
	k.flushPrograms()
	k.flushRoutes()
	if err := k.nexthops.collect(); err != nil {
		k.log.WithError(err).Warn("could not delete a nexthop")
		k.scheduleRetry()
	}
}
