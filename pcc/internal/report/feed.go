package report

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// MaxStale is how far a feed's queue may outgrow the LSPs that exist, by holding
// those that are gone.
const MaxStale = 1 << 17

// Feed is the stream of reports in one session.
type Feed struct {
	reporter *Reporter
	peer     Peer
	bit      session.Set
	closed   bool

	// offered is the database version in our Open, or 0.
	offered uint64
	// cursor is the next PLSP-ID to synchronize: 0 before the first
	// synchronization, and synchronized after one. syncSRPID triggered it.
	cursor, syncSRPID uint32

	// queue holds the LSPs of which an unsolicited report is due, and answers
	// those of which one was asked for. Both pin them, and are oldest first.
	queue   []*lspdb.LSP
	answers []*Answer
	// behind counts the changes that the PCE is yet to be told of. Reports carry
	// the database's version less that, so that the PCE holds the current one
	// only when it holds everything.
	behind uint64

	multipath map[*lspdb.LSP]pcep.MultipathFlags
}

// PeerDown ends the feed of a session, up or opening.
func (r *Reporter) PeerDown(p Peer) {
	f := r.Feed(p)
	r.feeds = slices.DeleteFunc(r.feeds, func(other *Feed) bool { return other == f })
	f.closed = true
	f.dropQueue()
	for _, a := range f.answers {
		a.unpin()
	}
	// The next session's reports will differ, so it must not skip them.
	for l := range f.multipath {
		r.db.MarkDirty(l)
	}
}

// Multipath is the MULTIPATH-CAP of the PCE's last LSP object for an LSP.
func (f *Feed) Multipath(l *lspdb.LSP) wire.LSPMultipath {
	flags, ok := f.multipath[l]
	return wire.LSPMultipath{Value: flags, IsSet: ok}
}

// SetMultipath has this session's reports of a dirty LSP follow the PCE's own
// MULTIPATH-CAP for it or, without one, its Open.
func (f *Feed) SetMultipath(l *lspdb.LSP, theirs wire.LSPMultipath) {
	if theirs.IsSet {
		f.multipath[l] = theirs.Value
	} else {
		delete(f.multipath, l)
	}
}

// Enqueue says that an unsolicited report is due. It is made when the PCE has
// room for it, so one that reads slowly costs a pointer for each LSP, and none
// is dropped.
func (f *Feed) Enqueue(l *lspdb.LSP) {
	r := f.reporter
	f.behind++
	if len(f.queue) >= r.db.Len()+MaxStale {
		var code pcep.ErrorCode
		if !f.IsSynchronized() {
			code = pcep.ErrCannotSync
		}
		f.peer.Abort(code, errors.New("the PCE takes reports too slowly to keep up"))
		return
	}
	r.db.Pin(l)
	r.lsps.At(l).queued |= f.bit
	f.queue = append(f.queue, l)
}

func (f *Feed) dropQueue() {
	for _, l := range f.queue {
		f.reporter.lsps.At(l).queued &^= f.bit
		f.reporter.db.Unpin(l)
	}
	f.queue = nil
	f.behind = 0
}

// HasReports reports whether [Feed.WriteNext] has work.
func (f *Feed) HasReports() bool {
	if f.IsSynchronized() {
		return len(f.queue) > 0
	}
	return f.cursor != 0
}

// WriteNext writes one report that no request asked for, or reports false if it
// must wait for the next turn. A synchronization stays below the PLSP-ID limit.
func (f *Feed) WriteNext(limit uint32) bool {
	if !f.IsSynchronized() {
		return f.continueSynchronization(limit)
	}
	l := f.queue[0]
	if l.IsDirty() {
		return false
	}
	f.queue[0] = nil
	f.queue = f.queue[1:]
	f.reporter.lsps.At(l).queued &^= f.bit
	f.behind--
	f.write(l, wire.Report{})
	f.reporter.db.Unpin(l)
	return true
}

func (f *Feed) version() uint64 { return f.reporter.db.Version() - f.behind }

// write completes a report for a settled LSP, and writes it. To a PCE that does
// not know its setup type there is no such LSP, or no longer.
func (f *Feed) write(l *lspdb.LSP, report wire.Report) {
	r, negotiated := f.reporter, f.peer.Negotiated()
	known := r.lsps.At(l)
	if !negotiated.Carries(l.Path(), l.Attributes()) {
		if known.told&f.bit != 0 && report.Flags&pcep.LSPSync == 0 {
			f.peer.Write(negotiated.Absent(report.SRPID, l.ID(), f.version()))
		}
		if known.queued&f.bit == 0 {
			known.told &^= f.bit
		}
		return
	}
	known.told |= f.bit
	if l.ID() >= f.cursor {
		known.early |= f.bit
	}
	r.report = report
	f.describe(l, &r.report)
	f.writeWhatFits(l, &r.report)
	r.report = wire.Report{}
}

func (f *Feed) describe(l *lspdb.LSP, report *wire.Report) {
	r := f.reporter
	report.ID = l.ID()
	report.Name = l.Name()
	report.Attributes = l.Attributes()
	report.Multipath = f.Multipath(l)
	report.Version = f.version()
	if l.IsInitiated() {
		report.Flags |= pcep.LSPCreated
	}
	if r.delegations.Delegate(l) == f.peer {
		report.Flags |= pcep.LSPDelegate
	}
	if l.IsRemoved() {
		report.Flags |= pcep.LSPRemove
		report.State = policy.PathState{Path: l.Path(), Base: l.Path()}
		return
	}
	report.State = r.db.State(l)
	if b := r.lsps.At(l).bindings; b != nil {
		report.Bindings = b.current
		if report.Flags&pcep.LSPSync == 0 {
			report.Withdrawn = b.withdrawn
		}
	}
}

func (f *Feed) writeWhatFits(l *lspdb.LSP, report *wire.Report) {
	err := f.peer.WriteReport(report)
	if err == nil {
		return
	}
	problem := fmt.Sprintf("it is reported without its paths: %v", err)
	report.NoPaths = true
	report.ErrorCode = pcep.LSPErrorInternal
	if err := f.peer.WriteReport(report); err != nil {
		problem = fmt.Sprintf("it cannot be reported: %v", err)
	}
	if !l.IsRemoved() {
		f.reporter.oversized[l] = problem
	}
	f.peer.Warn(fmt.Sprintf("PLSP-ID %d: %s", l.ID(), problem))
}
