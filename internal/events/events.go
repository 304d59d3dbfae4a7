// Package events logs the changes of policies, paths and lists that an operator
// follows. The control API streams the entries that have an event field.
package events

import (
	"context"
	"slices"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/time/rate"

	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/policy"
)

// Log is an observer, and belongs to the event loop.
type Log struct {
	rib  *policy.RIB
	post func(context.Context, func()) bool
	log  logrus.FieldLogger
	// A controller's load of policies must neither flood the log nor use up
	// the room for warnings.
	infos, warnings *rate.Limiter
	omitted         map[string]int
	// quiet runs for the second after a count of omitted events, in which the next waits.
	quiet *time.Timer
}

// New returns a log of rib's changes. post runs work on the event loop.
func New(rib *policy.RIB, post func(context.Context, func()) bool, log logrus.FieldLogger) *Log {
	return &Log{
		rib: rib, post: post, log: log,
		infos: rate.NewLimiter(50, 100), warnings: rate.NewLimiter(100, 1000), omitted: map[string]int{},
	}
}

// Observe logs one turn, and counts by kind the events that had no room.
func (l *Log) Observe(outcome policy.Outcome) {
	wasUp := map[policy.Key]bool{}
	for i, ref := range outcome.Paths {
		if outcome.Before[i].Forwards() {
			wasUp[ref.Policy] = true
		}
	}
	for i, ref := range outcome.Paths {
		before := outcome.Before[i]
		after, present := l.rib.State(ref)
		if present {
			l.lists(before, after)
			l.path(before, after, wasUp[ref.Policy])
		}
		if before.Forwards() && !after.Forwards() {
			l.lostPath(before.Path)
		}
	}
	if l.quiet == nil {
		l.endQuiet()
	}
}

func (l *Log) endQuiet() {
	l.quiet = nil
	if len(l.omitted) > 0 {
		l.countOmitted()
		l.quiet = time.AfterFunc(time.Second, func() { l.post(context.Background(), l.endQuiet) })
	}
}

// Close logs the last count. Call it once the loop has stopped.
func (l *Log) Close() {
	if l.quiet != nil {
		l.quiet.Stop()
	}
	l.countOmitted()
}

func (l *Log) countOmitted() {
	for name, count := range l.omitted {
		l.log.WithFields(logrus.Fields{"event": "events.omitted", "kind": name, "count": count}).Info("too many events to log each")
	}
	clear(l.omitted)
}

func (l *Log) path(before, after policy.PathState, wasUp bool) {
	switch {
	case after.Forwards() && !wasUp:
		l.write(event{"policy.up", "policy is up", logrus.InfoLevel}, after.Path, nil, why{})
	case after.Forwards() && !before.Forwards():
		l.write(event{"policy.switch", "another candidate path is active", logrus.InfoLevel}, after.Path, nil, why{})
	case after.Dropping && !before.Dropping:
		state, _ := l.rib.Policy(after.Path.Policy)
		l.write(event{"policy.drop", "policy is invalid and drops its traffic", logrus.WarnLevel}, after.Path, nil, why{state.Cause, after.Reason})
	case !after.Valid && (before.Valid || before.Path == nil):
		l.write(event{"path.invalid", "candidate path is invalid", logrus.WarnLevel}, after.Path, nil, because(after.Cause))
	}
	// RFC 9256 section 6.2 asks for an alert.
	if after.BindingFault != "" && after.BindingFault != before.BindingFault {
		cause := reason.Reason{Code: reason.BindingUnavailable, Detail: after.BindingFault}
		l.write(event{"binding.unavailable", "policy lacks a binding SID", logrus.WarnLevel}, after.Path, nil, because(cause))
	}
}

// lostPath tells of a policy that no other path has taken over.
func (l *Log) lostPath(path *policy.CandidatePath) {
	switch state, present := l.rib.Policy(path.Policy); {
	case !present:
		l.write(event{"policy.removed", "policy is removed", logrus.InfoLevel}, path, nil, why{})
	case !state.Up:
		l.write(event{"policy.down", "policy is down", logrus.WarnLevel}, path, nil, why{state.Cause, state.Paths[0].Reason})
	}
}

func (l *Log) lists(before, after policy.PathState) {
	for i, state := range after.Lists {
		was := policy.ListStandby
		if j := slices.IndexFunc(before.Lists, func(old policy.ListState) bool { return old.Key == state.Key }); j >= 0 {
			was = before.Lists[j].Status
		}
		if state.Status == was {
			continue
		}
		switch list := &after.Path.Lists[i]; {
		case state.Status == policy.ListDown:
			l.write(event{"list.down", "segment list is down", logrus.WarnLevel}, after.Path, list, because(state.Cause))
		case state.Status == policy.ListDrained:
			l.write(event{"list.drained", "segment list is drained", logrus.InfoLevel}, after.Path, list, because(state.Cause))
		case was == policy.ListDown || was == policy.ListDrained:
			l.write(event{"list.up", "segment list is usable", logrus.InfoLevel}, after.Path, list, why{})
		}
	}
}

type event struct {
	name, message string
	level         logrus.Level
}

// why has the codes that the API gives for the event's subject. A policy's event
// has the words of a path, which say more than the policy's own.
type why struct {
	codes reason.Reason
	words string
}

func because(cause reason.Reason) why { return why{cause, cause.String()} }

func (l *Log) write(e event, path *policy.CandidatePath, list *policy.List, cause why) {
	room := l.infos
	if e.level == logrus.WarnLevel {
		room = l.warnings
	}
	if !room.Allow() {
		l.omitted[e.name]++
		return
	}
	fields := logrus.Fields{"event": e.name, "color": path.Policy.Color, "endpoint": path.Policy.Endpoint.String(), "path": path.Name}
	if path.Name == "" {
		fields["path"] = path.PathID()
	}
	if list != nil {
		fields["id"] = list.ID
	}
	if !cause.codes.IsZero() {
		fields["reason"] = cause.words
		fields["reason_code"] = cause.codes.Code.String()
	}
	if cause.codes.Cause != reason.None {
		fields["cause_code"] = cause.codes.Cause.String()
	}
	l.log.WithFields(fields).Log(e.level, e.message)
}
