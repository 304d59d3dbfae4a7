package plan

import (
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// Shape is how a policy's routes lead to its groups.
type Shape struct {
	Drop bool
	// Backup is set when its routes have a backup blackhole route behind them.
	Backup bool
	// Tunnel is set when the tunnel device pushes the headers, and Seg6 when seg6 does.
	Tunnel, Seg6 bool
	// Unaided is set when no program picks its lists, so that its group alone balances.
	Unaided bool
	// Plain is set when class 0 has no lists.
	Plain bool
	// Labelled is set when a list is MPLS, whose nexthops differ by family.
	Labelled bool
	// Filtered is set when strict rp_filter may drop the replies to its kernel groups.
	Filtered bool
	// RouteMTU is that of its routes to the tunnel device.
	RouteMTU uint32
}

// Purpose is what a group is for.
type Purpose uint8

// The purposes of groups.
const (
	ForKernel Purpose = iota
	ForTunnel
	ForDrop
)

// GroupKey names one group of a policy. Most policies have just one.
type GroupKey struct {
	Purpose Purpose
	use     Use
}

// Use is a kind of route into a policy.
type Use struct {
	Table   uint32
	Family  uint8
	InVRF   bool
	Binding bool
	Returns Returns
}

// BindingUse is that of the route of an SRv6 binding SID.
func BindingUse() Use { return Use{Table: rtnl.MainTable, Family: unix.AF_INET6, Binding: true} }

// Group returns the group that a route points to.
func (s Shape) Group(u Use) GroupKey {
	switch {
	case s.Drop:
		return GroupKey{Purpose: ForDrop}
	case s.Tunnel || u.Binding:
		u.Family = 0
		return GroupKey{Purpose: ForTunnel, use: u}
	case s.Labelled:
		return GroupKey{Purpose: ForKernel, use: Use{Family: u.Family}}
	}
	return GroupKey{Purpose: ForKernel} // IPv4 routes may use IPv6 nexthops
}
