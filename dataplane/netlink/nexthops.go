package netlink

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// IDs lie far above those that the kernel hands out and that FRR uses.
const (
	firstNexthopID = 1_650_000_000
	lastNexthopID  = 1_659_999_999
)

// nexthop is one of pccd's single nexthops. Lists with the same segments and
// first hop share it.
type nexthop struct {
	target rtnl.Target
	// id is 0 while it is not in the kernel.
	id     uint32
	users  int
	queued bool
	err    error
}

// group is one of pccd's groups. Every route of a policy points to a group,
// even of one member, so that an update is one atomic write.
type group struct {
	// id is 0 while it is not in the kernel.
	id      uint32
	members []*nexthop
	// written is what the kernel holds, or nil if that is in doubt.
	written []rtnl.Weighted
	// found is set while an earlier process's group is unclaimed.
	found bool
}

// nexthops keeps pccd's nexthop objects.
type nexthops struct {
	conn     *rtnl.Conn
	isTaken  func(id uint32) bool
	lastID   uint32
	singles  map[uint32]*nexthop
	groups   map[uint32]*group
	byTarget map[rtnl.Target][]*nexthop

	creating []creation
	retired  []*group
	unused   []*nexthop
}

type creation struct {
	*nexthop
	program rtnl.Program
}

func newNexthops(conn *rtnl.Conn, isTaken func(uint32) bool) *nexthops {
	return &nexthops{
		conn: conn, isTaken: isTaken, lastID: firstNexthopID - 1,
		singles: map[uint32]*nexthop{}, groups: map[uint32]*group{}, byTarget: map[rtnl.Target][]*nexthop{},
	}
}

func (n *nexthops) freeID() uint32 {
	for {
		if n.lastID++; n.lastID > lastNexthopID {
			n.lastID = firstNexthopID
		}
		if id := n.lastID; n.singles[id] == nil && n.groups[id] == nil && !n.isTaken(id) {
			return id
		}
	}
}

// acquire returns a nexthop for each leg; create makes those that are missing.
// A group cannot hold a nexthop twice, so equal legs get one each.
func (n *nexthops) acquire(legs []leg) []*nexthop {
	members := make([]*nexthop, 0, len(legs))
	for _, leg := range legs {
		alike := n.byTarget[leg.target]
		i := slices.IndexFunc(alike, func(h *nexthop) bool { return !slices.Contains(members, h) })
		if i < 0 {
			i, alike = len(alike), append(alike, &nexthop{target: leg.target})
			n.byTarget[leg.target] = alike
		}
		h := alike[i]
		if h.users++; h.id == 0 && !h.queued {
			h.queued = true
			n.creating = append(n.creating, creation{h, leg.program})
		}
		members = append(members, h)
	}
	return members
}

func (n *nexthops) release(members []*nexthop) {
	for _, h := range members {
		if h.users--; h.users == 0 {
			n.unused = append(n.unused, h)
		}
	}
}

// create writes the acquired nexthops that are missing, and leaves the outcome in each.
func (n *nexthops) create() {
	requests, ids := make([]rtnl.Request, len(n.creating)), make([]uint32, len(n.creating))
	for i, c := range n.creating {
		ids[i] = n.freeID()
		requests[i] = rtnl.Nexthop{ID: ids[i], Protocol: protocol, Target: c.target, Program: c.program}.Create()
	}
	for i, err := range n.conn.Batch(requests) {
		h := n.creating[i].nexthop
		if h.queued, h.err = false, err; err == nil {
			h.id = ids[i]
			n.singles[h.id] = h
		}
	}
	n.creating = nil
}

// groupWrite gives a group new members, which the caller has acquired.
type groupWrite struct {
	group   *group
	members []*nexthop
	entries []rtnl.Weighted
	done    bool
	err     error
}

