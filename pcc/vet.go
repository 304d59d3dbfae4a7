package pcc

import (
	"errors"
	"fmt"

	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// vetBindings looks ahead in a message of several requests, since one bad
// binding refuses them all (RFC 9604 section 5).
func (c *Client) vetBindings(s *session, in *inbound) error {
	if len(in.entries) < 2 || in.message.Type == pcep.MsgReply {
		return nil
	}
	// Once a request may have freed a SID, only serving the next can tell.
	mayFree := false
	wanted := map[policy.Segment]policy.Key{}
	for i := range in.entries {
		e := &in.entries[i]
		if e.SRP == nil || e.LSP == nil {
			continue
		}
		err := c.rehearseBindings(s, in.message.Type, e, wanted)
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

// rehearseBindings returns the fault in a request's bindings, and no other.
// earlier holds the SIDs that the message has asked for so far.
func (c *Client) rehearseBindings(s *session, kind pcep.MessageType, e *pcep.Entry, earlier map[policy.Segment]policy.Key) error {
	for tlv := range pcep.All[pcep.MalformedTLV](e.LSP.TLVs) {
		if tlv.Type == (pcep.Binding{}).TLVType() {
			return tlv.Err
		}
	}
	if _, binds := pcep.Find[pcep.Binding](e.LSP.TLVs); !binds || e.Err != nil || e.SRP.Flags&pcep.SRPRemove != 0 {
		return nil
	}
	var wanted wire.Creation
	var err error
	l := c.lsps.get(e.LSP.ID)
	switch {
	case kind == pcep.MsgInitiate:
		wanted, err = s.terms.ReadCreate(e)
	case l == nil || !l.isHeldBy(s.peer) || c.isBusy(l):
		return nil
	default:
		wanted.Version, err = c.readUpdate(s, e, l)
	}
	if err == nil {
		err = c.checkClaims(wanted.Version, l)
	}
	if code := wire.Code(err); code.Type() == pcep.ErrInvalidBinding.Type() || code == pcep.ErrInvalidSIDStructure {
		return err
	}
	if err != nil {
		return nil // serving the request will refuse it alone
	}
	for _, binding := range wanted.Path.Bindings {
		if key, asked := earlier[binding.SID]; asked && binding.SID.IsValid() && key != wanted.Path.Policy {
			return pcep.ErrBindingUnavailable.Errorf("the message gives %s to %s too", binding.SID, key)
		}
		earlier[binding.SID] = wanted.Path.Policy
	}
	return nil
}
