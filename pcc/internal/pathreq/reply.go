package pathreq

import (
	"fmt"

	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcep"
)

// Reply serves one response of a PCRep, and returns the LSP whose path it set.
func (t *Table) Reply(p Peer, e *pcep.Entry) (*lspdb.LSP, error) {
	if e.RP == nil {
		return nil, e.Err
	}
	r := t.queues[p].byID[e.RP.RequestID]
	switch {
	case r == nil || r.attempts == 0:
		return nil, pcep.ErrUnknownRequest.Errorf("request ID %d", e.RP.RequestID)
	case t.db.IsBusy(r.lsp):
		return nil, session.ErrLater
	}
	t.drop(r)
	if err := t.apply(p, e, r.lsp); err != nil {
		t.fail(r, fmt.Sprintf("sent an unusable path: %v", err))
		return nil, err
	}
	*t.lsps[r.lsp] = computation{answeredIn: r.queue}
	return r.lsp, nil
}

func (t *Table) apply(p Peer, e *pcep.Entry, l *lspdb.LSP) error {
	if e.Err != nil {
		return e.Err
	}
	computed, err := p.Negotiated().ReadReply(e, l.Configured(), l.Name())
	if err != nil {
		return err
	}
	if err := t.db.CheckBindings(l.Configured(), computed, l); err != nil {
		return err
	}
	if err := t.db.Apply(l, computed); err != nil {
		return pcep.ErrUnacceptableParameters.Errorf("%w", err)
	}
	return nil
}

// Rejected ends a request that a PCErr or PCNtf names. what says what the PCE did.
func (t *Table) Rejected(p Peer, requestID uint32, what string) {
	if r := t.queues[p].byID[requestID]; r != nil {
		t.drop(r)
		t.fail(r, what)
	}
}
