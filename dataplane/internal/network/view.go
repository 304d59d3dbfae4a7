// Package network mirrors what others have put in the kernel: links,
// neighbours, nexthops, routes and rules. Leaving pccd's own objects out, it
// can say where a packet would go if there were no policies.
package network

import (
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// View is the mirror. Its maps are for reading; the methods keep them.
type View struct {
	Links      map[int]rtnl.Link
	Neighbours map[rtnl.Adjacency]rtnl.Neighbour
	Nexthops   map[uint32]rtnl.Nexthop
	Labels     map[uint32]rtnl.Route
	// Rules are in the kernel's order.
	Rules []rtnl.Rule
	// The routes of a prefix are in order of preference. As in the kernel, an
	// IPv6 multipath route is one route for each hop.
	tables map[uint32]*bart.Table[[]rtnl.Route]
	// These count the routes that the kernel would delete unannounced.
	byNexthop map[uint32]int
	byLink    map[int]int
}

// Owned are the objects that carry pccd's protocol number.
type Owned struct {
	Nexthops []rtnl.Nexthop
	Routes   []rtnl.Route
	Rules    []rtnl.Rule
	// Outranked are IPv4 routes that stand behind another of their prefix and metric.
	Outranked map[rtnl.Place]bool
}

// Load reads the kernel, and sets the objects of one protocol apart.
func Load(conn *rtnl.Conn, protocol uint8) (*View, Owned, error) {
	var v View
	var owned Owned
	for _, dump := range []struct {
		kind  rtnl.Kind
		reset func()
		visit func(rtnl.Message)
	}{
		{rtnl.Links, func() { v.Links = map[int]rtnl.Link{} }, func(m rtnl.Message) {
			if link, ok := m.Link(); ok {
				v.Links[link.Index] = link
			}
		}},
		{rtnl.Neighbours, func() { v.Neighbours = map[rtnl.Adjacency]rtnl.Neighbour{} }, func(m rtnl.Message) {
			if neighbour, ok := m.Neighbour(); ok {
				v.Neighbours[neighbour.Adjacency] = neighbour
			}
		}},
		{rtnl.Nexthops, func() { v.Nexthops, owned.Nexthops = map[uint32]rtnl.Nexthop{}, nil }, func(m rtnl.Message) {
			if nexthop, ok := m.Nexthop(); ok && nexthop.Protocol == protocol {
				owned.Nexthops = append(owned.Nexthops, nexthop)
			} else if ok {
				v.Nexthops[nexthop.ID] = nexthop
			}
		}},
		{rtnl.Routes, func() {
			v.tables, v.Labels, owned.Routes = map[uint32]*bart.Table[[]rtnl.Route]{}, map[uint32]rtnl.Route{}, nil
			v.byNexthop, v.byLink, owned.Outranked = map[uint32]int{}, map[int]int{}, map[rtnl.Place]bool{}
		}, func(m rtnl.Message) {
			if route, ok := m.Route(); ok && route.Protocol == protocol {
				owned.Routes = append(owned.Routes, route)
				if route.Prefix.Addr().Is4() && slices.ContainsFunc(v.At(route.Place), func(r rtnl.Route) bool { return r.Metric == route.Metric }) {
					owned.Outranked[route.Place] = true
				}
			} else if ok {
				v.AddRoute(route, unix.NLM_F_APPEND)
			}
		}},
		{rtnl.Rules, func() { v.Rules, owned.Rules = nil, nil }, func(m rtnl.Message) {
			if rule, ok := m.Rule(); ok && rule.Protocol == protocol {
				owned.Rules = append(owned.Rules, rule)
			} else if ok && (rule.Family == unix.AF_INET || rule.Family == unix.AF_INET6) {
				v.Rules = append(v.Rules, rule)
			}
		}},
	} {
		if err := conn.Dump(dump.kind, dump.reset, dump.visit); err != nil {
			return nil, Owned{}, err
		}
	}
	return &v, owned, nil
}

// AddRoute records a new route, given the flags of its message.
func (v *View) AddRoute(route rtnl.Route, flags uint16) {
	if route.IsLabel() {
		v.Labels[route.Label] = route
		return
	}
	routes := v.At(route.Place)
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
	v.store(route.Place, routes)
}

// DeleteRoute records that a route, or some hops of an IPv6 route, went.
func (v *View) DeleteRoute(route rtnl.Route) {
	if route.IsLabel() {
		delete(v.Labels, route.Label)
		return
	}
	routes := v.At(route.Place)
	v.count(routes, -1)
	for _, part := range parts(route) {
		routes = slices.DeleteFunc(routes, func(r rtnl.Route) bool { return same(r, part) })
	}
	v.store(route.Place, routes)
}

func (v *View) count(routes []rtnl.Route, n int) {
	for _, route := range routes {
		if route.Nexthop != 0 {
			if v.byNexthop[route.Nexthop] += n; v.byNexthop[route.Nexthop] == 0 {
				delete(v.byNexthop, route.Nexthop)
			}
		}
		for _, hop := range route.Hops {
			if !route.Prefix.Addr().Is4() {
				break
			}
			if v.byLink[hop.Link] += n; v.byLink[hop.Link] == 0 {
				delete(v.byLink, hop.Link)
			}
		}
	}
}

// UsesNexthop reports whether routes would go unannounced with a nexthop.
func (v *View) UsesNexthop(id uint32) bool { return v.byNexthop[id] > 0 }

// UsesLink reports whether routes or nexthops would go unannounced with a link.
func (v *View) UsesLink(index int) bool {
	for _, nexthop := range v.Nexthops {
		if nexthop.Link == index {
			return true
		}
	}
	return v.byLink[index] > 0
}

func (v *View) store(place rtnl.Place, routes []rtnl.Route) {
	v.count(routes, 1)
	table := v.tables[place.Table]
	if table == nil {
		table = new(bart.Table[[]rtnl.Route])
		v.tables[place.Table] = table
	}
	if len(routes) > 0 {
		table.Insert(place.Prefix, routes)
	} else if table.Delete(place.Prefix); table.Size() == 0 {
		delete(v.tables, place.Table)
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
	return a.Metric == b.Metric && a.Type == b.Type && a.Nexthop == b.Nexthop && slices.EqualFunc(a.Hops, b.Hops, rtnl.Hop.SameWay)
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

// LinkNamed finds a link by its name.
func (v *View) LinkNamed(name string) (rtnl.Link, bool) {
	for _, link := range v.Links {
		if link.Name == name {
			return link, true
		}
	}
	return rtnl.Link{}, false
}

// VRF finds the device that a table belongs to.
func (v *View) VRF(table uint32) (rtnl.Link, bool) {
	for _, link := range v.Links {
		if link.Table == table {
			return link, true
		}
	}
	return rtnl.Link{}, false
}

// Host returns the prefix of one address.
func Host(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }
