package resolver

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// maxHops bounds the ECMP towards one first SID.
const maxHops = 16

// Resolution is where a first SID leads. It is never changed once made.
type Resolution struct {
	// Hops are those that work; Err says why there are none.
	Hops []rtnl.Hop
	Err  error
	// MTU is the smallest of the hops, and MTU6 what they allow of IPv6.
	MTU, MTU6 int
	// Degraded is set when the kernel's own lookup could take a dead hop.
	Degraded bool
	// IsLocal is set for this headend's own SIDs. Of those only an adjacency has hops.
	IsLocal bool
	Local   policy.LocalSID
	// neighbors are those of all hops on working links, answering or not.
	neighbors []rtnl.Adjacency
	// gateways are the next hops of an End.X that were found by their routes.
	gateways []netip.Addr
}

// unreachable is the answer for the RIB, to which a local node SID is no fault.
func (r Resolution) unreachable() error {
	if r.IsLocal && !r.Local.Adjacency {
		return nil
	}
	return r.Err
}

// isPinned reports whether the kernel's own lookup must not pick an SRv6 SID's
// hop. Only the kernel can add the tunnel of a hop that has one.
func (r Resolution) isPinned() bool {
	return r.Local.Adjacency || r.Degraded && !slices.ContainsFunc(r.Hops, rtnl.Hop.Encapsulates)
}

// lookup holds all that a resolution depends on, and changes none of it.
type lookup struct {
	view      Network
	labels    map[uint32][]dataplane.LabelHop
	neighbors *neighbors
}

// resolve finds a first SID in others' routes, so never through a policy.
func (l lookup) resolve(segment policy.Segment) Resolution {
	routes, err := l.routesTo(segment)
	if len(routes) > 0 {
		if r, ok := l.resolveLocal(segment, routes[0]); ok {
			return r
		}
	}
	return l.firstWorking(segment, routes, err)
}

// firstWorking takes the most preferred route that has a working hop. If none
// has, err is the first reason to give.
func (l lookup) firstWorking(segment policy.Segment, routes []rtnl.Route, err error) Resolution {
	r := Resolution{Err: err}
	for _, route := range routes {
		if route.Type != unix.RTN_UNICAST {
			break
		}
		for _, hop := range route.Hops {
			adjacency, err := l.checkHop(segment, hop)
			if adjacency.Link != 0 {
				r.neighbors = append(r.neighbors, adjacency)
			}
			if err != nil {
				r.Degraded = true
				r.Err = cmp.Or(r.Err, err)
			} else if len(r.Hops) < maxHops {
				r.Hops = append(r.Hops, hop)
			}
		}
		if len(r.Hops) > 0 {
			r.Err = nil
			r.MTU, r.MTU6 = l.smallestMTUs(r.Hops, route.MTU)
			if segment.Plane() == policy.SRv6 {
				r.MTU = r.MTU6
			}
			return r
		}
	}
	if r.Err == nil {
		r.Err = fmt.Errorf("the route to %s has no next hop", segment)
	}
	return r
}

func (l lookup) smallestMTUs(hops []rtnl.Hop, ofRoute uint32) (mtu, mtu6 int) {
	mtu = cmp.Or(int(ofRoute), math.MaxInt)
	mtu6 = mtu
	for _, hop := range hops {
		link := l.view.Link(hop.Link)
		mtu = min(mtu, link.MTU)
		mtu6 = min(mtu6, link.MTU, cmp.Or(link.MTU6, link.MTU))
	}
	return mtu, mtu6
}

func (l lookup) routesTo(segment policy.Segment) ([]rtnl.Route, error) {
	if segment.Plane() != policy.MPLS {
		return l.routesToSID(segment)
	}
	if configured, ok := l.labels[segment.Label()]; ok {
		return l.configuredRoutes(segment, configured)
	}
	route, ok := l.view.LabelRoute(segment.Label())
	if !ok {
		return nil, fmt.Errorf("no route for label %s in the kernel's MPLS table or in dataplane.labels", segment)
	}
	route.Hops = slices.Clone(route.Hops)
	network.SortHops(route.Hops)
	return []rtnl.Route{route}, nil
}

