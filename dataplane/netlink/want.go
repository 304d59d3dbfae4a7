package netlink

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// ownMetric beats every routing daemon's, and leaves IPv4's default of 0 free
// for `ip route add`.
const ownMetric = 1

// wish is what should be at a place. A route of type 0 is none.
type wish struct {
	// route is at the place, guard behind it, and side at the same prefix in a side table.
	route, guard, side rtnl.Route
	// entry tells the BPF programs about the place.
	entry entry
	// refusal says why a steered route is not part of the wish.
	refusal error
}

// entry is an [ebpf.Route] without its place. Kind 0 is none.
type entry struct {
	policy   policy.Key
	mark     uint32
	kind     ebpf.RouteKind
	mirrored bool
}

// at returns the part of a wish that belongs at one of [placesOf] its place.
func (w *wish) at(place rtnl.Place) rtnl.Route {
	for _, route := range []*rtnl.Route{&w.route, &w.guard, &w.side} {
		if route.Place == place {
			return *route
		}
	}
	return rtnl.Route{}
}

func (k *Dataplane) want(place rtnl.Place) (w wish) {
	bound := k.boundAt(place)
	switch {
	case place.IsLabel():
		return k.wantLabel(place, bound)
	case isSideTable(place.Table):
		return k.wantOversize(place)
	case bound != nil:
		w = k.wantPolicy(place, bound, bindingUse)
		w.refusal = errors.New("it is a binding SID")
		return w
	}
	s := k.steering.at(place)
	if shelter := k.wantShelter(place); shelter.Type != 0 {
		if w.refusal = errors.New("it is a first SID or the address of a peer"); !k.hasDaemonRoute(place) {
			w.route = shelter
		}
	} else if s != nil {
		if w = k.wantPolicy(place, s.owner, useAt(place)); w.refusal == nil {
			return w
		}
	}
	if k.steering.covering(place) != nil {
		foreign := k.view.At(place)
		local := k.view.At(rtnl.Place{Table: unix.RT_TABLE_LOCAL, Prefix: place.Prefix})
		exists := w.route.Type != 0 || len(foreign)+len(local) > 0
		if exists && k.steering.tables[place.Table].mirrored || k.view.Encapsulates(foreign) {
			w.entry = entry{kind: ebpf.Foreign}
		}
	}
	return w
}

func (k *Dataplane) wantLabel(place rtnl.Place, c *carried) (w wish) {
	if _, taken := k.view.Labels[place.Label]; c == nil || taken {
		return w
	}
	w.entry = entry{kind: ebpf.Group, policy: c.Policy}
	if k.features.mpls && len(c.labelHops) > 0 {
		w.route = rtnl.Route{Place: place, Type: unix.RTN_UNICAST, Protocol: protocol, Hops: c.labelHops}
	}
	return w
}

func (k *Dataplane) wantPolicy(place rtnl.Place, c *carried, u use) wish {
	main, side, hasSide := c.shape.variants(u)
	route, err := k.ownRoute(place)
	route.Nexthop = c.groupID(main)
	switch {
	case err != nil:
		return wish{refusal: err}
	case route.Nexthop == 0:
		return wish{refusal: fmt.Errorf("policy %s is not installed", c.Policy)}
	case place.Prefix.IsSingleIP() && k.view.IsLocal(place.Prefix):
		return wish{refusal: errors.New("it is an address of this headend")}
	case (hasSide || c.shape.plain) && place.Table > sideTableMask:
		return wish{refusal: fmt.Errorf("forwarding classes need a table below %d", sideTableMask+1)}
	}
	w := wish{route: route, entry: entry{kind: ebpf.Group, policy: c.Policy}}
	if c.shape.guarded {
		w.guard = k.wantGuard(place)
	}
	if table := k.steering.tables[place.Table]; table != nil && !u.binding {
		w.entry.mirrored = table.mirrored
	}
	switch {
	case main.purpose == forBinding:
		w.entry.kind = ebpf.GroupBinding
	case main.purpose == forTunnel && u.binding:
		w.entry.kind, w.route.MTU = ebpf.TunnelBinding, c.shape.routeMTU
	case main.purpose == forTunnel:
		w.entry.kind, w.route.MTU = ebpf.Tunnel, c.shape.routeMTU
	}
	switch {
	case c.shape.plain:
		w.entry.mark = plainTables | place.Table
		w.side = k.plainRoute(place)
	case hasSide && c.groupID(side) != 0:
		w.entry.mark = classTables | place.Table
		w.side = rtnl.Route{Type: unix.RTN_UNICAST, Nexthop: c.groupID(side)}
	default:
		return w
	}
	w.side.Place, w.side.Protocol, w.side.Metric = rtnl.Place{Table: w.entry.mark, Prefix: place.Prefix}, protocol, ownMetric
	return w
}

// ownRoute starts a route that wins over others of the same prefix.
func (k *Dataplane) ownRoute(place rtnl.Place) (rtnl.Route, error) {
	route := rtnl.Route{Place: place, Type: unix.RTN_UNICAST, Protocol: protocol, Metric: ownMetric}
	if rivals := k.view.At(place); len(rivals) > 0 && rivals[0].Metric <= ownMetric {
		if place.Prefix.Addr().Is6() {
			return route, fmt.Errorf("another route to %s has metric %d, which pccd cannot outrank", place.Prefix, ownMetric)
		}
		route.Metric = 0
	}
	return route, nil
}

