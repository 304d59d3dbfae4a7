// Package copied makes the routes that copy another program's. pccd's routes
// share a table with the routing daemon's, so a copy is the only way back to
// plain routing: for a bypass route in the main table, and for an empty class 0.
//
// It owns the keys that hold a copy, which go out of date with any other route.
// Only package steering uses it.
package copied

import (
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/fib"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
	"github.com/pccd/pccd/dataplane/internal/ucmp"
)

// Network is what others have put in the kernel.
type Network interface {
	Link(index int) rtnl.Link
	At(key rtnl.RouteKey) []rtnl.Route
	Match(table uint32, prefix netip.Prefix) []rtnl.Route
}

// Routes makes copies, and remembers where they are.
type Routes struct {
	view  Network
	keys  set.Of[rtnl.RouteKey]
	stale bool
}

// New returns a maker of copies.
func New(view Network) *Routes { return &Routes{view: view, keys: set.Of[rtnl.RouteKey]{}} }

// Record stores whether what is desired at a key includes a copy.
func (r *Routes) Record(key rtnl.RouteKey, desired fib.Desired) {
	if fib.IsBypass(desired.Route) || fib.IsBypass(desired.Marked) {
		r.keys.Add(key)
	} else {
		delete(r.keys, key)
	}
}

// Notice records that the copies may differ after changes of the network. It
// does not visit them, as it runs for each batch of notifications.
func (r *Routes) Notice(changes network.Changes) {
	if len(r.keys) > 0 && (len(changes.Routes) > 0 || changes.Rerouted) {
		r.stale = true
	}
}

// IsStale reports whether TakeOutdated has anything to tell.
func (r *Routes) IsStale() bool { return r.stale }

// TakeOutdated returns the keys whose copies may differ since the last call.
func (r *Routes) TakeOutdated() []rtnl.RouteKey {
	if !r.stale {
		return nil
	}
	r.stale = false
	return slices.Collect(maps.Keys(r.keys))
}

// Plain returns own, leading where all of a key's prefix would go with no policy.
func (r *Routes) Plain(own rtnl.Route, key rtnl.RouteKey, inVRF bool) rtnl.Route {
	routes := r.view.Match(key.Table, key.Prefix)
	if (len(routes) == 0 || routes[0].Type == unix.RTN_THROW) && !inVRF {
		routes = r.view.Match(rtnl.MainTable, key.Prefix)
	}
	own.Type = unix.RTN_UNREACHABLE
	for _, route := range routes {
		if route.Type == unix.RTN_BLACKHOLE || route.Type == unix.RTN_PROHIBIT {
			own.Type = route.Type
		}
		if route.Type != unix.RTN_UNICAST {
			break
		}
		// A BPF tunnel of others cannot be copied.
		hops := slices.DeleteFunc(route.Hops, func(h rtnl.Hop) bool { return !r.view.Link(h.Link).Up || h.Encap.IsBPF() })
		if len(hops) > 0 {
			own.MTU = route.MTU
			own.Source = route.Source
			return Via(own, hops)
		}
	}
	return own
}

// Via returns own with these hops, fitted to what a route without a nexthop object can hold.
func Via(own rtnl.Route, hops []rtnl.Hop) rtnl.Route {
	const maxRouteWeight = 256
	if own.Prefix.Addr().Is6() && slices.ContainsFunc(hops, func(h rtnl.Hop) bool { return !h.Gateway.IsValid() }) {
		hops = hops[:1]
	}
	wanted := make([]float64, len(hops))
	for i, hop := range hops {
		wanted[i] = float64(hop.Weight)
	}
	own.Type = unix.RTN_UNICAST
	own.Hops = slices.Clone(hops)
	for i, weight := range ucmp.Scale(wanted, maxRouteWeight) {
		own.Hops[i].Weight = weight
	}
	return own
}

// WouldDisplace reports whether a routing daemon has that very host route. FRR
// would withdraw it in favor of a copy, which would then have nothing to copy.
func (r *Routes) WouldDisplace(host rtnl.RouteKey) bool {
	routes := r.view.At(host)
	return host.Table == rtnl.MainTable && len(routes) > 0 && routes[0].Protocol > unix.RTPROT_STATIC
}
