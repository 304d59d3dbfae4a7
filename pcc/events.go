package pcc

import (
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcep"
)

// events routes what happens in sessions to the parts that it concerns.
func (c *Client) events() session.Events {
	return session.Events{
		Opening: func(p *session.Peer) uint64 { return c.reports.PeerOpening(p) },
		Up:      c.sessionUp,
		Down:    c.sessionDown,
		Validate: func(p *session.Peer, kind pcep.MessageType, entries []pcep.Entry) error {
			return c.commands.Validate(p, kind, entries)
		},
		Request:       c.serve,
		Rejected:      func(p *session.Peer, requestID uint32, what string) { c.requests.Rejected(p, requestID, what) },
		OverloadEnded: func(*session.Peer) { c.review.ensure() },
	}
}

func (c *Client) sessionUp(p *session.Peer) {
	c.delegations.PeerUp(p)
	c.requests.PeerUp(p)
	c.reports.PeerUp(p)
	c.review.awaitedBy |= p.Bit()
	c.restartReview()
}

func (c *Client) sessionDown(p *session.Peer, wasUp bool) {
	c.reports.PeerDown(p)
	if wasUp {
		c.requests.PeerDown(p)
		c.delegations.PeerDown(p)
		c.review.restart()
	}
}
