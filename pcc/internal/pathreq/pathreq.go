// Package pathreq has PCEs compute the dynamic paths that none controls
// (RFC 5440 sections 6.4 and 6.5). It owns the requests that await a reply,
// their IDs and timeouts, and which session has answered or failed which LSP.
package pathreq

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// attemptsPerPCE is how often a request is sent before another PCE is tried.
const attemptsPerPCE = 3

// Peer is what path requests need of a PCE.
type Peer interface {
	Name() string
	// Negotiated is nil unless the session is up.
	Negotiated() *wire.Negotiated
	IsOverloaded() bool
	// Write adds a message to this turn's, and Send queues one behind the answers.
	Write(pcep.Message)
	Send(pcep.Message)
	Warn(reason string)
}

// Table holds the path requests.
type Table struct {
	db      *lspdb.DB
	alarms  *alarm.Clock
	timeout time.Duration
	// peers are the configured ones, the preferred one first.
	peers []Peer
	// queues has one for each session that is up.
	queues map[Peer]*queue
	// lsps holds the dynamic ones that have been asked for.
	lsps map[*lspdb.LSP]*computation
}

// queue holds the requests of one session.
type queue struct {
	peer   Peer
	lastID uint32
	byID   map[uint32]*request
	unsent []*request
	// failed are the LSPs that the PCE would not compute.
	failed map[*lspdb.LSP]bool
}

// computation is where one dynamic path stands.
type computation struct {
	request *request
	// answeredIn is the session that last answered.
	answeredIn *queue
	// failure is what the last PCE did in place of answering.
	failure string
}

// request is a PCReq that awaits its reply. An LSP has at most one.
type request struct {
	queue    *queue
	lsp      *lspdb.LSP
	id       uint32
	since    time.Time
	attempts int
	// timeout is nil while the request waits in its queue's unsent.
	timeout *alarm.Alarm
}

// New returns an empty table.
func New(db *lspdb.DB, alarms *alarm.Clock) *Table {
	return &Table{db: db, alarms: alarms, queues: map[Peer]*queue{}, lsps: map[*lspdb.LSP]*computation{}}
}

// SetTimeout says how long a request may go unanswered before it is sent again.
func (t *Table) SetTimeout(timeout time.Duration) { t.timeout = timeout }

// SetPeers names the configured PCEs, the preferred one first. Each LSP is to be
// assigned anew, as after [Table.PeerUp] and [Table.PeerDown].
func (t *Table) SetPeers(peers []Peer) { t.peers = peers }

// PeerUp says that a session has come up.
func (t *Table) PeerUp(p Peer) {
	t.queues[p] = &queue{peer: p, byID: map[uint32]*request{}, failed: map[*lspdb.LSP]bool{}}
}

// PeerDown drops the requests of a session that was up.
func (t *Table) PeerDown(p Peer) {
	q := t.queues[p]
	for _, r := range q.byID {
		t.drop(r)
	}
	*q = queue{} // computations may keep the pointer
	delete(t.queues, p)
}

// Assign asks the best PCE for a settled dynamic path that is not delegated,
// once in each of its sessions. So NO-PATH stands until something changes.
func (t *Table) Assign(l *lspdb.LSP, delegated bool) {
	if l.IsInitiated() || l.Configured().Dynamic == nil {
		t.Forget(l)
		return
	}
	c := t.lsps[l]
	if c == nil {
		c = &computation{}
		t.lsps[l] = c
	}
	if l.Attributes() == nil {
		c.answeredIn = nil
	}
	if delegated {
		t.cancel(c)
		c.failure = ""
		return
	}
	q := t.best(l, nil)
	if c.request != nil || q == nil || q == c.answeredIn {
		return
	}
	c.request = q.add(l)
}

func (q *queue) add(l *lspdb.LSP) *request {
	// Nothing is written to a PCE that never triggers its synchronization, so
	// cancelled requests would pile up. Waiting for half spreads the cost.
	if len(q.unsent) > 2*len(q.byID) {
		q.unsent = slices.DeleteFunc(q.unsent, q.isCancelled)
	}
	q.lastID = q.lastID%(1<<32-1) + 1
	r := &request{queue: q, lsp: l, id: q.lastID, since: time.Now()}
	q.byID[r.id] = r
	q.unsent = append(q.unsent, r)
	return r
}

