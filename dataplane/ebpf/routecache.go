package ebpf

// The route cache holds copies of routes in a small table that the programs try
// first; see take_shortcut. An entry is removed before its route changes and added
// after, so it is never stale. A route that finds no room there is only slower.

import (
	"math"
	"sync/atomic"

	"github.com/pccd/pccd/dataplane/internal/objects"
)

// cacheLineFor returns the line where a key belongs, and the key as it is kept there.
func (m *mapSet) cacheLineFor(key objects.BPFRouteKey) (*objects.RouteCacheLine, objects.CachedRoute) {
	rest := uint64(key.Table) | uint64(key.Family)<<32 | uint64(key.Length)<<48
	var hash uint64
	for _, word := range []uint64{key.Prefix.Word[0], key.Prefix.Word[1], rest} {
		hash = (hash ^ word) * 0x9e3779b97f4a7c15
		hash ^= hash >> 32
	}
	return &m.routeCache[hash>>(64-objects.RouteCacheBits)], objects.CachedRoute{Prefix: key.Prefix, Rest: rest, Value: hash & math.MaxUint32}
}

func (m *mapSet) cacheRoute(key objects.BPFRouteKey, route objects.BPFRoute) {
	if key.Family == objects.MPLS || route.ClassMark != 0 {
		return
	}
	line, cached := m.cacheLineFor(key)
	var vacant *objects.CachedRoute
	for i := range line.Way {
		if slot := &line.Way[i]; slot.Value == 0 && vacant == nil {
			vacant = slot
		} else if slot.Value != 0 && slot.Prefix == cached.Prefix && slot.Rest == cached.Rest {
			return
		}
	}
	if vacant != nil {
		vacant.Prefix, vacant.Rest = cached.Prefix, cached.Rest
		atomic.StoreUint64(&vacant.Value, cached.Value|uint64(route.Mirrored)<<32|uint64(route.Kind)<<33|uint64(route.Policy)<<36)
	}
}

func (m *mapSet) uncacheRoute(key objects.BPFRouteKey) {
	line, cached := m.cacheLineFor(key)
	for i := range line.Way {
		if slot := &line.Way[i]; slot.Prefix == cached.Prefix && slot.Rest == cached.Rest {
			atomic.StoreUint64(&slot.Value, 0)
		}
	}
}
