package policy

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/pccd/pccd/internal/reason"
)

// sourceFault is the reason that a source gave, if it gave one.
func sourceFault(code reason.Code, words string) reason.Reason {
	if words == "" {
		return reason.Reason{}
	}
	return reason.Reason{Code: cmp.Or(code, reason.SourceFault), Detail: words}
}

func aboutNumber(code reason.Code, number uint32) reason.Reason {
	return reason.Reason{Code: code, Subject: strconv.FormatUint(uint64(number), 10)}
}

// shapeFault says why a list is invalid wherever it is used (RFC 9256 section 5.1).
func shapeFault(list *List) reason.Reason {
	if list.Fault != "" {
		return sourceFault(list.FaultCode, list.Fault)
	}
	if len(list.Segments) == 0 {
		return reason.Reason{Code: reason.EmptyList}
	}
	for _, segment := range list.Segments {
		if !segment.IsValid() || segment.plane != list.Segments[0].plane {
			return reason.Reason{Code: reason.MixedPlanes}
		}
	}
	return reason.Reason{}
}

// networkFault says why this headend cannot send on a list, and how the list leaves.
func (r *RIB) networkFault(e *entry, list *List) (Start, reason.Reason) {
	if fault := shapeFault(list); !fault.IsZero() {
		return Start{}, fault
	}
	start, fault := r.findStart(e, list.Segments)
	if err := r.network.CheckList(start.Pushed(list.Segments)); err != nil {
		return start, reason.Reason{Code: reason.Unsupported, Detail: err.Error()}
	}
	for _, segment := range list.Verify {
		if err := r.tracked[segment].unreachable; err != nil {
			return start, reason.Reason{Code: reason.Unverified, Subject: segment.String(), Detail: err.Error()}
		}
	}
	return start, fault
}

// constituentFault says why a policy cannot serve a composite (RFC 9256 section 2.2).
func (r *RIB) constituentFault(parent *entry, list *List) reason.Reason {
	constituent := r.policies[Key{list.Color, parent.key.Endpoint}]
	switch {
	case list.Fault != "":
		return sourceFault(list.FaultCode, list.Fault)
	case constituent == nil || len(constituent.paths) == 0:
		return aboutNumber(reason.ConstituentMissing, list.Color)
	case constituent.hasComposite():
		return aboutNumber(reason.ConstituentComposite, list.Color)
	case !constituent.forwards():
		down := aboutNumber(reason.ConstituentDown, list.Color)
		down.Cause = constituent.rootCause()
		return down
	}
	return parent.failureOfAll(constituent.forwarding.Members)
}

// structureFault says why a path's lists cannot stand together.
func structureFault(candidate *CandidatePath) reason.Reason {
	composite := candidate.IsComposite()
	for i := range candidate.Lists {
		list := &candidate.Lists[i]
		switch {
		case composite != (list.Color != 0) || composite && len(list.Segments) > 0:
			return reason.Reason{Code: reason.MixedComposite}
		case !composite:
			continue
		case list.Color == candidate.Policy.Color:
			return aboutNumber(reason.ConstituentIsParent, list.Color)
		case slices.ContainsFunc(candidate.Lists[:i], func(earlier List) bool { return earlier.Color == list.Color }):
			return aboutNumber(reason.ConstituentRepeated, list.Color)
		case list.HasClass && list.Class >= Classes:
			return reason.Reason{Code: reason.ClassOutOfRange, Subject: strconv.Itoa(int(list.Class)), Detail: strconv.Itoa(Classes - 1)}
		}
	}
	return reason.Reason{}
}

// listFault says why a list is down, and asks for a probe of one that could be up.
func (r *RIB) listFault(e *entry, p *path, index int, setting ListSetting) (Start, reason.Reason) {
	list, key := &p.current.Lists[index], p.keys[index]
	if list.Color != 0 {
		return Start{}, r.constituentFault(e, list)
	}
	if list.Role == Reverse {
		return Start{}, shapeFault(list)
	}
	start, fault := r.networkFault(e, list)
	if !fault.IsZero() {
		return start, fault
	}
	if r.options.Probe && !setting.NoProbe {
		e.probes = append(e.probes, probeFor(p, index, start, setting))
		if dead := e.dead[key]; dead != "" {
			return start, reason.Reason{Code: reason.ProbeFailed, Detail: dead}
		}
	}
	return start, e.failed[key]
}