func (q *queue) isCancelled(r *request) bool { return q.byID[r.id] != r }

func (t *Table) best(l *lspdb.LSP, except *queue) *queue {
	for _, p := range t.peers {
		q := t.queues[p]
		if q != nil && q != except && !q.failed[l] && !p.IsOverloaded() &&
			p.Negotiated().Computes() && p.Negotiated().Carries(l.Configured(), nil) {
			return q
		}
	}
	return nil
}

// Forget cancels the request for an LSP that is removed or reconfigured, and
// forgets all earlier outcomes.
func (t *Table) Forget(l *lspdb.LSP) {
	c := t.lsps[l]
	if c == nil {
		return
	}
	t.cancel(c)
	delete(t.lsps, l)
	for _, q := range t.queues {
		delete(q.failed, l)
	}
}

// HasUnsent reports whether [Table.WriteNext] has work for a PCE that is up.
func (t *Table) HasUnsent(p Peer) bool { return len(t.queues[p].unsent) > 0 }

// WriteNext writes one PCReq, unless that was cancelled or the PCE is overloaded.
func (t *Table) WriteNext(p Peer) {
	q := t.queues[p]
	r := q.unsent[0]
	q.unsent[0] = nil
	q.unsent = q.unsent[1:]
	if q.isCancelled(r) {
		return
	}
	if !p.IsOverloaded() {
		r.attempts++
		p.Write(p.Negotiated().Request(r.id, r.lsp.ID(), r.lsp.Name(), r.lsp.Configured()))
	}
	r.timeout = t.alarms.Set(time.Now().Add(t.timeout), func() { t.timedOut(r) })
}

func (t *Table) timedOut(r *request) {
	q := r.queue
	r.timeout = nil
	if r.attempts == 1 {
		q.peer.Warn(fmt.Sprintf("path request %d has had no reply for %v", r.id, t.timeout))
	}
	if (r.attempts >= attemptsPerPCE || q.peer.IsOverloaded()) && t.best(r.lsp, q) != nil {
		t.cancel(t.lsps[r.lsp])
		t.fail(r, "did not answer the path request")
		return
	}
	q.unsent = append(q.unsent, r)
}

func (t *Table) drop(r *request) {
	t.alarms.Cancel(&r.timeout)
	delete(r.queue.byID, r.id)
	t.lsps[r.lsp].request = nil
}

// cancel tells the PCE, if the request was sent (RFC 5440 section 7.14).
func (t *Table) cancel(c *computation) {
	r := c.request
	if r == nil {
		return
	}
	t.drop(r)
	if r.attempts > 0 {
		r.queue.peer.Send(pcep.Message{Type: pcep.MsgNotify, Objects: []pcep.Object{
			&pcep.RP{RequestID: r.id}, &pcep.Notification{Code: pcep.NotifyPCCCancels},
		}})
	}
}

// fail leaves a PCE out for one LSP until its next session.
func (t *Table) fail(r *request, what string) {
	r.queue.failed[r.lsp] = true
	t.lsps[r.lsp].failure = r.queue.peer.Name() + " " + what
	t.db.MarkDirty(r.lsp)
}

// Problem says, in words, why an LSP has no computed path or awaits another.
func (t *Table) Problem(l *lspdb.LSP) string {
	c := t.lsps[l]
	switch {
	case c == nil:
		return ""
	case c.failure == "" && c.request != nil:
		return fmt.Sprintf("waiting for %s to answer path request %d", c.request.queue.peer.Name(), c.request.id)
	}
	return c.failure
}

// Pending is a request without a reply.
type Pending struct {
	ID       uint32
	LSP      string
	Since    time.Time
	Attempts int
}

// Unanswered counts the requests to a PCE that is up, and gives the oldest few.
func (t *Table) Unanswered(p Peer, most int) (count int, oldest []Pending) {
	requests := t.queues[p].byID
	ids := slices.Sorted(maps.Keys(requests))
	for _, id := range ids[:min(len(ids), most)] {
		r := requests[id]
		oldest = append(oldest, Pending{ID: id, LSP: r.lsp.Name(), Since: r.since, Attempts: r.attempts})
	}
	return len(ids), oldest
}
