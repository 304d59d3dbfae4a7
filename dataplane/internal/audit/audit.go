// Package audit owns the repair of drift: when the kernel is read afresh, how
// often at most, why, and how many times. Each part that records kernel objects
// compares its own records, and returns a [Request] when it has reason to doubt them.
package audit

import (
	"cmp"
	"errors"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/time/rate"

	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

const (
	// gatherDelay lets a burst of notifications lead to one repair.
	gatherDelay      = 10 * time.Millisecond
	retryDelay       = time.Second
	maxRetryDelay    = 30 * time.Second
	attachRetryDelay = 5 * time.Second
	// Interval and Burst limit repairs, so that a fight with another daemon stays cheap.
	Interval = 500 * time.Millisecond
	Burst    = 4
	// rest times the length of an audit passes before the next.
	rest = 4
)

// Request asks for an audit. The zero value asks for none.
type Request struct {
	// Soon is set when records may be wrong.
	Soon bool
	// Retry is set when a write failed. The wait doubles while each audit ends in another.
	Retry bool
	// Cause says who is known to have changed pccd's objects. It implies Soon.
	Cause string
}

// Finding is the outcome of comparing records with the kernel.
type Finding struct {
	// Drift counts the objects that differed.
	Drift int
	// Routes are those to write again.
	Routes []rtnl.RouteKey
	// Next asks for a further audit.
	Next Request
}

// Records are a part's records of kernel objects.
type Records interface {
	// Audit makes the records say what the kernel holds.
	Audit(owned network.Owned) Finding
}

// Kernel is what an audit reads.
type Kernel interface {
	Load() (*network.View, network.Owned, error)
	// DiscardNotifications drops those that wait.
	DiscardNotifications()
}

// Auditor schedules and runs audits, and schedules checks of the attached
// programs. With nothing due it needs no timer.
type Auditor struct {
	log      logrus.FieldLogger
	problems *problem.List
	now      func() time.Time

	auditDue, attachDue time.Time
	notBefore           time.Time
	limiter             *rate.Limiter
	backoff             time.Duration
	retrying            bool
	cause               string
	// overrun is set from the loss of notifications until the next reading.
	overrun bool

	repairs, overruns uint64
}

// New returns an auditor with nothing due.
func New(log logrus.FieldLogger, problems *problem.List) *Auditor {
	return &Auditor{log: log, problems: problems, now: time.Now, backoff: retryDelay, limiter: rate.NewLimiter(rate.Every(Interval), Burst)}
}

// Schedule takes a request.
func (a *Auditor) Schedule(request Request) {
	if request.Cause != "" {
		a.cause = request.Cause
	}
	if request.Soon || request.Cause != "" {
		a.auditDue = earliest(a.auditDue, a.now().Add(gatherDelay))
	}
	if request.Retry {
		a.retrying = true
		a.auditDue = earliest(a.auditDue, a.now().Add(a.backoff))
	}
}

// RetryAttach follows a program that could not be attached.
func (a *Auditor) RetryAttach() {
	a.attachDue = earliest(a.attachDue, a.now().Add(attachRetryDelay))
}

// Notice schedules what changes of the network call for.
func (a *Auditor) Notice(changes network.Changes) {
	if changes.Hooks {
		a.attachDue = earliest(a.attachDue, a.now().Add(gatherDelay))
	}
	a.Schedule(Request{Soon: changes.Unannounced})
	if changes.Err == nil {
		return
	}
	if errors.Is(changes.Err, rtnl.ErrOverrun) {
		a.overruns++
	}
	a.overrun = true
	a.Schedule(Request{Cause: changes.Err.Error()})
}

// IsScheduled reports whether an audit is to come.
func (a *Auditor) IsScheduled() bool { return !a.auditDue.IsZero() }

// Next is when the next repair may begin, or zero if none is scheduled.
func (a *Auditor) Next() time.Time {
	due := earliest(a.auditDue, a.attachDue)
	if !due.IsZero() && due.Before(a.notBefore) {
		return a.notBefore
	}
	return due
}

// Repair is a repair that has begun. Each one checks the attached programs.
type Repair struct {
	// Audit is set if it calls for [Auditor.Run] too.
	Audit bool
	start time.Time
}

// Begin starts a repair if one is due. [Auditor.End] must follow.
func (a *Auditor) Begin() (Repair, bool) {
	now := a.now()
	if due := a.Next(); due.IsZero() || now.Before(due) {
		return Repair{}, false
	}
	a.attachDue = time.Time{}
	return Repair{Audit: a.IsScheduled() && !now.Before(a.auditDue), start: now}, true
}

// End puts off the next repair, by the rate of repairs and the length of this one.
func (a *Auditor) End(repair Repair) {
	now := a.now()
	limited := a.limiter.ReserveN(now, 1).DelayFrom(now)
	a.notBefore = now.Add(max(limited, rest*now.Sub(repair.start)))
}

// Run reads the kernel and has the records corrected. It returns the fresh view,
// or nil if there is none, and the routes to write again.
func (a *Auditor) Run(kernel Kernel, all ...Records) (*network.View, []rtnl.RouteKey) {
	a.backoff = min(2*a.backoff, maxRetryDelay)
	if !a.retrying {
		a.backoff = retryDelay
	}
	a.auditDue = time.Time{}
	a.retrying = false
	if a.overrun {
		// What waits is older than what was lost, and must not undo the reading.
		kernel.DiscardNotifications()
	}
	unreadable := problem.Key{Code: problem.Audit}
	view, owned, err := kernel.Load()
	if err != nil {
		a.problems.Raise(unreadable, "cannot read the kernel's tables: "+err.Error())
		a.Schedule(Request{Retry: true})
		return nil, nil
	}
	a.problems.Clear(unreadable)
	a.overrun = false

	var routes []rtnl.RouteKey
	drift := 0
	for _, records := range all {
		finding := records.Audit(owned)
		drift += finding.Drift
		routes = append(routes, finding.Routes...)
		a.Schedule(finding.Next)
	}
	if drift > 0 || a.cause != "" {
		a.CountRepair(cmp.Or(a.cause, "the kernel removed objects, as it does when a link goes down"))
	}
	a.cause = ""
	return view, routes
}

// CountRepair counts and logs a repair.
func (a *Auditor) CountRepair(cause string) {
	a.repairs++
	a.log.WithFields(logrus.Fields{"event": "dataplane.repair", "cause": cause}).Warn("repairing the dataplane")
}

// Repairs counts the times that drift was repaired.
func (a *Auditor) Repairs() uint64 { return a.repairs }

// Overruns counts the times that notifications were lost.
func (a *Auditor) Overruns() uint64 { return a.overruns }

func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
