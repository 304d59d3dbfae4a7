package resolver

import (
	"maps"
	"slices"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
)

// neighbor is a next hop towards first SIDs.
type neighbor struct {
	sids set.Of[*firstSID]
	// failed is set from when the kernel gives up on it until it answers.
	failed bool
	// hardware outlives the kernel's entry, so that a flush loses no packet.
	hardware [6]byte
}

// neighbors follows the next hops of first SIDs, and keeps them resolved.
type neighbors struct {
	view        Network
	log         logrus.FieldLogger
	conn        rtnl.Batcher // nil until start
	byAdjacency map[rtnl.Adjacency]*neighbor
	mapped      *mappedEntries
	stale       set.Of[rtnl.Adjacency]
}

func newNeighbors(view Network, mpls bool, log logrus.FieldLogger) *neighbors {
	return &neighbors{
		view: view, log: log, mapped: newMappedEntries(view, mpls),
		byAdjacency: map[rtnl.Adjacency]*neighbor{}, stale: set.Of[rtnl.Adjacency]{},
	}
}

func (n *neighbors) start(conn rtnl.Batcher, adoptedLinks []int) {
	n.conn = conn
	n.mapped.adopt(adoptedLinks)
}

func (n *neighbors) sweep() {
	for _, adjacency := range n.mapped.sweep() {
		n.stale.Add(adjacency)
	}
}

func (n *neighbors) isStale() bool { return len(n.stale) > 0 }

func (n *neighbors) hasFailed(adjacency rtnl.Adjacency) bool {
	known := n.byAdjacency[adjacency]
	return known != nil && known.failed
}

// hardware is zero for a neighbor that has never answered.
func (n *neighbors) hardware(adjacency rtnl.Adjacency) [6]byte {
	if known := n.byAdjacency[adjacency]; known != nil {
		return known.hardware
	}
	return [6]byte{}
}

// move records that a first SID depends on other neighbors.
func (n *neighbors) move(sid *firstSID, from, to []rtnl.Adjacency) {
	for _, adjacency := range to {
		if n.byAdjacency[adjacency] == nil {
			n.byAdjacency[adjacency] = &neighbor{sids: set.Of[*firstSID]{}, hardware: n.view.Neighbor(adjacency).Hardware}
			n.stale.Add(adjacency)
		}
		n.byAdjacency[adjacency].sids.Add(sid)
	}
	for _, adjacency := range from {
		known := n.byAdjacency[adjacency]
		if known == nil || slices.Contains(to, adjacency) {
			continue
		}
		delete(known.sids, sid)
		if len(known.sids) == 0 {
			delete(n.byAdjacency, adjacency)
			n.stale.Add(adjacency)
		}
	}
}

// notice returns the first SIDs whose neighbors failed, answered or changed address.
func (n *neighbors) notice(changes network.Changes) (affected []*firstSID) {
	entries := changes.Neighbors
	if changes.Reloaded {
		n.mapped.reload()
		for adjacency := range n.byAdjacency {
			entries = append(entries, network.NeighborChange{Neighbor: n.view.Neighbor(adjacency)})
		}
	}
	for _, entry := range entries {
		if entry.Address.Is4In6() {
			n.mapped.record(entry.Neighbor)
			n.stale.Add(unmap(entry.Adjacency))
		}
		known := n.byAdjacency[entry.Adjacency]
		if known == nil {
			continue
		}
		n.stale.Add(entry.Adjacency)
		if changed := known.update(entry); changed {
			affected = slices.AppendSeq(affected, maps.Keys(known.sids))
		}
	}
	return affected
}

// update ignores an operator's flush, which passes through the failed state
// although nothing failed.
func (n *neighbor) update(entry network.NeighborChange) (changed bool) {
	old := *n
	switch {
	case entry.IsResolved():
		n.failed = false
		n.hardware = entry.Hardware
	case entry.State&unix.NUD_FAILED != 0 && entry.ByKernel:
		n.failed = true
	}
	return old.failed != n.failed || old.hardware != n.hardware
}

// solicit keeps next hops resolved even when no packet passes the neighbor
// table. The kernel's timers pace it: each entry that turns stale or fails is
// announced, and solicited again.
func (n *neighbors) solicit() {
	if n.conn == nil || len(n.stale) == 0 {
		return
	}
	var requests []rtnl.Request
	for adjacency := range n.stale.Take() {
		known := n.byAdjacency[adjacency]
		if err := n.mapped.write(n.conn, adjacency, known); err != nil {
			n.log.WithError(err).WithField("gateway", adjacency.Address.String()).Warn("could not write the IPv6 neighbor entry of an IPv4 first hop")
		}
		if known != nil && !n.view.Neighbor(adjacency).IsSettled() {
			requests = append(requests, adjacency.Solicit())
		}
	}
	for _, err := range n.conn.Batch(requests) {
		if err != nil {
			n.log.WithError(err).Debug("could not solicit a next hop")
		}
	}
}
