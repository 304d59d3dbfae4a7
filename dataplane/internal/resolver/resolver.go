// Package resolver resolves first SIDs: it says by which next hops each is
// reached, or why it is not.
//
// It owns the first SIDs in use and their resolutions, the state of the
// neighbors that those depend on, the IPv4-mapped neighbor entries, and the BPF
// programs' table of first hops. The rules of resolving are in lookup.go, and
// those for this headend's own SIDs in local.go.
package resolver

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"sync"

	"github.com/gaissmai/bart"
	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
	"github.com/pccd/pccd/policy"
)

// Network is what others have put in the kernel.
type Network interface {
	Link(index int) rtnl.Link
	LinkNamed(name string) (rtnl.Link, bool)
	Match(table uint32, prefix netip.Prefix) []rtnl.Route
	IsLocal(prefix netip.Prefix) bool
	LabelRoute(label uint32) (rtnl.Route, bool)
	Neighbor(adjacency rtnl.Adjacency) rtnl.Neighbor
	Neighbors() iter.Seq[rtnl.Neighbor]
}

// Bindings are this headend's binding SIDs, which cannot be first SIDs.
type Bindings interface {
	Has(sid policy.Segment) bool
}

// Programs tells the BPF programs of first hops.
type Programs interface {
	SetHops(first policy.Segment, hops []ebpf.Hop) error
}

// Changes is what the other parts must learn.
type Changes struct {
	// Moved are the first SIDs whose hops or MTU changed.
	Moved []policy.Segment
	// Rerouted are the SRv6 SIDs that moved, or became or ceased to be degraded.
	Rerouted []netip.Addr
	// AddedOrRemoved are the addresses that became, or ceased to be, first SIDs.
	AddedOrRemoved []netip.Addr
	// Links is set when [Resolver.Links] or [Resolver.LabelLinks] changed.
	Links bool
	Audit audit.Request
}

// firstSID is one that the RIB tracks or an installed policy holds.
type firstSID struct {
	Resolution
	segment       policy.Segment
	tracked, held bool
}

// Resolver keeps first SIDs resolved. Only Lookup is safe for concurrent use.
type Resolver struct {
	view     Network
	bindings Bindings
	programs Programs // nil until Start

	// mu lets Lookup read these three; their owner takes it only to write.
	mu        sync.RWMutex
	sids      map[policy.Segment]*firstSID
	labels    map[uint32][]dataplane.LabelHop
	neighbors *neighbors

	addresses bart.Lite // of the SRv6 SIDs
	// indirect are the SIDs that also depend on the routes to their gateways.
	indirect set.Of[*firstSID]
	// These count the hops on each link: all, and those of labels.
	links, labelLinks set.Counts[int]
	// overTunnels counts the SRv6 SIDs whose route has a tunnel.
	overTunnels int

	stale     set.Of[*firstSID]
	changes   Changes
	reachable map[policy.Segment]error
}

// New returns a resolver that writes nothing before Start. It keeps IPv4-mapped
// neighbor entries if the kernel has MPLS.
func New(view Network, bindings Bindings, kernel features.Kernel, log logrus.FieldLogger) *Resolver {
	return &Resolver{
		view: view, bindings: bindings, neighbors: newNeighbors(view, kernel.MPLS, log),
		sids: map[policy.Segment]*firstSID{}, stale: set.Of[*firstSID]{}, indirect: set.Of[*firstSID]{},
		links: set.Counts[int]{}, labelLinks: set.Counts[int]{},
	}
}

// Start lets the resolver write. Until Sweep it leaves the IPv4-mapped entries
// on the links of an earlier process's nexthops.
func (r *Resolver) Start(conn rtnl.Batcher, programs Programs, adoptedLinks []int) {
	r.programs = programs
	r.neighbors.start(conn, adoptedLinks)
	r.invalidateAll()
}

// Sweep lets go of what an earlier process left.
func (r *Resolver) Sweep() { r.neighbors.sweep() }

// Configure sets the labels that resolve ahead of the kernel's MPLS table.
func (r *Resolver) Configure(routes []dataplane.LabelRoute) {
	labels := make(map[uint32][]dataplane.LabelHop, len(routes))
	for _, route := range routes {
		labels[route.Label] = route.Via
	}
	r.mu.Lock()
	r.labels = labels
	r.mu.Unlock()
	r.invalidateAll()
}

// Track says why a first SID is unreachable, or nil. TakeReachable tells of later changes.
func (r *Resolver) Track(segment policy.Segment) error {
	sid := r.add(segment)
	sid.tracked = true
	r.Resolve()
	delete(r.reachable, segment)
	return sid.unreachable()
}

