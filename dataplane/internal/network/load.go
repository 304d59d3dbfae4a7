package network

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// Owned are the objects that carry pccd's protocol number.
type Owned struct {
	Nexthops []rtnl.Nexthop
	Routes   []rtnl.Route
	Rules    []rtnl.Rule
	// Outranked are IPv4 routes that stand behind another of their prefix and metric.
	Outranked map[rtnl.RouteKey]bool
}

// Load reads the kernel, and sets pccd's own objects apart.
func Load(conn *rtnl.Conn) (*View, Owned, error) {
	l := loader{view: NewView()}
	for _, dump := range []struct {
		kind  rtnl.Kind
		reset func()
		visit func(rtnl.Message)
	}{
		{rtnl.Links, func() { clear(l.view.links) }, l.addLink},
		{rtnl.Addresses, func() { clear(l.view.addresses) }, l.addAddress},
		{rtnl.Netconf, l.resetNetconf, l.addNetconf},
		{rtnl.Neighbors, func() { clear(l.view.neighbors) }, l.addNeighbor},
		{rtnl.Nexthops, l.resetNexthops, l.addNexthop},
		{rtnl.Routes, l.resetRoutes, l.addRoute},
		{rtnl.Rules, l.resetRules, l.addRule},
	} {
		if err := conn.Dump(dump.kind, dump.reset, dump.visit); err != nil {
			return nil, Owned{}, err
		}
	}
	l.view.strict = l.view.findStrictLinks()
	return l.view, l.owned, nil
}

type loader struct {
	view  *View
	owned Owned
}

func (l *loader) addLink(m rtnl.Message) {
	if link, ok := m.Link(); ok {
		l.view.links[link.Index] = link
	}
}

func (l *loader) addAddress(m rtnl.Message) {
	if address, ok := m.Address(); ok && !address.IsSecondary() {
		l.view.addresses[address.Link] = append(l.view.addresses[address.Link], address)
	}
}

func (l *loader) addNeighbor(m rtnl.Message) {
	if entry, ok := m.Neighbor(); ok {
		l.view.neighbors[entry.Adjacency] = entry
	}
}

func (l *loader) resetNexthops() {
	clear(l.view.nexthops)
	l.owned.Nexthops = nil
}

func (l *loader) addNexthop(m rtnl.Message) {
	if nexthop, ok := m.Nexthop(); ok && nexthop.Protocol == rtnl.Protocol {
		l.owned.Nexthops = append(l.owned.Nexthops, nexthop)
	} else if ok {
		l.view.nexthops[nexthop.ID] = nexthop
	}
}

func (l *loader) resetRoutes() {
	l.view.resetRoutes()
	l.owned.Routes = nil
	l.owned.Outranked = map[rtnl.RouteKey]bool{}
}

func (l *loader) addRoute(m rtnl.Message) {
	route, ok := m.Route()
	if !ok {
		return
	}
	if lifetime, expires := m.RouteLifetime(); expires {
		l.view.watchLifetime(lifetime)
		if lifetime < 0 {
			return
		}
	}
	if route.Protocol != rtnl.Protocol {
		l.view.AddRoute(route, unix.NLM_F_APPEND)
		return
	}
	l.owned.Routes = append(l.owned.Routes, route)
	if route.Prefix.Addr().Is4() && slices.ContainsFunc(l.view.At(route.RouteKey), func(r rtnl.Route) bool { return r.Metric == route.Metric }) {
		l.owned.Outranked[route.RouteKey] = true
	}
}

func (l *loader) resetNetconf() {
	clear(l.view.rpFilter)
	clear(l.view.notForwarding.ipv4)
}

func (l *loader) addNetconf(m rtnl.Message) {
	l.view.addRPFilter(m)
	if setting, ok := m.Forwarding(); ok {
		l.view.notForwarding.set(setting)
	}
}