// validateList leaves a usable list on standby; selection makes it active.
func (r *RIB) validateList(e *entry, p *path, index int) ListState {
	list := &p.current.Lists[index]
	setting := r.setting(p.current, list.ID)
	start, fault := r.listFault(e, p, index, setting)
	state := ListState{Key: p.keys[index], Weight: list.Weight, Start: start}
	if list.Weight != 0 {
		state.Weight = cmp.Or(setting.Weight, list.Weight)
	}
	switch {
	case !fault.IsZero():
		state.set(ListDown, fault)
	case list.Role == Reverse:
		state.set(ListStandby, reason.Reason{Code: reason.ReverseList})
	case list.Weight == 0:
		state.set(ListDrained, reason.Reason{Code: reason.ZeroWeight})
	case setting.Drained:
		state.set(ListDrained, reason.Reason{Code: reason.Drained})
	case list.Role == Backup && r.options.PromoteBackups:
		state.set(ListStandby, reason.Reason{Code: reason.BackupIdle})
	case list.Role == Backup:
		state.set(ListStandby, reason.Reason{Code: reason.BackupNotPromoted})
	default:
		state.set(ListStandby, reason.Reason{Code: reason.PathInactive})
	}
	return state
}

// validatePath decides validity alone, and returns how the path would share load.
func (r *RIB) validatePath(e *entry, p *path) []float64 {
	candidate := p.current
	state := PathState{Path: candidate, Base: p.base, Lists: make([]ListState, len(candidate.Lists))}
	for i := range candidate.Lists {
		state.Lists[i] = r.validateList(e, p, i)
	}
	state.Bindings, state.BindingFault = r.boundTo(candidate)
	loads := r.listLoads(candidate, state.Lists)

	state.setCause(cmp.Or(sourceFault(candidate.FaultCode, candidate.Fault), structureFault(candidate), p.failure,
		bindingRequirementFault(candidate, state.BindingFault), r.loadFault(e, &state, loads)))
	state.Valid = state.Cause.IsZero()
	state.Uninstalled = !p.failure.IsZero()
	for i, load := range loads {
		if state.Uninstalled && load > 0 {
			state.Lists[i].set(ListDown, p.failure)
		}
	}
	p.state = state
	return loads
}

// bindingRequirementFault applies RFC 9256 section 6.2.3.
func bindingRequirementFault(candidate *CandidatePath, bindingFault string) reason.Reason {
	switch {
	case !candidate.SpecifiedBindingOnly:
		return reason.Reason{}
	case !slices.ContainsFunc(candidate.Bindings, func(b Binding) bool { return b.SID.IsValid() }):
		return reason.Reason{Code: reason.BindingNotSpecified}
	}
	return sourceFault(reason.BindingUnavailable, bindingFault)
}

// loadFault says why a path has no list to forward on, or too many.
func (r *RIB) loadFault(e *entry, state *PathState, loads []float64) reason.Reason {
	lists, members := state.Path.Lists, 0
	for i, load := range loads {
		if load == 0 {
			continue
		}
		if color := lists[i].Color; color != 0 {
			members += len(r.policies[Key{color, e.key.Endpoint}].forwarding.Members)
		} else {
			members++
		}
	}
	if limit := r.options.Limits.Members; members > limit {
		return reason.Reason{Code: reason.TooManyLists, Subject: strconv.Itoa(members), Detail: strconv.Itoa(limit)}
	}
	if members > 0 {
		return reason.Reason{}
	}
	first := slices.IndexFunc(lists, func(list List) bool { return list.Role == Forward })
	switch {
	case first >= 0 && state.Path.IsComposite():
		return reason.Because(reason.NoValidConstituent, state.Lists[first].Cause)
	case first >= 0:
		return reason.Because(reason.NoValidList, state.Lists[first].Cause)
	case state.Path.Dynamic != nil:
		return reason.Reason{Code: reason.NotComputed}
	}
	return reason.Reason{Code: reason.NoForwardList}
}
