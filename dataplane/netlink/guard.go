package netlink

// The kernel deletes a policy's routes with its last link. Under
// drop-upon-invalid a blackhole stands behind each, so that nothing follows
// plain routing before pccd has acted, or while it is not running.

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

const guardMetric = ownMetric + 1

func guardPlace(place rtnl.Place) rtnl.Place {
	place.Guard = true
	return place
}

// wantGuard gives no route where another of the prefix would come first. Nor
// over a first SID or a peer: FRR would withdraw its own route for that prefix.
func (k *Dataplane) wantGuard(place rtnl.Place) rtnl.Route {
	for range k.sheltered.Subnets(place.Prefix) {
		return rtnl.Route{}
	}
	if rivals := k.view.At(place); len(rivals) > 0 && rivals[0].Metric <= guardMetric {
		return rtnl.Route{}
	}
	return rtnl.Route{Place: guardPlace(place), Type: unix.RTN_BLACKHOLE, Protocol: protocol, Metric: guardMetric}
}

// recognise puts a route of pccd's, as read from the kernel, in its place.
func recognise(route rtnl.Route) rtnl.Route {
	route.Guard = route.Metric == guardMetric
	return route
}

func (k *Dataplane) dirtyGuardsOver(host netip.Prefix) {
	for _, table := range k.steering.tables {
		for _, s := range table.Supernets(host) {
			if s.owner.shape.guarded {
				k.dirty.places.add(s.place)
			}
		}
	}
}
