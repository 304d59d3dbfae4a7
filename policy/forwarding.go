package policy

import (
	"cmp"
	"net/netip"
)

// ListKey identifies a list for as long as its candidate path, ID and
// segments stay the same, across weight changes and restarts. It is never 0.
type ListKey uint64

// Member is one segment list that carries a policy's traffic.
type Member struct {
	// Key is the list's own key, also when a composite borrows it.
	Key ListKey
	// Class is 0 unless the policy is per-flow.
	Class uint8
	// Weight is above 0 and counts against the members of the same class,
	// whose sum stays below 2^48.
	Weight uint64
	// Segments are those to push. They are not empty and all of one plane.
	Segments []Segment
	ENLP     ENLP
	// Via, if valid, is the local adjacency SID by which the list leaves.
	Via Segment
}

// First returns the SID whose next hops the list takes.
func (m Member) First() Segment { return cmp.Or(m.Via, m.Segments[0]) }

// Forwarding is all that a dataplane must know of one policy, with composites
// flattened. Receivers may keep it but not change it.
type Forwarding struct {
	Policy Key
	// Members are sorted by class, and their keys differ. A class without
	// members behaves as class 0; class 0 without members follows the route
	// that the packet would take with no policy (RFC 9256 section 8.6).
	Members []Member
	// Drop is set, with no members, while drop-upon-invalid is in force.
	Drop bool
	// DropUponInvalid is set while any path asks for it, so that a dataplane
	// which loses every member need not wait to be told.
	DropUponInvalid bool
	BindingSIDs     []Segment
}

// Destination is a prefix in a routing table.
type Destination struct {
	// Table is a kernel table number; 0 is the main table. VRF, when set,
	// names the VRF device whose table is meant instead.
	Table  uint32
	VRF    string
	Prefix netip.Prefix
}

// Route steers a destination into a policy.
type Route struct {
	Destination
	Policy Key
}

// Changes is what one evaluation altered in forwarding. A key or destination
// appears at most once, and every route leads to a policy that has forwarding
// once the changes are applied.
type Changes struct {
	Set     []Forwarding
	Steer   []Route
	Unsteer []Destination
	Remove  []Key
}

// IsEmpty reports whether there is nothing to apply.
func (c Changes) IsEmpty() bool {
	return len(c.Set)+len(c.Steer)+len(c.Unsteer)+len(c.Remove) == 0
}

// Network answers the RIB's questions about what this headend can forward.
// Its errors are shown to operators as reasons.
type Network interface {
	// Track says why a first SID gives no interface and next hop, or nil.
	// Until Untrack, later answers reach the RIB by [RIB.SetReachable]. The
	// RIB tracks a segment once, however many lists start with it.
	Track(first Segment) error
	Untrack(first Segment)
	// CheckList says why a list of one plane can never be carried here.
	CheckList(segments []Segment) error
	// CheckBinding says why a binding SID cannot be installed, such as its
	// being in use outside the RIB.
	CheckBinding(sid Segment) error
}
