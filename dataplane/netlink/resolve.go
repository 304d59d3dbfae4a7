package netlink

import (
	"errors"
	"fmt"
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

// resolution is where a first SID leads. It is never changed once made.
type resolution struct {
	// hops are those that work; err says why there are none.
	hops []rtnl.Hop
	err  error
	// mtu is the smallest of the hops.
	mtu int
	// degraded is set when the kernel's own lookup could take a dead hop.
	degraded bool
	// neighbours are those of all hops on working links, answering or not.
	neighbours []rtnl.Adjacency
}

// resolve finds a first SID in others' routes, so never through a policy.
func (k *Dataplane) resolve(segment policy.Segment) resolution {
	find := k.routesToSID
	if segment.Plane() == policy.MPLS {
		find = k.routesToLabel
	}
	routes, err := find(segment)
	r := resolution{err: err}
	for _, route := range routes {
		if route.Type != unix.RTN_UNICAST {
			break
		}
		for _, hop := range route.Hops {
			adjacency, err := k.checkHop(segment, hop)
			if adjacency.Link != 0 {
				r.neighbours = append(r.neighbours, adjacency)
			}
			if err != nil {
				r.degraded = true
				if r.err == nil {
					r.err = err
				}
			} else if len(r.hops) < maxHops {
				r.hops = append(r.hops, hop)
			}
		}
		if len(r.hops) > 0 {
			r.err, r.mtu = nil, k.smallestMTU(r.hops, route.MTU)
			return r
		}
	}
	if r.err == nil {
		r.err = fmt.Errorf("the route to %s has no next hop", segment)
	}
	return r
}

func (k *Dataplane) smallestMTU(hops []rtnl.Hop, ofRoute uint32) int {
	mtu := int(ofRoute)
	for _, hop := range hops {
		if link := k.view.Links[hop.Link]; mtu == 0 || link.MTU < mtu {
			mtu = link.MTU
		}
	}
	return mtu
}

func (k *Dataplane) routesToSID(segment policy.Segment) ([]rtnl.Route, error) {
	host := network.Host(segment.SID())
	if k.view.IsLocal(host) {
		return nil, fmt.Errorf("%s is an address of this headend", segment)
	}
	routes := k.view.Match(mainTable, host)
	switch {
	case len(routes) == 0:
		return nil, fmt.Errorf("no route to %s", segment)
	case routes[0].Type != unix.RTN_UNICAST:
		return nil, fmt.Errorf("no route to %s: %s discards it", segment, routes[0].Prefix)
	}
	return routes, nil
}

func (k *Dataplane) routesToLabel(segment policy.Segment) ([]rtnl.Route, error) {
	configured, ok := k.labels[segment.Label()]
	if !ok {
		route, ok := k.view.Labels[segment.Label()]
		if !ok {
			return nil, fmt.Errorf("no route for label %s in the kernel's MPLS table or in dataplane.labels", segment)
		}
		route.Hops = slices.Clone(route.Hops)
		network.SortHops(route.Hops)
		return []rtnl.Route{route}, nil
	}
	var reason error
	route := rtnl.Route{Type: unix.RTN_UNICAST}
	for _, via := range configured {
		link, err := k.linkOf(via)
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

func (k *Dataplane) linkOf(via dataplane.LabelHop) (int, error) {
	name := via.Interface
	if name == "" {
		name = via.Gateway.Zone()
	}
	if name != "" {
		if link, ok := k.view.LinkNamed(name); ok {
			return link.Index, nil
		}
		return 0, fmt.Errorf("there is no interface %q", name)
	}
	for _, route := range k.view.Match(mainTable, network.Host(via.Gateway.Unmap())) {
		if len(route.Hops) == 1 && !route.Hops[0].Gateway.IsValid() {
			return route.Hops[0].Link, nil
		}
	}
	return 0, fmt.Errorf("gateway %s is on no connected network", via.Gateway)
}

// checkHop says why a hop does not work, and which neighbour it depends on.
func (k *Dataplane) checkHop(segment policy.Segment, hop rtnl.Hop) (rtnl.Adjacency, error) {
	link, ok := k.view.Links[hop.Link]
	switch {
	case !ok:
		return rtnl.Adjacency{}, fmt.Errorf("the interface towards %s is gone", segment)
	case link.Loopback:
		return rtnl.Adjacency{}, fmt.Errorf("%s ends at this headend", segment)
	case !link.Up:
		return rtnl.Adjacency{}, fmt.Errorf("interface %s towards %s is down", link.Name, segment)
	case !link.Resolves || !hop.Encap.IsZero():
		return rtnl.Adjacency{}, nil
	case segment.Plane() == policy.MPLS && !hop.Gateway.IsValid():
		return rtnl.Adjacency{}, fmt.Errorf("the route for label %s has no gateway", segment)
	}
	adjacency := adjacencyOf(segment, hop)
	if n := k.neighbours[adjacency]; n != nil && n.failed {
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

// NextHops implements [dataplane.Dataplane].
func (k *Dataplane) NextHops(segment policy.Segment) ([]dataplane.NextHop, error) {
	if !segment.IsValid() {
		return nil, errors.New("no segment to resolve")
	}
	k.mu.RLock()
	defer k.mu.RUnlock()
	var r resolution
	if f := k.firsts[segment]; f != nil {
		r = f.resolution
	} else {
		r = k.resolve(segment)
	}
	var hops []dataplane.NextHop
	for _, hop := range r.hops {
		hops = append(hops, dataplane.NextHop{Interface: hop.Link, Gateway: hop.Gateway, Labels: hop.Labels})
	}
	return hops, r.err
}

func sidsOf(segments []policy.Segment) []netip.Addr {
	sids := make([]netip.Addr, len(segments))
	for i, segment := range segments {
		sids[i] = segment.SID()
	}
	return sids
}
