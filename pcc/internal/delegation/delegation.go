// Package delegation decides which PCE controls each LSP (RFC 8231 section 5.7,
// RFC 8281 section 6). It owns each LSP's delegate PCE and state timeout, and
// each PCE's redelegation timeout and hand-backs. It sends nothing: a change
// marks the LSP dirty, and its next report has the D flag right.
package delegation

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/ratelog"
	"github.com/pccd/pccd/pcc/internal/record"
)

// Forever is the state timeout that never expires.
const Forever time.Duration = 1<<63 - 1

// Timeouts both run from the loss of a session.
type Timeouts struct {
	Redelegation, State time.Duration
}

// Table holds the delegations.
type Table struct {
	db          *lspdb.DB
	alarms      *alarm.Clock
	log         *ratelog.Log
	reassignAll func()
	timeouts    Timeouts

	// pces are the configured ones, the preferred one first.
	pces []*pce
	// unconfigured are the other stored delegates, until Start.
	unconfigured map[netip.AddrPort]*pce
	lsps         *lspdb.Column[control]
}

// control is who controls one LSP.
type control struct {
	// pce has the delegation or, with delegated false, was the last to have it and
	// did not hand it back.
	pce       *pce
	delegated bool
	// updatedIn is the session of that PCE in which it last set the path, or 0.
	updatedIn    uint32
	stateTimeout *alarm.Alarm
}

// New returns an empty table. reassignAll asks for [Table.Assign] to be called
// for every LSP, which may take several turns.
func New(db *lspdb.DB, alarms *alarm.Clock, log *ratelog.Log, reassignAll func()) *Table {
	return &Table{
		db: db, alarms: alarms, log: log, reassignAll: reassignAll,
		unconfigured: map[netip.AddrPort]*pce{}, lsps: lspdb.NewColumn[control](db),
	}
}

// SetTimeouts leaves the deadlines of those that are running as they are.
func (t *Table) SetTimeouts(timeouts Timeouts) { t.timeouts = timeouts }

// Delegate is the PCE that controls an LSP, whether or not it is up, or nil.
func (t *Table) Delegate(l *lspdb.LSP) Peer {
	if c := t.lsps.At(l); c.delegated {
		return c.pce.Peer
	}
	return nil
}

// Expires is when an LSP's state timeout ends, or zero.
func (t *Table) Expires(l *lspdb.LSP) time.Time { return t.lsps.At(l).stateTimeout.At() }

// Assign decides who controls a settled LSP, and how long what a PCE has set
// lasts if nobody does.
func (t *Table) Assign(l *lspdb.LSP) {
	c := t.lsps.At(l)
	if l.Attributes() == nil {
		t.alarms.Cancel(&c.stateTimeout)
	}
	last := t.successor(c.pce)
	switch {
	case !l.IsInitiated() && !l.Configured().Delegate:
		t.alarms.Cancel(&c.stateTimeout)
		t.set(l, nil, false)
	case c.delegated && last.redelegation != nil, l.IsInitiated() && last != nil && CanControl(last.Peer, l):
		t.set(l, last, true)
	case l.IsInitiated():
		t.release(l, last)
	default:
		if best := t.best(l); best != nil {
			t.set(l, best, true)
		} else {
			t.release(l, last)
		}
	}
}

// successor is the PCE itself or, if that is no longer configured, any that has
// taken its address.
func (t *Table) successor(p *pce) *pce {
	if p == nil || slices.Contains(t.pces, p) {
		return p
	}
	if successor := t.at(p.Address()); successor != nil {
		return successor
	}
	return p
}

func (t *Table) best(l *lspdb.LSP) *pce {
	for _, p := range t.pces {
		if !p.returned[l] && CanControl(p.Peer, l) {
			return p
		}
	}
	return nil
}

// Grant delegates an LSP to the PCE that creates, adopts or takes it over.
func (t *Table) Grant(l *lspdb.LSP, peer Peer) { t.set(l, t.find(peer), true) }

// HandBack takes an LSP from its delegate, which is not offered it again in this session.
func (t *Table) HandBack(l *lspdb.LSP) {
	p := t.lsps.At(l).pce
	if p.returned == nil {
		p.returned = map[*lspdb.LSP]bool{}
	}
	p.returned[l] = true
	t.release(l, nil)
}

