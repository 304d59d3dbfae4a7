package engine

import (
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/policy"
)

// logOutcome writes the changes that an operator follows. The control API
// streams the entries that have an event field.
func (e *Engine) logOutcome(outcome policy.Outcome) {
	wasUp := map[policy.Key]bool{}
	for i, ref := range outcome.Paths {
		if forwards(outcome.Before[i]) {
			wasUp[ref.Policy] = true
		}
	}
	for i, ref := range outcome.Paths {
		before := outcome.Before[i]
		after, present := e.rib.State(ref)
		if present {
			e.logLists(before, after)
			e.logPath(before, after, wasUp[ref.Policy])
		}
		if forwards(before) && !forwards(after) {
			e.logIfDown(ref.Policy, before)
		}
	}
}

func forwards(state policy.PathState) bool { return state.Active && !state.Dropping }

func (e *Engine) logPath(before, after policy.PathState, wasUp bool) {
	switch {
	case forwards(after) && !wasUp:
		e.event("policy.up", after.Path).Info("policy is up")
	case forwards(after) && !forwards(before):
		e.event("policy.switch", after.Path).Info("another candidate path is active")
	case after.Dropping && !before.Dropping:
		e.event("policy.drop", after.Path).WithField("reason", after.Reason).Warn("policy is invalid and drops its traffic")
	case !after.Valid && (before.Valid || before.Path == nil):
		e.event("path.invalid", after.Path).WithField("reason", after.Reason).Warn("candidate path is invalid")
	}
	// RFC 9256 section 6.2 asks for an alert.
	if after.BindingFault != "" && after.BindingFault != before.BindingFault {
		e.event("binding.unavailable", after.Path).WithField("reason", after.BindingFault).Warn("policy lacks a binding SID")
	}
}

func (e *Engine) logIfDown(key policy.Key, before policy.PathState) {
	switch state, present := e.rib.Policy(key); {
	case !present:
		e.event("policy.removed", before.Path).Info("policy is removed")
	case !state.Up:
		e.event("policy.down", before.Path).WithField("reason", state.Paths[0].Reason).Warn("policy is down")
	}
}

func (e *Engine) logLists(before, after policy.PathState) {
	for i, list := range after.Lists {
		was := policy.ListStandby
		if j := slices.IndexFunc(before.Lists, func(old policy.ListState) bool { return old.Key == list.Key }); j >= 0 {
			was = before.Lists[j].Status
		}
		entry := func(event string) *logrus.Entry {
			return e.event(event, after.Path).WithField("id", after.Path.Lists[i].ID)
		}
		switch {
		case list.Status == was:
		case list.Status == policy.ListDown:
			entry("list.down").WithField("reason", list.Reason).Warn("segment list is down")
		case list.Status == policy.ListDrained:
			entry("list.drained").WithField("reason", list.Reason).Info("segment list is drained")
		case was == policy.ListDown || was == policy.ListDrained:
			entry("list.up").Info("segment list is usable")
		}
	}
}

func (e *Engine) event(name string, path *policy.CandidatePath) *logrus.Entry {
	called := path.Name
	if called == "" {
		called = path.PathID()
	}
	return e.log.WithFields(logrus.Fields{
		"event": name, "color": path.Policy.Color, "endpoint": path.Policy.Endpoint.String(), "path": called,
	})
}
