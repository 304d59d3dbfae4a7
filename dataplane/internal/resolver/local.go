package resolver

import (
	"fmt"
	"math/big"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// nodeSID is the resolution of a segment that asks nothing but to be taken off.
func nodeSID(segment, rest policy.Segment) Resolution {
	return Resolution{Err: fmt.Errorf("%s ends at this headend", segment), IsLocal: true, Local: policy.LocalSID{Rest: rest}}
}

// resolveLocal resolves a segment whose preferred route makes it this headend's own.
func (l lookup) resolveLocal(segment policy.Segment, route rtnl.Route) (Resolution, bool) {
	if route.Type == unix.RTN_LOCAL {
		return nodeSID(segment, policy.Segment{}), true
	}
	if len(route.Hops) == 0 {
		return Resolution{}, false
	}
	if segment.Plane() == policy.MPLS {
		hop := route.Hops[0]
		return nodeSID(segment, policy.Segment{}), l.view.Link(hop.Link).Loopback && len(hop.Labels) == 0
	}
	behavior, ok := route.Hops[0].Encap.Behavior()
	switch {
	case !ok:
		return Resolution{}, false
	case behavior.Action == rtnl.ActionEnd:
		return nodeSID(segment, shift(segment.SID(), route.Prefix, behavior)), true
	case behavior.Action == rtnl.ActionEndX:
		r := l.resolveAdjacency(segment, route)
		r.Local.Rest = shift(segment.SID(), route.Prefix, l.withLocatorsFlavor(behavior, route.Prefix))
		return r, true
	}
	return Resolution{Err: fmt.Errorf("%s is a SID of this headend that is neither End nor End.X", segment)}, true
}

// resolveAdjacency finds the next hops of an End.X.
func (l lookup) resolveAdjacency(segment policy.Segment, route rtnl.Route) Resolution {
	var hops []rtnl.Hop
	var gateways []netip.Addr
	var unrouted error
	for _, hop := range route.Hops {
		behavior, _ := hop.Encap.Behavior()
		next := rtnl.Hop{Link: behavior.Link, Gateway: behavior.NextHop, Weight: hop.Weight}
		if next.Link == 0 && next.Gateway.IsLinkLocalUnicast() {
			next.Link = hop.Link
		}
		if next.Link != 0 {
			hops = append(hops, next)
			continue
		}
		// The kernel routes to such a next hop, whichever link the SID's route names.
		gateways = append(gateways, next.Gateway)
		routed := l.hopsTo(next.Gateway)
		if len(routed) == 0 {
			unrouted = fmt.Errorf("no route to %s, the next hop of %s", next.Gateway, segment)
		}
		hops = append(hops, routed...)
	}
	r := l.firstWorking(segment, []rtnl.Route{{Type: unix.RTN_UNICAST, MTU: route.MTU, Hops: hops}}, unrouted)
	r.IsLocal = true
	r.Local.Adjacency = true
	r.Degraded = false
	r.gateways = gateways
	return r
}

// hopsTo returns the hops of the plain route to an address.
func (l lookup) hopsTo(addr netip.Addr) []rtnl.Hop {
	routes := l.view.Match(rtnl.MainTable, rtnl.Host(addr))
	if len(routes) == 0 || routes[0].Type != unix.RTN_UNICAST {
		return nil
	}
	hops := slices.DeleteFunc(routes[0].Hops, rtnl.Hop.Encapsulates)
	for i := range hops {
		if !hops[i].Gateway.IsValid() {
			hops[i].Gateway = addr
		}
	}
	return hops
}

// withLocatorsFlavor makes a uA of an End.X that lies inside a uN. Linux before
// 6.6 accepts the route of a uA, and forgets its flavor.
func (l lookup) withLocatorsFlavor(behavior rtnl.Behavior, prefix netip.Prefix) rtnl.Behavior {
	if behavior.BlockBits != 0 || prefix.Bits() == 0 {
		return behavior
	}
	around := l.view.Match(rtnl.MainTable, netip.PrefixFrom(prefix.Addr(), prefix.Bits()-1).Masked())
	if len(around) > 0 && len(around[0].Hops) > 0 {
		locator, _ := around[0].Hops[0].Encap.Behavior()
		behavior.BlockBits = locator.BlockBits
		behavior.CSIDBits = locator.CSIDBits
	}
	return behavior
}

// shift moves a carrier's argument up to its block (RFC 9800 section 4.1.1), and
// returns no segment if it has none. The SID ends with its route's prefix at the
// earliest: FRR's uA holds a node and a function, and states the length of one.
func shift(carrier netip.Addr, route netip.Prefix, behavior rtnl.Behavior) policy.Segment {
	if behavior.BlockBits == 0 {
		return policy.Segment{}
	}
	end := min(max(behavior.BlockBits+behavior.CSIDBits, route.Bits()), carrier.BitLen())
	first := func(bits int) *big.Int {
		return new(big.Int).SetBytes(netip.PrefixFrom(carrier, bits).Masked().Addr().AsSlice())
	}
	argument := new(big.Int).Sub(first(carrier.BitLen()), first(end))
	if argument.Sign() == 0 {
		return policy.Segment{}
	}
	argument.Lsh(argument, uint(end-behavior.BlockBits))
	var shifted [16]byte
	new(big.Int).Or(first(behavior.BlockBits), argument).FillBytes(shifted[:])
	return policy.SID(netip.AddrFrom16(shifted))
}
