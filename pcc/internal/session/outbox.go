package session

import (
	"bytes"
	"time"

	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// maxKeptBuffer is the largest buffer that a session keeps from turn to turn.
const maxKeptBuffer = 1 << 20

// Answer is a message that a request is owed.
type Answer interface {
	// Write writes it to the peer, or reports false if it must wait for the next turn.
	Write() bool
}

type outbox struct {
	// answers are written in the order of their requests.
	answers []Answer
	// written are this turn's messages, and ending is what follows them.
	written []byte
	ending  error
}

type answerFunc func()

func (f answerFunc) Write() bool {
	f()
	return true
}

// The methods of this file are for a peer that is up.

// Queue adds an answer behind those to earlier requests. It is dropped if the
// session ends first.
func (p *Peer) Queue(a Answer) { p.session.answers = append(p.session.answers, a) }

// Send queues a message that is ready.
func (p *Peer) Send(m pcep.Message) { p.Queue(answerFunc(func() { p.Write(m) })) }

// HasAnswers reports whether any are queued.
func (p *Peer) HasAnswers() bool { return len(p.session.answers) > 0 }

// WriteAnswers writes queued answers until one must wait.
func (p *Peer) WriteAnswers() {
	s := p.session
	for len(s.answers) > 0 {
		if written := s.answers[0].Write(); !written {
			return
		}
		s.answers[0] = nil
		s.answers = s.answers[1:]
	}
}

// Write adds a message to those of this turn. While the store fails, a PCErr
// passes the reports that it holds back.
func (p *Peer) Write(m pcep.Message) {
	s := p.session
	var err error
	if m.Type == pcep.MsgError && p.peers.loop.Store.Err() != nil {
		var encoded []byte
		encoded, err = m.AppendBinary(nil)
		s.conn.Send(encoded)
	} else {
		s.written, err = m.AppendBinary(s.written)
	}
	if err != nil {
		p.Warn(err.Error())
	}
}

// WriteReport adds a PCRpt to the messages of this turn, or nothing.
func (p *Peer) WriteReport(r *wire.Report) (err error) {
	s := p.session
	s.written, err = s.negotiated.AppendReport(s.written, r)
	return err
}

// Written counts the bytes of this turn.
func (p *Peer) Written() int { return len(p.session.written) }

// HasRoom reports whether to write messages that no request asked for. If not,
// the loop is woken when that changes.
func (p *Peer) HasRoom() bool {
	s, ps := p.session, p.peers
	if s.closing || s.conn.Cause() != nil {
		return false
	}
	if ps.loop.Store.Err() == nil {
		return s.conn.HasRoom(ps.loop.Wake)
	}
	if ps.awaitsStore.CompareAndSwap(false, true) {
		ps.loop.Store.Sync(func() {
			ps.awaitsStore.Store(false)
			ps.loop.Wake()
		})
	}
	return false
}

// refuse answers a request, of which any part may be missing, with a PCErr.
func (p *Peer) refuse(e *pcep.Entry, err error) {
	code := wire.Code(err)
	var request pcep.Object
	var srpID uint32
	switch {
	case e.SRP != nil:
		srpID = e.SRP.ID
		request = &pcep.SRP{ID: srpID}
	case e.RP != nil:
		request = &pcep.RP{Flags: e.RP.Flags, RequestID: e.RP.RequestID}
	}
	p.LogRefusal(code, srpID, err)
	if wire.EndsSession(code) {
		p.end(&link.EndError{Cause: err, Sent: code, Request: request, Close: pcep.CloseUnspecified})
		return
	}
	message := link.ErrorMessage(code, request)
	if code == pcep.ErrNotDelegated && e.LSP != nil {
		message.Objects = append(message.Objects, &pcep.LSP{ID: e.LSP.ID})
	}
	p.Send(message)
	if code != pcep.ErrUnknownRequest {
		return
	}
	if isFifth := p.session.unknownReplies.add(); isFifth {
		p.end(link.Closing(pcep.CloseUnknownRequests, pcep.ErrUnknownRequest.Errorf("five in a minute")))
	}
}

// end closes a session once its earlier requests are answered, or in a moment
// if the store holds those answers back.
func (p *Peer) end(cause error) {
	s := p.session
	s.closing = true
	p.Queue(answerFunc(func() { s.ending = cause }))
	conn := s.conn
	p.peers.loop.Alarms.Set(time.Now().Add(time.Second), func() { conn.End(cause) })
}

// Abort ends a session at once, up or opening, with a PCErr unless code is 0.
func (p *Peer) Abort(code pcep.ErrorCode, cause error) {
	p.session.conn.End(&link.EndError{Cause: cause, Sent: code, Close: pcep.CloseUnspecified})
}

// pendingWrite is one turn's output to one PCE, while it waits for the store.
type pendingWrite struct {
	conn   *link.Conn
	held   bool
	ending error
}

// Flush sends this turn's messages once the store has committed all that they tell of.
func (ps *Peers) Flush() {
	var writes []pendingWrite
	for _, p := range ps.list {
		if s := p.session; s != nil && (len(s.written) > 0 || s.ending != nil) {
			writes = append(writes, s.hold())
		}
	}
	if len(writes) == 0 {
		return
	}
	ps.loop.Store.Sync(func() {
		for _, write := range writes {
			if write.held {
				write.conn.Release()
			}
			if write.ending != nil {
				write.conn.End(write.ending)
			}
		}
	})
}

func (s *session) hold() pendingWrite {
	write := pendingWrite{conn: s.conn, held: len(s.written) > 0, ending: s.ending}
	if write.held {
		s.conn.Hold(bytes.Clone(s.written))
	}
	s.ending = nil
	s.written = s.written[:0]
	if cap(s.written) > maxKeptBuffer {
		s.written = nil
	}
	return write
}