// Untrack undoes Track.
func (r *Resolver) Untrack(segment policy.Segment) {
	if sid := r.sids[segment]; sid != nil {
		sid.tracked = false
		delete(r.reachable, segment)
		r.removeIfUnused(sid)
	}
}

// Hold keeps a first SID resolved for installed policies, tracked or not.
func (r *Resolver) Hold(segment policy.Segment) { r.add(segment).held = true }

// Release undoes Hold.
func (r *Resolver) Release(segment policy.Segment) {
	if sid := r.sids[segment]; sid != nil {
		sid.held = false
		r.removeIfUnused(sid)
	}
}

func (r *Resolver) add(segment policy.Segment) *firstSID {
	if sid := r.sids[segment]; sid != nil {
		return sid
	}
	sid := &firstSID{segment: segment}
	r.refresh(sid)
	r.mu.Lock()
	r.sids[segment] = sid
	r.mu.Unlock()
	if segment.Plane() == policy.SRv6 {
		r.addresses.Insert(rtnl.Host(segment.SID()))
		r.changes.AddedOrRemoved = append(r.changes.AddedOrRemoved, segment.SID())
	}
	return sid
}

func (r *Resolver) removeIfUnused(sid *firstSID) {
	if sid.tracked || sid.held {
		return
	}
	r.mu.Lock()
	delete(r.sids, sid.segment)
	r.mu.Unlock()
	delete(r.stale, sid)
	_ = r.store(sid, Resolution{}) // with no hops it only frees room
	if sid.segment.Plane() == policy.SRv6 {
		r.addresses.Delete(rtnl.Host(sid.segment.SID()))
		r.changes.AddedOrRemoved = append(r.changes.AddedOrRemoved, sid.segment.SID())
	}
}

// Resolve resolves the stale first SIDs again, and solicits their neighbors.
func (r *Resolver) Resolve() {
	for sid := range r.stale.Take() {
		old := sid.Resolution
		r.refresh(sid)
		r.report(sid, old)
	}
	r.Solicit()
}

// Solicit writes what the neighbors of first SIDs need.
func (r *Resolver) Solicit() { r.neighbors.solicit() }

func (r *Resolver) refresh(sid *firstSID) {
	now := r.lookup().resolve(sid.segment)
	if r.bindings.Has(sid.segment) {
		now = Resolution{Err: fmt.Errorf("%s is a binding SID of this headend", sid.segment)}
	}
	if err := r.store(sid, now); err != nil {
		_ = r.store(sid, Resolution{Err: err, neighbors: now.neighbors, gateways: now.gateways}) // with no hops it only frees room
		r.changes.Audit.Retry = true
	}
}

func (r *Resolver) lookup() lookup {
	return lookup{view: r.view, labels: r.labels, neighbors: r.neighbors}
}

func (r *Resolver) store(sid *firstSID, now Resolution) error {
	r.countLinks(sid.segment, now.Hops, 1)
	r.countLinks(sid.segment, sid.Hops, -1)
	r.mu.Lock()
	r.neighbors.move(sid, sid.neighbors, now.neighbors)
	sid.Resolution = now
	r.mu.Unlock()
	delete(r.indirect, sid)
	if len(now.gateways) > 0 {
		r.indirect.Add(sid)
	}
	if r.programs == nil {
		return nil
	}
	var hops []ebpf.Hop
	for _, hop := range now.Hops {
		hops = append(hops, ebpf.Hop{
			Interface: hop.Link, MTU: now.MTU, Labels: hop.Labels, Bare: !r.view.Link(hop.Link).Resolves, Pinned: now.isPinned() && sid.segment.Plane() == policy.SRv6,
			Source: r.view.Link(hop.Link).Address, Destination: r.neighbors.hardware(adjacencyOf(sid.segment, hop)),
		})
	}
	return r.programs.SetHops(sid.segment, hops)
}

func (r *Resolver) countLinks(segment policy.Segment, hops []rtnl.Hop, n int) {
	count := func(counts set.Counts[int]) {
		for _, hop := range hops {
			changed := counts.Add(hop.Link, n)
			r.changes.Links = r.changes.Links || changed
		}
	}
	count(r.links)
	if segment.Plane() == policy.SRv6 && slices.ContainsFunc(hops, rtnl.Hop.Encapsulates) {
		r.overTunnels += n
	}
	if segment.Plane() == policy.MPLS {
		count(r.labelLinks)
	}
}
