package pcc

import (
	"time"

	"github.com/pccd/pccd/pcep"
)

// review is a walk over all LSPs, a part at a time, after a change in the PCEs.
type review struct {
	running bool
	cursor  uint32
	// again asks for another walk after this one.
	again bool
	// forgiven are the peers whose refusals belong to a session that is over.
	forgiven peerSet
}

func (c *Client) startReview(forgiven peerSet) {
	c.review = review{running: true, forgiven: c.review.forgiven | forgiven}
	c.continueReview()
}

// ensureReview is for causes that a PCE can repeat at will: it lets a running
// walk finish first.
func (c *Client) ensureReview() {
	c.review.running, c.review.again = true, c.review.running
}

func (c *Client) continueReview() {
	for n := 0; c.review.running && n < reviewsPerVisit; n++ {
		l := c.lsps.from(c.review.cursor)
		if l == nil {
			c.review = review{running: c.review.again}
			return
		}
		c.review.cursor = l.id + 1
		l.declined &^= c.review.forgiven
		l.unhelpful &^= c.review.forgiven
		if !l.touched { // else settling it will do this
			c.assign(l)
		}
	}
}

// assign decides who controls an LSP, how long it lasts if nobody does, and who
// is asked to compute it (RFC 8231 section 5.7, RFC 8281 section 6).
func (c *Client) assign(l *lsp) {
	if !c.started || !l.initiated && !isShapeable(l.base) && l.holder == nil {
		return
	}
	holder := l.holder
	if holder != nil && holder.bit == 0 {
		if successor := c.peerAt(holder.settings.Address); successor != nil {
			holder = successor
		}
	}
	switch {
	case !l.initiated && !l.base.Delegate:
		c.setHolder(l, nil, false)
	case l.delegated && holder.redelegation != nil:
		c.setHolder(l, holder, true)
	case l.initiated && holder != nil && holder.canControl(l):
		c.setHolder(l, holder, true)
	case l.initiated:
		c.release(l, holder)
	default:
		if best := c.bestPeer(func(p *peer) bool { return p.canControl(l) && l.declined&p.bit == 0 }); best != nil {
			c.setHolder(l, best, true)
		} else {
			c.release(l, holder)
		}
	}
	c.assignRequest(l)
}

// canControl is true of a PCE that could update an LSP, or at least delete it.
func (p *peer) canControl(l *lsp) bool {
	return p.isUp() && p.session.terms.Has(pcep.StatefulUpdate|flagIf(l.initiated, pcep.StatefulInitiate)) &&
		p.session.terms.Carries(l.path, &l.extras)
}

func (c *Client) bestPeer(eligible func(*peer) bool) (best *peer) {
	for _, p := range c.peers {
		if eligible(p) && (best == nil || p.settings.Precedence < best.settings.Precedence) {
			best = p
		}
	}
	return best
}

func (c *Client) setHolder(l *lsp, p *peer, delegated bool) {
	if delegated || p == nil && !l.initiated && !l.base.Delegate {
		c.alarms.Cancel(&l.expiry)
	}
	if l.holder != p || l.delegated != delegated {
		l.count(-1)
		l.holder, l.delegated, l.setIn = p, delegated, 0
		l.count(+1)
		c.touch(l)
	}
}

func (l *lsp) count(delta int) {
	if l.delegated {
		l.holder.delegated += delta
		if l.initiated {
			l.holder.initiated += delta
		}
	}
}

// release leaves an LSP with no PCE in control, and starts the state timeout on
// what one has set. last may take an initiated LSP back by returning.
func (c *Client) release(l *lsp, last *peer) {
	if l.delegated && l.initiated {
		c.logLSP("lsp.orphaned", l, "no PCE controls an LSP that one created")
	}
	setByHolder := l.initiated || l.isOverridden() && (l.delegated || l.computedIn == 0)
	if setByHolder && l.expiry == nil && c.config.StateTimeout != Forever {
		from := time.Now()
		if last != nil && !last.isUp() && !last.lostAt.IsZero() {
			from = last.lostAt
		}
		l.expiry = c.alarms.Set(from.Add(c.config.StateTimeout), func() { c.expire(l) })
	}
	c.setHolder(l, last, false)
}

func (c *Client) expire(l *lsp) {
	l.expiry = nil
	c.logLSP("lsp.expired", l, "the state timeout dropped what a PCE had set")
	if l.initiated {
		c.remove(l)
	} else {
		c.revert(l)
	}
}

func (c *Client) startRedelegationTimer(p *peer) {
	c.alarms.Cancel(&p.redelegation)
	p.redelegation = c.alarms.Set(p.lostAt.Add(c.config.RedelegationTimeout), func() {
		p.redelegation = nil
		c.database.Version++ // RFC 8232 section 3.2
		c.startReview(0)
	})
}
