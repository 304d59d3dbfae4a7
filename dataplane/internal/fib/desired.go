package fib

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/owntable"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

const (
	// Metric is that of the routes in pccd's own tables.
	Metric = 1
	// BackupMetric is that of backup blackhole routes.
	BackupMetric = Metric + 1
	// HiddenMetric is that of hidden routes. It beats every routing daemon's, and
	// leaves IPv4's default of 0 free for `ip route add`.
	HiddenMetric = BackupMetric + 1
)

// NewRoute returns a unicast route of pccd's that leads nowhere yet.
func NewRoute(key rtnl.RouteKey) rtnl.Route {
	return rtnl.Route{RouteKey: key, Type: unix.RTN_UNICAST, Protocol: rtnl.Protocol, Metric: Metric}
}

// NewThrow returns a route that hands a prefix back to the next rule.
func NewThrow(table uint32, key rtnl.RouteKey) rtnl.Route {
	route := NewRoute(rtnl.RouteKey{Table: table, Prefix: key.Prefix})
	route.Type = unix.RTN_THROW
	return route
}

// Desired is all that should be in the kernel for a prefix of a steered table, a
// label, or a route of a fwmark table. Any part may be zero.
type Desired struct {
	// Route is in one of pccd's own tables, and Backup behind it.
	Route, Backup rtnl.Route
	// Second is the hidden route of a VRF's prefix, or the throw route that
	// keeps an address out of a steered default.
	Second rtnl.Route
	Entry  Entry
	// Unchanged asks to leave all as it is, as the policy's group is yet to come.
	Unchanged bool
}

// Entry tells the BPF programs about a route key. It is an [ebpf.Route] without
// its destination, and Kind 0 is none.
type Entry struct {
	Policy   policy.Key
	Mark     uint32
	Kind     ebpf.RouteKind
	Mirrored bool
}

// at returns the part that belongs at one of the keys of [Table.keysOf].
func (d *Desired) at(key rtnl.RouteKey) rtnl.Route {
	for _, route := range []*rtnl.Route{&d.Route, &d.Backup, &d.Second} {
		if route.RouteKey == key {
			return *route
		}
	}
	return rtnl.Route{}
}

// keysOf appends the keys of all the routes that the kernel may hold for a key.
func (t *Table) keysOf(keys []rtnl.RouteKey, key rtnl.RouteKey) []rtnl.RouteKey {
	if key.IsLabel() || fwmark.IsTable(key.Table) {
		return append(keys, key)
	}
	in := func(table uint32, backup bool) rtnl.RouteKey {
		return rtnl.RouteKey{Table: table, Prefix: key.Prefix, Backup: backup}
	}
	own := owntable.Routes(key.Table)
	keys = append(keys, in(own, false), in(own, true))
	if table, exists := owntable.Default(key.Table); exists && (key.Prefix.Bits() == 0 || mayBeExempt(key.Prefix)) {
		keys = append(keys, in(table, false), in(table, true))
	}
	if key.Table != rtnl.MainTable {
		keys = append(keys, rtnl.RouteKey{Table: key.Table, Prefix: key.Prefix, Hidden: true})
	}
	if t.rules.released > 0 {
		keys = append(keys, key, in(key.Table, true), in(fwmark.Classes(key.Table), false), in(fwmark.Plain(key.Table), false))
	}
	return keys
}

// ownerOf is the inverse of keysOf.
func ownerOf(key rtnl.RouteKey) rtnl.RouteKey {
	table, _ := owntable.Steered(fwmark.Steered(key.Table))
	return rtnl.RouteKey{Table: table, Prefix: key.Prefix, Label: key.Label}
}

// isReleased reports whether a route is of a kind that only release 499eb48 made.
// That kept its routes in the steered tables themselves.
func isReleased(key rtnl.RouteKey) bool {
	return !key.IsLabel() && !key.Hidden && !owntable.IsOwn(key.Table) && !fwmark.IsOversize(key.Table)
}

// recognize gives a route of pccd's, as read from the kernel, its key.
func recognize(route rtnl.Route) rtnl.Route {
	route.Backup = route.Metric == BackupMetric
	return route
}

func isThrow(r rtnl.Route) bool { return r.Type == unix.RTN_THROW }

// isSupport reports whether steered routes rely on a route.
func isSupport(r rtnl.Route) bool {
	if r.IsZero() || r.IsLabel() || r.Backup {
		return false
	}
	return r.Nexthop == 0 || fwmark.IsTable(r.Table) && !owntable.IsOwn(r.Table)
}

// NotUnicast returns the IPv4 prefixes that a steered default would take from the
// router's own multicast and broadcast. IPv6 has its multicast in the local table.
func NotUnicast() []netip.Prefix { return notUnicast }

var notUnicast = []netip.Prefix{netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("255.255.255.255/32")}

// mayBeExempt reports whether a prefix can have a throw route that stands for no route of others.
func mayBeExempt(prefix netip.Prefix) bool {
	return prefix.IsSingleIP() || slices.Contains(notUnicast, prefix)
}
