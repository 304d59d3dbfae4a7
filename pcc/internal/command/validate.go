package command

import (
	"errors"
	"fmt"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// Validate looks ahead in a message of several requests, since one bad binding
// refuses them all (RFC 9604 section 5).
func (h *Handler) Validate(p Peer, kind pcep.MessageType, entries []pcep.Entry) error {
	if len(entries) < 2 || kind == pcep.MsgReply {
		return nil
	}
	// Once a request may have freed a SID, only serving the next can tell.
	mayFree := false
	wanted := map[policy.Segment]policy.Key{}
	for i := range entries {
		e := &entries[i]
		if e.SRP == nil || e.LSP == nil {
			continue
		}
		err := h.validateBindings(p, kind, e, wanted)
		if err != nil && (!mayFree || !errors.Is(err, pcep.ErrBindingUnavailable)) {
			return fmt.Errorf("request %d of the message: %w", i+1, err)
		}
		mayFree = mayFree || e.SRP.Flags&pcep.SRPRemove != 0
		for binding := range pcep.All[pcep.Binding](e.LSP.TLVs) {
			mayFree = mayFree || binding.Flags&pcep.BindingRemove != 0
		}
	}
	return nil
}

// validateBindings returns the fault in a request's bindings, and no other.
// earlier holds the SIDs that the message has asked for so far.
func (h *Handler) validateBindings(p Peer, kind pcep.MessageType, e *pcep.Entry, earlier map[policy.Segment]policy.Key) error {
	for tlv := range pcep.All[pcep.MalformedTLV](e.LSP.TLVs) {
		if tlv.Type == (pcep.Binding{}).TLVType() {
			return tlv.Err
		}
	}
	if _, binds := pcep.Find[pcep.Binding](e.LSP.TLVs); !binds || e.Err != nil || e.SRP.Flags&pcep.SRPRemove != 0 {
		return nil
	}
	var base *policy.CandidatePath
	var wanted *pceattr.Attributes
	var err error
	l := h.db.ByID(e.LSP.ID)
	switch {
	case kind == pcep.MsgInitiate:
		var creation wire.Creation
		creation, err = p.Negotiated().ReadCreate(e)
		base, wanted = pceattr.Defaults(creation.Ref, creation.Name), creation.Attributes
	case l == nil || !h.controls(p, l) || h.db.IsBusy(l):
		return nil
	default:
		base = l.Base()
		wanted, err = h.readUpdate(p, e, l)
	}
	if err == nil {
		err = h.db.CheckBindings(base, wanted, l)
	}
	if code := wire.Code(err); code.Type() == pcep.ErrInvalidBinding.Type() || code == pcep.ErrInvalidSIDStructure {
		return err
	}
	if err != nil {
		return nil // serving the request will refuse it alone
	}
	for _, binding := range wanted.Bindings.Apply(base.Bindings) {
		if key, asked := earlier[binding.SID]; asked && binding.SID.IsValid() && key != base.Policy {
			return pcep.ErrBindingUnavailable.Errorf("the message gives %s to %s too", binding.SID, key)
		}
		earlier[binding.SID] = base.Policy
	}
	return nil
}
