// Package command carries out what PCEs ask for in PCUpd (RFC 8231) and
// PCInitiate (RFC 8281). It checks a request, asks the LSP database and
// delegation for the change, and queues the answer. It owns only the way back
// from a change that is not yet installed, and the limits on creating LSPs.
//
// A method that serves a request returns the error to refuse it with, or
// [session.ErrLater].
package command

import (
	"fmt"

	"golang.org/x/time/rate"

	"github.com/pccd/pccd/pcc/internal/delegation"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/ratelog"
	"github.com/pccd/pccd/pcc/internal/report"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcep"
)

// Peer is the PCE that asks. Its session is up.
type Peer interface {
	report.Peer
	LogRefusal(code pcep.ErrorCode, srpID uint32, err error)
}

// Limits bound the LSPs that PCEs create. 0 is no bound.
type Limits struct {
	// Initiated counts those of all PCEs, and PerMinute what one creates.
	Initiated, PerMinute int
}

// Handler serves the requests of all PCEs.
type Handler struct {
	db          *lspdb.DB
	delegations *delegation.Table
	reports     *report.Reporter
	// storeErr says why commits are failing, or nil.
	storeErr func() error
	log      *ratelog.Log

	limits Limits
	peers  map[Peer]*peerState
	// uninstalled are the changes whose LSPs are not settled yet.
	uninstalled map[*lspdb.LSP]change
}

type peerState struct {
	creations *rate.Limiter
	deletion  deletion
}

// New returns a handler without PCEs.
func New(db *lspdb.DB, delegations *delegation.Table, reports *report.Reporter, storeErr func() error, log *ratelog.Log) *Handler {
	return &Handler{db: db, delegations: delegations, reports: reports, storeErr: storeErr, log: log, uninstalled: map[*lspdb.LSP]change{}}
}

// Configure names the PCEs and their limits.
func (h *Handler) Configure(peers []Peer, limits Limits) {
	states := map[Peer]*peerState{}
	for _, p := range peers {
		state := h.peers[p]
		if state == nil {
			state = &peerState{}
		}
		switch {
		case limits.PerMinute == 0:
			state.creations = nil
		case state.creations == nil || limits.PerMinute != h.limits.PerMinute:
			state.creations = rate.NewLimiter(rate.Limit(limits.PerMinute)/60, limits.PerMinute)
		}
		states[p] = state
	}
	h.peers = states
	h.limits = limits
}

// find returns the LSP that a request names, once it is not busy.
func (h *Handler) find(e *pcep.Entry) (*lspdb.LSP, error) {
	l := h.db.ByID(e.LSP.ID)
	switch {
	case l == nil:
		return nil, pcep.ErrUnknownPLSPID.Errorf("PLSP-ID %d", e.LSP.ID)
	case h.db.IsBusy(l):
		return nil, session.ErrLater
	}
	return l, nil
}

// findDelegated is find for an LSP that the PCE must control.
func (h *Handler) findDelegated(p Peer, e *pcep.Entry) (*lspdb.LSP, error) {
	l, err := h.find(e)
	if err == nil && !h.controls(p, l) {
		return nil, h.errNotDelegated(l)
	}
	return l, err
}

func (h *Handler) controls(p Peer, l *lspdb.LSP) bool { return h.delegations.Delegate(l) == p }

func (h *Handler) errNotDelegated(l *lspdb.LSP) error {
	if delegate := h.delegations.Delegate(l); delegate != nil {
		return pcep.ErrNotDelegated.Errorf("PLSP-ID %d is delegated to %s", l.ID(), delegate.Name())
	}
	return pcep.ErrNotDelegated.Errorf("PLSP-ID %d is delegated to no PCE", l.ID())
}

// accept queues the answer to a request that has been carried out. From here on
// the session's reports of the LSP follow the request's own MULTIPATH-CAP.
func (h *Handler) accept(p Peer, e *pcep.Entry, l *lspdb.LSP) *report.Answer {
	feed := h.reports.Feed(p)
	feed.SetMultipath(l, p.Negotiated().ReadMultipath(e.LSP))
	return feed.Answer(l, e.SRP.ID, 0)
}

// RaiseAlarm tells the operator of any inconsistency in what a PCE has just set.
func RaiseAlarm(p Peer, l *lspdb.LSP) {
	if alarm := l.Attributes().Alarm; alarm != pceattr.NoAlarm {
		p.Warn(fmt.Sprintf("PLSP-ID %d: %s", l.ID(), alarm))
	}
}
