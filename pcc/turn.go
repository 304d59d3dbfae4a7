package pcc

import (
	"github.com/pccd/pccd/pcc/internal/command"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// This file is one turn of the loop, in order: the way of a PCUpd from its
// session to the RIB, and of its report back.

// How much of each kind of work one turn does, so that a failover never waits
// long behind it.
const (
	alarmsPerVisit  = 128
	reviewsPerVisit = 512
	// These two bound what one session is sent unasked.
	messagesPerVisit = 512
	bytesPerVisit    = 32 << 10
)

// resume takes up what earlier turns have left.
func (c *Client) resume() {
	c.alarms.Ring(alarmsPerVisit)
	c.continueReview()
	for _, p := range c.peers.All() {
		p.Serve()
	}
}

// serve takes one request from a session. It may change the RIB, and marks its
// LSP dirty.
func (c *Client) serve(p *session.Peer, kind pcep.MessageType, e *pcep.Entry) error {
	switch kind {
	case pcep.MsgUpdate:
		return c.commands.Update(p, e)
	case pcep.MsgInitiate:
		return c.commands.Initiate(p, e)
	}
	computed, err := c.requests.Reply(p, e)
	if computed != nil {
		c.delegations.StopStateTimeout(computed)
		c.reports.Feed(p).SetMultipath(computed, p.Negotiated().ReadMultipath(e.LSP))
		command.RaiseAlarm(p, computed)
	}
	return err
}

// InstallFailed follows [policy.RIB.Fail]. It takes back an update that is left
// with no list while the dataplane still holds the version before.
func (c *Client) InstallFailed(key policy.Key) {
	if ref, why := c.rib.Refused(key); why != "" {
		c.commands.InstallFailed(c.lsps.ByRef(ref), why)
	}
}

// PathsChanged ends a turn of the loop, once the RIB is evaluated and its
// changes forward. refs are the [policy.Outcome] Paths, and may be empty. It
// stores what changed, and reports it once that is durable. It may change the
// RIB, and then asks for another turn through Post.
func (c *Client) PathsChanged(refs []policy.Ref) {
	for _, ref := range refs {
		if l := c.lsps.ByRef(ref); l != nil {
			c.lsps.MarkDirty(l)
		} else if c.hasPCEs() {
			c.lsps.Track(ref)
		}
	}
	c.lsps.SettleDirty(c.settle)
	c.lsps.SaveVersion(c.hasPCEs())
	if !c.started {
		return
	}
	more := c.lsps.HasDirty() || c.review.running
	for _, p := range c.peers.All() {
		if p.IsUp() {
			unfinished := c.write(p)
			more = more || unfinished || p.HasInput()
		}
	}
	c.peers.Flush()
	c.alarms.Arm()
	if more {
		c.wake()
	}
}

// settle brings every part in line with what the RIB has made of an LSP, or
// reports false if the RIB must evaluate it again first.
func (c *Client) settle(l *lspdb.LSP) bool {
	if l.IsRemoved() {
		c.commands.Forget(l)
		c.delegations.Forget(l)
		c.requests.Forget(l)
		c.reports.Settled(l, nil)
		c.lsps.Purge(l)
		return true
	}
	state, evaluated := c.lsps.Evaluated(l)
	if !evaluated {
		return false
	}
	if confirmed := c.commands.Confirm(l, &state); !confirmed {
		return false
	}
	reconfigured, current := c.lsps.Refresh(l, &state)
	if reconfigured {
		c.requests.Forget(l)
	}
	if !current {
		return false
	}
	c.assign(l)
	c.lsps.Save(l, c.delegations.Record(l))
	c.reports.Settled(l, &state)
	return true
}

// assign decides which PCE controls an LSP, or else which is asked to compute it.
func (c *Client) assign(l *lspdb.LSP) {
	if c.started {
		c.delegations.Assign(l)
		c.requests.Assign(l, c.delegations.Delegate(l) != nil)
	}
}

// write makes this turn's messages for a session: answers, then unsolicited
// reports, then path requests. It reports whether another turn would make more.
func (c *Client) write(p *session.Peer) (unfinished bool) {
	p.WriteAnswers()
	if p.HasAnswers() {
		return true
	}
	feed := c.reports.Feed(p)
	isDue := func() bool { return feed.HasReports() || c.requests.HasUnsent(p) && feed.IsCurrent() }
	if !isDue() || !p.HasRoom() {
		return false
	}
	// An LSP that is passed over costs no bytes, so messages are counted too.
	limit := p.Written() + bytesPerVisit
	for n := 0; n < messagesPerVisit && p.Written() < limit && isDue(); n++ {
		if !feed.HasReports() {
			c.requests.WriteNext(p)
		} else if written := feed.WriteNext(c.review.limitFor(p)); !written {
			break
		}
	}
	return isDue()
}
