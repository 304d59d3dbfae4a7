// Package nexthop owns pccd's nexthop objects and groups: their IDs, who shares
// them, and whether the kernel still holds them. It knows nothing of policies.
//
// A change is make-before-break. Acquire the members, Create those that are
// missing, Choose the group and Write it. Retire a group that is no longer
// needed; Collect deletes it, and unused members, once routes have moved.
package nexthop

import (
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
)

// Network is what others have put in the kernel.
type Network interface {
	HasNexthop(id uint32) bool
}

// single is a nexthop that is no group. Members with the same target share it.
type single struct {
	target rtnl.Target
	// id is 0 while it is not in the kernel.
	id     uint32
	users  int
	queued bool
	err    error
}

// Group is a weighted nexthop group. Every route of a policy points to a group,
// even of one member, so that an update is one atomic write.
type Group struct {
	id      uint32
	members []*single
	// written is what the kernel holds, or nil if that is in doubt.
	written []rtnl.Weighted
	// adopted is set while an earlier process's group is unclaimed.
	adopted bool
	// oneBucket is set if it can have idle members. The kernel cannot change that.
	oneBucket bool
}

// ID is 0 for a nil group, and for one that is not in the kernel.
func (g *Group) ID() uint32 {
	if g == nil {
		return 0
	}
	return g.id
}

// IsIntact reports whether the kernel holds the group as it was written.
func (g *Group) IsIntact() bool {
	return g.id != 0 && g.written != nil && !slices.ContainsFunc(g.members, func(s *single) bool { return s.id == 0 })
}

// Table holds the nexthops and groups.
type Table struct {
	conn     rtnl.Batcher
	view     Network
	latestID uint32
	singles  map[uint32]*single
	groups   map[uint32]*Group
	byTarget map[rtnl.Target][]*single
	// ipv6Links counts the IPv6 targets on each link.
	ipv6Links set.Counts[int]

	creating []*single
	retired  []*Group
	unused   []*single
}

// NewTable returns an empty table.
func NewTable(conn rtnl.Batcher, view Network) *Table {
	return &Table{
		conn: conn, view: view, latestID: rtnl.FirstNexthopID - 1,
		singles: map[uint32]*single{}, groups: map[uint32]*Group{}, byTarget: map[rtnl.Target][]*single{},
		ipv6Links: set.Counts[int]{},
	}
}

// Len counts the targets and groups on record.
func (t *Table) Len() int { return len(t.byTarget) + len(t.groups) }

// IPv6Links returns, in order, the links that have an IPv6 nexthop, or are about to.
func (t *Table) IPv6Links() []int { return slices.Sorted(maps.Keys(t.ipv6Links)) }

// setSingles records all the nexthops that have a target.
func (t *Table) setSingles(target rtnl.Target, alike []*single) {
	if target.Family == unix.AF_INET6 {
		t.ipv6Links.Add(target.Link, len(alike)-len(t.byTarget[target]))
	}
	if len(alike) > 0 {
		t.byTarget[target] = alike
	} else {
		delete(t.byTarget, target)
	}
}

func (t *Table) freeID() uint32 {
	for {
		t.latestID++
		if t.latestID > rtnl.LastNexthopID {
			t.latestID = rtnl.FirstNexthopID
		}
		if id := t.latestID; t.singles[id] == nil && t.groups[id] == nil && !t.view.HasNexthop(id) {
			return id
		}
	}
}

func (t *Table) release(singles []*single) {
	for _, s := range singles {
		s.users--
		if s.users == 0 {
			t.unused = append(t.unused, s)
		}
	}
}

// Retire leaves a group for Collect.
func (t *Table) Retire(g *Group) { t.retired = append(t.retired, g) }

// Collect deletes the retired groups and the nexthops that nothing uses.
func (t *Table) Collect() error {
	var requests []rtnl.Request
	remove := func(id uint32) {
		if id != 0 {
			requests = append(requests, rtnl.DeleteNexthop(id))
			t.forget(id)
		}
	}
	for _, g := range t.retired {
		remove(g.id)
		t.release(g.members)
		g.members = nil
	}
	for _, s := range t.unused {
		if s.users > 0 {
			continue
		}
		remove(s.id)
		alike := slices.DeleteFunc(t.byTarget[s.target], func(other *single) bool { return other == s })
		t.setSingles(s.target, alike)
	}
	t.retired = nil
	t.unused = nil
	return rtnl.Delete(t.conn, requests)
}

// forget records that a nexthop or group is no longer in the kernel.
func (t *Table) forget(id uint32) {
	if s := t.singles[id]; s != nil {
		s.id = 0
		delete(t.singles, id)
	}
	if g := t.groups[id]; g != nil {
		g.id = 0
		g.written = nil
		delete(t.groups, id)
		if g.adopted {
			t.Retire(g)
		}
	}
}
