package policy

import (
	"cmp"
	"slices"
	"strings"
)

// SetReachable takes the network's new answer for a tracked segment.
func (r *RIB) SetReachable(segment Segment, unreachable error) {
	if _, tracked := r.unreachable[segment]; !tracked {
		return
	}
	r.unreachable[segment] = unreachable
	for user := range r.segmentUsers.members(segment) {
		r.markDirty(user.key)
	}
}

// SetDead records why a probed list is dead, or with no reason that it lives.
// A list counts as alive until this says otherwise.
func (r *RIB) SetDead(key Key, list ListKey, reason string) {
	e := r.policies[key]
	if e == nil || e.dead[list] == reason || !slices.ContainsFunc(e.probes, isProbeOf(list)) {
		return
	}
	setReason(&e.dead, list, reason)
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
	reason := "not installed: " + cause.Error()
	switch {
	case slices.ContainsFunc(e.forwarding.Members, func(m Member) bool { return m.Key == list }):
		setReason(&e.failed, list, reason)
	case e.forwarding.Drop:
		e.dropFailed = true
	default:
		e.active.failure = reason
	}
	e.resend = true
	r.troubled[key] = struct{}{}
	r.markDirty(key)
}

// Refused returns the active path of a policy, and a reason, if [RIB.Fail] has
// left it no member. A source that puts its former version back before the
// next [RIB.Evaluate] spares the policy's traffic a gap.
func (r *RIB) Refused(key Key) (ref Ref, reason string) {
	e := r.policies[key]
	if e == nil || e.active == nil || e.active.state.Path != e.active.current {
		return Ref{}, ""
	}
	if reason = e.active.failure; reason != "" {
		return e.active.current.Ref, reason
	}
	for _, member := range e.forwarding.Members {
		if reason = e.failed[member.Key]; reason == "" {
			return Ref{}, ""
		}
	}
	return e.active.current.Ref, reason
}

// forgetFailedLists has the dataplane judge a new version for itself, so that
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
func (r *RIB) NeedsRetry() bool { return len(r.troubled) > 0 }

// Retry gives failed installs and refused binding SIDs another chance.
func (r *RIB) Retry() {
	troubled := r.troubled
	r.troubled = map[Key]struct{}{}
	for key := range troubled {
		e := r.policies[key]
		if e == nil {
			continue
		}
		e.failed, e.dropFailed = nil, false
		for _, p := range e.paths {
			p.failure = ""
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
	} else if delete(r.settings[key], selector); len(r.settings[key]) == 0 {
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

func setReason(reasons *map[ListKey]string, list ListKey, reason string) {
	if reason == "" {
		delete(*reasons, list)
		return
	}
	if *reasons == nil {
		*reasons = map[ListKey]string{}
	}
	(*reasons)[list] = reason
}
