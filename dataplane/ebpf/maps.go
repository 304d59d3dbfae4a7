package ebpf

import (
	"errors"
	"fmt"
	"hash/fnv"
	"maps"
	"os"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
)

// layoutVersion goes up when stored bytes change their meaning. A change of
// their names or sizes makes another layout by itself.
const layoutVersion = 1

const foreignRoutes = 16384

// mapSet is one generation of maps, and the memory of those that are shared.
type mapSet struct {
	specs map[string]*ebpf.MapSpec
	// layout tells whether another process's maps can be read, whatever their sizes.
	layout string
	// generation is the kernel's ID of the settings map.
	generation uint32
	namespace  namespace

	byName map[string]*ebpf.Map
	chunks []*ebpf.Map

	mapped    [][]byte
	settings  *objects.BPFSettings
	directory []uint64
	shortcuts []objects.BPFShortcuts
	memory    [][]byte
}

func newMapSet(limits policy.Limits) (*mapSet, error) {
	object, err := objects.LoadBPF()
	if err != nil {
		return nil, err
	}
	m := &mapSet{specs: object.Maps, byName: map[string]*ebpf.Map{}}
	maps.DeleteFunc(m.specs, func(name string, _ *ebpf.MapSpec) bool { return name[0] == '.' })
	// After a restart, the policies not yet swept stand beside the new ones.
	m.specs[objects.BPFMapPccdPolicies].MaxEntries = uint32(2 * limits.Policies)
	// Binding SIDs and foreign routes share the table. Even empty it takes 16
	// bytes an entry, rounded up to a power of two.
	m.specs[objects.BPFMapPccdRoutes].MaxEntries = uint32(limits.Routes + 2*limits.Policies + foreignRoutes)
	m.specs[objects.BPFMapPccdSids].MaxEntries = uint32(max(limits.Lists/2, 1024))
	m.specs[objects.BPFMapPccdHops].MaxEntries = uint32(max(limits.Lists/2, 1024))

	layout := fnv.New32a()
	fmt.Fprintf(layout, "%d %#v", layoutVersion, []any{
		objects.BPFSettings{}, objects.BPFRouteKey{}, objects.BPFRoute{}, objects.BPFLink{}, objects.BPFHops{},
		objects.BPFRecord{}, objects.BPFRun{}, objects.BPFMember{}, ledgerHead{}, ledgerEntry{}, objects.EventNames,
	})
	for _, name := range slices.Sorted(maps.Keys(m.specs)) {
		spec := m.specs[name]
		fmt.Fprint(layout, name, spec.Type, spec.KeySize, spec.ValueSize, spec.Flags, spec.InnerMap)
	}
	m.layout = fmt.Sprintf("%08x", layout.Sum32())
	m.namespace, err = currentNamespace()
	return m, err
}

func (m *mapSet) routes() *ebpf.Map  { return m.byName[objects.BPFMapPccdRoutes] }
func (m *mapSet) sids() *ebpf.Map    { return m.byName[objects.BPFMapPccdSids] }
func (m *mapSet) hops() *ebpf.Map    { return m.byName[objects.BPFMapPccdHops] }
func (m *mapSet) links() *ebpf.Map   { return m.byName[objects.BPFMapPccdLinks] }
func (m *mapSet) senders() *ebpf.Map { return m.byName[objects.BPFMapPccdSenders] }
func (m *mapSet) events() *ebpf.Map  { return m.byName[objects.BPFMapPccdEvents] }
func (m *mapSet) arena() *ebpf.Map   { return m.byName[objects.BPFMapPccdArena] }

func createMaps(m *mapSet) error {
	// Pins are either complete or missing, never a mix of two generations.
	if err := os.RemoveAll(m.namespace.pins()); err != nil {
		return fmt.Errorf("unpin the earlier BPF maps: %w", err)
	}
	for name, spec := range m.specs {
		created, err := ebpf.NewMap(spec)
		if err != nil {
			return fmt.Errorf("create BPF map %s (needs CAP_BPF and Linux 6.1): %w", name, err)
		}
		m.byName[name] = created
	}
	return nil
}

// share maps the arrays into this process.
func (m *mapSet) share() (err error) {
	if m.settings != nil {
		return nil
	}
	if m.generation, err = mapID(m.byName[objects.BPFMapPccdSettings]); err != nil {
		return err
	}
	settings, errSettings := m.mmap(m.byName[objects.BPFMapPccdSettings])
	directory, errDirectory := m.mmap(m.byName[objects.BPFMapPccdPolicies])
	shortcuts, errShortcuts := m.mmap(m.byName[objects.BPFMapPccdShortcuts])
	if err := errors.Join(errSettings, errDirectory, errShortcuts); err != nil {
		return err
	}
	m.settings = (*objects.BPFSettings)(unsafe.Pointer(&settings[0]))
	m.directory = unsafe.Slice((*uint64)(unsafe.Pointer(&directory[0])), len(directory)/8)
	m.shortcuts = unsafe.Slice((*objects.BPFShortcuts)(unsafe.Pointer(&shortcuts[0])), 1<<objects.ShortcutBits)
	for _, chunk := range m.chunks {
		memory, err := m.mmap(chunk)
		if err != nil {
			return err
		}
		m.memory = append(m.memory, memory)
	}
	return nil
}

func mapID(table *ebpf.Map) (uint32, error) {
	info, err := table.Info()
	if err != nil {
		return 0, err
	}
	id, _ := info.ID()
	return uint32(id), nil
}

func (m *mapSet) mmap(array *ebpf.Map) ([]byte, error) {
	memory, err := unix.Mmap(array.FD(), 0, int(array.ValueSize()*array.MaxEntries()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map %v into memory: %w", array, err)
	}
	m.mapped = append(m.mapped, memory)
	return memory, nil
}

// Grow implements arena.Memory.
func (m *mapSet) Grow(index int) ([]byte, error) {
	chunk, err := ebpf.NewMap(m.specs[objects.BPFMapPccdArena].InnerMap)
	if err != nil {
		return nil, fmt.Errorf("create BPF memory: %w", err)
	}
	memory, err := m.mmap(chunk)
	if err == nil {
		err = m.pin(chunkName(index), chunk)
	}
	if err == nil {
		err = m.arena().Put(uint32(index), chunk)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("add BPF memory: %w", err), chunk.Close())
	}
	m.chunks = append(m.chunks, chunk)
	return memory, nil
}

// Quiesce implements arena.Memory. The kernel returns from an update of a map
// of maps only when every program that was running has finished.
func (m *mapSet) Quiesce() error { return m.arena().Put(uint32(0), m.chunks[0]) }

func (m *mapSet) close() error {
	var errs []error
	for _, memory := range m.mapped {
		errs = append(errs, unix.Munmap(memory))
	}
	for _, table := range slices.AppendSeq(m.chunks, maps.Values(m.byName)) {
		errs = append(errs, table.Close())
	}
	m.mapped, m.chunks, m.settings, m.directory, m.shortcuts, m.memory = nil, nil, nil, nil, nil, nil
	clear(m.byName)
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
