package wire

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// maxBindings bounds the binding SIDs of one LSP.
const maxBindings = 16

// The SRv6 behaviours that a binding SID can have (RFC 8986 section 10.2).
const (
	behaviorB6Encaps    = 14
	behaviorBM          = 15
	behaviorB6EncapsRed = 27
)

// BindingError gives the RIB's refusal of a binding SID its PCErr.
func BindingError(err error) error {
	switch {
	case errors.Is(err, policy.ErrBindingInvalid):
		return fmt.Errorf("%w: %w", pcep.ErrInvalidBinding, err)
	case errors.Is(err, policy.ErrBindingExhausted):
		return fmt.Errorf("%w: %w", pcep.ErrCannotAllocateBinding, err)
	}
	return fmt.Errorf("%w: %w", pcep.ErrBindingUnavailable, err)
}

// readBindings applies an LSP object's changes to the bindings that the path
// has: those left out stay (RFC 9604 section 5).
func readBindings(lsp *pcep.LSP, target *Target, pce *pceattr.Attributes, echoed *echo) error {
	tlvs := slices.Collect(pcep.All[pcep.Binding](lsp.TLVs))
	if len(tlvs) > 0 && lsp.Flags&pcep.LSPPCEAllocates != 0 {
		return pcep.ErrPCECCNotAdvertised.Errorf("the PCE asks to allocate the binding SID itself")
	}
	legacy, hasLegacy := pcep.Find[pcep.CiscoBinding](lsp.TLVs)
	if len(tlvs) == 0 && !hasLegacy {
		return nil
	}
	inForce, bound := pce.Bindings.Apply(target.Configured.Bindings), target.Bound
	set := make(bindingSet, len(inForce))
	for i, binding := range inForce {
		set[i] = heldBinding{binding, binding.SID, formOf(binding, echoed.bindings)}
		if i < len(bound) && bound[i].IsValid() {
			set[i].sid = bound[i]
		}
	}
	if len(tlvs) == 0 {
		// The older TLV cannot remove, so its label replaces the last.
		tlvs = []pcep.Binding{{Type: pcep.BindingLabel, Label: legacy.Label, Empty: legacy.Label == 0}}
		set = slices.DeleteFunc(set, func(held heldBinding) bool {
			return held.request.Plane == policy.MPLS && held.request != requestOf(tlvs[0]) && held.sid != policy.Label(legacy.Label)
		})
	}
	for _, removing := range []bool{true, false} {
		for _, tlv := range tlvs {
			if (tlv.Flags&pcep.BindingRemove != 0) != removing {
				continue
			}
			if err := set.apply(tlv); err != nil {
				return err
			}
		}
	}
	var wanted []policy.Binding
	echoed.bindings = nil
	for _, held := range set {
		wanted = append(wanted, held.request)
		if held.form.Type != plainType(held.request.Plane) {
			echoed.bindings = append(echoed.bindings, held.form)
		}
	}
	pce.Bindings = pceattr.ChangesBetween(target.Configured.Bindings, wanted)
	return nil
}

type heldBinding struct {
	request policy.Binding
	sid     policy.Segment
	form    pcep.Binding
}

type bindingSet []heldBinding

func (s *bindingSet) apply(tlv pcep.Binding) error {
	if tlv.Type > pcep.BindingSRv6Structured {
		return pcep.ErrInvalidBinding.Errorf("binding type %d is unknown", tlv.Type)
	}
	request := requestOf(tlv)
	at := slices.IndexFunc(*s, func(held heldBinding) bool {
		return held.request == request || !tlv.Empty && held.sid == request.SID
	})
	switch removing := tlv.Flags&pcep.BindingRemove != 0; {
	case removing && tlv.Empty:
		return pcep.ErrCannotRemoveBinding.Errorf("the TLV has no value")
	case removing && at < 0:
		return pcep.ErrCannotRemoveBinding.Errorf("the LSP is not bound to %s", request.SID)
	case removing:
		*s = slices.Delete(*s, at, at+1)
	case tlv.Type == pcep.BindingSRv6Structured && !tlv.Empty &&
		!slices.Contains([]uint16{behaviorB6Encaps, behaviorBM, behaviorB6EncapsRed, pcep.BehaviorUnknown}, tlv.Behavior):
		return pcep.ErrInvalidSIDStructure.Errorf("behavior %d is not that of a binding SID", tlv.Behavior)
	case at >= 0 && !tlv.Empty && (*s)[at].form.Type != tlv.Type:
		return pcep.ErrInconsistentBinding.Errorf("%s has types %d and %d", request.SID, (*s)[at].form.Type, tlv.Type)
	case at < 0 && len(*s) >= maxBindings:
		return pcep.ErrBindingUnavailable.Errorf("an LSP has at most %d binding SIDs", maxBindings)
	case at < 0:
		tlv.Flags = 0
		*s = append(*s, heldBinding{request, request.SID, tlv})
	}
	return nil
}

