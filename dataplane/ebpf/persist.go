package ebpf

// A later process finds the maps in two ways. Pins need no CAP_SYS_ADMIN, but
// do need a BPF file system, which `ip netns exec` hides. The anchor, a note
// whose program refers to every map, is always there and dies with the namespace.

import (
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

// pin replaces any pin of that name.
func (m *mapSet) pin(name string, object interface{ Pin(string) error }) error {
	root := m.namespace.pins()
	if root == "" {
		return nil
	}
	directory := filepath.Join(root, m.layout)
	if err := os.MkdirAll(directory, 0o700); err != nil {
		return err
	}
	temporary := filepath.Join(directory, "new")
	if err := os.RemoveAll(temporary); err != nil {
		return err
	}
	if err := object.Pin(temporary); err != nil {
		return err
	}
	// Renaming onto another pin replaces it in one step.
	return os.Rename(temporary, filepath.Join(directory, name))
}

func (m *mapSet) anchorName() string {
	return fmt.Sprintf("%s%s:%d", anchorPrefix, m.layout, m.generation)
}

func isAnchor(note hook.Filter) bool { return strings.HasPrefix(note.Name, anchorPrefix) }

// anchor makes these the maps that the next process finds.
func (m *mapSet) anchor() error {
	if err := m.pinAll(); err != nil {
		return fmt.Errorf("pin BPF maps: %w", err)
	}
	if err := m.needAnchor(); err != nil {
		return err
	}
	notes, err := hook.ReadNotes()
	if err != nil {
		return err
	}
	return notes.Remove(func(note hook.Filter) bool { return isAnchor(note) && note.Name != m.anchorName() })
}

func (m *mapSet) pinAll() error {
	pin := func(name string, table *ebpf.Map) error {
		if table.IsPinned() {
			return nil
		}
		return m.pin(name, table)
	}
	for index, chunk := range m.chunks {
		if err := pin(chunkName(index), chunk); err != nil {
			return err
		}
	}
	for name, table := range m.byName {
		if err := pin(name, table); err != nil {
			return err
		}
	}
	return nil
}

func (m *mapSet) needAnchor() error {
	if err := hook.Note(m.anchorName(), slices.Collect(maps.Values(m.byName))...); err != nil {
		return fmt.Errorf("keep the BPF maps on the loopback link: %w", err)
	}
	return nil
}

func adoptMaps(m *mapSet) error {
	notes, err := hook.ReadNotes()
	if err != nil {
		return err
	}
	var anchor *hook.Filter
	for _, note := range notes.Ours {
		if isAnchor(note) && anchor == nil {
			anchor = &note
		}
	}
	// The pins are stale if a process that could not see them has made new maps.
	if m.openPins() == nil && (anchor == nil || anchor.Name == m.anchorName()) {
		return m.openChunks()
	}
	if anchor == nil {
		return errNoMaps
	}
	if !strings.HasPrefix(anchor.Name, anchorPrefix+m.layout) {
		return errors.New("they have another layout")
	}
	if err := m.close(); err != nil {
		return err
	}
	if err := m.openMapsOf(anchor.Program); err != nil {
		return fmt.Errorf("they are not pinned under %s, and opening them otherwise needs CAP_SYS_ADMIN: %w", bpfFileSystem, err)
	}
	return m.openChunks()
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
	if err := hook.RemoveNotes(); err != nil {
		return err
	}
	here, err := currentNamespace()
	if err != nil {
		return err
	}
	return os.RemoveAll(here.pins())
}
