package steering

import (
	"net/netip"
	"slices"

	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// FirstSIDs are the first SIDs in use.
type FirstSIDs interface {
	Resolution(segment policy.Segment) (resolver.Resolution, bool)
	AnyInside(prefix netip.Prefix) bool
	Inside(prefix netip.Prefix) []netip.Addr
	Addresses() int
}

// exempt are the addresses that are never steered, so that nothing loops and no
// session is cut off: first SIDs and peers.
type exempt struct {
	sids  FirstSIDs
	peers []netip.Addr
}

func (e *exempt) size() int { return e.sids.Addresses() + len(e.peers) }

func (e *exempt) anyInside(prefix netip.Prefix) bool {
	return e.sids.AnyInside(prefix) || slices.ContainsFunc(e.peers, prefix.Contains)
}

func (e *exempt) inside(prefix netip.Prefix) []netip.Addr {
	if !e.anyInside(prefix) {
		return nil
	}
	addresses := e.sids.Inside(prefix)
	for _, peer := range e.peers {
		if prefix.Contains(peer) {
			addresses = append(addresses, peer)
		}
	}
	return addresses
}

func (e *exempt) all() []netip.Addr {
	return append(e.sids.Inside(netip.PrefixFrom(netip.IPv6Unspecified(), 0)), e.peers...)
}

// workingHops returns those of a first SID whose route also lists a dead one.
func (e *exempt) workingHops(addr netip.Addr) []rtnl.Hop {
	if !addr.Is6() {
		return nil
	}
	if first, _ := e.sids.Resolution(policy.SID(addr)); first.Degraded {
		return first.Hops
	}
	return nil
}
