package pcc

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

const (
	// bytesPerTurn bounds the reports that one turn makes unasked for a session.
	bytesPerTurn = 32 << 10
	// maxKeptBuffer is the largest buffer that a session keeps from turn to turn.
	maxKeptBuffer = 1 << 20
	// maxStaleChanges is how far a session's queue may outgrow the LSPs that
	// exist, by holding those that are gone.
	maxStaleChanges = 1 << 17
)

// enqueue notes that a report is due. It is made when the PCE has room for it,
// so one that reads slowly costs a pointer for each LSP, and none is dropped.
func (c *Client) enqueue(s *session, l *lsp) {
	if len(s.changed) < len(c.lsps.byRef)+maxStaleChanges {
		l.queued |= s.peer.bit
		s.changed = append(s.changed, l)
		s.behind++
		return
	}
	s.behind++
	ending := &link.EndError{Cause: errors.New("the PCE takes reports too slowly to keep up"), Close: pcep.CloseUnspecified}
	if s.syncCursor != synchronized {
		ending.Sent = pcep.ErrCannotSync
	}
	s.conn.End(ending)
}

// compose makes this turn's messages for a session, and reports whether it
// would make more in another.
func (c *Client) compose(s *session) (more bool) {
	storeFails := c.store.Err() != nil
	if !c.composeAnswers(s, storeFails) {
		return true
	}
	switch {
	case s.closing || s.conn.Cause() != nil:
		return false
	case storeFails:
		if c.awaitsStore.CompareAndSwap(false, true) {
			c.store.Sync(func() { c.awaitsStore.Store(false); c.wake() })
		}
		return false
	case !s.hasNews() || !s.conn.HasRoom(c.wake):
		return false
	}
	// An LSP that is passed over costs no bytes, so those are counted too.
	limit := len(s.out) + bytesPerTurn
	for n := 0; s.hasNews() && len(s.out) < limit && n < reviewsPerVisit; n++ {
		if !c.composeNews(s) {
			break
		}
	}
	return s.hasNews()
}

func (s *session) hasNews() bool {
	switch {
	case !s.terms.IsStateful:
		return len(s.unsent) > 0
	case s.syncCursor == synchronized:
		return len(s.changed)+len(s.unsent) > 0
	}
	return s.syncCursor != 0
}

// composeNews makes one message that no request asked for, or reports false if
// that must wait for the next turn. Path requests follow all reports.
func (c *Client) composeNews(s *session) bool {
	switch {
	case s.terms.IsStateful && s.syncCursor != synchronized:
		return c.continueSynchronization(s)
	case len(s.changed) == 0:
		c.sendRequest(s)
	case s.changed[0].touched:
		return false
	default:
		l := s.changed[0]
		s.changed[0], s.changed = nil, s.changed[1:]
		c.lsps.dequeue(l, s.peer.bit)
		s.behind--
		c.report(s, l, &wire.Report{Withdrawn: l.withdrawn})
	}
	return true
}

// composeAnswers reports whether all could be made. While the store fails,
// errors pass the reports that it holds back.
func (c *Client) composeAnswers(s *session, storeFails bool) bool {
	for ; len(s.answers) > 0; s.answers[0], s.answers = nil, s.answers[1:] {
		switch a := s.answers[0]; {
		case a.end != nil:
			s.ending = a.end
		case a.lsp == nil && storeFails && a.message.Type == pcep.MsgError:
			s.conn.Send(s.encode(nil, a.message))
		case a.lsp == nil:
			s.out = s.encode(s.out, a.message)
		case a.lsp.touched:
			return false
		default:
			if a.isNews {
				s.behind--
			}
			c.report(s, a.lsp, &wire.Report{SRPID: a.srpID, SRPFlags: a.srpFlags, ErrorCode: a.errorCode, Withdrawn: a.lsp.withdrawn})
		}
	}
	return true
}

func (s *session) encode(b []byte, m pcep.Message) []byte {
	b, err := m.AppendBinary(b)
	if err != nil {
		s.peer.noteTrouble(err.Error())
	}
	return b
}

func (c *Client) versionFor(s *session) uint64 { return c.database.Version - s.behind }

// report completes r for a settled LSP and sends it. To a PCE that does not know
// its setup type there is no such LSP, or no longer.
func (c *Client) report(s *session, l *lsp, r *wire.Report) {
	if !s.terms.Carries(l.path, &l.extras) {
		if l.told&s.peer.bit != 0 && r.Flags&pcep.LSPSync == 0 {
			s.out = s.encode(s.out, s.terms.Absent(r.SRPID, l.id, c.versionFor(s)))
		}
		if l.queued&s.peer.bit == 0 {
			l.told &^= s.peer.bit
		}
		return
	}
	if l.told |= s.peer.bit; l.id >= s.syncCursor {
		l.early |= s.peer.bit
	}
	r.ID, r.Name, r.Extras, r.Version = l.id, l.name, &l.extras, c.versionFor(s)
	if l.initiated {
		r.Flags |= pcep.LSPCreated
	}
	if l.isHeldBy(s.peer) {
		r.Flags |= pcep.LSPDelegate
	}
	if l.removed {
		r.Flags |= pcep.LSPRemove
		r.State, r.Withdrawn = policy.PathState{Path: l.path, Base: l.path}, wire.Claims{}
	} else {
		r.State, _ = c.rib.State(l.path.Ref)
		r.Claims = l.claims
	}
	var err error
	if s.out, err = s.terms.AppendReport(s.out, r); err == nil {
		return
	}
	l.unreportable = fmt.Sprintf("it is reported without its paths: %v", err)
	r.NoPaths, r.ErrorCode = true, pcep.LSPErrorInternal
	if s.out, err = s.terms.AppendReport(s.out, r); err != nil {
		l.unreportable = fmt.Sprintf("it cannot be reported: %v", err)
	}
	s.peer.noteTrouble(fmt.Sprintf("PLSP-ID %d: %s", l.id, l.unreportable))
}

// sendWhenDurable holds this turn's messages until the store has committed all
// that they tell of.
func (c *Client) sendWhenDurable() {
	type parcel struct {
		conn   *link.Conn
		held   bool
		ending error
	}
	var parcels []parcel
	for _, p := range c.peers {
		if s := p.session; s != nil && (len(s.out) > 0 || s.ending != nil) {
			if len(s.out) > 0 {
				s.conn.Hold(bytes.Clone(s.out))
			}
			parcels = append(parcels, parcel{s.conn, len(s.out) > 0, s.ending})
			if s.out, s.ending = s.out[:0], nil; cap(s.out) > maxKeptBuffer {
				s.out = nil
			}
		}
	}
	if len(parcels) == 0 {
		return
	}
	c.store.Sync(func() {
		for _, parcel := range parcels {
			if parcel.held {
				parcel.conn.Release()
			}
			if parcel.ending != nil {
				parcel.conn.End(parcel.ending)
			}
		}
	})
}
