package netlink

import (
	"math"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/install"
	"github.com/pccd/pccd/dataplane/internal/steering"
)

// Wake implements [dataplane.Dataplane].
func (d *Dataplane) Wake() <-chan struct{} { return d.waker.wake }

// Poll implements [dataplane.Dataplane].
func (d *Dataplane) Poll() dataplane.Events {
	defer d.wakeIfBusy()
	d.parts.follow()
	d.pollSettings()
	d.followFirewall()
	d.waker.resume()
	events := d.parts.step()
	d.relay.forward(d.parts.senderVRF)
	return events
}

// Sweep implements [dataplane.Dataplane].
func (d *Dataplane) Sweep() error {
	defer d.wakeIfBusy()
	return d.parts.sweep()
}

// wakeIfBusy ends every call that may leave work for Poll.
func (d *Dataplane) wakeIfBusy() {
	d.setPolling(d.parts.sids.Len() > 0 || d.parts.policies.Len() > 0)
	d.parts.propagate()
	if d.parts.isBusy() {
		d.waker.signal()
	} else {
		d.waker.signalAt(d.parts.auditor.Next(), d.parts.fib.NextFlush())
	}
}

// step does a bounded part of the work that is due.
func (r *reconciler) step() dataplane.Events {
	r.resolve()
	// Moving traffic off a failure goes before the audit that follows it.
	if !r.isFailingOver() {
		r.repairIfDue()
		r.steering.FollowPlain(steering.PlainPerStep)
		r.resolve()
	}
	r.reinstall(r.policies.TakeStale(install.BatchSize))
	r.flush()
	return dataplane.Events{
		Reachable:    r.sids.TakeReachable(),
		Failures:     r.policies.TakeFailures(),
		LostBindings: r.steering.TakeLostBindings(),
	}
}

// settle brings every part up to date.
func (r *reconciler) settle() {
	r.follow()
	r.steering.FollowPlain(math.MaxInt)
	r.resolve()
	r.reinstall(r.policies.TakeStale(r.policies.Stale()))
	r.flush()
}

// repairIfDue corrects the parts' records, and leaves stale what must be written again.
func (r *reconciler) repairIfDue() {
	repair, due := r.auditor.Begin()
	if !due {
		return
	}
	defer r.auditor.End(repair)
	r.attacher.Invalidate()
	r.devices.Invalidate()
	if repair.Audit {
		r.audit()
	}
}

func (r *reconciler) audit() {
	if fresh, routes := r.auditor.Run(r.mirror, r.nexthops, r.fib); fresh != nil {
		r.notice(r.mirror.Replace(fresh))
		r.steering.Invalidate(routes...)
	}
}

// sweep removes what an earlier process left and nothing has claimed.
func (r *reconciler) sweep() error {
	r.follow()
	unclaimed := r.fib.Sweep()
	r.steering.Invalidate(unclaimed...)
	r.sids.Sweep()
	r.nexthops.Sweep()
	r.policies.Sweep()
	r.attacher.Sweep()
	r.swept = true
	r.conflicts.stale = true
	r.settle()
	r.devices.Sweep(r.nexthops.UsesLink)
	if len(unclaimed) > 0 {
		r.log.WithField("routes", len(unclaimed)).Info("swept what no source asked for again")
	}
	return r.programs.Sweep()
}
