package pcc

import (
	"encoding/binary"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// startSynchronization has every LSP reported (RFC 8231 section 5.6). Until
// that ends, no later Open may offer to skip it.
func (c *Client) startSynchronization(s *session, srpID uint32) {
	s.syncCursor, s.syncSRPID = 1, srpID
	if address := s.peer.settings.Address.String(); c.syncedUnder[address] != "" {
		delete(c.syncedUnder, address)
		c.store.Delete(record.Peers, []byte(address))
	}
}

// follows reports whether a change to an LSP needs a report of its own. One
// that a synchronisation has yet to reach does not, unless an answer has
// shown it already.
func (s *session) follows(l *lsp) bool {
	return l.id < s.syncCursor || l.early&s.peer.bit != 0 && s.peer.isUp() && s.terms.IsStateful
}

// continueSynchronization reports one LSP or the marker, or reports false if
// it must wait for the next turn.
func (c *Client) continueSynchronization(s *session) bool {
	l := c.lsps.from(s.syncCursor)
	switch {
	// The review goes ahead, so that the first report has the delegation right.
	case l != nil && (l.touched || c.review.forgiven&s.peer.bit != 0 && l.id >= c.review.cursor):
		return false
	case l != nil:
		s.syncCursor, l.early = l.id+1, l.early&^s.peer.bit
		c.report(s, l, &wire.Report{SRPID: s.syncSRPID, Flags: pcep.LSPSync})
		return true
	}
	s.out = s.encode(s.out, s.terms.Marker(s.syncSRPID, c.versionFor(s)))
	if s.terms.Has(pcep.StatefulDBVersion) {
		address, sum := s.peer.settings.Address.String(), offerSum(s.peer.offer)
		c.syncedUnder[address] = sum
		c.store.Put(record.Peers, []byte(address), []byte(sum))
	}
	c.synchronizationDone(s, "the PCE has been told of every LSP")
	return true
}

func (c *Client) synchronizationDone(s *session, message string) {
	s.syncCursor, s.peer.converged = synchronized, true
	if log := s.peer.errorLog.entry(s.peer.log); log != nil {
		log.WithFields(logrus.Fields{"event": "pce.synchronized", "lsps": len(c.lsps.byRef)}).Info(message)
	}
}

// offerSum stands for all that shapes the reports to a PCE. Under another
// offer, the same version of the database would read differently.
func offerSum(offer wire.Offer) string {
	offer.Keepalive, offer.DeadTimer = 0, 0
	// An Open always fits a message.
	b, _ := pcep.Message{Type: pcep.MsgOpen, Objects: []pcep.Object{offer.Open(0, 0)}}.MarshalBinary()
	b = offer.Headend[1].AppendTo(offer.Headend[0].AppendTo(b))
	return string(binary.BigEndian.AppendUint64(nil, record.Sum(b)))
}

// onTrigger serves a PCUpd with the S flag (RFC 8232 sections 5 and 6), whose
// other parameters mean nothing.
func (c *Client) onTrigger(s *session, e *pcep.Entry) error {
	initial := s.terms.Has(pcep.StatefulTriggeredSync) && e.LSP.ID == 0 && (s.syncCursor == 0 || s.offered != 0 && s.syncSRPID == 0)
	switch l := c.lsps.get(e.LSP.ID); {
	case !initial && !s.terms.Has(pcep.StatefulTriggeredResync):
		return pcep.ErrTriggerNotAdvertised
	case e.LSP.ID == 0:
		c.startSynchronization(s, e.SRP.ID)
	case l == nil || !s.terms.Carries(l.path, &l.extras):
		if len(s.answers) > 0 {
			return errLater // those may move the version on
		}
		s.answers = append(s.answers, &answer{message: s.terms.Absent(e.SRP.ID, e.LSP.ID, c.versionFor(s))})
	case c.isBusy(l):
		return errLater
	default:
		c.answer(s, e, l)
	}
	return nil
}
