package pcc

import (
	"cmp"
	"fmt"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// lsp is one candidate path as PCEP knows it.
type lsp struct {
	id   uint32
	name string
	// path is the one in force and base the source's own, as last settled. They
	// differ while a PCE's version lies over a configured path.
	path, base *policy.CandidatePath
	extras     wire.Extras
	// baseSum tells whether a path that PCEs may shape has been reconfigured.
	baseSum uint64

	initiated, removed, touched bool
	// holder has the delegation, or with delegated false was the last to have it
	// and did not hand it back.
	delegated bool
	holder    *peer
	// expiry is the state timeout.
	expiry *alarm.Alarm
	// Sessions by serial number: the one that last set the LSP's path, and the
	// one that last answered a request for it.
	setIn, computedIn uint32
	// told are the peers that may know of it, early those that heard of it ahead
	// of their synchronisation, and queued those with a report of it to be made.
	told, early, queued peerSet
	// In their present session, these handed it back or would not compute it.
	declined, unhelpful peerSet

	request *request
	// answer is the one that awaits this LSP's being settled.
	answer *answer
	// stored and shown are sums of its record, and of all that a report shows.
	stored, shown uint64
	// withdrawn are former claims that some PCE may not have seen go.
	claims, withdrawn wire.Claims
	// problem came of what a PCE last said, and unreportable of the path as it is.
	problem, unreportable string
}

func (l *lsp) isHeldBy(p *peer) bool { return l.delegated && l.holder == p }

func (l *lsp) isOverridden() bool { return l.path != l.base }

// table holds the LSPs by each of their keys.
type table struct {
	// byID is indexed by PLSP-ID, so that a cursor can walk it while it changes.
	byID    []*lsp
	byRef   map[policy.Ref]*lsp
	byName  map[string]*lsp
	byGroup map[wire.Group]*lsp
	// leaving are the PLSP-IDs of LSPs whose removal is yet to be reported.
	leaving   map[uint32]bool
	initiated int
}

func newTable() table {
	return table{
		byRef: map[policy.Ref]*lsp{}, byName: map[string]*lsp{}, byGroup: map[wire.Group]*lsp{}, leaving: map[uint32]bool{},
	}
}

func (t *table) get(id uint32) *lsp {
	if int(id) < len(t.byID) {
		return t.byID[id]
	}
	return nil
}

// from returns the LSP with the lowest PLSP-ID from id on, or nil.
func (t *table) from(id uint32) *lsp {
	for ; int(id) < len(t.byID); id++ {
		if t.byID[id] != nil {
			return t.byID[id]
		}
	}
	return nil
}

// freeID goes round the IDs, so that a released one is the last to be used
// again. It returns 0 if all are taken.
func (t *table) freeID(last uint32) uint32 {
	if len(t.byRef)+len(t.leaving) >= pcep.MaxPLSPID {
		return 0
	}
	for {
		if last = last%pcep.MaxPLSPID + 1; t.get(last) == nil && !t.leaving[last] {
			return last
		}
	}
}

func (t *table) add(l *lsp) {
	if missing := int(l.id) + 1 - len(t.byID); missing > 0 {
		t.byID = append(t.byID, make([]*lsp, missing)...)
	}
	t.byID[l.id], t.byRef[l.path.Ref] = l, l
	if t.index(l); l.initiated {
		t.initiated++
	}
}

// index enters the keys that an LSP may take over from one that it replaces.
func (t *table) index(l *lsp) {
	t.byName[l.name] = l
	t.setExtras(l, l.extras)
}

func (t *table) remove(l *lsp) {
	t.byID[l.id], t.leaving[l.id] = nil, true
	delete(t.byRef, l.path.Ref)
	if t.byName[l.name] == l {
		delete(t.byName, l.name)
	}
	t.leaveGroup(l)
	if l.initiated {
		t.initiated--
	}
}

// dequeue notes that peers need no report of an LSP. Once none does, the ID of
// one that is gone may be used again.
func (t *table) dequeue(l *lsp, peers peerSet) {
	if l.queued &^= peers; l.removed && l.queued == 0 && l.shown == 0 {
		delete(t.leaving, l.id)
	}
}

func (t *table) leaveGroup(l *lsp) {
	if group := l.extras.Group(); t.byGroup[group] == l {
		delete(t.byGroup, group)
	}
}

func (t *table) setExtras(l *lsp, extras wire.Extras) {
	t.leaveGroup(l)
	if l.extras = extras; extras.Group() != (wire.Group{}) {
		t.byGroup[extras.Group()] = l
	}
}

// nameFor gives a path of another source its symbolic name, which it then keeps.
func (c *Client) nameFor(path *policy.CandidatePath, id uint32) string {
	const longest = 240 // leaves room for a suffix within the advised 255 bytes
	own := path.Name
	if own == "" {
		own = fmt.Sprintf("%s-%d", path.Origin, path.Discriminator)
	}
	name := wire.Printable(cmp.Or(path.PolicyName, fmt.Sprintf("color-%d-%s", path.Policy.Color, path.Policy.Endpoint)) + "-" + own)
	name = name[:min(len(name), longest)]
	if old := c.lsps.byName[name]; old != nil && c.rib.Path(old.path.Ref) == nil {
		c.remove(old)
	}
	for c.lsps.byName[name] != nil {
		name = fmt.Sprintf("%s~%d", name, id)
	}
	return name
}

func (c *Client) touch(l *lsp) {
	if !l.touched {
		l.touched = true
		c.touched = append(c.touched, l)
	}
}

// isBusy is true while an LSP has a change that is not settled. A request for
// it waits for the next turn, so that each answer shows its own outcome.
func (c *Client) isBusy(l *lsp) bool { return l.touched || c.rib.Path(l.path.Ref) != l.path }

// add enters an LSP under an ID from freeID.
func (c *Client) add(l *lsp) {
	c.database.LastID = l.id
	c.lsps.add(l)
	c.touch(l)
}

// remove ends an LSP, and with it the path if a PCE created that.
func (c *Client) remove(l *lsp) {
	if l.initiated {
		c.rib.Delete(l.path.Ref)
	}
	c.lsps.remove(l)
	c.alarms.Cancel(&l.expiry)
	c.cancelRequest(l)
	l.count(-1)
	l.removed = true
	c.touch(l)
}

// put gives the RIB a PCE's version of an LSP, or the source's own back.
func (c *Client) put(l *lsp, v wire.Version) (err error) {
	switch {
	case l.initiated:
		err = c.rib.Put(v.Path)
	case v.Path == l.base:
		c.rib.Revert(v.Path.Ref)
	default:
		err = c.rib.Override(v.Path)
	}
	if err == nil {
		c.lsps.setExtras(l, v.Extras)
		c.touch(l)
	}
	return err
}

// revert drops a PCE's version of a configured path.
func (c *Client) revert(l *lsp) {
	c.rib.Revert(l.path.Ref)
	c.lsps.setExtras(l, wire.Extras{})
	l.computedIn = 0
	c.touch(l)
}
