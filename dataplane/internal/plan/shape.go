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
	// Tunnel is set when a BPF program pushes the headers.
	Tunnel bool
	// Unaided is set when no program picks its lists, so that its group alone balances.
	Unaided bool
	// Plain is set when class 0 has no lists, and Classes when another has.
	Plain, Classes bool
	// Labelled is set when a list is MPLS, whose nexthops differ by family.
	Labelled bool
	// Long is set when a list's header is more than a BPF program can push.
	Long bool
	// RouteMTU is set when a tunnel's headroom cannot express the MTU.
	RouteMTU uint32
}

// Purpose is what a group is for.
type Purpose uint8

// The purposes of groups.
const (
	ForClassZero Purpose = iota
	ForOtherClasses
	ForTunnel
	ForBinding
	ForDrop
)

// GroupKey names one group of a policy. Most policies have just one.
type GroupKey struct {
	Purpose Purpose
	family  uint8
	table   uint32
}

// Use is a kind of route into a policy.
type Use struct {
	Table   uint32
	Family  uint8
	InVRF   bool
	Binding bool
}

// BindingUse is that of the route of an SRv6 binding SID.
func BindingUse() Use { return Use{Table: rtnl.MainTable, Family: unix.AF_INET6, Binding: true} }

// Groups returns the group that a route points to, and that of the classes
// above 0 if those have one of their own.
func (s Shape) Groups(u Use) (main, classes GroupKey, hasClasses bool) {
	family := uint8(unix.AF_INET6) // IPv4 routes may use IPv6 nexthops
	if s.Labelled {
		family = u.Family
	}
	switch {
	case s.Drop:
		return GroupKey{Purpose: ForDrop}, classes, false
	case s.Tunnel || u.Binding && !s.Long:
		return GroupKey{Purpose: ForTunnel, table: u.Table}, classes, false
	case u.Binding:
		return GroupKey{Purpose: ForBinding}, classes, false
	}
	return GroupKey{Purpose: ForClassZero, family: family}, GroupKey{Purpose: ForOtherClasses, family: family}, s.Classes
}
