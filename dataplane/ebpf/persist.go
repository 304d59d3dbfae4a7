package ebpf

// A later process finds the maps in two ways. Pins need no CAP_SYS_ADMIN, but
// do need a BPF file system, which `ip netns exec` hides. The anchor, a marker
// filter whose program refers to every map, is always there and dies with the namespace.

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/dataplane/internal/objects"
)

const (
	bpfFileSystem = "/sys/fs/bpf"
	anchorPrefix  = "maps:"
	// resizedMarker passes mapSet.resized on to the next process.
	resizedMarker = "resized"
	// staging names a pin, or a directory of them, that is not in place yet.
	staging = "new"
)

var errNoMaps = errors.New("no earlier process left BPF maps")

// namespace is the kernel's cookie for a network namespace. Unlike the inode
// number, it is never given to another.
type namespace uint64

func currentNamespace() (namespace, error) {
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, fmt.Errorf("identify the network namespace: %w", err)
	}
	defer unix.Close(socket)
	cookie, err := unix.GetsockoptUint64(socket, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	if err != nil {
		return 0, fmt.Errorf("identify the network namespace: %w", err)
	}
	return namespace(cookie), nil
}

// pins returns the namespace's directory, or "" where nothing can be pinned.
func (n namespace) pins() string {
	var status unix.Statfs_t
	if unix.Statfs(bpfFileSystem, &status) != nil || uint32(status.Type) != unix.BPF_FS_MAGIC ||
		unix.Access(bpfFileSystem, unix.W_OK) != nil {
		return ""
	}
	return filepath.Join(bpfFileSystem, fmt.Sprintf("pccd-%d", n))
}

func chunkName(index int) string { return "chunk_" + strconv.Itoa(index) }

// pin adds an object to the pins of persisted maps, in place of any of that name.
func (m *mapSet) pin(name string, object any) error {
	root := m.namespace.pins()
	if root == "" || !m.persisted {
		return nil
	}
	directory := filepath.Join(root, m.layout)
	if err := os.MkdirAll(directory, 0o700); err != nil {
		return err
	}
	temporary := filepath.Join(directory, staging)
	if err := os.RemoveAll(temporary); err != nil {
		return err
	}
	if err := pinAt(temporary, object); err != nil {
		return err
	}
	// Renaming onto another pin replaces it in one step.
	return os.Rename(temporary, filepath.Join(directory, name))
}

// pinAt adds a pin. The library's Pin would move one that the object has already.
func pinAt(path string, object any) error {
	switch object := object.(type) {
	case *ebpf.Map:
		return pinClone(path, object.Clone)
	case *loadedProgram:
		return pinClone(path, object.Clone)
	}
	return fmt.Errorf("%T cannot be pinned", object)
}

func pinClone[T interface {
	Pin(string) error
	Close() error
}](path string, clone func() (T, error)) error {
	object, err := clone()
	if err != nil {
		return err
	}
	return errors.Join(object.Pin(path), object.Close())
}

func (m *mapSet) anchorName() string {
	return fmt.Sprintf("%s%s:%d", anchorPrefix, m.layout, m.generation)
}

func isAnchor(marker hook.Filter) bool { return strings.HasPrefix(marker.Name, anchorPrefix) }

// persist makes these the maps that the next process finds, or changes nothing.
// A process killed on the way leaves one whole generation in the pins, and its anchor.
func (m *mapSet) persist(programs programSet) error {
	restoreMarkers, err := hook.SaveMarkers()
	if err != nil {
		return err
	}
	if err := m.needAnchor(); err != nil {
		return errors.Join(err, restoreMarkers())
	}
	if err := m.replacePins(programs); err != nil {
		return errors.Join(fmt.Errorf("pin BPF maps: %w", err), restoreMarkers())
	}
	m.persisted = true
	// The newest anchor counts, so one that stays only holds memory. Attach reports it.
	_ = m.removeOtherAnchors()
	return nil
}

// keepPersisted puts back an anchor that someone has removed, and retries what persist could not do.
func (m *mapSet) keepPersisted(programs programSet, markers hook.Markers) error {
	if !m.persisted {
		return m.persist(programs)
	}
	return errors.Join(m.needAnchor(), markers.Remove(m.isOtherAnchor))
}

func (m *mapSet) isOtherAnchor(marker hook.Filter) bool {
	return isAnchor(marker) && marker.Name != m.anchorName()
}

func (m *mapSet) removeOtherAnchors() error {
	markers, err := hook.ReadMarkers()
	if err != nil {
		return err
	}
	return markers.Remove(m.isOtherAnchor)
}

// replacePins replaces the whole directory in one step.
func (m *mapSet) replacePins(programs programSet) error {
	root := m.namespace.pins()
	if root == "" {
		return nil
	}
	staged, directory := filepath.Join(root, staging), filepath.Join(root, m.layout)
	err := m.pinAll(staged, programs)
	if err == nil {
		err = unix.Renameat2(unix.AT_FDCWD, staged, unix.AT_FDCWD, directory, unix.RENAME_EXCHANGE)
		if errors.Is(err, unix.ENOENT) {
			err = os.Rename(staged, directory)
		}
	}
	if err != nil {
		_ = os.RemoveAll(staged)
		_ = unix.Rmdir(root) // only if it is empty
		return err
	}
	// What cannot be removed now goes with the next start, or with Cleanup.
	entries, _ := os.ReadDir(root)
	for _, entry := range entries {
		if entry.Name() != m.layout {
			_ = os.RemoveAll(filepath.Join(root, entry.Name()))
		}
	}
	return nil
}

