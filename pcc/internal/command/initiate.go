package command

import (
	"fmt"

	"github.com/pccd/pccd/pcc/internal/delegation"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// deletionsPerVisit bounds the LSPs that one turn looks at to delete them all.
const deletionsPerVisit = 512

// Initiate serves one request of a PCInitiate (RFC 8281 section 5).
func (h *Handler) Initiate(p Peer, e *pcep.Entry) error {
	switch {
	case !p.Negotiated().Has(pcep.StatefulInitiate):
		return pcep.ErrUnknownMessage.Errorf("PCInitiate needs the I flag in both Opens")
	case e.Err != nil:
		return e.Err
	case e.SRP.Flags&pcep.SRPRemove != 0 && e.LSP.ID == 0:
		return h.deleteAll(p, e)
	case e.SRP.Flags&pcep.SRPRemove != 0:
		return h.deleteOne(p, e)
	case e.LSP.ID == 0:
		return h.create(p, e)
	case len(e.Paths) > 0:
		return pcep.ErrNonZeroPLSPID.Errorf("PLSP-ID %d", e.LSP.ID)
	}
	return h.adopt(p, e)
}

func errNotInitiated(l *lspdb.LSP) error {
	return pcep.ErrNotInitiated.Errorf("PLSP-ID %d comes from %s", l.ID(), l.Path().Origin)
}

func (h *Handler) deleteOne(p Peer, e *pcep.Entry) error {
	l, err := h.findDelegated(p, e)
	switch {
	case err != nil:
		return err
	case !l.IsInitiated():
		return errNotInitiated(l)
	}
	h.delete(p, e, l)
	return nil
}

// deletion is how far a request to delete all of a PCE's LSPs has come.
type deletion struct {
	request *pcep.Entry
	cursor  uint32
	found   bool
}

func (h *Handler) deleteAll(p Peer, e *pcep.Entry) error {
	d := &h.peers[p].deletion
	if d.request != e {
		*d = deletion{request: e}
	}
	for range deletionsPerVisit {
		var l *lspdb.LSP
		if h.delegations.PeerStatus(p).Initiated > 0 {
			l = h.db.From(d.cursor)
		}
		if l == nil {
			return d.finish()
		}
		if l.IsInitiated() && h.controls(p, l) {
			if h.db.IsBusy(l) {
				break
			}
			h.delete(p, e, l)
			d.found = true
		}
		d.cursor = l.ID() + 1
	}
	return session.ErrLater
}

func (d *deletion) finish() error {
	found := d.found
	*d = deletion{}
	if !found {
		return pcep.ErrUnknownPLSPID.Errorf("PLSP-ID 0 names no LSP, as this PCE holds none that a PCE created")
	}
	return nil
}

func (h *Handler) delete(p Peer, e *pcep.Entry, l *lspdb.LSP) {
	l.Log(h.log, "lsp.deleted", p.Name(), "a PCE deleted an LSP")
	h.db.Remove(l)
	h.reports.Feed(p).Answer(l, e.SRP.ID, pcep.SRPRemove)
}

// adopt gives an orphan to the PCE that asks (RFC 8281 section 6). A returning
// PCE has its own back already, and asking again does no harm.
func (h *Handler) adopt(p Peer, e *pcep.Entry) error {
	l, err := h.find(e)
	switch {
	case err != nil:
		return err
	case h.delegations.Delegate(l) != nil && !h.controls(p, l):
		return h.errNotDelegated(l)
	case !l.IsInitiated():
		return errNotInitiated(l)
	case !delegation.CanControl(p, l):
		return pcep.ErrNotDelegated.Errorf("the LSP's setup type is not in both Opens")
	}
	h.delegations.Grant(l, p)
	h.accept(p, e, l)
	return nil
}

func (h *Handler) create(p Peer, e *pcep.Entry) error {
	wanted, err := p.Negotiated().ReadCreate(e)
	if err != nil {
		return err
	}
	sameName := h.db.ByName(wanted.Name)
	switch {
	case sameName != nil && h.db.IsBusy(sameName):
		return session.ErrLater
	case sameName != nil && !h.mayTakeOver(p, sameName):
		return pcep.ErrNameInUse.Errorf("%q is PLSP-ID %d", wanted.Name, sameName.ID())
	}
	if wanted.Anonymous {
		wanted.Ref = h.identify(wanted.Ref, sameName)
	}
	if sameName != nil && sameName.Path().Ref == wanted.Ref {
		// It keeps its PLSP-ID, and whatever of its forwarding is unchanged.
		return h.apply(p, e, sameName, wanted.Attributes)
	}
	if err := h.admit(p, &wanted, sameName); err != nil {
		return err
	}
	l, err := h.db.Create(wanted.Ref, wanted.Name, wanted.Attributes)
	if err != nil {
		return fmt.Errorf("%w: %w", pcep.ErrInitiateLimit, err)
	}
	h.delegations.Grant(l, p)
	h.delegations.MarkUpdated(l)
	answer := h.accept(p, e, l)
	h.uninstalled[l] = change{peer: p, srpID: e.SRP.ID, answer: answer, created: true, replaces: sameName}
	RaiseAlarm(p, l)
	l.Log(h.log, "lsp.created", p.Name(), "a PCE created an LSP")
	return nil
}

// mayTakeOver reports whether a create may reuse an LSP's name: while its state
// timeout runs (RFC 8281 section 5.3), or when its delegate is back and states
// its wishes anew.
func (h *Handler) mayTakeOver(p Peer, l *lspdb.LSP) bool {
	delegate := h.delegations.Delegate(l)
	return l.IsInitiated() && (delegate == nil || delegate.Negotiated() == nil || delegate == p && !h.delegations.IsUpdated(l))
}

// identify completes the identifier of a path whose PCE gave none.
func (h *Handler) identify(ref policy.Ref, sameName *lspdb.LSP) policy.Ref {
	if sameName != nil && sameName.Path().Policy == ref.Policy {
		return sameName.Path().Ref
	}
	ref.Discriminator = h.db.NextID()
	for h.db.HasPath(ref) {
		ref.Discriminator++
	}
	return ref
}

// admit says why there is no place for a new LSP.
func (h *Handler) admit(p Peer, wanted *wire.Creation, replaced *lspdb.LSP) error {
	switch limit := h.limits.Initiated; {
	case h.db.HasPath(wanted.Ref):
		return pcep.ErrCandidatePathIDMismatch.Errorf("%s has a candidate path %s already", wanted.Ref.Policy, wanted.Ref.PathID())
	case h.db.NextID() == 0:
		return pcep.ErrInitiateLimit.Errorf("no PLSP-ID is left")
	case limit > 0 && replaced == nil && h.db.Initiated() >= limit:
		return pcep.ErrInitiateLimit.Errorf("the limit is %d", limit)
	}
	if err := h.storeErr(); err != nil {
		return pcep.ErrInternal.Errorf("the LSP could not be stored: %w", err)
	}
	if err := h.db.CheckBindings(pceattr.Defaults(wanted.Ref, wanted.Name), wanted.Attributes, replaced); err != nil {
		return err
	}
	if limiter := h.peers[p].creations; limiter != nil && !limiter.Allow() {
		return pcep.ErrInitiateRate.Errorf("the limit is %d a minute", limiter.Burst())
	}
	return nil
}