// MarkUpdated records that the delegate has said which path it wants.
func (t *Table) MarkUpdated(l *lspdb.LSP) {
	c := t.lsps.At(l)
	c.updatedIn = c.pce.session
}

// IsUpdated reports whether the delegate has done so in its present session,
// since it was given the LSP.
func (t *Table) IsUpdated(l *lspdb.LSP) bool {
	c := t.lsps.At(l)
	return c.updatedIn != 0 && c.updatedIn == c.pce.session
}

// StopStateTimeout keeps a path that a PCE has just computed on request.
func (t *Table) StopStateTimeout(l *lspdb.LSP) { t.alarms.Cancel(&t.lsps.At(l).stateTimeout) }

// Forget takes a removed LSP out of the counts. Its last report still names its delegate.
func (t *Table) Forget(l *lspdb.LSP) {
	t.StopStateTimeout(l)
	t.count(l, -1)
	for _, p := range t.pces {
		delete(p.returned, l)
	}
}

func (t *Table) set(l *lspdb.LSP, p *pce, delegated bool) {
	c := t.lsps.At(l)
	if delegated {
		t.alarms.Cancel(&c.stateTimeout)
	}
	if c.pce == p && c.delegated == delegated {
		return
	}
	t.count(l, -1)
	*c = control{pce: p, delegated: delegated, stateTimeout: c.stateTimeout}
	t.count(l, +1)
	t.db.MarkDirty(l)
}

func (t *Table) count(l *lspdb.LSP, delta int) {
	c := t.lsps.At(l)
	if c.delegated {
		c.pce.delegated += delta
	}
	if c.delegated && l.IsInitiated() {
		c.pce.initiated += delta
	}
}

// release leaves an LSP with no PCE in control, and starts the state timeout on
// what one has set. last may take an initiated LSP back by returning.
func (t *Table) release(l *lspdb.LSP, last *pce) {
	c := t.lsps.At(l)
	if c.delegated && l.IsInitiated() {
		t.logEvent(l, "lsp.orphaned", "no PCE controls an LSP that one created")
	}
	setByDelegate := l.Attributes() != nil && (c.delegated || !l.Attributes().Computed)
	if setByDelegate && c.stateTimeout == nil && t.timeouts.State != Forever {
		from := time.Now()
		if last != nil && !last.isUp() && !last.lostAt.IsZero() {
			from = last.lostAt
		}
		c.stateTimeout = t.alarms.Set(from.Add(t.timeouts.State), func() { t.expire(l) })
	}
	t.set(l, last, false)
}

func (t *Table) expire(l *lspdb.LSP) {
	t.lsps.At(l).stateTimeout = nil
	if l.IsRemoved() {
		return
	}
	t.logEvent(l, "lsp.expired", "the state timeout dropped what a PCE had set")
	if l.IsInitiated() {
		t.db.Remove(l)
	} else {
		t.db.Revert(l)
	}
}

func (t *Table) logEvent(l *lspdb.LSP, event, message string) {
	var name string
	if p := t.lsps.At(l).pce; p != nil {
		name = p.Name()
	}
	l.Log(t.log, event, name, message)
}

// Record is what the store keeps of an LSP's delegation.
func (t *Table) Record(l *lspdb.LSP) record.Delegation {
	c := t.lsps.At(l)
	if c.pce == nil {
		return record.Delegation{}
	}
	return record.Delegation{PCE: c.pce.Address(), Active: c.delegated}
}

// Restore is the reverse of [Table.Record], between [Table.SetPeers] and [Table.Start].
func (t *Table) Restore(l *lspdb.LSP, stored record.Delegation) {
	if !stored.PCE.IsValid() {
		return
	}
	p := t.at(stored.PCE)
	if p == nil {
		p = t.unconfigured[stored.PCE]
	}
	if p == nil {
		p = &pce{Peer: unconfigured(stored.PCE), lostAt: time.Now()}
		t.unconfigured[stored.PCE] = p
	}
	t.set(l, p, stored.Active)
}
