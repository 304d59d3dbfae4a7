package report

import (
	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// Answer is the report that a request is owed, once its LSP is settled. Until
// then it can still be changed.
type Answer struct {
	feed *Feed
	lsp  *lspdb.LSP
	// first is a report that must come just before this one, or nil.
	first *Answer

	srpID     uint32
	srpFlags  pcep.SRPFlags
	errorCode pcep.LSPErrorCode
	// refusal, unless 0, is the PCErr that is sent in place of the report.
	refusal pcep.ErrorCode
	// showsChange is set when the report is counted in the feed's behind.
	showsChange bool
}

// Answer queues the answer to a request, which must not find its LSP busy.
func (f *Feed) Answer(l *lspdb.LSP, srpID uint32, srpFlags pcep.SRPFlags) *Answer {
	a := f.newAnswer(l)
	a.srpID, a.srpFlags = srpID, srpFlags
	f.answers = append(f.answers, a)
	f.peer.Queue(a)
	return a
}

func (f *Feed) newAnswer(l *lspdb.LSP) *Answer {
	a, r := &Answer{feed: f, lsp: l}, f.reporter
	r.answering[l] = a
	r.db.Pin(l)
	r.db.MarkDirty(l)
	return a
}

// Feed is that of the session that asked, which may have ended.
func (a *Answer) Feed() *Feed { return a.feed }

// SetError has the report carry an LSP-ERROR-CODE.
func (a *Answer) SetError(code pcep.LSPErrorCode) { a.errorCode = code }

// Refuse sends a PCErr in place of the report.
func (a *Answer) Refuse(code pcep.ErrorCode) {
	a.refusal = code
	delete(a.feed.reporter.answering, a.lsp)
}

// PrecedeWith has another LSP reported just before.
func (a *Answer) PrecedeWith(l *lspdb.LSP) {
	if !a.feed.closed {
		a.first = a.feed.newAnswer(l)
	}
}

// Write is for the session, when the answer's turn has come.
func (a *Answer) Write() bool {
	f := a.feed
	switch {
	case a.refusal != 0:
		f.peer.Write(link.ErrorMessage(a.refusal, &pcep.SRP{ID: a.srpID}))
	case a.lsp.IsDirty() || a.first != nil && a.first.lsp.IsDirty():
		return false
	case a.first != nil:
		a.first.writeReport()
		a.writeReport()
	default:
		a.writeReport()
	}
	a.unpin()
	f.answers[0] = nil
	f.answers = f.answers[1:]
	return true
}

func (a *Answer) writeReport() {
	if a.showsChange {
		a.feed.behind--
	}
	a.feed.write(a.lsp, wire.Report{SRPID: a.srpID, SRPFlags: a.srpFlags, ErrorCode: a.errorCode})
}

func (a *Answer) unpin() {
	if a.first != nil {
		a.first.unpin()
	}
	a.feed.reporter.db.Unpin(a.lsp)
}