func (l lookup) routesToSID(segment policy.Segment) ([]rtnl.Route, error) {
	host := rtnl.Host(segment.SID())
	if l.view.IsLocal(host) {
		return []rtnl.Route{{Type: unix.RTN_LOCAL}}, nil
	}
	routes := l.view.Match(rtnl.MainTable, host)
	switch {
	case len(routes) == 0:
		return nil, fmt.Errorf("no route to %s", segment)
	case routes[0].Type != unix.RTN_UNICAST:
		return nil, fmt.Errorf("no route to %s: %s discards it", segment, routes[0].Prefix)
	}
	return routes, nil
}

// configuredRoutes also says why a hop was left out, if one was.
func (l lookup) configuredRoutes(segment policy.Segment, configured []dataplane.LabelHop) ([]rtnl.Route, error) {
	var reason error
	route := rtnl.Route{Type: unix.RTN_UNICAST}
	for _, via := range configured {
		link, err := l.linkOf(via)
		if err != nil {
			reason = fmt.Errorf("label %s: %w", segment, err)
			continue
		}
		hop := rtnl.Hop{Link: link, Gateway: via.Gateway.Unmap().WithZone(""), Weight: 1}
		if via.Out != policy.ImplicitNull {
			hop.Labels = []uint32{via.Out}
		}
		route.Hops = append(route.Hops, hop)
	}
	network.SortHops(route.Hops)
	return []rtnl.Route{route}, reason
}

func (l lookup) linkOf(via dataplane.LabelHop) (int, error) {
	if name := cmp.Or(via.Interface, via.Gateway.Zone()); name != "" {
		if link, ok := l.view.LinkNamed(name); ok {
			return link.Index, nil
		}
		return 0, fmt.Errorf("there is no interface %q", name)
	}
	for _, route := range l.view.Match(rtnl.MainTable, rtnl.Host(via.Gateway.Unmap())) {
		if len(route.Hops) == 1 && !route.Hops[0].Gateway.IsValid() {
			return route.Hops[0].Link, nil
		}
	}
	return 0, fmt.Errorf("gateway %s is on no connected network", via.Gateway)
}

// checkHop says why a hop does not work, and which neighbor it depends on.
func (l lookup) checkHop(segment policy.Segment, hop rtnl.Hop) (rtnl.Adjacency, error) {
	link := l.view.Link(hop.Link)
	_, isLocalSID := hop.Encap.Behavior()
	switch {
	case link.Index == 0:
		return rtnl.Adjacency{}, fmt.Errorf("the interface towards %s is gone", segment)
	case link.Loopback || isLocalSID || link.Table != 0 && segment.Plane() == policy.MPLS:
		return rtnl.Adjacency{}, fmt.Errorf("%s ends at this headend", segment)
	case !link.Up:
		return rtnl.Adjacency{}, fmt.Errorf("interface %s towards %s is down", link.Name, segment)
	case link.IPv6Off && (segment.Plane() == policy.SRv6 || hop.Gateway.Is6()):
		// The kernel keeps the nexthop objects and multipath routes of such a link.
		return rtnl.Adjacency{}, fmt.Errorf("interface %s towards %s has IPv6 turned off", link.Name, segment)
	case !link.Resolves || !hop.Encap.IsZero():
		return rtnl.Adjacency{}, nil
	case segment.Plane() == policy.MPLS && !hop.Gateway.IsValid():
		return rtnl.Adjacency{}, fmt.Errorf("the route for label %s has no gateway", segment)
	}
	adjacency := adjacencyOf(segment, hop)
	if l.neighbors.hasFailed(adjacency) {
		return adjacency, fmt.Errorf("next hop %s on %s towards %s does not answer", adjacency.Address, link.Name, segment)
	}
	return adjacency, nil
}

func adjacencyOf(segment policy.Segment, hop rtnl.Hop) rtnl.Adjacency {
	if !hop.Gateway.IsValid() && segment.Plane() == policy.SRv6 {
		return rtnl.Adjacency{Link: hop.Link, Address: segment.SID()}
	}
	return rtnl.Adjacency{Link: hop.Link, Address: hop.Gateway}
}