func newGroupWrite(g *group, members []*nexthop, legs []leg) *groupWrite {
	w := &groupWrite{group: g, members: members, entries: make([]rtnl.Weighted, len(members))}
	for i, h := range members {
		w.entries[i] = rtnl.Weighted{ID: h.id, Weight: legs[i].weight}
	}
	return w
}

func (w *groupWrite) isNeeded() bool {
	return w.group.id == 0 || !slices.Equal(w.entries, w.group.written)
}

// write creates or replaces groups, and leaves the outcome in each write.
func (n *nexthops) write(writes []*groupWrite) {
	var requests []rtnl.Request
	var sent []*groupWrite
	var ids []uint32
	for _, w := range writes {
		if !w.isNeeded() {
			continue
		}
		object := rtnl.Nexthop{ID: w.group.id, Protocol: protocol, Members: w.entries}
		if object.ID == 0 {
			object.ID = n.freeID()
			requests = append(requests, object.Create())
		} else {
			requests = append(requests, object.Replace())
		}
		sent, ids = append(sent, w), append(ids, object.ID)
	}
	for i, err := range n.conn.Batch(requests) {
		if w := sent[i]; err == nil {
			w.group.id, w.group.written = ids[i], w.entries
			n.groups[ids[i]] = w.group
		} else if w.err = err; errors.Is(err, unix.ENOENT) {
			n.forget(ids[i])
		}
	}
	for _, w := range writes {
		if w.done = true; w.err == nil {
			w.group.members, w.members = w.members, w.group.members
		}
		n.release(w.members)
	}
}

// retire leaves a group for collect, which runs once routes have moved off it.
func (n *nexthops) retire(g *group) { n.retired = append(n.retired, g) }

// collect deletes the retired groups and the nexthops that nothing uses.
func (n *nexthops) collect() error {
	var requests []rtnl.Request
	remove := func(id uint32) {
		if id != 0 {
			requests = append(requests, rtnl.DeleteNexthop(id))
			n.forget(id)
		}
	}
	for _, g := range n.retired {
		remove(g.id)
		n.release(g.members)
		g.members = nil
	}
	for _, h := range n.unused {
		if h.users > 0 {
			continue
		}
		remove(h.id)
		if alike := slices.DeleteFunc(n.byTarget[h.target], func(o *nexthop) bool { return o == h }); len(alike) > 0 {
			n.byTarget[h.target] = alike
		} else {
			delete(n.byTarget, h.target)
		}
	}
	n.retired, n.unused = nil, nil
	return firstRealError(n.conn.Batch(requests))
}

// forget records that a nexthop or group is no longer in the kernel.
func (n *nexthops) forget(id uint32) {
	if h := n.singles[id]; h != nil {
		h.id = 0
		delete(n.singles, id)
	}
	if g := n.groups[id]; g != nil {
		g.id, g.written = 0, nil
		delete(n.groups, id)
		if g.found {
			n.retire(g)
		}
	}
}

// forgetLink does what the kernel does, without notice, when a link goes down:
// it drops the link's nexthops, and the groups that this empties.
func (n *nexthops) forgetLink(link int) (some bool) {
	for id, h := range n.singles {
		if h.target.Link == link {
			n.forget(id)
			some = true
		}
	}
	if !some {
		return false
	}
	for id, g := range n.groups {
		if !slices.ContainsFunc(g.members, func(h *nexthop) bool { return h.id != 0 }) {
			n.forget(id)
		}
	}
	return true
}

// isIntact reports whether the kernel holds the group as it was written.
func (g *group) isIntact() bool {
	return g.id != 0 && g.written != nil && !slices.ContainsFunc(g.members, func(h *nexthop) bool { return h.id == 0 })
}

// isGone reports whether a deletion failed only because there was nothing to
// delete. EINVAL is the answer for a route whose nexthop has gone.
func isGone(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EINVAL)
}

func firstRealError(deletions []error) error {
	for _, err := range deletions {
		if err != nil && !isGone(err) {
			return err
		}
	}
	return nil
}
