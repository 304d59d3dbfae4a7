package resolver

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/policy"
)

// Resolution returns where a tracked or held first SID leads.
func (r *Resolver) Resolution(segment policy.Segment) (Resolution, bool) {
	if sid := r.sids[segment]; sid != nil {
		return sid.Resolution, true
	}
	return Resolution{}, false
}

// Lookup returns where any segment leads. It is safe for concurrent use while
// the view does not change.
func (r *Resolver) Lookup(segment policy.Segment) Resolution {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if resolution, ok := r.Resolution(segment); ok {
		return resolution
	}
	return r.lookup().resolve(segment)
}

// IsConfigured reports whether Configure gave a label.
func (r *Resolver) IsConfigured(label uint32) bool {
	_, ok := r.labels[label]
	return ok
}

// AnyInside reports whether an SRv6 first SID lies inside a prefix.
func (r *Resolver) AnyInside(prefix netip.Prefix) bool { return r.addresses.OverlapsPrefix(prefix) }

// Inside returns the SRv6 first SIDs inside a prefix.
func (r *Resolver) Inside(prefix netip.Prefix) (sids []netip.Addr) {
	for host := range r.addresses.Subnets(prefix) {
		sids = append(sids, host.Addr())
	}
	return sids
}

// Addresses counts the SRv6 first SIDs.
func (r *Resolver) Addresses() int { return r.addresses.Size() }

// Links returns, in order, the links that lead to first SIDs.
func (r *Resolver) Links() []int { return slices.Sorted(maps.Keys(r.links)) }

// AnyOverTunnel reports whether the route to an SRv6 first SID has a tunnel of its own.
func (r *Resolver) AnyOverTunnel() bool { return r.overTunnels > 0 }

// LabelLinks returns, in order, the links that lead to first labels.
func (r *Resolver) LabelLinks() []int { return slices.Sorted(maps.Keys(r.labelLinks)) }

// Len counts the first SIDs and neighbors on record.
func (r *Resolver) Len() int { return len(r.sids) + len(r.neighbors.byAdjacency) }
