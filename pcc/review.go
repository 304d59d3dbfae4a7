package pcc

import (
	"math"

	"github.com/pccd/pccd/pcc/internal/session"
)

// review is a walk that assigns every LSP anew, a part at a time, after a change
// in the PCEs.
type review struct {
	running bool
	cursor  uint32
	// again asks for another walk after this one.
	again bool
	// awaitedBy are the PCEs that have come up since the last walk ended.
	awaitedBy session.Set
}

func (r *review) restart() { *r = review{running: true, awaitedBy: r.awaitedBy} }

// ensure is for causes that a PCE can repeat at will: it lets a running walk
// finish first.
func (r *review) ensure() {
	r.again = r.running
	r.running = true
}

// limitFor keeps a PCE's synchronization behind the walk, so that its first
// report of each LSP has the delegation right.
func (r *review) limitFor(p *session.Peer) uint32 {
	if r.awaitedBy&p.Bit() != 0 {
		return r.cursor
	}
	return math.MaxUint32
}

func (c *Client) restartReview() {
	c.review.restart()
	c.continueReview()
}

func (c *Client) continueReview() {
	for n := 0; c.review.running && n < reviewsPerVisit; n++ {
		l := c.lsps.From(c.review.cursor)
		if l == nil {
			c.review = review{running: c.review.again}
			return
		}
		c.review.cursor = l.ID() + 1
		if !l.IsDirty() { // else settling it will do this
			c.assign(l)
		}
	}
}
