package command

import (
	"errors"
	"fmt"

	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// Update serves one request of a PCUpd (RFC 8231 section 6.2).
func (h *Handler) Update(p Peer, e *pcep.Entry) error {
	switch negotiated := p.Negotiated(); {
	case !negotiated.IsStateful():
		return pcep.ErrUpdateNotStateful
	case e.SRP != nil && e.LSP != nil && e.LSP.Flags&pcep.LSPSync != 0:
		return h.reports.Feed(p).Trigger(e)
	case e.Err != nil:
		return e.Err
	case !negotiated.Has(pcep.StatefulUpdate):
		return pcep.ErrNotDelegated.Errorf("updates need the U flag in both Opens")
	}
	l, err := h.findDelegated(p, e)
	switch {
	case err != nil:
		return err
	case e.LSP.Flags&pcep.LSPDelegate == 0:
		h.delegations.HandBack(l)
		h.accept(p, e, l)
		return nil
	case !h.delegations.IsUpdated(l) && len(l.Path().Lists) > 0 && wire.IsEmptyUpdate(e):
		// So a PCE may acknowledge a delegation (RFC 8231 section 5.7.1), which
		// must not cost the traffic its path.
		h.delegations.MarkUpdated(l)
		h.accept(p, e, l)
		return nil
	}
	wanted, err := h.readUpdate(p, e, l)
	if err == nil {
		err = h.apply(p, e, l, wanted)
	}
	// What a create would get as 24/1 or 19/6, an update gets in a report.
	switch {
	case errors.Is(err, pcep.ErrUnacceptableParameters):
		h.refuseInReport(p, e, l, pcep.LSPErrorUnacceptable, err)
	case errors.Is(err, pcep.ErrInitiateLimit):
		h.refuseInReport(p, e, l, pcep.LSPErrorLimit, err)
	default:
		return err
	}
	return nil
}

func (h *Handler) readUpdate(p Peer, e *pcep.Entry, l *lspdb.LSP) (*pceattr.Attributes, error) {
	return p.Negotiated().ReadUpdate(e, &wire.Target{
		Name: l.Name(), Configured: *l.Base(), Attributes: l.Attributes(), Bound: h.db.State(l).Bindings,
	})
}

// apply puts a PCE's attributes in force under its control, and answers the request.
func (h *Handler) apply(p Peer, e *pcep.Entry, l *lspdb.LSP, wanted *pceattr.Attributes) error {
	if err := h.db.CheckBindings(l.Base(), wanted, l); err != nil {
		return err
	}
	wasValid := h.db.State(l).Valid
	c := change{peer: p, srpID: e.SRP.ID, previous: l.Attributes(), previousMultipath: h.reports.Feed(p).Multipath(l)}
	if err := h.db.Apply(l, wanted); err != nil {
		return fmt.Errorf("%w: %w", pcep.ErrInitiateLimit, err)
	}
	h.delegations.Grant(l, p)
	h.delegations.MarkUpdated(l)
	c.answer = h.accept(p, e, l)
	if wasValid {
		h.uninstalled[l] = c
	}
	RaiseAlarm(p, l)
	return nil
}

func (h *Handler) refuseInReport(p Peer, e *pcep.Entry, l *lspdb.LSP, code pcep.LSPErrorCode, err error) {
	h.reports.Feed(p).Answer(l, e.SRP.ID, 0).SetError(code)
	p.LogRefusal(0, e.SRP.ID, fmt.Errorf("%v: %w", code, withoutCode(err)))
}

// withoutCode gives the particulars of an error that wraps a PCErr and its cause.
func withoutCode(err error) error {
	var pair interface{ Unwrap() []error }
	if errors.As(err, &pair) {
		return pair.Unwrap()[1]
	}
	return err
}
