package plan

import (
	"cmp"
	"net/netip"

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
	// Reenters is set when its class 0 may have to go through the stack again.
	Reenters bool
	// Narrow is set when a route has a lower MTU than the lists, which no program knows.
	Narrow bool
	// RouteMTU is that of its routes to the tunnel device.
	RouteMTU uint32
	// Margin is what IPv4 routes take off that.
	Margin uint32
	// Source is the lowest of its routes' IPv6 source addresses.
	Source netip.Addr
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
	// Apart is set for a further IPv6 source, and for a tuning. Such a group shares no nexthop with the others.
	Apart bool
}

// Use is a kind of route into a policy.
type Use struct {
	Table   uint32
	Family  uint8
	InVRF   bool
	Binding bool
	Returns Returns
	// Indirect is set if only the stack can follow the ordinary route: it is in
	// another table than the tunnel device's, or it encapsulates.
	Indirect bool
	// Source is that of an IPv6 route. The kernel caches one for each nexthop, so
	// routes of different sources need different nexthops.
	Source netip.Addr
	Tuning Tuning
}

// Tuning is what an operator has set on the ordinary route of a prefix. The kernel
// caches it by nexthop, and only on the tunnel device has a policy nexthops of its own.
type Tuning struct {
	MTU     uint32
	Options rtnl.Options
}

// Compare orders tunings.
func (t Tuning) Compare(other Tuning) int {
	return cmp.Or(cmp.Compare(t.MTU, other.MTU), cmp.Compare(t.Options, other.Options))
}

// BindingUse is that of the route of an SRv6 binding SID.
func BindingUse() Use { return Use{Table: rtnl.MainTable, Family: unix.AF_INET6, Binding: true} }

// Group returns the group that a route points to.
func (s Shape) Group(u Use) GroupKey {
	apart := u.Family == unix.AF_INET6 && !u.Binding && u.Source != s.Source
	if !apart {
		u.Source = netip.Addr{}
	}
	switch {
	case s.Drop:
		return GroupKey{Purpose: ForDrop}
	case s.Tunnel || u.Binding:
		u.Family = 0
		u.Indirect = false
		return GroupKey{Purpose: ForTunnel, use: u, Apart: apart || u.Tuning != Tuning{}}
	case s.Labelled:
		return GroupKey{Purpose: ForKernel, use: Use{Family: u.Family, Source: u.Source}, Apart: apart}
	}
	return GroupKey{Purpose: ForKernel, use: Use{Source: u.Source}, Apart: apart} // IPv4 routes may use IPv6 nexthops
}

func lowestSource(uses []Use) (lowest netip.Addr) {
	found := false
	for _, u := range uses {
		if u.Family == unix.AF_INET6 && !u.Binding && (!found || u.Source.Less(lowest)) {
			lowest, found = u.Source, true
		}
	}
	return lowest
}
