package ebpf

import (
	"errors"
	"fmt"
	"maps"

	"github.com/cilium/ebpf"

	"github.com/pccd/pccd/dataplane/internal/objects"
)

// takeOverMaps adopts an earlier process's maps or, since a map cannot be
// resized, copies them. The earlier programs keep the originals to themselves.
func takeOverMaps(m *mapSet) error {
	if err := adoptMaps(m); err != nil {
		return err
	}
	fits := true
	for name, spec := range m.specs {
		fits = fits && m.byName[name].MaxEntries() == spec.MaxEntries
	}
	if fits {
		return nil
	}
	old := &mapSet{byName: maps.Clone(m.byName), chunks: m.chunks}
	clear(m.byName)
	m.chunks = nil
	return errors.Join(m.copyFrom(old), old.close())
}

func (m *mapSet) copyFrom(old *mapSet) error {
	if err := createMaps(m); err != nil {
		return err
	}
	if err := errors.Join(old.share(), m.share()); err != nil {
		return err
	}
	for index, from := range old.memory {
		to, err := m.Grow(index)
		if err != nil {
			return err
		}
		copy(to, from)
		m.memory = append(m.memory, to)
	}
	for _, ref := range old.directory[copy(m.directory, old.directory):] {
		if ref != 0 {
			return errors.New("the policies do not fit the new limit")
		}
	}
	return errors.Join(
		copyEntries[objects.BPFRouteKey, objects.BPFRoute](m.routes(), old.routes()),
		copyEntries[objects.BPFAddress, objects.BPFFirstSid](m.sids(), old.sids()),
		copyEntries[uint32, objects.BPFHops](m.hops(), old.hops()),
	)
}

func copyEntries[K, V any](to, from *ebpf.Map) error {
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
