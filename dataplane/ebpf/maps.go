package ebpf

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
)

// layout names the way that the maps hold their bytes. A process adopts only maps
// of its own layout, whatever their sizes. It changes when old bytes get a new
// meaning, but not when padding is put to a use for which zero is right.
const layout = "cfa86c3d"

// mapSet is one generation of maps, and the memory of those that are shared.
type mapSet struct {
	specs map[string]*ebpf.MapSpec
	// layout tells whether another process's maps can be read, whatever their sizes.
	layout string
	// generation is the kernel's ID of the settings map.
	generation uint32
	// arenaID is that of the arena, which all generations of the same tables share.
	arenaID   uint32
	namespace namespace

	byName map[string]*ebpf.Map
	chunks []*ebpf.Map
	// persisted is set once these are the maps that the next process finds.
	persisted bool
	// resized is set while programs of an earlier generation may read the arena.
	resized bool

	mapped     [][]byte
	settings   *objects.BPFSettings
	directory  []uint64
	routeCache []objects.RouteCacheLine
	memory     [][]byte
}

func newMapSet(limits policy.Limits) (*mapSet, error) {
	object, err := objects.LoadBPF()
	if err != nil {
		return nil, err
	}
	m := &mapSet{specs: object.Maps, layout: layout, byName: map[string]*ebpf.Map{}}
	maps.DeleteFunc(m.specs, func(name string, _ *ebpf.MapSpec) bool { return name[0] == '.' })
	sizes, err := sizesFor(limits)
	if err != nil {
		return nil, err
	}
	for name, size := range sizes {
		m.specs[name].MaxEntries = size
	}

	m.namespace, err = currentNamespace()
	return m, err
}

// empty returns a set of the same layout, with no maps.
func (m *mapSet) empty() *mapSet {
	return &mapSet{specs: m.specs, layout: m.layout, namespace: m.namespace, byName: map[string]*ebpf.Map{}}
}

func (m *mapSet) routes() *ebpf.Map  { return m.byName[objects.BPFMapPccdRoutes] }
func (m *mapSet) sids() *ebpf.Map    { return m.byName[objects.BPFMapPccdSids] }
func (m *mapSet) hops() *ebpf.Map    { return m.byName[objects.BPFMapPccdHops] }
func (m *mapSet) links() *ebpf.Map   { return m.byName[objects.BPFMapPccdLinks] }
func (m *mapSet) senders() *ebpf.Map { return m.byName[objects.BPFMapPccdSenders] }
func (m *mapSet) events() *ebpf.Map  { return m.byName[objects.BPFMapPccdEvents] }
func (m *mapSet) arena() *ebpf.Map   { return m.byName[objects.BPFMapPccdArena] }

func createMaps(m *mapSet) error {
	for name, spec := range m.specs {
		if err := m.create(name, spec.MaxEntries); err != nil {
			return err
		}
	}
	return nil
}

func (m *mapSet) create(name string, size uint32) error {
	spec := m.specs[name].Copy()
	spec.MaxEntries = size
	created, err := ebpf.NewMap(spec)
	switch {
	case errors.Is(err, unix.E2BIG) || errors.Is(err, unix.ENOMEM):
		return fmt.Errorf("the limits need BPF map %s to hold %d entries, which the kernel cannot allocate: %w", name, size, err)
	case errors.Is(err, unix.EPERM):
		// The library's words blame the memlock limit, which no longer applies.
		return fmt.Errorf("create BPF map %s (needs CAP_BPF): %w", name, unix.EPERM)
	case err != nil:
		return fmt.Errorf("create BPF map %s (needs CAP_BPF and Linux 6.1): %w", name, err)
	}
	m.byName[name] = created
	return nil
}

// share maps the arrays into this process.
func (m *mapSet) share() (err error) {
	m.generation, err = mapID(m.byName[objects.BPFMapPccdSettings])
	if err != nil {
		return err
	}
	m.arenaID, err = mapID(m.arena())
	if err != nil {
		return err
	}
	for _, name := range []string{objects.BPFMapPccdSettings, objects.BPFMapPccdPolicies, objects.RouteCacheMap} {
		memory, err := mmap(m.byName[name])
		if err != nil {
			return err
		}
		m.mapped = append(m.mapped, memory)
	}
	m.settings = &view[objects.BPFSettings](m.mapped[0])[0]
	m.directory = view[uint64](m.mapped[1])
	m.routeCache = view[objects.RouteCacheLine](m.mapped[2])
	for _, chunk := range m.chunks {
		memory, err := mmap(chunk)
		if err != nil {
			return err
		}
		m.memory = append(m.memory, memory)
	}
	return nil
}

func view[T any](memory []byte) []T {
	var value T
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), len(memory)/int(unsafe.Sizeof(value)))
}

func mapID(table *ebpf.Map) (uint32, error) {
	info, err := table.Info()
	if err != nil {
		return 0, err
	}
	id, _ := info.ID()
	return uint32(id), nil
}

func mmap(array *ebpf.Map) ([]byte, error) {
	memory, err := unix.Mmap(array.FD(), 0, int(array.ValueSize())*int(array.MaxEntries()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map %v into memory: %w", array, err)
	}
	return memory, nil
}

// Grow implements arena.Memory.
func (m *mapSet) Grow(index int) ([]byte, error) {
	chunk, err := ebpf.NewMap(m.specs[objects.BPFMapPccdArena].InnerMap)
	if err != nil {
		return nil, fmt.Errorf("create BPF memory: %w", err)
	}
	memory, err := mmap(chunk)
	if err != nil {
		return nil, errors.Join(err, chunk.Close())
	}
	err = m.pin(chunkName(index), chunk)
	if err == nil {
		err = m.arena().Put(uint32(index), chunk)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("add BPF memory: %w", err), unix.Munmap(memory), chunk.Close())
	}
	m.chunks = append(m.chunks, chunk)
	m.memory = append(m.memory, memory)
	return memory, nil
}

// Quiesce implements arena.Memory. The kernel returns from an update of a map
// of maps only when every program that was running has finished.
func (m *mapSet) Quiesce() error { return m.arena().Put(uint32(0), m.chunks[0]) }

func (m *mapSet) close() error {
	var errs []error
	for _, memory := range slices.Concat(m.mapped, m.memory) {
		errs = append(errs, unix.Munmap(memory))
	}
	for _, table := range slices.AppendSeq(m.chunks, maps.Values(m.byName)) {
		errs = append(errs, table.Close())
	}
	*m = *m.empty()
	return errors.Join(errs...)
}

func keysOf[K any](table *ebpf.Map) (keys []K, err error) {
	var key K
	for err = table.NextKey(nil, &key); err == nil; err = table.NextKey(keys[len(keys)-1], &key) {
		keys = append(keys, key)
	}
	if !errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil, fmt.Errorf("read %v: %w", table, err)
	}
	return keys, nil
}

func deleteKey(table *ebpf.Map, key any) error {
	if err := table.Delete(key); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}