// plainRoute copies the route that all of a prefix would take with no policy.
func (k *Dataplane) plainRoute(place rtnl.Place) rtnl.Route {
	routes := k.view.Match(place.Table, place.Prefix)
	if table := k.steering.tables[place.Table]; (len(routes) == 0 || routes[0].Type == unix.RTN_THROW) && (table == nil || table.vrf == "") {
		routes = k.view.Match(mainTable, place.Prefix)
	}
	for _, route := range routes {
		if route.Type == unix.RTN_BLACKHOLE || route.Type == unix.RTN_PROHIBIT {
			return rtnl.Route{Type: route.Type}
		}
		// A BPF tunnel of others cannot be copied.
		hops := slices.DeleteFunc(route.Hops, func(h rtnl.Hop) bool { return !k.view.Links[h.Link].Up || h.Encap.IsBPF() })
		if route.Type != unix.RTN_UNICAST {
			break
		} else if len(hops) > 0 {
			return rtnl.Route{Type: unix.RTN_UNICAST, MTU: route.MTU, Source: route.Source, Hops: writable(hops, place)}
		}
	}
	return rtnl.Route{Type: unix.RTN_UNREACHABLE}
}

// writable fits hops to what a route without a nexthop object can hold.
func writable(hops []rtnl.Hop, place rtnl.Place) []rtnl.Hop {
	const maxRouteWeight = 256
	hops = slices.Clone(hops)
	if place.Prefix.Addr().Is6() && slices.ContainsFunc(hops, func(h rtnl.Hop) bool { return !h.Gateway.IsValid() }) {
		hops = hops[:1]
	}
	wanted := make([]float64, len(hops))
	for i, hop := range hops {
		wanted[i] = float64(hop.Weight)
	}
	for i, weight := range scale(wanted, maxRouteWeight) {
		hops[i].Weight = weight
	}
	return hops
}

// wantShelter returns the host route that keeps a first SID or a peer out of a
// steered prefix, or a first SID off a dead hop that its own route still lists.
func (k *Dataplane) wantShelter(place rtnl.Place) rtnl.Route {
	if !place.Prefix.IsSingleIP() {
		return rtnl.Route{}
	}
	if _, ok := k.sheltered.Get(place.Prefix); !ok || k.view.IsLocal(place.Prefix) {
		return rtnl.Route{}
	}
	var f *first
	if addr := place.Prefix.Addr(); addr.Is6() {
		f = k.firsts[policy.SID(addr)]
	}
	degraded := f != nil && f.err == nil && f.degraded && place.Table == mainTable
	route, err := k.ownRoute(place)
	if err != nil || !k.isCaptured(place) && !degraded {
		return rtnl.Route{}
	}
	if place.Table != mainTable {
		route.Type = unix.RTN_THROW
		return route
	}
	plain := k.plainRoute(place)
	route.Type, route.MTU, route.Source, route.Hops = plain.Type, plain.MTU, plain.Source, plain.Hops
	if degraded {
		route.Type, route.Hops = unix.RTN_UNICAST, writable(f.hops, place)
	}
	return route
}

// hasDaemonRoute reports whether a routing daemon has that very host route. FRR
// would withdraw it in favour of a shelter, which would then have nothing to copy.
func (k *Dataplane) hasDaemonRoute(host rtnl.Place) bool {
	routes := k.view.At(host)
	return host.Table == mainTable && len(routes) > 0 && routes[0].Protocol > unix.RTPROT_STATIC
}

// isCaptured reports whether a steered prefix is the best match for a host.
// A VRF captures nothing of the underlay: see wantRules.
func (k *Dataplane) isCaptured(host rtnl.Place) bool {
	s := k.steering.covering(host)
	if s == nil || k.steering.tables[host.Table].vrf != "" {
		return false
	}
	routes := k.view.Match(host.Table, host.Prefix)
	return len(routes) == 0 || routes[0].Prefix.Bits() <= s.place.Prefix.Bits()
}

// reshelter notes that an address became, or ceased to be, a first SID or a peer.
func (k *Dataplane) reshelter(addr netip.Addr) {
	host := network.Host(addr)
	if addr.Is6() && k.firsts[policy.SID(addr)] != nil || slices.Contains(k.config.Protected, addr) {
		k.sheltered.Insert(host, struct{}{})
	} else {
		k.sheltered.Delete(host)
	}
	k.dirtyEverywhere(host)
	k.dirtyGuardsOver(host)
}

// dirtyEverywhere marks a prefix in the main table and in each steered one.
func (k *Dataplane) dirtyEverywhere(prefix netip.Prefix) {
	k.dirtySupport(rtnl.Place{Table: mainTable, Prefix: prefix})
	for table := range k.steering.tables {
		k.dirtySupport(rtnl.Place{Table: table, Prefix: prefix})
	}
}
