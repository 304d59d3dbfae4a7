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
	// firstProbesWait is the longest that a start waits for probes.
	firstProbesWait = 10 * time.Second
)

// takeOver makes the first turn. The kernel may still hold an earlier
// process's forwarding, so the probes speak first: a list that was dead must
// not come back for one detection time.
func (e *Engine) takeOver(ctx context.Context) bool {
	e.rib.Evaluate()
	first := e.rib.Publish()
	e.parts.Monitor.Observe(first)
	if !e.awaitProbes(ctx) {
		return false
	}
	e.parts.Monitor.Poll()
	e.rib.Evaluate()
	e.fail(e.dataplane.Apply(e.rib.Everything()))
	e.install()

	outcome := e.rib.Publish()
	outcome.Paths, outcome.Before = first.Paths, first.Before
	outcome.Bindings = append(first.Bindings, outcome.Bindings...)
	e.announce(outcome)
	return true
}

func (e *Engine) awaitProbes(ctx context.Context) bool {
	timeout := time.After(firstProbesWait)
	for e.parts.Monitor.Undecided() > 0 {
		select {
		case <-e.parts.Monitor.Wake():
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
	for {
		if !e.rib.Settled() {
			e.turn()
		}
		if !e.swept && e.converged() {
			e.sweep()
		}
		select {
		case <-ctx.Done():
			return
		case request := <-e.requests:
			request()
			continue
		case <-sweepDeadline:
			e.sweep()
		case <-e.retry.due(e.rib.NeedsRetry()):
			e.retry.fired()
			e.rib.Retry()
		case <-e.parts.Monitor.Wake():
			e.parts.Monitor.Poll()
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
	work()
	for time.Now().Before(deadline) {
		select {
		case work := <-e.posted:
			work()
		default:
			return
		}
	}
}

// turn installs what changed and then tells everyone. An observer may change
// the RIB again, as by taking back a path that the kernel refused.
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
	select {
	case <-e.parts.Monitor.Wake():
		e.parts.Monitor.Poll()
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
	e.parts.Monitor.Observe(outcome)
	for _, observer := range e.parts.Observers {
		observer.Observe(outcome)
	}
	e.store.Sync(nil)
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
	for _, observer := range e.parts.Observers {
		if observer, ok := observer.(FailureObserver); ok {
			for _, failure := range failures {
				observer.InstallFailed(failure.Policy)
			}
		}
	}
}

func (e *Engine) converged() bool {
	return !slices.ContainsFunc(e.parts.Sources, func(source Source) bool { return !source.Converged() })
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
