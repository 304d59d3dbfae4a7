package policy

import (
	"cmp"
	"fmt"
	"slices"
)

// shapeFault says why a list is invalid wherever it is used (RFC 9256 section 5.1).
func shapeFault(list *List) string {
	if list.Fault != "" {
		return list.Fault
	}
	if len(list.Segments) == 0 {
		return "the segment list is empty"
	}
	for _, segment := range list.Segments {
		if !segment.IsValid() || segment.plane != list.Segments[0].plane {
			return "the segment list mixes MPLS and SRv6"
		}
	}
	return ""
}

// carriageFault says why this headend cannot send on a list.
func (r *RIB) carriageFault(list *List) (reason string, unverified bool) {
	if reason := shapeFault(list); reason != "" {
		return reason, false
	}
	if err := r.network.CheckList(list.Segments); err != nil {
		return err.Error(), false
	}
	for _, segment := range list.Verify {
		if err := r.unreachable[segment]; err != nil {
			return fmt.Sprintf("SID %s fails verification: %v", segment, err), true
		}
	}
	if err := r.unreachable[list.Segments[0]]; err != nil {
		return fmt.Sprintf("first SID %s does not resolve: %v", list.Segments[0], err), false
	}
	return "", false
}

// constituentFault says why a policy cannot serve a composite (RFC 9256 section 2.2).
func (r *RIB) constituentFault(parent *entry, list *List) string {
	constituent := r.policies[Key{list.Color, parent.key.Endpoint}]
	switch {
	case list.Fault != "":
		return list.Fault
	case constituent == nil || len(constituent.paths) == 0:
		return fmt.Sprintf("there is no policy of color %d to this endpoint", list.Color)
	case constituent.hasComposite():
		return fmt.Sprintf("the policy of color %d has a composite candidate path itself", list.Color)
	case !constituent.forwards():
		return fmt.Sprintf("the policy of color %d is down", list.Color)
	}
	var failure string
	for _, member := range constituent.forwarding.Members {
		if failure = parent.failed[member.Key]; failure == "" {
			break
		}
	}
	return failure
}

// structureFault says why a path's lists cannot stand together.
func structureFault(candidate *CandidatePath) string {
	composite := candidate.IsComposite()
	for i := range candidate.Lists {
		list := &candidate.Lists[i]
		switch {
		case composite != (list.Color != 0) || composite && len(list.Segments) > 0:
			return "it mixes constituent policies and segment lists"
		case !composite:
		case list.Color == candidate.Policy.Color:
			return fmt.Sprintf("constituent color %d is the policy's own", list.Color)
		case slices.ContainsFunc(candidate.Lists[:i], func(earlier List) bool { return earlier.Color == list.Color }):
			return fmt.Sprintf("constituent color %d appears twice", list.Color)
		case list.HasClass && list.Class >= Classes:
			return fmt.Sprintf("forwarding class %d is above %d", list.Class, Classes-1)
		}
	}
	return ""
}

// judgeList leaves a usable list on standby; selection makes it active.
func (r *RIB) judgeList(e *entry, p *path, index int) ListState {
	list, setting := &p.current.Lists[index], r.setting(p.current, p.current.Lists[index].ID)
	state := ListState{Key: p.keys[index], Weight: list.Weight}
	if list.Weight != 0 {
		state.Weight = cmp.Or(setting.Weight, list.Weight)
	}
	switch {
	case list.Color != 0:
		state.Reason = r.constituentFault(e, list)
	case list.Role == Reverse:
		state.Reason = shapeFault(list)
	default:
		state.Reason, state.Unverified = r.carriageFault(list)
		if state.Reason == "" && r.options.Probe && !setting.NoProbe {
			e.probes = append(e.probes, probeFor(p, index, setting))
			state.Reason = e.dead[state.Key]
		}
		if failure := e.failed[state.Key]; state.Reason == "" && failure != "" {
			state.Reason, state.Uninstalled = failure, true
		}
	}
	switch {
	case state.Reason != "":
		state.Status = ListDown
	case list.Role == Reverse:
		state.Status, state.Reason = ListStandby, "a reverse path is never installed"
	case list.Weight == 0:
		state.Status, state.Reason = ListDrained, "its weight is 0"
	case setting.Drained:
		state.Status, state.Reason = ListDrained, "drained by the operator"
	case list.Role == Backup && r.options.PromoteBackups:
		state.Status, state.Reason = ListStandby, "a backup, and no list that it protects is down"
	case list.Role == Backup:
		state.Status, state.Reason = ListStandby, "a backup, kept in the RIB only"
	default:
		state.Status, state.Reason = ListStandby, "its candidate path is not active"
	}
	return state
}

// judgePath decides validity alone, and returns how the path would share load.
func (r *RIB) judgePath(e *entry, p *path) []float64 {
	candidate := p.current
	state := PathState{Path: candidate, Base: p.base, Lists: make([]ListState, len(candidate.Lists))}
	for i := range candidate.Lists {
		state.Lists[i] = r.judgeList(e, p, i)
	}
	state.Bindings, state.BindingFault = r.boundTo(candidate)
	loads := r.listLoads(candidate, state.Lists)

	state.Reason = cmp.Or(candidate.Fault, structureFault(candidate), p.failure,
		bindingRequirementFault(candidate, state.BindingFault), r.loadFault(e, &state, loads))
	state.Valid = state.Reason == ""
	if state.Uninstalled = p.failure != ""; state.Uninstalled {
		for i, load := range loads {
			if load > 0 {
				state.Lists[i].Status, state.Lists[i].Reason, state.Lists[i].Uninstalled = ListDown, p.failure, true
			}
		}
	}
	p.state = state
	return loads
}

// bindingRequirementFault applies RFC 9256 section 6.2.3.
func bindingRequirementFault(candidate *CandidatePath, bindingFault string) string {
	switch {
	case !candidate.SpecifiedBindingOnly:
		return ""
	case !slices.ContainsFunc(candidate.Bindings, func(b Binding) bool { return b.SID.IsValid() }):
		return "it must specify a binding SID and does not"
	}
	return bindingFault
}

// loadFault says why a path has no list to forward on, or too many.
func (r *RIB) loadFault(e *entry, state *PathState, loads []float64) string {
	lists, members := state.Path.Lists, 0
	for i, load := range loads {
		switch {
		case load == 0:
		case lists[i].Color != 0:
			members += len(r.policies[Key{lists[i].Color, e.key.Endpoint}].forwarding.Members)
		default:
			members++
		}
	}
	if limit := r.options.Limits.Members; members > limit {
		return fmt.Sprintf("it would forward on %d segment lists, and the limit is %d", members, limit)
	}
	if members > 0 {
		return ""
	}
	for i := range lists {
		switch {
		case lists[i].Role != Forward:
		case state.Path.IsComposite():
			return "no valid constituent: " + state.Lists[i].Reason
		default:
			return "no valid segment list: " + state.Lists[i].Reason
		}
	}
	if state.Path.Dynamic != nil {
		return "no PCE has computed it yet"
	}
	return "it has no forward segment list"
}