func (m *mapSet) pinAll(directory string, programs programSet) error {
	if err := os.RemoveAll(directory); err != nil {
		return err
	}
	if err := os.MkdirAll(directory, 0o700); err != nil {
		return err
	}
	var errs []error
	for index, chunk := range m.chunks {
		errs = append(errs, pinAt(filepath.Join(directory, chunkName(index)), chunk))
	}
	for name, table := range m.byName {
		errs = append(errs, pinAt(filepath.Join(directory, name), table))
	}
	for key, program := range programs {
		errs = append(errs, pinAt(filepath.Join(directory, key.pinName()), program))
	}
	return cmp.Or(errs...)
}

func (m *mapSet) needAnchor() (err error) {
	if m.resized {
		err = hook.AddMarker(resizedMarker)
	}
	if err == nil {
		err = hook.AddMarker(m.anchorName(), slices.Collect(maps.Values(m.byName))...)
	}
	if err != nil {
		return fmt.Errorf("keep the BPF maps on the loopback link: %w", err)
	}
	return nil
}

func adoptMaps(m *mapSet) error {
	markers, err := hook.ReadMarkers()
	if err != nil {
		return err
	}
	if err := m.openMaps(markers); err != nil {
		return err
	}
	m.resized = markers.Find(resizedMarker) != nil
	return m.openChunks()
}

func (m *mapSet) openMaps(markers hook.Markers) error {
	anchors := slices.DeleteFunc(slices.Clone(markers.Ours), func(marker hook.Filter) bool { return !isAnchor(marker) })
	// The pins are stale if a process that could not see them has made new maps.
	if m.openPins() == nil && (len(anchors) == 0 || markers.Find(m.anchorName()) != nil) {
		return nil
	}
	if len(anchors) == 0 {
		return errNoMaps
	}
	newest := slices.MaxFunc(anchors, func(a, b hook.Filter) int { return cmp.Compare(a.Program, b.Program) })
	if !strings.HasPrefix(newest.Name, anchorPrefix+m.layout) {
		return errors.New("they have another layout")
	}
	if err := m.close(); err != nil {
		return err
	}
	if err := m.openMapsOf(newest.Program); err != nil {
		return fmt.Errorf("they are not pinned under %s, and opening them otherwise needs CAP_SYS_ADMIN: %w", bpfFileSystem, err)
	}
	return nil
}

func (m *mapSet) openPin(name string) (*ebpf.Map, error) {
	root := m.namespace.pins()
	if root == "" {
		return nil, os.ErrNotExist
	}
	return ebpf.LoadPinnedMap(filepath.Join(root, m.layout, name), nil)
}

func (m *mapSet) openPins() (err error) {
	for name := range m.specs {
		table, err := m.openPin(name)
		if err != nil {
			return err
		}
		m.byName[name] = table
	}
	m.generation, err = mapID(m.byName[objects.BPFMapPccdSettings])
	return err
}

func (m *mapSet) openMapsOf(programID uint32) error {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(programID))
	if err != nil {
		return err
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return err
	}
	ids, _ := info.MapIDs()
	for _, id := range ids {
		table, err := ebpf.NewMapFromID(id)
		if err != nil {
			return err
		}
		info, err := table.Info()
		if err != nil {
			return errors.Join(err, table.Close())
		}
		m.byName[info.Name] = table
	}
	for name := range m.specs {
		if m.byName[name] == nil {
			return fmt.Errorf("the anchor lacks map %s", name)
		}
	}
	return nil
}

func (m *mapSet) openChunks() error {
	for index := range int(m.arena().MaxEntries()) {
		var id uint32
		if err := m.arena().Lookup(uint32(index), &id); errors.Is(err, ebpf.ErrKeyNotExist) {
			break
		} else if err != nil {
			return err
		}
		chunk, err := m.openChunk(index, id)
		if err != nil {
			return err
		}
		m.chunks = append(m.chunks, chunk)
	}
	return nil
}

func (m *mapSet) openChunk(index int, id uint32) (*ebpf.Map, error) {
	if chunk, err := m.openPin(chunkName(index)); err == nil {
		if pinned, _ := mapID(chunk); pinned == id {
			return chunk, nil
		}
		chunk.Close()
	}
	return ebpf.NewMapFromID(ebpf.MapID(id))
}

// Cleanup detaches and unpins whatever any pccd left in the calling thread's
// network namespace. The tunnel programs go with their nexthops.
func Cleanup() error {
	if err := detachAll(func(attachment, string) bool { return false }); err != nil {
		return err
	}
	if err := detachDevices(); err != nil {
		return err
	}
	if err := hook.RemoveMarkers(); err != nil {
		return err
	}
	here, err := currentNamespace()
	if err != nil {
		return err
	}
	return os.RemoveAll(here.pins())
}
