package pcc

import (
	"fmt"
	"time"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// attemptsPerPCE is how often a request is sent before another PCE is tried.
const attemptsPerPCE = 3

// request is a PCReq that awaits its reply. An LSP has at most one.
type request struct {
	session  *session
	lsp      *lsp
	id       uint32
	since    time.Time
	attempts int
	// timeout is nil while the request waits in the session's unsent.
	timeout *alarm.Alarm
}

// assignRequest asks the best PCE for a dynamic path that none controls, once
// in each of its sessions. So NO-PATH stands until something changes.
func (c *Client) assignRequest(l *lsp) {
	if l.base.Dynamic == nil || l.delegated {
		c.cancelRequest(l)
		return
	}
	if l.request != nil {
		return
	}
	p := c.computerFor(l, 0)
	if p == nil || p.session.serial == l.computedIn {
		return
	}
	s := p.session
	s.lastRequestID = s.lastRequestID%(1<<32-1) + 1
	l.request = &request{session: s, lsp: l, id: s.lastRequestID, since: time.Now()}
	s.requests[l.request.id], s.unsent = l.request, append(s.unsent, l.request)
}

func (c *Client) computerFor(l *lsp, except peerSet) *peer {
	return c.bestPeer(func(p *peer) bool {
		return p.isUp() && (l.unhelpful|except)&p.bit == 0 && !p.session.overloaded &&
			p.session.terms.Computes() && p.session.terms.Carries(l.base, &wire.Extras{})
	})
}

func (c *Client) sendRequest(s *session) {
	r := s.unsent[0]
	s.unsent[0], s.unsent = nil, s.unsent[1:]
	if r.lsp.request != r {
		return
	}
	if !s.overloaded {
		r.attempts++
		s.out = s.encode(s.out, s.terms.Request(r.id, r.lsp.id, r.lsp.name, r.lsp.base))
	}
	r.timeout = c.alarms.Set(time.Now().Add(c.config.RequestTimeout), func() { c.requestTimedOut(r) })
}

func (c *Client) requestTimedOut(r *request) {
	s, l := r.session, r.lsp
	r.timeout = nil
	if r.attempts == 1 {
		s.peer.noteTrouble(fmt.Sprintf("path request %d has had no reply for %v", r.id, c.config.RequestTimeout))
	}
	if (r.attempts >= attemptsPerPCE || s.overloaded) && c.computerFor(l, s.peer.bit) != nil {
		c.cancelRequest(l)
		c.giveUp(s, l, "did not answer the path request")
		return
	}
	s.unsent = append(s.unsent, r)
}

func (c *Client) dropRequest(r *request) {
	c.alarms.Cancel(&r.timeout)
	delete(r.session.requests, r.id)
	r.lsp.request = nil
}

// cancelRequest tells the PCE, if the request was sent (RFC 5440 section 7.14).
func (c *Client) cancelRequest(l *lsp) {
	r := l.request
	if r == nil {
		return
	}
	c.dropRequest(r)
	if r.attempts > 0 {
		r.session.answers = append(r.session.answers, &answer{message: pcep.Message{Type: pcep.MsgNotify, Objects: []pcep.Object{
			&pcep.RP{RequestID: r.id}, &pcep.Notification{Code: pcep.NotifyPCCCancels},
		}}})
	}
}

// giveUp leaves a PCE out for one LSP until its next session.
func (c *Client) giveUp(s *session, l *lsp, what string) {
	l.unhelpful |= s.peer.bit
	l.problem = s.peer.name + " " + what
	c.touch(l)
}

// abandonRequests ends those that a PCErr or PCNtf names.
func (c *Client) abandonRequests(s *session, m pcep.Message, what string) {
	for rp := range pcep.All[*pcep.RP](m.Objects) {
		if r := s.requests[rp.RequestID]; r != nil {
			c.dropRequest(r)
			c.giveUp(s, r.lsp, what)
		}
	}
}

// onReply serves one response of a PCRep (RFC 5440 section 6.5).
func (c *Client) onReply(s *session, e *pcep.Entry) error {
	if e.RP == nil {
		return e.Err
	}
	r := s.requests[e.RP.RequestID]
	switch {
	case r == nil || r.attempts == 0:
		return pcep.ErrUnknownRequest.Errorf("request ID %d", e.RP.RequestID)
	case c.isBusy(r.lsp):
		return errLater
	}
	c.dropRequest(r)
	err := c.useReply(s, e, r.lsp)
	if err != nil {
		c.giveUp(s, r.lsp, fmt.Sprintf("sent an unusable path: %v", err))
	}
	return err
}

func (c *Client) useReply(s *session, e *pcep.Entry, l *lsp) error {
	if e.Err != nil {
		return e.Err
	}
	computed, err := s.terms.ReadReply(e, l.base, l.name)
	if err != nil {
		return err
	}
	computed.Path.Source = s.peer.name
	if err := c.checkClaims(computed, l); err != nil {
		return err
	}
	if err := c.put(l, computed); err != nil {
		return pcep.ErrUnacceptableParameters.Errorf("%w", err)
	}
	l.computedIn, l.problem = s.serial, ""
	c.alarms.Cancel(&l.expiry)
	s.peer.raise(l, computed.Alarm)
	return nil
}