func requestOf(tlv pcep.Binding) policy.Binding {
	request := policy.Binding{Plane: policy.MPLS, SID: policy.Label(tlv.Label)}
	if tlv.Type >= pcep.BindingSRv6 {
		request = policy.Binding{Plane: policy.SRv6, SID: policy.SID(tlv.SID)}
	}
	if tlv.Empty {
		request.SID = policy.Segment{}
	}
	return request
}

func plainType(plane policy.Plane) pcep.BindingType {
	if plane == policy.SRv6 {
		return pcep.BindingSRv6
	}
	return pcep.BindingLabel
}

// formOf is the TLV that a binding was asked with, or else the plainest.
func formOf(request policy.Binding, forms []pcep.Binding) pcep.Binding {
	for _, form := range forms {
		if requestOf(form) == request {
			return form
		}
	}
	return pcep.Binding{Type: plainType(request.Plane)}
}

// ReportedBindings are the parts of a report that a PCE keeps until they are
// withdrawn: binding SIDs, and the bidirectional association.
type ReportedBindings struct {
	SIDs  []pcep.Binding
	Group *pcep.Association
}

// BindingsOf gives the binding SIDs that a path really holds, and its group.
func BindingsOf(state *policy.PathState, pce *pceattr.Attributes) ReportedBindings {
	echoed := echoOf(pce)
	held := ReportedBindings{Group: echoed.group}
	for i, sid := range state.Bindings {
		if !sid.IsValid() {
			continue
		}
		tlv := formOf(state.Path.Bindings[i], echoed.bindings)
		if tlv.Empty && tlv.Type == pcep.BindingSRv6Structured {
			tlv.Behavior = behaviorB6Encaps
		}
		tlv.Empty = false
		if sid.Plane() == policy.SRv6 {
			tlv.SID = sid.SID()
		} else {
			tlv.Label = sid.Label()
		}
		held.SIDs = append(held.SIDs, tlv)
	}
	return held
}

// IsEmpty reports whether there are none.
func (r ReportedBindings) IsEmpty() bool { return len(r.SIDs) == 0 && r.Group == nil }

// Without returns those that other does not have.
func (r ReportedBindings) Without(other ReportedBindings) (rest ReportedBindings) {
	for _, binding := range r.SIDs {
		same := func(b pcep.Binding) bool { return requestOf(b) == requestOf(binding) }
		if !slices.ContainsFunc(other.SIDs, same) && !slices.ContainsFunc(rest.SIDs, same) {
			rest.SIDs = append(rest.SIDs, binding)
		}
	}
	if groupOf(r.Group) != groupOf(other.Group) {
		rest.Group = r.Group
	}
	return rest
}

func (n *Negotiated) addBindings(e *pcep.Entry, made, withdrawn ReportedBindings) {
	inOlderTLV := func(b pcep.Binding) bool { return n.offer.Vendor != Standard && b.Type <= pcep.BindingLabelEntry }
	for _, binding := range withdrawn.SIDs {
		binding.Flags = pcep.BindingRemove
		if !inOlderTLV(binding) {
			e.LSP.TLVs = append(e.LSP.TLVs, binding)
		}
	}
	for _, binding := range made.SIDs {
		if inOlderTLV(binding) {
			e.LSP.TLVs = append(e.LSP.TLVs, pcep.CiscoBinding{Label: binding.Label})
		} else {
			e.LSP.TLVs = append(e.LSP.TLVs, binding)
		}
	}
	if n.bidirectional && withdrawn.Group != nil {
		left := *withdrawn.Group
		left.Flags = pcep.AssociationRemove
		e.Associations = append(e.Associations, &left)
	}
	if n.bidirectional && made.Group != nil {
		e.Associations = append(e.Associations, made.Group)
	}
}
