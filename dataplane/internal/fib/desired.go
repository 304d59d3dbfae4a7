package fib

import (
	"iter"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

const (
	// Metric beats every routing daemon's, and leaves IPv4's default of 0 free
	// for `ip route add`.
	Metric = 1
	// BackupMetric is that of backup blackhole routes.
	BackupMetric = Metric + 1
)

// NewRoute returns a unicast route of pccd's that leads nowhere yet.
func NewRoute(key rtnl.RouteKey) rtnl.Route {
	return rtnl.Route{RouteKey: key, Type: unix.RTN_UNICAST, Protocol: rtnl.Protocol, Metric: Metric}
}

// Desired is all that should be in the kernel for one route key. Any part may be zero.
type Desired struct {
	// Route is at the key, Backup behind it, and Marked at the same prefix in a fwmark table.
	Route, Backup, Marked rtnl.Route
	Entry                 Entry
}

// Entry tells the BPF programs about a route key. It is an [ebpf.Route] without
// its destination, and Kind 0 is none.
type Entry struct {
	Policy   policy.Key
	Mark     uint32
	Kind     ebpf.RouteKind
	Mirrored bool
}

// at returns the part that belongs at one of [keysOf] its key.
func (d *Desired) at(key rtnl.RouteKey) rtnl.Route {
	for _, route := range []*rtnl.Route{&d.Route, &d.Backup, &d.Marked} {
		if route.RouteKey == key {
			return *route
		}
	}
	return rtnl.Route{}
}

// keysOf returns the keys of all the routes that a key's [Desired] may hold.
func keysOf(key rtnl.RouteKey) iter.Seq[rtnl.RouteKey] {
	return func(yield func(rtnl.RouteKey) bool) {
		keys := []rtnl.RouteKey{
			key,
			{Table: key.Table, Prefix: key.Prefix, Backup: true},
			{Table: fwmark.Classes(key.Table), Prefix: key.Prefix},
			{Table: fwmark.Plain(key.Table), Prefix: key.Prefix},
		}
		if key.IsLabel() {
			keys = keys[:1]
		} else if key.Table > fwmark.MaxTable {
			keys = keys[:2]
		}
		slices.Values(keys)(yield)
	}
}

// ownerOf is the inverse of keysOf.
func ownerOf(key rtnl.RouteKey) rtnl.RouteKey {
	key.Table = fwmark.Steered(key.Table)
	key.Backup = false
	return key
}

// recognize gives a route of pccd's, as read from the kernel, its key.
func recognize(route rtnl.Route) rtnl.Route {
	route.Backup = route.Metric == BackupMetric
	return route
}

// IsBypass reports whether a route of pccd's leads past its policies.
func IsBypass(r rtnl.Route) bool { return !r.IsZero() && r.Nexthop == 0 && !r.IsLabel() }

// isSupport reports whether steered routes rely on a route.
func isSupport(r rtnl.Route) bool { return IsBypass(r) || fwmark.IsTable(r.Table) }
