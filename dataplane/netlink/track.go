package netlink

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// first is a first SID that the RIB tracks or an installed policy uses.
type first struct {
	resolution
	segment policy.Segment
	tracked bool
	users   set[*carried]
}

// neighbour is a next hop towards first SIDs.
type neighbour struct {
	firsts set[*first]
	// failed is set from when the kernel gives up on it until it answers.
	failed bool
	// hardware outlives the kernel's entry, so that a flush loses no packet.
	hardware [6]byte
}

// Track implements [policy.Network].
func (k *Dataplane) Track(segment policy.Segment) error {
	k.drain()
	f := k.first(segment)
	f.tracked = true
	k.resolveDirty()
	delete(k.events.Reachable, segment)
	k.wakeIfBusy()
	return f.err
}

// Untrack implements [policy.Network].
func (k *Dataplane) Untrack(segment policy.Segment) {
	if f := k.firsts[segment]; f != nil {
		f.tracked = false
		delete(k.events.Reachable, segment)
		k.forgetIfUnused(f)
		k.wakeIfBusy()
	}
}

func (k *Dataplane) first(segment policy.Segment) *first {
	f := k.firsts[segment]
	if f != nil {
		return f
	}
	f = &first{segment: segment, users: set[*carried]{}}
	k.refresh(f)
	k.mu.Lock()
	k.firsts[segment] = f
	k.mu.Unlock()
	if segment.Plane() == policy.SRv6 {
		k.reshelter(segment.SID())
	}
	return f
}

func (k *Dataplane) forgetIfUnused(f *first) {
	if f.tracked || len(f.users) > 0 {
		return
	}
	k.mu.Lock()
	delete(k.firsts, f.segment)
	k.mu.Unlock()
	delete(k.dirty.firsts, f)
	_ = k.setResolution(f, resolution{}) // with no hops it only frees room
	if f.segment.Plane() == policy.SRv6 {
		k.reshelter(f.segment.SID())
	}
}

func (k *Dataplane) dirtyFirsts() {
	for _, f := range k.firsts {
		k.dirty.firsts.add(f)
	}
}

func (k *Dataplane) resolveDirty() {
	if len(k.dirty.firsts) > 0 {
		for f := range k.dirty.firsts {
			k.refresh(f)
		}
		k.dirty.firsts = set[*first]{}
	}
	k.solicit()
}

// refresh resolves a first SID again and marks all that follows from a change.
func (k *Dataplane) refresh(f *first) {
	old, now := f.resolution, k.resolve(f.segment)
	if k.bindings[f.segment] != nil {
		now = resolution{err: fmt.Errorf("%s is a binding SID of this headend", f.segment)}
	}
	if err := k.setResolution(f, now); err != nil {
		now = resolution{err: err, neighbours: now.neighbours}
		_ = k.setResolution(f, now) // with no hops it only frees room
		k.scheduleRetry()
	}
	if f.tracked && errorText(old.err) != errorText(now.err) {
		if k.events.Reachable == nil {
			k.events.Reachable = map[policy.Segment]error{}
		}
		k.events.Reachable[f.segment] = now.err
	}
	moved := old.mtu != now.mtu || !slices.EqualFunc(old.hops, now.hops, rtnl.Hop.Equal)
	if moved {
		for c := range f.users {
			k.dirty.policies.add(c)
		}
	}
	if f.segment.Plane() == policy.SRv6 && (moved || old.degraded != now.degraded) {
		k.dirtySupport(hostPlace(mainTable, f.segment.SID()))
	}
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

func (k *Dataplane) setResolution(f *first, now resolution) error {
	k.countLinks(f.segment, now.hops, 1)
	k.countLinks(f.segment, f.hops, -1)

	k.mu.Lock()
	for _, adjacency := range now.neighbours {
		if k.neighbours[adjacency] == nil {
			k.neighbours[adjacency] = &neighbour{firsts: set[*first]{}, hardware: k.view.Neighbours[adjacency].Hardware}
			k.dirty.neighbours.add(adjacency)
		}
		k.neighbours[adjacency].firsts.add(f)
	}
	for _, adjacency := range f.neighbours {
		if n := k.neighbours[adjacency]; n != nil && !slices.Contains(now.neighbours, adjacency) {
			if delete(n.firsts, f); len(n.firsts) == 0 {
				delete(k.neighbours, adjacency)
				k.dirty.neighbours.add(adjacency)
			}
		}
	}
	f.resolution = now
	k.mu.Unlock()

	if !k.started {
		return nil
	}
	var hops []ebpf.Hop
	for _, hop := range now.hops {
		way := ebpf.Hop{Interface: hop.Link, MTU: now.mtu, Source: k.view.Links[hop.Link].Address, Labels: hop.Labels}
		if n := k.neighbours[adjacencyOf(f.segment, hop)]; n != nil {
			way.Destination = n.hardware
		}
		hops = append(hops, way)
	}
	return k.programs.SetHops(f.segment, hops)
}

func (k *Dataplane) countLinks(segment policy.Segment, hops []rtnl.Hop, n int) {
	for _, hop := range hops {
		if k.underlay.add(hop.Link, n) {
			k.dirty.attachments, k.dirty.mend = true, true
		}
		if segment.Plane() == policy.SRv6 && len(hops) > 1 && k.spreading.add(hop.Link, n) {
			k.dirty.attachments = true
		}
	}
}

const (
	settledStates = unix.NUD_PERMANENT | unix.NUD_NOARP | unix.NUD_REACHABLE
	knownStates   = settledStates | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE
)

// noteNeighbour runs with mu held. byKernel is false for an operator's flush,
// which passes through the failed state although nothing failed.
func (k *Dataplane) noteNeighbour(entry rtnl.Neighbour, byKernel bool) {
	if entry.Address.Is4In6() {
		k.dirty.neighbours.add(rtnl.Adjacency{Link: entry.Link, Address: entry.Address.Unmap()})
	}
	n := k.neighbours[entry.Adjacency]
	if n == nil {
		return
	}
	failed, hardware := n.failed, n.hardware
	switch {
	case entry.State&knownStates != 0:
		n.failed, n.hardware = false, entry.Hardware
	case entry.State&unix.NUD_FAILED != 0 && byKernel:
		n.failed = true
	}
	if failed != n.failed || hardware != n.hardware {
		for f := range n.firsts {
			k.dirty.firsts.add(f)
		}
	}
	k.dirty.neighbours.add(entry.Adjacency)
}

// solicit keeps next hops resolved even when no packet passes the neighbour
// table. The kernel's timers pace it: each entry that turns stale or fails is
// announced, and solicited again.
func (k *Dataplane) solicit() {
	if len(k.dirty.neighbours) == 0 || !k.started {
		return
	}
	var requests []rtnl.Request
	for adjacency := range k.dirty.neighbours {
		k.writeTwin(adjacency)
		if entry := k.view.Neighbours[adjacency]; k.neighbours[adjacency] != nil && entry.State&settledStates == 0 && !entry.Kept {
			requests = append(requests, adjacency.Solicit())
		}
	}
	k.dirty.neighbours = set[rtnl.Adjacency]{}
	for _, err := range k.conn.Batch(requests) {
		if err != nil {
			k.log.WithError(err).Debug("could not solicit a next hop")
		}
	}
}
