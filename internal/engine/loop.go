package engine

import (
	"context"
	"slices"
	"time"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

const (
	// gatherBudget is how long a turn takes in posted work. Longer makes larger
	// kernel batches; shorter lets a failover through sooner.
	gatherBudget = 2 * time.Millisecond
	// firstVerdictsWait is the longest that a start waits for probes.
	firstVerdictsWait = 10 * time.Second
)

// takeOver makes the first turn. The kernel may still hold an earlier
// process's forwarding, so the probes speak first: a list that was dead must
// not come back for one detection time.
func (e *Engine) takeOver(ctx context.Context) bool {
	e.rib.Evaluate()
	first := e.rib.Publish()
	e.recordBindings(first.Bindings)
	if e.prober != nil {
		e.prober.Update(nil, first.Probes)
		if !e.awaitVerdicts(ctx) {
			return false
		}
		e.takeVerdicts()
		e.rib.Evaluate()
	}
	e.fail(e.dataplane.Apply(e.rib.Everything()))
	e.install()

	outcome := e.rib.Publish()
	outcome.Paths, outcome.Before = first.Paths, first.Before
	e.announce(outcome)
	return true
}

func (e *Engine) awaitVerdicts(ctx context.Context) bool {
	timeout := time.After(firstVerdictsWait)
	for e.prober.Undecided() > 0 {
		select {
		case <-e.prober.Wake():
		case <-e.dataplane.Wake():
			e.takeNetworkEvents()
		case <-timeout:
			return true
		case <-ctx.Done():
			return false
		}
	}
	return true
}

func (e *Engine) loop(ctx context.Context) {
	sweepDeadline := time.After(e.config.SweepAfter)
	defer e.events.countOmitted()
	for {
		if !e.rib.Settled() {
			e.turn()
		}
		if !e.swept && e.pcc.Converged() && e.bgp.Converged() {
			e.sweep()
		}
		var verdicts <-chan struct{}
		if e.prober != nil {
			verdicts = e.prober.Wake()
		}
		select {
		case <-ctx.Done():
			return
		case request := <-e.requests:
			request()
			continue
		case <-e.events.quiet:
			e.events.countOmitted()
			continue
		case <-sweepDeadline:
			e.sweep()
		case <-e.retry.due(e.rib.NeedsRetry()):
			e.retry.fired()
			e.rib.Retry()
		case <-verdicts:
			e.takeVerdicts()
		case <-e.dataplane.Wake():
			e.takeNetworkEvents()
		case work := <-e.posted:
			e.gather(work)
		}
		e.turn()
	}
}

// gather runs posted work until none is left or the budget is spent.
func (e *Engine) gather(work func()) {
	deadline := time.Now().Add(gatherBudget)
	for work(); time.Now().Before(deadline); work() {
		select {
		case work = <-e.posted:
		default:
			return
		}
	}
}

// turn installs what changed and then tells everyone. Reporting may change the
// RIB again, as when the PCC undoes a create that the kernel refused.
func (e *Engine) turn() {
	for again := true; again; again = !e.rib.Settled() {
		e.takeFaults()
		e.install()
		e.announce(e.rib.Publish())
	}
}

// takeFaults lets a failure join this turn, however busy the sources are.
func (e *Engine) takeFaults() {
	select {
	case <-e.dataplane.Wake():
		e.takeNetworkEvents()
	default:
	}
	if e.prober == nil {
		return
	}
	select {
	case <-e.prober.Wake():
		e.takeVerdicts()
	default:
	}
}

// install applies the RIB until the dataplane refuses nothing more.
func (e *Engine) install() {
	for !e.rib.Settled() {
		if changes := e.rib.Evaluate(); !changes.IsEmpty() {
			e.fail(e.dataplane.Apply(changes))
		}
	}
}

func (e *Engine) announce(outcome policy.Outcome) {
	if e.prober != nil && len(outcome.StoppedProbes)+len(outcome.Probes) > 0 {
		e.prober.Update(outcome.StoppedProbes, outcome.Probes)
	}
	// Binding SIDs are staged first, so the commit that a report waits for has them.
	e.recordBindings(outcome.Bindings)
	e.recordSwitches(outcome)
	e.events.outcome(e.rib, outcome)
	e.pcc.PathsChanged(outcome.Paths)
	e.store.Sync(nil)
}

func (e *Engine) takeVerdicts() {
	for _, verdict := range e.prober.Verdicts() {
		e.rib.SetDead(verdict.Policy, verdict.List, verdict.Dead)
	}
}

func (e *Engine) takeNetworkEvents() {
	events := e.dataplane.Poll()
	for segment, unreachable := range events.Reachable {
		e.rib.SetReachable(segment, unreachable)
	}
	for _, sid := range events.LostBindings {
		e.rib.RecheckBinding(sid)
	}
	e.fail(slices.DeleteFunc(events.Failures, e.isOutdated))
}

// isOutdated reports whether a failure, which waited for a poll, names a list
// that its policy has stopped using since. The RIB would blame the active path.
func (e *Engine) isOutdated(failure dataplane.Failure) bool {
	state, _ := e.rib.Policy(failure.Policy)
	named := func(member policy.Member) bool { return member.Key == failure.List }
	return failure.List != 0 && !slices.ContainsFunc(state.Forwarding.Members, named)
}

func (e *Engine) fail(failures []dataplane.Failure) {
	for _, failure := range failures {
		e.rib.Fail(failure.Policy, failure.List, failure.Err)
		e.retry.failed(failure.Policy)
	}
	for _, failure := range failures {
		e.pcc.InstallFailed(failure.Policy)
	}
}

func (e *Engine) sweep() {
	if e.swept {
		return
	}
	e.swept = true
	if err := e.dataplane.Sweep(); err != nil {
		e.log.WithError(err).Warn("cannot remove all that an earlier pccd left in the kernel")
		return
	}
	e.log.Info("start-up is over: stale kernel objects, if any, are swept")
}
