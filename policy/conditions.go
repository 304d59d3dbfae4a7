package policy

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pccd/pccd/internal/reason"
)

// SetReachable takes the network's new answer for a tracked segment.
func (r *RIB) SetReachable(segment Segment, unreachable error) {
	if _, tracked := r.tracked[segment]; !tracked {
		return
	}
	r.tracked[segment] = r.answerFor(segment, unreachable)
	for user := range r.segmentUsers.members(segment) {
		r.markDirty(user.key)
	}
}

// SetDead records why a probed list is dead, or with no words that it lives.
// A list counts as alive until this says otherwise.
func (r *RIB) SetDead(key Key, list ListKey, why string) {
	e := r.policies[key]
	if e == nil || e.dead[list] == why || !slices.ContainsFunc(e.probes, isProbeOf(list)) {
		return
	}
	setFault(&e.dead, list, why)
	r.markDirty(key)
}

// Fail takes a member that could not be installed out of use until
// [RIB.Retry]. With no such member it is the active path that failed. Each
// call rules something out, so failing and evaluating in turn comes to an end.
func (r *RIB) Fail(key Key, list ListKey, cause error) {
	e := r.policies[key]
	if e == nil || e.active == nil {
		return
	}
	failure := reason.Reason{Code: reason.NotInstalled, Detail: cause.Error()}
	switch {
	case slices.ContainsFunc(e.forwarding.Members, func(m Member) bool { return m.Key == list }):
		setFault(&e.failed, list, failure)
	case e.forwarding.Drop:
		e.dropFailed = true
	default:
		e.active.failure = failure
	}
	e.resend = true
	r.needsRetry[key] = struct{}{}
	r.markDirty(key)
}

// Refused returns the active path of a policy, and a reason, if [RIB.Fail] has
// left it no member. A source that puts its former version back before the
// next [RIB.Evaluate] spares the policy's traffic a gap.
func (r *RIB) Refused(key Key) (ref Ref, why string) {
	e := r.policies[key]
	if e == nil || e.active == nil || e.active.state.Path != e.active.current {
		return Ref{}, ""
	}
	failure := cmp.Or(e.active.failure, e.failureOfAll(e.forwarding.Members))
	if failure.IsZero() {
		return Ref{}, ""
	}
	return e.active.current.Ref, failure.String()
}

// failureOfAll is zero unless the dataplane refused every one of the members.
func (e *entry) failureOfAll(members []Member) (failure reason.Reason) {
	for _, member := range members {
		failure = e.failed[member.Key]
		if failure.IsZero() {
			break
		}
	}
	return failure
}

// forgetFailedLists has the dataplane try a new version afresh, so that
// one which repeats a refused list is refused before it takes the policy down.
func (r *RIB) forgetFailedLists(key Key) {
	r.policies[key].failed = nil
	for parent := range r.parents.members(key) {
		if e := r.policies[parent]; e != nil {
			e.failed = nil
		}
	}
}

// NeedsRetry reports whether anything waits for [RIB.Retry].
func (r *RIB) NeedsRetry() bool { return len(r.needsRetry) > 0 }

// Retry gives failed installs and refused binding SIDs another chance.
func (r *RIB) Retry() {
	due := r.needsRetry
	r.needsRetry = map[Key]struct{}{}
	for key := range due {
		e := r.policies[key]
		if e == nil {
			continue
		}
		e.failed, e.dropFailed = nil, false
		for _, p := range e.paths {
			p.failure = reason.Reason{}
		}
		r.settleBindings(key)
		r.markDirty(key)
	}
}

// SetListSetting lays a setting over the lists that selector names, now or
// later. The zero setting removes it.
func (r *RIB) SetListSetting(selector ListSelector, setting ListSetting) {
	key := selector.Policy
	if setting.Drained || setting.Weight != 0 || setting.NoProbe || len(setting.ReverseSegments) > 0 {
		if r.settings[key] == nil {
			r.settings[key] = map[ListSelector]ListSetting{}
		}
		r.settings[key][selector] = setting
	} else {
		delete(r.settings[key], selector)
	}
	if len(r.settings[key]) == 0 {
		delete(r.settings, key)
	}
	r.markDirty(key)
}

// setting merges the settings that name one list, by any of its path's names.
// Where they conflict, the name that sorts first wins.
func (r *RIB) setting(candidate *CandidatePath, id uint32) (merged ListSetting) {
	var matching []ListSelector
	for selector := range r.settings[candidate.Policy] {
		if selector.ID == id && candidate.IsCalled(selector.Path) {
			matching = append(matching, selector)
		}
	}
	slices.SortFunc(matching, func(a, b ListSelector) int { return strings.Compare(a.Path, b.Path) })
	for _, selector := range matching {
		setting := r.settings[candidate.Policy][selector]
		merged.Drained = merged.Drained || setting.Drained
		merged.NoProbe = merged.NoProbe || setting.NoProbe
		merged.Weight = cmp.Or(merged.Weight, setting.Weight)
		if merged.ReverseSegments == nil {
			merged.ReverseSegments = setting.ReverseSegments
		}
	}
	return merged
}

// setFault removes the entry for a zero fault.
func setFault[T comparable](faults *map[ListKey]T, list ListKey, fault T) {
	var none T
	if fault == none {
		delete(*faults, list)
		return
	}
	if *faults == nil {
		*faults = map[ListKey]T{}
	}
	(*faults)[list] = fault
}
