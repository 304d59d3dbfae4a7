package engine

import (
	"slices"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/time/rate"

	"github.com/pccd/pccd/policy"
)

// eventLog writes the changes that an operator follows. The control API
// streams the entries that have an event field.
type eventLog struct {
	log logrus.FieldLogger
	// A controller's load of policies must neither flood the log nor use up
	// the room for warnings.
	news, warnings *rate.Limiter
	omitted        map[string]int
	// quiet ends the second after a count of omitted events, in which the next waits.
	quiet <-chan time.Time
}

func newEventLog(log logrus.FieldLogger) *eventLog {
	return &eventLog{log: log, news: rate.NewLimiter(50, 100), warnings: rate.NewLimiter(100, 1000), omitted: map[string]int{}}
}

// outcome logs one turn, and counts by kind the events that had no room.
func (l *eventLog) outcome(rib *policy.RIB, outcome policy.Outcome) {
	wasUp := map[policy.Key]bool{}
	for i, ref := range outcome.Paths {
		if forwards(outcome.Before[i]) {
			wasUp[ref.Policy] = true
		}
	}
	for i, ref := range outcome.Paths {
		before := outcome.Before[i]
		after, present := rib.State(ref)
		if present {
			l.lists(before, after)
			l.path(before, after, wasUp[ref.Policy])
		}
		if forwards(before) && !forwards(after) {
			l.lostPath(rib, before.Path)
		}
	}
	if l.quiet == nil {
		l.countOmitted()
	}
}

func (l *eventLog) countOmitted() {
	if l.quiet = nil; len(l.omitted) > 0 {
		l.quiet = time.After(time.Second)
	}
	for name, count := range l.omitted {
		l.log.WithFields(logrus.Fields{"event": "events.omitted", "kind": name, "count": count}).Info("too many events to log each")
	}
	clear(l.omitted)
}

func forwards(state policy.PathState) bool { return state.Active && !state.Dropping }

func (l *eventLog) path(before, after policy.PathState, wasUp bool) {
	switch {
	case forwards(after) && !wasUp:
		l.write(event{"policy.up", "policy is up", logrus.InfoLevel}, after.Path, nil, "")
	case forwards(after) && !forwards(before):
		l.write(event{"policy.switch", "another candidate path is active", logrus.InfoLevel}, after.Path, nil, "")
	case after.Dropping && !before.Dropping:
		l.write(event{"policy.drop", "policy is invalid and drops its traffic", logrus.WarnLevel}, after.Path, nil, after.Reason)
	case !after.Valid && (before.Valid || before.Path == nil):
		l.write(event{"path.invalid", "candidate path is invalid", logrus.WarnLevel}, after.Path, nil, after.Reason)
	}
	// RFC 9256 section 6.2 asks for an alert.
	if after.BindingFault != "" && after.BindingFault != before.BindingFault {
		l.write(event{"binding.unavailable", "policy lacks a binding SID", logrus.WarnLevel}, after.Path, nil, after.BindingFault)
	}
}

// lostPath tells of a policy that no other path has taken over.
func (l *eventLog) lostPath(rib *policy.RIB, path *policy.CandidatePath) {
	switch state, present := rib.Policy(path.Policy); {
	case !present:
		l.write(event{"policy.removed", "policy is removed", logrus.InfoLevel}, path, nil, "")
	case !state.Up:
		l.write(event{"policy.down", "policy is down", logrus.WarnLevel}, path, nil, state.Paths[0].Reason)
	}
}

func (l *eventLog) lists(before, after policy.PathState) {
	for i, state := range after.Lists {
		was := policy.ListStandby
		if j := slices.IndexFunc(before.Lists, func(old policy.ListState) bool { return old.Key == state.Key }); j >= 0 {
			was = before.Lists[j].Status
		}
		switch list := &after.Path.Lists[i]; {
		case state.Status == was:
		case state.Status == policy.ListDown:
			l.write(event{"list.down", "segment list is down", logrus.WarnLevel}, after.Path, list, state.Reason)
		case state.Status == policy.ListDrained:
			l.write(event{"list.drained", "segment list is drained", logrus.InfoLevel}, after.Path, list, state.Reason)
		case was == policy.ListDown || was == policy.ListDrained:
			l.write(event{"list.up", "segment list is usable", logrus.InfoLevel}, after.Path, list, "")
		}
	}
}

type event struct {
	name, message string
	level         logrus.Level
}

func (l *eventLog) write(e event, path *policy.CandidatePath, list *policy.List, reason string) {
	room := l.news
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
	if reason != "" {
		fields["reason"] = reason
	}
	l.log.WithFields(fields).Log(e.level, e.message)
}
