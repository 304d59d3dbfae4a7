// Package network mirrors what others have put in the kernel: links, addresses,
// neighbors, nexthops, routes and rules. Leaving pccd's own objects out, it
// can say where a packet would go if there were no policies.
package network

import (
	"slices"
	"time"

	"github.com/gaissmai/bart"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
)

// View is the mirror. Only its [Mirror] changes the one in use;
// the parts of the dataplane get interfaces that read it.
type View struct {
	links map[int]rtnl.Link
	// The addresses of a link are in the kernel's order, which breaks ties.
	addresses map[int][]rtnl.Address
	// rpFilter is by link, and strict is what follows from it.
	rpFilter      map[int]int
	strict        []int
	notForwarding notForwarding
	neighbors     map[rtnl.Adjacency]rtnl.Neighbor
	nexthops      map[uint32]rtnl.Nexthop
	labels        map[uint32]rtnl.Route
	// rules are in the kernel's order.
	rules []rtnl.Rule
	// The routes of a prefix are in order of preference. As in the kernel, an
	// IPv6 multipath route is one route for each hop.
	tables map[uint32]*bart.Table[[]rtnl.Route]
	// These count the routes that the kernel would delete unannounced.
	byNexthop        set.Counts[uint32]
	byLink4, byLink6 set.Counts[int]
	// expiry is when the lifetime of a route is next to be checked, or zero.
	expiry time.Time
	// pending gathers the changes of one Follow.
	pending Changes
	// stale is what those changes leave to be read or worked out again.
	stale struct{ rpFilter, strict bool }
}

// NewView returns the mirror of a network that has only these links.
func NewView(links ...rtnl.Link) *View {
	v := &View{
		links: map[int]rtnl.Link{}, addresses: map[int][]rtnl.Address{}, rpFilter: map[int]int{},
		neighbors: map[rtnl.Adjacency]rtnl.Neighbor{}, nexthops: map[uint32]rtnl.Nexthop{},
		notForwarding: notForwarding{ipv4: set.Of[int]{}},
	}
	v.resetRoutes()
	for _, link := range links {
		v.links[link.Index] = link
	}
	return v
}

func (v *View) resetRoutes() {
	v.tables = map[uint32]*bart.Table[[]rtnl.Route]{}
	v.labels = map[uint32]rtnl.Route{}
	v.byNexthop = set.Counts[uint32]{}
	v.byLink4 = set.Counts[int]{}
	v.byLink6 = set.Counts[int]{}
	v.expiry = time.Time{}
}

// AddRoute records a new route, given the flags of its message.
func (v *View) AddRoute(route rtnl.Route, flags uint16) {
	if route.IsLabel() {
		v.labels[route.Label] = route
		return
	}
	routes := v.At(route.RouteKey)
	v.count(routes, -1)
	if flags&unix.NLM_F_REPLACE != 0 {
		routes = withoutReplaced(routes, route)
	}
	for _, part := range parts(route) {
		if i := slices.IndexFunc(routes, func(r rtnl.Route) bool { return same(r, part) }); i >= 0 {
			routes[i] = part
			continue
		}
		ahead := route.Prefix.Addr().Is4() && flags&unix.NLM_F_APPEND == 0
		i := slices.IndexFunc(routes, func(r rtnl.Route) bool { return r.Metric > part.Metric || ahead && r.Metric == part.Metric })
		if i < 0 {
			i = len(routes)
		}
		routes = slices.Insert(routes, i, part)
	}
	v.store(route.RouteKey, routes)
}

// DeleteRoute records that a route, or some hops of an IPv6 route, went.
func (v *View) DeleteRoute(route rtnl.Route) {
	if route.IsLabel() {
		delete(v.labels, route.Label)
		return
	}
	routes := v.At(route.RouteKey)
	v.count(routes, -1)
	for _, part := range parts(route) {
		routes = slices.DeleteFunc(routes, func(r rtnl.Route) bool { return same(r, part) })
	}
	v.store(route.RouteKey, routes)
}

func (v *View) store(key rtnl.RouteKey, routes []rtnl.Route) {
	v.count(routes, 1)
	table := v.tables[key.Table]
	if table == nil {
		table = new(bart.Table[[]rtnl.Route])
		v.tables[key.Table] = table
	}
	if len(routes) > 0 {
		table.Insert(key.Prefix, routes)
		return
	}
	table.Delete(key.Prefix)
	if table.Size() == 0 {
		delete(v.tables, key.Table)
	}
}

func parts(route rtnl.Route) []rtnl.Route {
	if route.Prefix.Addr().Is4() || len(route.Hops) < 2 {
		return []rtnl.Route{route}
	}
	all := make([]rtnl.Route, len(route.Hops))
	for i := range all {
		all[i] = route
		all[i].Hops = route.Hops[i : i+1]
	}
	return all
}

func same(a, b rtnl.Route) bool {
	return a.Metric == b.Metric && a.Type == b.Type && a.Nexthop == b.Nexthop && slices.EqualFunc(a.Hops, b.Hops, rtnl.Hop.SameNextHop)
}

// canBeSibling is the kernel's rule for which IPv6 routes share load.
func canBeSibling(r rtnl.Route) bool {
	return r.Prefix.Addr().Is6() && len(r.Hops) > 0 && r.Hops[0].Gateway.IsValid() && r.Protocol != unix.RTPROT_RA
}

func withoutReplaced(routes []rtnl.Route, by rtnl.Route) []rtnl.Route {
	i := slices.IndexFunc(routes, func(r rtnl.Route) bool { return r.Metric == by.Metric && canBeSibling(r) == canBeSibling(by) })
	if i < 0 {
		i = slices.IndexFunc(routes, func(r rtnl.Route) bool { return r.Metric == by.Metric })
	}
	switch {
	case i < 0:
		return routes
	case canBeSibling(routes[i]):
		return slices.DeleteFunc(routes, func(r rtnl.Route) bool { return r.Metric == by.Metric && canBeSibling(r) })
	}
	return slices.Delete(routes, i, i+1)
}
