package arena

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

// heap stands in for the kernel, and checks that no retired block is written
// before the programs have been waited for.
type heap struct {
	t        *testing.T
	chunks   [][]byte
	watching [][]byte
}

func (h *heap) Grow(int) ([]byte, error) {
	h.chunks = append(h.chunks, make([]byte, ChunkSize))
	return h.chunks[len(h.chunks)-1], nil
}

func (h *heap) Quiesce() error {
	for _, block := range h.watching {
		if block[0] == 0 || bytes.Count(block, block[:1]) != len(block) {
			h.t.Fatal("a retired block was reused while a program could read it")
		}
	}
	h.watching = nil
	return nil
}

func TestBlocksAndCountersNeverOverlapAcrossRestarts(t *testing.T) {
	const cpus = 3
	memory, random := &heap{t: t}, rand.New(rand.NewPCG(1, 1))
	arena := New(memory, cpus, nil)
	blocks, counters, marks := make([]Block, 1000), make([]Ref, 1000), make([]byte, 1000)
	for step := range 30000 {
		i := step % len(blocks)
		if step >= len(blocks) {
			i = random.IntN(len(blocks))
			old := arena.Bytes(blocks[i].Ref, blocks[i].Size)
			if packets, _ := arena.ReadCounter(counters[i]); bytes.Count(old, marks[i:i+1]) != len(old) || packets != cpus*uint64(marks[i]) {
				t.Fatalf("block %+v or its counter was overwritten", blocks[i])
			}
			arena.Retire(blocks[i])
			arena.RetireCounter(counters[i])
			memory.watching = append(memory.watching, old)
		}
		size := 1 + random.IntN(6000)
		ref, err := arena.Allocate(size)
		if err != nil || !arena.Holds(ref, size) || bytes.Count(arena.Bytes(ref, size), []byte{0}) != size {
			t.Fatalf("%d bytes at %d are not a zeroed block: %v", size, ref, err)
		}
		blocks[i], marks[i] = Block{ref, size}, byte(1+step%255)
		copy(arena.Bytes(ref, size), bytes.Repeat(marks[i:i+1], size))
		counters[i], err = arena.NewCounter()
		if err != nil {
			t.Fatal(err)
		}
		for cpu := range cpus {
			*At[uint64](arena, counters[i].Add(cpu*granule)) += uint64(marks[i])
		}
		if step%7000 == 6999 {
			arena = New(memory, cpus, memory.chunks)
			if err := arena.Restore(blocks, counters); err != nil {
				t.Fatal(err)
			}
		}
	}
	if arena.Size() > 3*ChunkSize {
		t.Errorf("3 MB of blocks came to take %d bytes", arena.Size())
	}
}

func TestRestoreRefusesOverlappingBlocks(t *testing.T) {
	arena := New(&heap{t: t}, 1, [][]byte{make([]byte, ChunkSize)})
	first := Block{Ref(granule / Unit), granule + 1}
	if err := arena.Restore([]Block{first, {first.Ref.Add(granule), 1}}, nil); err == nil {
		t.Error("no error")
	}
}

func TestFrozenMemoryIsReusedOnlyAfterTheThaw(t *testing.T) {
	arena := New(&heap{t: t}, 1, nil)
	const size = ChunkSize / 3
	first, errBlock := arena.Allocate(size)
	counter, errCounter := arena.NewCounter()
	if errBlock != nil || errCounter != nil {
		t.Fatal(errBlock, errCounter)
	}
	reused := func() (block, count bool) {
		for range 20 {
			ref, errBlock := arena.Allocate(size)
			next, errCounter := arena.NewCounter()
			if errBlock != nil || errCounter != nil {
				t.Fatal(errBlock, errCounter)
			}
			block = block || ref == first
			count = count || next == counter
			arena.Retire(Block{ref, size})
		}
		return block, count
	}
	arena.Freeze()
	arena.Retire(Block{first, size})
	arena.RetireCounter(counter)
	if block, count := reused(); block || count {
		t.Errorf("while frozen, the block was reused: %v; the counter: %v", block, count)
	}
	arena.Thaw()
	if block, count := reused(); !block || !count {
		t.Errorf("after the thaw, the block was reused: %v; the counter: %v", block, count)
	}
}
