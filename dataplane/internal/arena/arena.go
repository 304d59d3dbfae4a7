// Package arena allocates the memory that the daemon shares with the BPF
// programs. A block is written before it is published and never reused while a
// program may still read it, so neither side takes a lock.
package arena

import (
	"cmp"
	"fmt"
	"slices"
	"unsafe"

	"github.com/pccd/pccd/dataplane/internal/objects"
)

const (
	// Unit is the number of bytes from one Ref to the next.
	Unit      = int(objects.BPFLimitREF_UNIT)
	ChunkSize = int(objects.BPFLimitCHUNK_SIZE)
	MaxChunks = int(objects.BPFLimitMAX_CHUNKS)

	// Blocks begin and end on multiples of this.
	granule = int(objects.BPFLimitCOUNTER_STRIDE)
	// Waiting for the programs takes milliseconds, so it has to be worth it.
	reclaimThreshold = ChunkSize / 4
)

// Ref is an address in the arena, in Units. No block has the first few.
type Ref uint32

// Add returns the address so many bytes further on.
func (r Ref) Add(bytes int) Ref { return r + Ref(bytes/Unit) }

func (r Ref) address() int { return int(r) * Unit }

// Memory is where chunks come from.
type Memory interface {
	// Grow returns the chunk with this index, newly made.
	Grow(index int) ([]byte, error)
	// Quiesce returns once every program that was running has finished.
	Quiesce() error
}

type extent struct{ start, end int }

// Arena is not safe for concurrent use, except among readers.
type Arena struct {
	memory Memory
	cpus   int
	chunks [][]byte

	// No extent crosses a chunk's end. Those before cursor proved too small.
	free   []extent
	cursor int

	retired      []extent
	retiredBytes int

	freeCounters, retiredCounters []Ref

	// What is retired below the address frozenEnd waits in frozen for Thaw.
	frozenEnd      int
	frozen         []extent
	frozenCounters []Ref
}

// New returns an arena over the chunks that exist already. If there are any,
// call Restore before allocating.
func New(memory Memory, cpus int, chunks [][]byte) *Arena {
	return &Arena{memory: memory, cpus: cpus, chunks: chunks}
}

// Block is an allocation and the size that was asked for.
type Block struct {
	Ref  Ref
	Size int
}

func (b Block) extent() extent {
	return extent{b.Ref.address(), b.Ref.address() + (b.Size+granule-1)/granule*granule}
}

// Restore says which blocks and counters of an earlier process are in use.
func (a *Arena) Restore(blocks []Block, counters []Ref) error {
	used := []extent{{0, granule}}
	for _, block := range slices.Concat(blocks, a.restoreCounters(counters)) {
		used = append(used, block.extent())
	}
	for index := range a.chunks {
		used = append(used, extent{(index + 1) * ChunkSize, (index + 1) * ChunkSize})
	}
	slices.SortFunc(used, func(a, b extent) int { return cmp.Or(a.start-b.start, a.end-b.end) })
	for i := 1; i < len(used); i++ {
		if used[i-1].end > used[i].start {
			return fmt.Errorf("blocks overlap at byte %d", used[i].start)
		}
		a.retire(extent{used[i-1].end, used[i].start})
	}
	return nil
}

// Freeze keeps all that is in use now from being reused before Thaw, even once
// it is retired. Called before Restore, it keeps all of the existing chunks.
func (a *Arena) Freeze() { a.frozenEnd = a.Size() }

// Thaw ends a Freeze.
func (a *Arena) Thaw() {
	a.frozenEnd = 0
	for _, gap := range a.frozen {
		a.retire(gap)
	}
	for _, counter := range a.frozenCounters {
		a.RetireCounter(counter)
	}
	a.frozen, a.frozenCounters = nil, nil
}

// Allocate returns size zeroed bytes.
func (a *Arena) Allocate(size int) (Ref, error) {
	size = Block{Size: size}.extent().end
	if size > ChunkSize-granule {
		return 0, fmt.Errorf("a block of %d bytes is larger than a chunk", size)
	}
	for {
		for ; a.cursor < len(a.free); a.cursor++ {
			if gap := &a.free[a.cursor]; gap.end-gap.start >= size {
				ref := Ref(gap.start / Unit)
				gap.start += size
				clear(a.Bytes(ref, size))
				return ref, nil
			}
		}
		makeRoom := a.grow
		if a.retiredBytes >= reclaimThreshold || (a.retiredBytes > 0 && len(a.chunks) == MaxChunks) {
			makeRoom = a.reclaim
		}
		if err := makeRoom(); err != nil {
			return 0, err
		}
	}
}

// Retire gives back a block that the programs can no longer find.
func (a *Arena) Retire(block Block) { a.retire(block.extent()) }

func (a *Arena) retire(gap extent) {
	if gap.start < a.frozenEnd {
		a.frozen = append(a.frozen, gap)
		return
	}
	a.retired = append(a.retired, gap)
	a.retiredBytes += gap.end - gap.start
}

func (a *Arena) grow() error {
	index := len(a.chunks)
	if index == MaxChunks {
		return fmt.Errorf("the segment list table is full at %d MiB", MaxChunks*ChunkSize>>20)
	}
	chunk, err := a.memory.Grow(index)
	if err != nil {
		return err
	}
	a.chunks = append(a.chunks, chunk)
	a.free = append(a.free, extent{max(index*ChunkSize, granule), (index + 1) * ChunkSize})
	return nil
}

func (a *Arena) reclaim() error {
	if err := a.memory.Quiesce(); err != nil {
		return err
	}
	gaps := slices.Concat(a.free, a.retired)
	slices.SortFunc(gaps, func(a, b extent) int { return a.start - b.start })
	a.free = a.free[:0]
	for _, gap := range gaps {
		if gap.start == gap.end {
			continue
		}
		if last := len(a.free) - 1; last >= 0 && a.free[last].end == gap.start && gap.start%ChunkSize != 0 {
			a.free[last].end = gap.end
		} else {
			a.free = append(a.free, gap)
		}
	}
	a.freeCounters = append(a.freeCounters, a.retiredCounters...)
	a.cursor = 0
	a.retired, a.retiredCounters = nil, nil
	a.retiredBytes = 0
	return nil
}

// Size is the memory taken from the kernel, in bytes.
func (a *Arena) Size() int { return len(a.chunks) * ChunkSize }

// Holds reports whether the bytes lie within one chunk.
func (a *Arena) Holds(ref Ref, size int) bool {
	return ref.address() < a.Size() && ref.address()%ChunkSize+size <= ChunkSize
}

// Bytes returns memory that the arena Holds.
func (a *Arena) Bytes(ref Ref, size int) []byte {
	offset := ref.address() % ChunkSize
	return a.chunks[ref.address()/ChunkSize][offset : offset+size]
}

// Slice views memory as values of a type without pointers.
func Slice[T any](a *Arena, ref Ref, count int) []T {
	var value T
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(a.Bytes(ref, count*int(unsafe.Sizeof(value)))))), count)
}

// At views memory as one value of a type without pointers.
func At[T any](a *Arena, ref Ref) *T { return &Slice[T](a, ref, 1)[0] }
