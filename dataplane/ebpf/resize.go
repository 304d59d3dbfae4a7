package ebpf

// A map cannot be resized, and a program cannot change its maps. So other
// limits take a new generation: copies of the maps that find a policy, and new
// programs. The earlier programs go on with the originals, which no longer change.
//
// The generations share the arena, so records and counters stay where they
// are. It is frozen until the sweep, as the earlier programs still read the
// records of their time.

import (
	"errors"
	"fmt"
	"maps"
	"math"

	"github.com/cilium/ebpf"

	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

const foreignRoutes = 16384

// mapSizes holds the entries of the maps that the limits size, by name.
type mapSizes map[string]uint32

func sizesFor(limits policy.Limits) (mapSizes, error) {
	// This keeps the sums within 32 bits. The kernel refuses far less.
	const most = math.MaxInt32 / 2
	if largest := max(limits.Policies, limits.Routes, limits.Lists); largest > most {
		return nil, fmt.Errorf("a limit of %d is more than a BPF map can hold", largest)
	}
	return mapSizes{
		// After a restart, the policies not yet swept stand beside the new ones.
		objects.BPFMapPccdPolicies: uint32(2 * limits.Policies),
		// Binding SIDs and foreign routes share the table. Even empty it takes 16
		// bytes an entry, rounded up to a power of two.
		objects.BPFMapPccdRoutes: uint32(limits.Routes + 2*limits.Policies + foreignRoutes),
		objects.BPFMapPccdSids:   uint32(max(limits.Lists/2, 1024)),
		objects.BPFMapPccdHops:   uint32(max(limits.Lists/2, 1024)),
	}, nil
}

func (d *Datapath) prepareTables(limits policy.Limits) (txn.Change, error) {
	if d.started {
		return d.prepareGrowth(limits)
	}
	return d.prepareFit(limits, true)
}

// prepareFit resizes maps that are too small for the limits and, with shrink,
// those larger than a reload would have made them. All that they hold still fits.
func (d *Datapath) prepareFit(limits policy.Limits, shrink bool) (txn.Change, error) {
	sizes, err := sizesFor(limits)
	if err != nil {
		return txn.Change{}, err
	}
	used := map[string]int{
		objects.BPFMapPccdPolicies: len(d.policies.bySlot),
		objects.BPFMapPccdRoutes:   len(d.routes.entries) + len(d.routes.orphans),
		objects.BPFMapPccdSids:     len(d.hops),
		objects.BPFMapPccdHops:     len(d.hops),
	}
	for name, wanted := range sizes {
		size := d.maps.byName[name].MaxEntries()
		if size < wanted || shrink && size/2 > max(wanted, uint32(used[name])) {
			size = max(wanted, uint32(used[name]))
		}
		sizes[name] = size
	}
	return d.prepareResize(sizes)
}

// prepareGrowth shrinks no map, and at least doubles one that is too small, so
// that limits which creep up seldom cost a generation.
func (d *Datapath) prepareGrowth(limits policy.Limits) (txn.Change, error) {
	sizes, err := sizesFor(limits)
	if err != nil {
		return txn.Change{}, err
	}
	for name, wanted := range sizes {
		size := d.maps.byName[name].MaxEntries()
		if size < wanted {
			size = max(wanted, 2*size)
		}
		sizes[name] = size
	}
	return d.prepareResize(sizes)
}

// resize is a generation that is ready, and not yet in use.
type resize struct {
	maps     *mapSet
	programs programSet
	// hashWrites is the datapath's when its hash maps were copied.
	hashWrites uint64
}

func (d *Datapath) prepareResize(sizes mapSizes) (txn.Change, error) {
	if maps.Equal(sizes, d.maps.sizes()) {
		return txn.Change{}, nil
	}
	next := &resize{maps: d.maps.empty(), programs: programSet{}, hashWrites: d.hashWrites}
	if err := next.build(d, sizes); err != nil {
		next.close()
		return txn.Change{}, err
	}
	return txn.Change{Commit: func() { d.commitResize(next) }, Abort: next.close}, nil
}

func (m *mapSet) sizes() mapSizes {
	sizes := mapSizes{}
	for _, name := range sizedMaps {
		sizes[name] = m.byName[name].MaxEntries()
	}
	return sizes
}

// sizedMaps has the hash maps first: the kernel refuses an absurd size of one
// outright, where it would try to allocate an array.
var sizedMaps = []string{objects.BPFMapPccdRoutes, objects.BPFMapPccdSids, objects.BPFMapPccdHops, objects.BPFMapPccdPolicies}

func (r *resize) build(d *Datapath, sizes mapSizes) error {
	for _, name := range sizedMaps {
		if err := r.maps.create(name, sizes[name]); err != nil {
			return err
		}
	}
	// These two describe the routes, and so belong to their generation.
	for _, name := range []string{objects.BPFMapPccdSettings, objects.RouteCacheMap} {
		if err := r.maps.create(name, d.maps.byName[name].MaxEntries()); err != nil {
			return err
		}
	}
	for name, shared := range d.maps.byName {
		if r.maps.byName[name] != nil {
			continue
		}
		clone, err := shared.Clone()
		if err != nil {
			return err
		}
		r.maps.byName[name] = clone
	}
	if err := r.maps.share(); err != nil {
		return err
	}
	for key := range d.programs {
		program, err := r.maps.loadProgram(key)
		if err != nil {
			return err
		}
		r.programs[key] = program
	}
	return r.maps.copyHashMaps(d.maps)
}

// close ignores errors, since only descriptors and mappings are released.
func (r *resize) close() { _ = errors.Join(r.programs.close(), r.maps.close()) }

func (d *Datapath) commitResize(next *resize) {
	defer next.close()
	// Should the kernel run out of memory here, the maps stay as they are. Tables
	// shows their sizes, a full one says so, and the next Prepare tries again.
	if next.hashWrites != d.hashWrites && next.maps.copyHashMaps(d.maps) != nil {
		return
	}
	d.mu.Lock()
	d.maps.exchange(next.maps)
	d.arena.Freeze()
	d.mu.Unlock()
	d.programs, next.programs = next.programs, d.programs
	if !d.started {
		return
	}
	// Attach tries again, and reports what fails.
	_ = d.maps.persist(d.programs)
	d.reattach()
	d.reattachDevices()
}

// exchange makes m the next generation, and leaves in next what is to be closed.
func (m *mapSet) exchange(next *mapSet) {
	*next.settings = *m.settings
	copy(next.directory, m.directory)
	copy(next.routeCache, m.routeCache)
	next.resized = len(m.chunks) > 0
	next.chunks, m.chunks = m.chunks, nil
	next.memory, m.memory = m.memory, nil
	*m, *next = *next, *m
}

// forgetEarlierGenerations gives back the records that only their programs read.
func (d *Datapath) forgetEarlierGenerations() error {
	d.arena.Thaw()
	d.maps.resized = false
	markers, err := hook.ReadMarkers()
	if err != nil {
		return err
	}
	return markers.Remove(func(marker hook.Filter) bool { return marker.Name == resizedMarker })
}

func (m *mapSet) copyHashMaps(from *mapSet) error {
	err := errors.Join(
		copyEntries[objects.BPFRouteKey, objects.BPFRoute](m.routes(), from.routes()),
		copyEntries[objects.BPFAddress, objects.BPFFirstSid](m.sids(), from.sids()),
		copyEntries[uint32, objects.BPFHops](m.hops(), from.hops()),
	)
	if err != nil {
		return fmt.Errorf("copy the BPF maps for the new limits: %w", err)
	}
	return nil
}

// copyEntries replaces all the entries of a hash map.
func copyEntries[K, V any](to, from *ebpf.Map) error {
	stale, err := keysOf[K](to)
	if err != nil {
		return err
	}
	if _, err := to.BatchDelete(stale, nil); err != nil {
		return err
	}
	return eachBatch(from, func(keys []K, values []V) error {
		_, err := to.BatchUpdate(keys, values, nil)
		return err
	})
}

// eachBatch reads a whole hash map.
func eachBatch[K, V any](table *ebpf.Map, visit func([]K, []V) error) error {
	const batchSize = 1024
	keys, values := make([]K, batchSize), make([]V, batchSize)
	var cursor ebpf.MapBatchCursor
	for {
		count, err := table.BatchLookup(&cursor, keys, values, nil)
		done := errors.Is(err, ebpf.ErrKeyNotExist)
		if err != nil && !done {
			return fmt.Errorf("read %v: %w", table, err)
		}
		if count > 0 {
			if err := visit(keys[:count], values[:count]); err != nil {
				return err
			}
		}
		if done {
			return nil
		}
	}
}
