package network

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// At returns the routes of exactly one prefix, the preferred first.
func (v *View) At(key rtnl.RouteKey) []rtnl.Route {
	if table := v.tables[key.Table]; table != nil {
		routes, _ := table.Get(key.Prefix)
		return routes
	}
	return nil
}

// Size counts the prefixes of a table.
func (v *View) Size(table uint32) int {
	if t := v.tables[table]; t != nil {
		return t.Size()
	}
	return 0
}

// Inside yields the prefixes of a table that lie in a prefix or equal it.
func (v *View) Inside(table uint32, prefix netip.Prefix) iter.Seq2[netip.Prefix, []rtnl.Route] {
	if t := v.tables[table]; t != nil {
		return t.Subnets(prefix)
	}
	return func(func(netip.Prefix, []rtnl.Route) bool) {}
}

// Match returns the routes of the longest prefix that covers all of a prefix,
// the preferred first. Each is whole: its hops are written out and sorted.
func (v *View) Match(table uint32, prefix netip.Prefix) (whole []rtnl.Route) {
	t := v.tables[table]
	if t == nil {
		return nil
	}
	routes, _ := t.LookupPrefix(prefix)
	siblings := -1
	for _, route := range routes {
		if canBeSibling(route) {
			if siblings >= 0 && whole[siblings].Metric == route.Metric {
				whole[siblings].Hops = append(whole[siblings].Hops, route.Hops...)
				continue
			}
			siblings = len(whole)
		}
		whole = append(whole, v.expand(route))
	}
	for _, route := range whole {
		SortHops(route.Hops)
	}
	return whole
}

// SortHops puts hops in an order that does not depend on how they were learned.
func SortHops(hops []rtnl.Hop) {
	slices.SortFunc(hops, func(a, b rtnl.Hop) int {
		return cmp.Or(cmp.Compare(a.Link, b.Link), a.Gateway.Compare(b.Gateway), slices.Compare(a.Labels, b.Labels))
	})
}

// expand returns a copy of a route that does not depend on a nexthop object.
func (v *View) expand(route rtnl.Route) rtnl.Route {
	route.Hops = slices.Clone(route.Hops)
	if route.Nexthop == 0 {
		return route
	}
	members := v.nexthops[route.Nexthop].Members
	if members == nil {
		members = []rtnl.Weighted{{ID: route.Nexthop, Weight: 1}}
	}
	route.Nexthop = 0
	for _, member := range members {
		switch nexthop, ok := v.nexthops[member.ID]; {
		case nexthop.Blackhole:
			route.Type = unix.RTN_BLACKHOLE
		case ok:
			route.Hops = append(route.Hops, rtnl.Hop{Link: nexthop.Link, Gateway: nexthop.Gateway, Weight: member.Weight, Encap: nexthop.Encap})
		}
	}
	return route
}

// Encapsulates reports whether the preferred of a prefix's routes has a tunnel.
func (v *View) Encapsulates(routes []rtnl.Route) bool {
	return len(routes) > 0 && slices.ContainsFunc(v.expand(routes[0]).Hops, rtnl.Hop.Encapsulates)
}

// IsLocal reports whether an address of this machine is at the prefix.
func (v *View) IsLocal(prefix netip.Prefix) bool {
	routes := v.Match(unix.RT_TABLE_LOCAL, prefix)
	return len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL
}

// LinkNamed finds a link by its name or an alternative name.
func (v *View) LinkNamed(name string) (rtnl.Link, bool) {
	for _, link := range v.links {
		if link.HasName(name) {
			return link, true
		}
	}
	return rtnl.Link{}, false
}

// VRF finds the device that a table belongs to.
func (v *View) VRF(table uint32) (rtnl.Link, bool) {
	for _, link := range v.links {
		if link.Table == table {
			return link, true
		}
	}
	return rtnl.Link{}, false
}

// Link returns a link, whose Index is 0 if there is none.
func (v *View) Link(index int) rtnl.Link { return v.links[index] }

// Links returns the links in the order of their indexes.
func (v *View) Links() []rtnl.Link {
	return slices.SortedFunc(maps.Values(v.links), func(a, b rtnl.Link) int { return cmp.Compare(a.Index, b.Index) })
}

// Neighbor returns an entry of the ARP or ND table, whose State is 0 if there is none.
func (v *View) Neighbor(adjacency rtnl.Adjacency) rtnl.Neighbor {
	entry := v.neighbors[adjacency]
	entry.Adjacency = adjacency
	return entry
}

// Neighbors yields the entries of the ARP and ND tables.
func (v *View) Neighbors() iter.Seq[rtnl.Neighbor] { return maps.Values(v.neighbors) }

// HasNexthop reports whether another program has a nexthop of this ID.
func (v *View) HasNexthop(id uint32) bool {
	_, ok := v.nexthops[id]
	return ok
}

// LabelRoute returns a route of the MPLS table.
func (v *View) LabelRoute(label uint32) (rtnl.Route, bool) {
	route, ok := v.labels[label]
	return route, ok
}

// Overlaps reports whether a table has a prefix inside or around a prefix.
func (v *View) Overlaps(table uint32, prefix netip.Prefix) bool {
	t := v.tables[table]
	return t != nil && t.OverlapsPrefix(prefix)
}
