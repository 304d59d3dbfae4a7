package netlink

// IPv6 reaches an IPv4 first hop through a mapped gateway, which MPLS resolves
// by ARP. But the kernel also looks that gateway up in the IPv6 table, where it
// can never resolve: packets that had waited for ARP are lost there, and groups
// then pass over the nexthop for good. A twin is a permanent entry in its place.

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

func isTwin(entry rtnl.Neighbour) bool {
	return entry.State == unix.NUD_PERMANENT && entry.Protocol == protocol
}

// writeTwin makes the twin of an IPv4 neighbour follow it. One that is no longer
// wanted stays until Sweep, since an earlier process's nexthops may need it.
func (k *Dataplane) writeTwin(original rtnl.Adjacency) {
	if !original.Address.Is4() || !k.features.mpls {
		return
	}
	at := rtnl.Adjacency{Link: original.Link, Address: netip.AddrFrom16(original.Address.As16())}
	old, n := k.view.Neighbours[at], k.neighbours[original]
	twin := rtnl.Neighbour{Adjacency: at, State: unix.NUD_PERMANENT, Protocol: protocol}
	var err error
	switch {
	case n == nil && isTwin(old) && !k.foundLinks.has(at.Link):
		if err = k.conn.Do(at.Delete()); err == nil || isGone(err) {
			delete(k.view.Neighbours, at)
			return
		}
	case n == nil || !k.view.Links[at.Link].Ethernet:
	case isTwin(old) && (n.hardware == old.Hardware || n.hardware == [6]byte{}):
	case isTwin(old) || old.State&knownStates == 0:
		twin.Hardware = n.hardware
		if err = k.conn.Do(twin.Replace()); err == nil {
			k.view.Neighbours[at] = twin
		}
	}
	if err != nil {
		k.log.WithError(err).WithField("gateway", original.Address.String()).Warn("could not write the IPv6 neighbour entry of an IPv4 first hop")
	}
}

// dirtyTwins marks the neighbours of all twins, wanted or not.
func (k *Dataplane) dirtyTwins() {
	for at, entry := range k.view.Neighbours {
		if isTwin(entry) {
			k.dirty.neighbours.add(rtnl.Adjacency{Link: at.Link, Address: at.Address.Unmap()})
		}
	}
}
