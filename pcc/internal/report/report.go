// Package report tells each PCE of the LSPs (RFC 8231 section 5.6, RFC 8232). It
// owns what each PCE has been told and is still owed: the synchronization, the
// queue of unsolicited reports, the answers to requests, the reported bindings,
// and the MULTIPATH-CAP that a session gave an LSP. It changes no LSP.
package report

import (
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/pcc/internal/delegation"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// Peer is what reports need of a PCE. [session.Peer] describes the methods.
type Peer interface {
	delegation.Peer
	Bit() session.Set
	Offer() wire.Offer

	Queue(session.Answer)
	Send(pcep.Message)
	HasAnswers() bool
	Write(pcep.Message)
	WriteReport(*wire.Report) error
	Abort(pcep.ErrorCode, error)

	Warn(reason string)
	Info(fields logrus.Fields, message string)
}

// Delegations say which PCE gets the D flag.
type Delegations interface {
	Delegate(*lspdb.LSP) delegation.Peer
}

// Reporter holds what is reported, to all PCEs.
type Reporter struct {
	db          *lspdb.DB
	delegations Delegations
	store       tagged.Store

	// feeds has one for each session from the moment that our Open is made.
	feeds []*Feed
	// converged are the PCEs that have been synchronized once since the start.
	converged map[Peer]bool
	// syncedUnder mirrors the store's table of peers.
	syncedUnder map[string]uint64

	lsps *lspdb.Column[reported]
	// answering are the answers that wait for their LSP to be settled.
	answering map[*lspdb.LSP]*Answer
	// oversized says why an LSP, as it is, does not fit a message.
	oversized map[*lspdb.LSP]string
	// report is the one being written, kept here to spare an allocation for each.
	report wire.Report
}

// reported is what the PCEs have been told of one LSP.
type reported struct {
	// told are the PCEs that may know of it, early those that heard of it ahead of
	// their synchronization, and queued those with a report of it to be made.
	told, early, queued session.Set
	// bindings is nil for the many that have none.
	bindings *bindings
}

type bindings struct {
	// withdrawn are former ones that some PCE may not have seen go.
	current, withdrawn wire.ReportedBindings
}

// New returns a reporter without sessions.
func New(db *lspdb.DB, delegations Delegations, store tagged.Store) *Reporter {
	return &Reporter{
		db: db, delegations: delegations, store: store, lsps: lspdb.NewColumn[reported](db),
		converged: map[Peer]bool{}, syncedUnder: map[string]uint64{},
		answering: map[*lspdb.LSP]*Answer{}, oversized: map[*lspdb.LSP]string{},
	}
}

// MarkRestored says that any PCE may know of an LSP from before the restart.
func (r *Reporter) MarkRestored(l *lspdb.LSP) { r.lsps.At(l).told = ^session.Set(0) }

// Feed is that of a PCE's session, or nil.
func (r *Reporter) Feed(p Peer) *Feed {
	for _, f := range r.feeds {
		if f.peer == p {
			return f
		}
	}
	return nil
}

// Settled takes an LSP that is settled and saved. If it now reads differently,
// each PCE is to get a report. state is nil for an LSP that is removed.
func (r *Reporter) Settled(l *lspdb.LSP, state *policy.PathState) {
	answer := r.answering[l]
	delete(r.answering, l)
	if l.IsRemoved() {
		delete(r.oversized, l)
	} else {
		r.lsps.At(l).updateBindings(wire.BindingsOf(state, l.Attributes()))
	}
	if changed := r.db.Publish(l, state, r.sumOfMultipath(l)); changed {
		delete(r.oversized, l)
		r.announce(l, answer)
	}
	if l.IsRemoved() {
		for _, f := range r.feeds {
			delete(f.multipath, l)
		}
	}
}

func (r *Reporter) announce(l *lspdb.LSP, answer *Answer) {
	for _, f := range r.feeds {
		switch {
		case answer != nil && answer.feed == f:
			answer.showsChange = true
			f.behind++
		case f.follows(l) && r.lsps.At(l).queued&f.bit == 0:
			f.Enqueue(l)
		}
	}
}

func (r *reported) updateBindings(current wire.ReportedBindings) {
	var former wire.ReportedBindings
	if b := r.bindings; b != nil {
		former = b.current
		if r.queued != 0 {
			former.SIDs = slices.Concat(former.SIDs, b.withdrawn.SIDs)
		}
		if r.queued != 0 && former.Group == nil {
			former.Group = b.withdrawn.Group
		}
	}
	r.bindings = nil
	if !current.IsEmpty() || !former.IsEmpty() {
		r.bindings = &bindings{current: current, withdrawn: former.Without(current)}
	}
}

// sumOfMultipath stands for the MULTIPATH-CAPs that sessions have given an LSP.
// It is 0 if there are none.
func (r *Reporter) sumOfMultipath(l *lspdb.LSP) (sum uint64) {
	for _, f := range r.feeds {
		if flags, ok := f.multipath[l]; ok {
			sum += uint64(f.bit) * (1<<16 + uint64(flags))
		}
	}
	return sum
}

// Problem says, in words, why an LSP is not reported whole.
func (r *Reporter) Problem(l *lspdb.LSP) string { return r.oversized[l] }
