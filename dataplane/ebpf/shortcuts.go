package ebpf

// Shortcuts are copies of routes in a small table that the programs try first;
// see take_shortcut. One is removed before its route changes and added after, so
// it is never stale. A route that finds no room there is only slower.

import (
	"math"
	"sync/atomic"

	"github.com/pccd/pccd/dataplane/internal/objects"
)

// shortcutsFor returns the line where a key belongs, and the key as it is kept there.
func (m *mapSet) shortcutsFor(key objects.BPFRouteKey) (*objects.BPFShortcuts, objects.BPFShortcut) {
	rest := uint64(key.Table) | uint64(key.Family)<<32 | uint64(key.Length)<<48
	var hash uint64
	for _, word := range []uint64{key.Prefix.Word[0], key.Prefix.Word[1], rest} {
		hash = (hash ^ word) * 0x9e3779b97f4a7c15
		hash ^= hash >> 32
	}
	return &m.shortcuts[hash>>(64-objects.ShortcutBits)], objects.BPFShortcut{Prefix: key.Prefix, Rest: rest, Value: hash & math.MaxUint32}
}

func (m *mapSet) addShortcut(key objects.BPFRouteKey, route objects.BPFRoute) {
	if key.Family == objects.MPLS || route.ClassMark != 0 {
		return
	}
	line, shortcut := m.shortcutsFor(key)
	var vacant *objects.BPFShortcut
	for i := range line.Way {
		if way := &line.Way[i]; way.Value == 0 && vacant == nil {
			vacant = way
		} else if way.Value != 0 && way.Prefix == shortcut.Prefix && way.Rest == shortcut.Rest {
			return
		}
	}
	if vacant != nil {
		vacant.Prefix, vacant.Rest = shortcut.Prefix, shortcut.Rest
		atomic.StoreUint64(&vacant.Value, shortcut.Value|uint64(route.Mirrored)<<32|uint64(route.Kind)<<33|uint64(route.Policy)<<36)
	}
}

func (m *mapSet) removeShortcut(key objects.BPFRouteKey) {
	line, shortcut := m.shortcutsFor(key)
	for i := range line.Way {
		if way := &line.Way[i]; way.Prefix == shortcut.Prefix && way.Rest == shortcut.Rest {
			atomic.StoreUint64(&way.Value, 0)
		}
	}
}
