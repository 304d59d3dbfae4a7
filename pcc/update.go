package pcc

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// onUpdate serves one request of a PCUpd (RFC 8231 section 6.2).
func (c *Client) onUpdate(s *session, e *pcep.Entry) error {
	switch {
	case !s.terms.IsStateful:
		return pcep.ErrUpdateNotStateful
	case e.SRP != nil && e.LSP != nil && e.LSP.Flags&pcep.LSPSync != 0:
		return c.onTrigger(s, e)
	case e.Err != nil:
		return e.Err
	case !s.terms.Has(pcep.StatefulUpdate):
		return pcep.ErrNotDelegated.Errorf("updates need the U flag in both Opens")
	}
	l, err := c.find(e)
	switch {
	case err != nil:
		return err
	case !l.isHeldBy(s.peer):
		return errNotDelegated(l)
	case e.LSP.Flags&pcep.LSPDelegate == 0:
		l.declined |= s.peer.bit
		c.release(l, nil)
		c.answer(s, e, l)
		return nil
	case l.setIn != s.serial && len(l.path.Lists) > 0 && wire.IsEmptyUpdate(e):
		// So a PCE may acknowledge a delegation (RFC 8231 section 5.7.1), which
		// must not cost the traffic its path.
		l.setIn = s.serial
		c.answer(s, e, l)
		return nil
	}
	wanted, err := c.readUpdate(s, e, l)
	if err == nil {
		wanted.Path.Source = s.peer.name
		err = c.change(s, e, l, wanted)
	}
	// What a create would get as 24/1 or 19/6, an update gets in a report.
	switch {
	case errors.Is(err, pcep.ErrUnacceptableParameters):
		c.answer(s, e, l).errorCode = pcep.LSPErrorUnacceptable
	case errors.Is(err, pcep.ErrInitiateLimit):
		c.answer(s, e, l).errorCode = pcep.LSPErrorLimit
	default:
		return err
	}
	s.peer.noteRefusal(0, e.SRP.ID, fmt.Errorf("%v: %w", l.answer.errorCode, withoutCode(err)))
	return nil
}

// withoutCode gives the particulars of an error that wraps a PCErr and its cause.
func withoutCode(err error) error {
	var pair interface{ Unwrap() []error }
	if errors.As(err, &pair) {
		return pair.Unwrap()[1]
	}
	return err
}

func (c *Client) readUpdate(s *session, e *pcep.Entry, l *lsp) (wire.Version, error) {
	state, _ := c.rib.State(l.path.Ref)
	base := l.base
	if l.initiated {
		base = nil
	}
	return s.terms.ReadUpdate(e, wire.Version{Path: l.path, Extras: l.extras, Bound: state.Bindings}, base, l.name)
}

// change puts a PCE's version of an LSP in force, and answers the request.
func (c *Client) change(s *session, e *pcep.Entry, l *lsp, wanted wire.Version) error {
	if err := c.checkClaims(wanted, l); err != nil {
		return err
	}
	state, _ := c.rib.State(l.path.Ref)
	previous := &wire.Version{Path: l.path, Extras: l.extras}
	if err := c.put(l, wanted); err != nil {
		return fmt.Errorf("%w: %w", pcep.ErrInitiateLimit, err)
	}
	l.setIn, l.problem = s.serial, ""
	a := c.answer(s, e, l)
	a.previous, a.canUndo = previous, state.Valid
	s.peer.raise(l, wanted.Alarm)
	return nil
}

// raise tells the operator of an inconsistency that is not refused.
func (p *peer) raise(l *lsp, alarm string) {
	if alarm != "" {
		l.problem = alarm
		p.noteTrouble(fmt.Sprintf("PLSP-ID %d: %s", l.id, alarm))
	}
}

// checkClaims says why a version cannot have its binding SIDs or its
// bidirectional association. It takes the place of current, which may be nil.
func (c *Client) checkClaims(wanted wire.Version, current *lsp) error {
	for _, binding := range wanted.Path.Bindings {
		if current != nil && current.path.Policy == wanted.Path.Policy && slices.Contains(current.path.Bindings, binding) {
			continue
		}
		if err := c.rib.CheckBinding(wanted.Path.Policy, binding); err != nil {
			return wire.BindingError(err)
		}
	}
	group := wanted.Extras.Group()
	if member := c.lsps.byGroup[group]; member != nil && member != current {
		return pcep.ErrBidirectionalDirection.Errorf("PLSP-ID %d is in %v already", member.id, group)
	}
	return nil
}
