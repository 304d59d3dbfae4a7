package netlink

import (
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/attach"
	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/install"
	"github.com/pccd/pccd/policy"
)

// Apply implements [dataplane.Dataplane].
func (d *Dataplane) Apply(changes policy.Changes) []dataplane.Failure {
	defer d.wakeIfBusy()
	return d.parts.apply(changes)
}

func (r *reconciler) apply(changes policy.Changes) (failures []dataplane.Failure) {
	r.follow()
	r.resolve()
	// A policy's routes decide which groups it needs, so they are counted first.
	r.steering.Update(changes.Steer, changes.Unsteer)
	r.propagate()
	for batch := range slices.Chunk(changes.Set, install.BatchSize) {
		failures = append(failures, r.set(batch)...)
	}
	for _, key := range changes.Remove {
		r.steering.Invalidate(r.fib.Abandon(key)...)
		r.policies.Remove(key)
	}
	r.steering.InvalidatePolicies(changes.Remove)

	// A policy that failed goes back to what it was, and one that gained a new
	// kind of route gets its group. Other stale ones are left to Poll.
	r.reinstall(r.policies.TakeStaleOf(failures, changes.Steer))
	r.flush()
	for _, key := range changes.Remove {
		r.programs.RemovePolicy(key)
	}
	return failures
}

func (r *reconciler) set(batch []policy.Forwarding) []dataplane.Failure {
	failures := r.switchOver(r.policies.Stage(batch))
	if len(failures) == 0 {
		return nil
	}
	// The network may have changed under the writes, so each gets one more try.
	r.follow()
	r.resolve()
	failed := slices.DeleteFunc(slices.Clone(batch), func(f policy.Forwarding) bool {
		return !slices.ContainsFunc(failures, func(failure dataplane.Failure) bool { return failure.Policy == f.Policy })
	})
	failures = r.switchOver(r.policies.Stage(failed))
	r.refusals += uint64(len(failures))
	return failures
}

// reinstall fits installed policies to the network as it is now.
func (r *reconciler) reinstall(keys []policy.Key) {
	for batch := range slices.Chunk(keys, install.BatchSize) {
		failures := r.switchOver(r.policies.Restage(batch))
		r.refusals += uint64(len(failures))
		r.auditor.Schedule(audit.Request{Retry: len(failures) > 0})
	}
}

// switchOver is make-before-break: traffic moves to new lists only once their
// neighbors, programs, throw routes, fwmark tables and MTUs are in place.
func (r *reconciler) switchOver(batch *install.Batch) []dataplane.Failure {
	if batch.IsLive() {
		r.flushPrograms()
		r.auditor.Schedule(r.fib.WriteSupport(r.steering.TakeSupport()))
		r.auditor.Schedule(r.fib.Write(r.steering.Into(batch.Narrowed())))
	}
	outcome := r.policies.Commit(batch)
	r.steering.InvalidatePolicies(outcome.Moved)
	return outcome.Failures
}

// flush brings programs and routes up to the installed policies, then deletes
// the nexthops that nothing needs any more.
func (r *reconciler) flush() {
	r.flushPrograms()
	r.auditor.Schedule(r.fib.Write(r.steering.TakeStale()))
	if err := r.nexthops.Collect(); err != nil {
		r.log.WithError(err).Warn("could not delete a nexthop")
		r.auditor.Schedule(audit.Request{Retry: true})
	}
	r.fib.SetGroupLinks(r.nexthops.IPv6Links())
	r.auditor.Schedule(r.fib.WriteRules())
}

func (r *reconciler) flushPrograms() {
	r.propagate()
	r.fib.SetGroupLinks(r.nexthops.IPv6Links())
	r.sids.Solicit()
	r.devices.Repair()
	if repaired := r.devices.TakeRepaired(); repaired {
		r.auditor.CountRepair("another program detached the programs of pccd's tunnel device")
	}
	if r.attacher.IsStale() {
		r.attach()
	}
	if r.oversize.IsStale() {
		routes, retry := r.oversize.Update(r.policies.OversizeMTUs())
		r.steering.SetOversize(routes)
		r.auditor.Schedule(retry)
	}
}

func (r *reconciler) attach() {
	needs := attach.Needs{Underlay: r.sids.Links(), Tables: r.steering.Tables()}
	if r.encap.InKernel(policy.MPLS) {
		needs.Labelled = r.sids.LabelLinks()
	}
	outcome := r.attacher.Attach(needs)
	if r.encap.XDP {
		r.xdpLinks.Follow(r.mirror.View(), outcome.Ingress, needs.Underlay)
	}
	r.conflicts.stale = true
	r.giveWay()
	r.sysctls.SetIngress(outcome.Ingress)
	if outcome.Repaired {
		r.auditor.CountRepair("another program detached pccd's BPF programs")
	}
	if outcome.Failed {
		r.auditor.RetryAttach()
	}
}
