// Package binding owns which installed policy holds each binding SID, and says
// whether a SID is free to become one.
package binding

import (
	"iter"
	"maps"
	"slices"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// Table holds the binding SIDs in use.
type Table struct {
	holders map[policy.Segment]policy.Key
	changed []policy.Segment
}

// NewTable returns an empty table.
func NewTable() *Table { return &Table{holders: map[policy.Segment]policy.Key{}} }

// Rebind replaces a policy's binding SIDs. One may already have passed to
// another policy, or still be another's.
func (t *Table) Rebind(key policy.Key, old, sids []policy.Segment) {
	for _, sid := range old {
		if t.holders[sid] == key && !slices.Contains(sids, sid) {
			delete(t.holders, sid)
			t.changed = append(t.changed, sid)
		}
	}
	for _, sid := range sids {
		// A repair must not take back what the RIB has given to another.
		if !t.Has(sid) || !slices.Contains(old, sid) {
			t.holders[sid] = key
		}
	}
	t.changed = append(t.changed, sids...)
}

// TakeChanged returns the SIDs that came or went since the last call, or whose
// policy was installed again.
func (t *Table) TakeChanged() []policy.Segment {
	changed := t.changed
	t.changed = nil
	return changed
}

// Has reports whether a segment is a binding SID in use.
func (t *Table) Has(sid policy.Segment) bool {
	_, ok := t.holders[sid]
	return ok
}

// All yields the binding SIDs in use.
func (t *Table) All() iter.Seq[policy.Segment] { return maps.Keys(t.holders) }

// At returns the binding SID whose route has a key, and its policy.
func (t *Table) At(key rtnl.RouteKey) (sid policy.Segment, holder policy.Key, ok bool) {
	switch {
	case key.IsLabel():
		sid = policy.Label(key.Label)
	case key.Table == rtnl.MainTable && key.Prefix.Bits() == 128:
		sid = policy.SID(key.Prefix.Addr())
	default:
		return sid, holder, false
	}
	holder, ok = t.holders[sid]
	return sid, holder, ok
}

// RouteKey returns the key of a binding SID's route.
func RouteKey(sid policy.Segment) rtnl.RouteKey {
	if sid.Plane() == policy.MPLS {
		return rtnl.RouteKey{Label: sid.Label()}
	}
	return rtnl.HostKey(rtnl.MainTable, sid.SID())
}
