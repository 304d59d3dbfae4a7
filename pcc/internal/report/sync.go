package report

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/pcc/internal/format1"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

const synchronized = math.MaxUint32

// Restore learns which PCEs were synchronized before the restart. Records of
// format 1 are rewritten in store.
func (r *Reporter) Restore(store tagged.Store) error {
	err := format1.Peers.Load(store, func(address, value []byte) error {
		peer, err := record.ParsePeer(value)
		r.syncedUnder[string(address)] = peer.OfferSum
		return err
	})
	if err != nil {
		return fmt.Errorf("restore the PCEs: %w", err)
	}
	return nil
}

// SetPeers names the configured PCEs.
func (r *Reporter) SetPeers(peers []Peer) {
	maps.DeleteFunc(r.converged, func(p Peer, _ bool) bool { return !slices.Contains(peers, p) })
}

// HasConverged reports whether a PCE has been synchronized once since the start.
func (r *Reporter) HasConverged(p Peer) bool { return r.converged[p] }

// PeerOpening starts the feed of a session, and gives the version to offer in our
// Open, or 0. With one, changes are queued from now on, as the synchronization
// may be skipped.
func (r *Reporter) PeerOpening(p Peer) uint64 {
	f := &Feed{reporter: r, peer: p, bit: p.Bit(), multipath: map[*lspdb.LSP]pcep.MultipathFlags{}}
	r.feeds = append(r.feeds, f)
	offer := p.Offer()
	if offer.Stateful&pcep.StatefulDBVersion != 0 && r.syncedUnder[p.Address().String()] == offerSum(offer) {
		f.offered = r.db.Version()
		f.cursor = synchronized
	}
	return f.offered
}

// PeerUp starts, skips or awaits the synchronization, as the Opens have it.
func (r *Reporter) PeerUp(p Peer) {
	f, negotiated := r.Feed(p), p.Negotiated()
	if f.offered != 0 && f.offered == negotiated.DBVersion() {
		f.endSynchronization("the PCE holds the current LSP database already")
		return
	}
	f.dropQueue()
	f.cursor = 0
	switch {
	case !negotiated.IsStateful():
		r.converged[p] = true
	case !negotiated.Has(pcep.StatefulTriggeredSync):
		f.startSynchronization(0)
	}
}

// IsSynchronized reports whether the PCE has been told of every LSP.
func (f *Feed) IsSynchronized() bool { return f.cursor == synchronized }

// IsCurrent reports whether the PCE has had all the reports that it is to get.
func (f *Feed) IsCurrent() bool {
	return !f.peer.Negotiated().IsStateful() || f.IsSynchronized() && len(f.queue) == 0
}

// startSynchronization has every LSP reported. Until that ends, no later Open
// may offer to skip it.
func (f *Feed) startSynchronization(srpID uint32) {
	f.cursor = 1
	f.syncSRPID = srpID
	r, address := f.reporter, f.peer.Address().String()
	if _, stored := r.syncedUnder[address]; stored {
		delete(r.syncedUnder, address)
		r.store.Delete(record.Peers, []byte(address))
	}
}

// follows reports whether a change to an LSP needs a report of its own. One
// that a synchronization has yet to reach does not, unless an answer has
// shown it already.
func (f *Feed) follows(l *lspdb.LSP) bool {
	if l.ID() < f.cursor {
		return true
	}
	negotiated := f.peer.Negotiated()
	return f.reporter.lsps.At(l).early&f.bit != 0 && negotiated != nil && negotiated.IsStateful()
}

func (f *Feed) continueSynchronization(limit uint32) bool {
	r := f.reporter
	l := r.db.From(f.cursor)
	if l == nil {
		f.writeMarker()
		return true
	}
	if l.IsDirty() || l.ID() >= limit {
		return false
	}
	f.cursor = l.ID() + 1
	r.lsps.At(l).early &^= f.bit
	f.write(l, wire.Report{SRPID: f.syncSRPID, Flags: pcep.LSPSync})
	return true
}

func (f *Feed) writeMarker() {
	r, negotiated := f.reporter, f.peer.Negotiated()
	f.peer.Write(negotiated.Marker(f.syncSRPID, f.version()))
	if negotiated.Has(pcep.StatefulDBVersion) {
		address, peer := f.peer.Address().String(), record.Peer{OfferSum: offerSum(f.peer.Offer())}
		r.syncedUnder[address] = peer.OfferSum
		r.store.Put(record.Peers, []byte(address), peer.Append(nil))
	}
	f.endSynchronization("the PCE has been told of every LSP")
}

func (f *Feed) endSynchronization(message string) {
	f.cursor = synchronized
	f.reporter.converged[f.peer] = true
	f.peer.Info(logrus.Fields{"event": "pce.synchronized", "lsps": f.reporter.db.Len()}, message)
}

// offerSum stands for all that shapes the reports to a PCE. Under another
// offer, the same version of the database would read differently.
func offerSum(offer wire.Offer) uint64 {
	offer.Keepalive, offer.DeadTimer = 0, 0
	// An Open always fits a message.
	b, _ := pcep.Message{Type: pcep.MsgOpen, Objects: []pcep.Object{offer.Open(0, 0)}}.MarshalBinary()
	return record.Sum(offer.Headend[1].AppendTo(offer.Headend[0].AppendTo(b)))
}

// Trigger serves a PCUpd with the S flag (RFC 8232 sections 5 and 6), whose
// other parameters mean nothing.
func (f *Feed) Trigger(e *pcep.Entry) error {
	db, negotiated := f.reporter.db, f.peer.Negotiated()
	initial := negotiated.Has(pcep.StatefulTriggeredSync) && e.LSP.ID == 0 && (f.cursor == 0 || f.offered != 0 && f.syncSRPID == 0)
	switch l := db.ByID(e.LSP.ID); {
	case !initial && !negotiated.Has(pcep.StatefulTriggeredResync):
		return pcep.ErrTriggerNotAdvertised
	case e.LSP.ID == 0:
		f.startSynchronization(e.SRP.ID)
	case l == nil || !negotiated.Carries(l.Path(), l.Attributes()):
		if f.peer.HasAnswers() {
			return session.ErrLater // those may move the version on
		}
		f.peer.Send(negotiated.Absent(e.SRP.ID, e.LSP.ID, f.version()))
	case db.IsBusy(l):
		return session.ErrLater
	default:
		f.Answer(l, e.SRP.ID, 0)
	}
	return nil
}
