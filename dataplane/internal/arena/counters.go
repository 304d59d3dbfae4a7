package arena

import (
	"sync/atomic"
	"unsafe"

	"github.com/pccd/pccd/dataplane/internal/objects"
)

// Counters come in pages: one granule for each CPU, so that no two CPUs write
// to one cache line. A counter's Ref is that of CPU 0's copy. Pages are reused
// but not given back.
const counterSize = int(unsafe.Sizeof(objects.BPFCounter{}))

// NewCounter returns a counter at zero.
func (a *Arena) NewCounter() (Ref, error) {
	if len(a.freeCounters) == 0 {
		page, err := a.Allocate(a.cpus * granule)
		if err != nil {
			return 0, err
		}
		for offset := granule - counterSize; offset >= 0; offset -= counterSize {
			a.freeCounters = append(a.freeCounters, page.Add(offset))
		}
	}
	last := len(a.freeCounters) - 1
	counter := a.freeCounters[last]
	a.freeCounters = a.freeCounters[:last]
	for cpu := range a.cpus {
		clear(a.Bytes(counter.Add(cpu*granule), counterSize))
	}
	return counter, nil
}

// RetireCounter gives back a counter that the programs can no longer find.
func (a *Arena) RetireCounter(counter Ref) {
	if counter.address() < a.frozenEnd {
		a.frozenCounters = append(a.frozenCounters, counter)
		return
	}
	a.retiredCounters = append(a.retiredCounters, counter)
	a.retiredBytes += a.cpus * counterSize
}

// HoldsCounter reports whether a counter could be at this address.
func (a *Arena) HoldsCounter(counter Ref) bool {
	return counter.address()%counterSize == 0 && a.Holds(pageOf(counter), a.cpus*granule)
}

// ReadCounter sums a counter over the CPUs.
func (a *Arena) ReadCounter(counter Ref) (packets, bytes uint64) {
	for cpu := range a.cpus {
		count := At[objects.BPFCounter](a, counter.Add(cpu*granule))
		packets += atomic.LoadUint64(&count.Packets)
		bytes += atomic.LoadUint64(&count.Bytes)
	}
	return packets, bytes
}

func pageOf(counter Ref) Ref { return counter - counter%Ref(granule/Unit) }

// restoreCounters returns the pages of these counters, and retires their others.
func (a *Arena) restoreCounters(counters []Ref) (pages []Block) {
	used, seen := make(map[Ref]bool, len(counters)), map[Ref]bool{}
	for _, counter := range counters {
		used[counter] = true
	}
	for _, counter := range counters {
		page := pageOf(counter)
		if seen[page] {
			continue
		}
		seen[page] = true
		pages = append(pages, Block{page, a.cpus * granule})
		for offset := 0; offset < granule; offset += counterSize {
			if !used[page.Add(offset)] {
				a.RetireCounter(page.Add(offset))
			}
		}
	}
	return pages
}
