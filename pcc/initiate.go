package pcc

import (
	"fmt"

	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// onInitiate serves one request of a PCInitiate (RFC 8281 section 5).
func (c *Client) onInitiate(s *session, e *pcep.Entry, progress *progress) error {
	switch {
	case !s.terms.Has(pcep.StatefulInitiate):
		return pcep.ErrUnknownMessage.Errorf("PCInitiate needs the I flag in both Opens")
	case e.Err != nil:
		return e.Err
	case e.SRP.Flags&pcep.SRPRemove != 0 && e.LSP.ID == 0:
		return c.deleteAll(s, e, progress)
	case e.SRP.Flags&pcep.SRPRemove != 0:
		return c.deleteOne(s, e)
	case e.LSP.ID == 0:
		return c.create(s, e)
	case len(e.Paths) > 0:
		return pcep.ErrNonZeroPLSPID.Errorf("PLSP-ID %d", e.LSP.ID)
	}
	return c.adopt(s, e)
}

// find returns the LSP that a request names, once it is not busy.
func (c *Client) find(e *pcep.Entry) (*lsp, error) {
	switch l := c.lsps.get(e.LSP.ID); {
	case l == nil:
		return nil, pcep.ErrUnknownPLSPID.Errorf("PLSP-ID %d", e.LSP.ID)
	case c.isBusy(l):
		return nil, errLater
	default:
		return l, nil
	}
}

func errNotDelegated(l *lsp) error {
	if l.delegated {
		return pcep.ErrNotDelegated.Errorf("PLSP-ID %d is delegated to %s", l.id, l.holder.name)
	}
	return pcep.ErrNotDelegated.Errorf("PLSP-ID %d is delegated to no PCE", l.id)
}

func errNotInitiated(l *lsp) error {
	return pcep.ErrNotInitiated.Errorf("PLSP-ID %d comes from %s", l.id, l.path.Origin)
}

func (c *Client) deleteOne(s *session, e *pcep.Entry) error {
	l, err := c.find(e)
	switch {
	case err != nil:
		return err
	case !l.isHeldBy(s.peer):
		return errNotDelegated(l)
	case !l.initiated:
		return errNotInitiated(l)
	}
	c.delete(s, e, l)
	return nil
}

// progress is how far a request that concerns every LSP has come.
type progress struct {
	cursor uint32
	found  bool
}

func (c *Client) deleteAll(s *session, e *pcep.Entry, progress *progress) error {
	for range reviewsPerVisit {
		var l *lsp
		if s.peer.initiated > 0 {
			l = c.lsps.from(progress.cursor)
		}
		if l == nil && progress.found {
			return nil
		}
		if l == nil {
			return pcep.ErrUnknownPLSPID.Errorf("PLSP-ID 0 names no LSP, as this PCE holds none that a PCE created")
		}
		if l.initiated && l.isHeldBy(s.peer) {
			if c.isBusy(l) {
				break
			}
			c.delete(s, e, l)
			progress.found = true
		}
		progress.cursor = l.id + 1
	}
	return errLater
}

func (c *Client) delete(s *session, e *pcep.Entry, l *lsp) {
	c.logLSP("lsp.deleted", l, "a PCE deleted an LSP")
	c.remove(l)
	c.answer(s, e, l).srpFlags = pcep.SRPRemove
}

// adopt gives an orphan to the PCE that asks (RFC 8281 section 6). A returning
// PCE has its own back already, and asking again does no harm.
func (c *Client) adopt(s *session, e *pcep.Entry) error {
	l, err := c.find(e)
	switch {
	case err != nil:
		return err
	case l.delegated && !l.isHeldBy(s.peer):
		return errNotDelegated(l)
	case !l.initiated:
		return errNotInitiated(l)
	case !s.peer.canControl(l):
		return pcep.ErrNotDelegated.Errorf("the LSP's setup type is not in both Opens")
	}
	c.setHolder(l, s.peer, true)
	c.answer(s, e, l)
	return nil
}

func (c *Client) create(s *session, e *pcep.Entry) error {
	wanted, err := s.terms.ReadCreate(e)
	if err != nil {
		return err
	}
	wanted.Path.Source = s.peer.name
	namesake := c.lsps.byName[wanted.Name]
	switch {
	case namesake != nil && c.isBusy(namesake):
		return errLater
	case namesake != nil && !mayTakeOver(s, namesake):
		return pcep.ErrNameInUse.Errorf("%q is PLSP-ID %d", wanted.Name, namesake.id)
	}
	id := c.lsps.freeID(c.database.LastID)
	if wanted.Anonymous {
		c.chooseDiscriminator(wanted.Path, namesake, id)
	}
	if namesake != nil && namesake.path.Ref == wanted.Path.Ref {
		return c.takeOver(s, e, namesake, wanted.Version)
	}
	if err := c.admit(s, &wanted, namesake, id); err != nil {
		return err
	}
	if err := c.rib.Put(wanted.Path); err != nil {
		return fmt.Errorf("%w: %w", pcep.ErrInitiateLimit, err)
	}
	if namesake != nil {
		c.touch(namesake) // no request may change it meanwhile
	}
	l := &lsp{id: id, name: wanted.Name, initiated: true, path: wanted.Path, base: wanted.Path, extras: wanted.Extras}
	c.add(l)
	c.setHolder(l, s.peer, true)
	a := c.answer(s, e, l)
	l.setIn, a.canUndo, a.replaces = s.serial, true, namesake
	s.peer.raise(l, wanted.Alarm)
	c.logLSP("lsp.created", l, "a PCE created an LSP")
	return nil
}

// mayTakeOver reports whether a create may reuse an LSP's name: while its state
// timeout runs (RFC 8281 section 5.3), or when its holder is back and states
// its wishes anew.
func mayTakeOver(s *session, l *lsp) bool {
	return l.initiated && (!l.delegated || !l.holder.isUp() || l.holder == s.peer && l.setIn != s.serial)
}

// takeOver keeps the LSP, its PLSP-ID and whatever of its forwarding is unchanged.
func (c *Client) takeOver(s *session, e *pcep.Entry, l *lsp, wanted wire.Version) error {
	if err := c.change(s, e, l, wanted); err != nil {
		return err
	}
	c.setHolder(l, s.peer, true)
	l.setIn = s.serial
	return nil
}

// chooseDiscriminator identifies a path that its PCE did not.
func (c *Client) chooseDiscriminator(path *policy.CandidatePath, namesake *lsp, id uint32) {
	if namesake != nil && namesake.path.Policy == path.Policy {
		path.Ref = namesake.path.Ref
		return
	}
	path.Discriminator = id
	for c.rib.Path(path.Ref) != nil {
		path.Discriminator++
	}
}

// admit says why there is no place for a new LSP.
func (c *Client) admit(s *session, wanted *wire.Creation, replaced *lsp, id uint32) error {
	ref := wanted.Path.Ref
	switch limit := c.config.MaxInitiated; {
	case c.rib.Path(ref) != nil:
		return pcep.ErrCandidatePathIDMismatch.Errorf("%s has a candidate path %s already", ref.Policy, ref.PathID())
	case id == 0:
		return pcep.ErrInitiateLimit.Errorf("no PLSP-ID is left")
	case limit > 0 && replaced == nil && c.lsps.initiated >= limit:
		return pcep.ErrInitiateLimit.Errorf("the limit is %d", limit)
	}
	if err := c.store.Err(); err != nil {
		return pcep.ErrInternal.Errorf("the LSP could not be stored: %w", err)
	}
	if err := c.checkClaims(wanted.Version, replaced); err != nil {
		return err
	}
	if limiter := s.peer.creations; limiter != nil && !limiter.Allow() {
		return pcep.ErrInitiateRate.Errorf("the limit is %d a minute", limiter.Burst())
	}
	return nil
}
