package pcc

import (
	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// answer is what a request is owed: a report of an LSP once that is settled, a
// ready message, or the end of the session.
type answer struct {
	session *session
	lsp     *lsp
	message pcep.Message
	end     error

	srpID     uint32
	srpFlags  pcep.SRPFlags
	errorCode pcep.LSPErrorCode
	// isNews is set when the report is counted in the session's behind.
	isNews bool
	// canUndo lets a failed install bring back previous, which is nil if the
	// request created the LSP.
	canUndo  bool
	previous *wire.Version
	// replaces is an LSP of the same name, which goes once the new one is installed.
	replaces *lsp
}

func (c *Client) answer(s *session, e *pcep.Entry, l *lsp) *answer {
	l.answer = &answer{session: s, lsp: l, srpID: e.SRP.ID}
	s.answers = append(s.answers, l.answer)
	c.touch(l)
	return l.answer
}

// refuse answers a request, of which any part may be missing, with a PCErr.
func (c *Client) refuse(s *session, e *pcep.Entry, err error) {
	code := wire.Code(err)
	var request pcep.Object
	var srpID uint32
	switch {
	case e.SRP != nil:
		request, srpID = &pcep.SRP{ID: e.SRP.ID}, e.SRP.ID
	case e.RP != nil:
		request = &pcep.RP{Flags: e.RP.Flags, RequestID: e.RP.RequestID}
	}
	s.peer.noteRefusal(code, srpID, err)
	if wire.EndsSession(code) {
		c.end(s, &link.EndError{Cause: err, Sent: code, Request: request, Close: pcep.CloseUnspecified})
		return
	}
	message := link.ErrorMessage(code, request)
	if code == pcep.ErrNotDelegated && e.LSP != nil {
		message.Objects = append(message.Objects, &pcep.LSP{ID: e.LSP.ID})
	}
	s.answers = append(s.answers, &answer{message: message})
	if code == pcep.ErrUnknownRequest && s.unknownReplies.isFifth() {
		c.end(s, link.Closing(pcep.CloseUnknownRequests, pcep.ErrUnknownRequest.Errorf("five in a minute")))
	}
}

func (c *Client) turnToRefusal(a *answer, err error) {
	code := wire.Code(err)
	a.session.peer.noteRefusal(code, a.srpID, err)
	a.lsp.answer = nil
	a.lsp, a.message = nil, link.ErrorMessage(code, &pcep.SRP{ID: a.srpID})
}
