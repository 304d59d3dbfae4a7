package bgp

import (
	"cmp"
	"net/netip"
	"slices"
)

// rank is what the decision process compares (RFC 4271 section 9.1.2.2,
// RFC 4456 section 9). pccd has no IGP, so the cost of the next hop is left out.
type rank struct {
	localPref  uint32
	pathLength int
	origin     uint8
	// med counts only among routes of one neighborAS.
	med, neighborAS uint32
	// internal is 1 for a route from the own AS, which loses.
	internal    uint8
	routerID    netip.Addr
	clusterHops int
	neighbor    netip.Addr
}

func (a *rank) compareBeforeMED(b *rank) int {
	return cmp.Or(cmp.Compare(b.localPref, a.localPref), cmp.Compare(a.pathLength, b.pathLength), cmp.Compare(a.origin, b.origin))
}

func (a *rank) compareAfterMED(b *rank) int {
	return cmp.Or(cmp.Compare(a.internal, b.internal), a.routerID.Compare(b.routerID),
		cmp.Compare(a.clusterHops, b.clusterHops), a.neighbor.Compare(b.neighbor))
}

// bestOf returns nil when no route is alive. Being stale does not count against
// one (RFC 4724 section 4.2). MED rules routes out instead of ordering them, so
// that the result does not depend on which came first.
func bestOf(routes []*route) (best *route) {
	for _, r := range routes {
		hasLowerMED := func(other *route) bool {
			return other.med < r.med && other.neighborAS == r.neighborAS && !other.isDead() && other.compareBeforeMED(&r.rank) == 0
		}
		if r.isDead() || slices.ContainsFunc(routes, hasLowerMED) {
			continue
		}
		if best == nil || cmp.Or(r.compareBeforeMED(&best.rank), r.compareAfterMED(&best.rank)) < 0 {
			best = r
		}
	}
	return best
}
