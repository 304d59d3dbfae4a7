package ebpf

// A policy is one block of the arena:
//
//	record | bucket ranges of each class | members, each with its header | ledger
//
// The programs read all but the ledger, which is what a later process needs to
// take the policy over. Only hash ranges and the ledger change once published.

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"unsafe"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/arena"
	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/dataplane/internal/sticky"
	"github.com/pccd/pccd/policy"
)

type ledgerHead struct {
	Color    uint32
	Is4      uint32
	Endpoint [16]byte
	Size     uint32
	Members  uint32
	// Retired is what the members that have left had carried.
	Retired [policy.Classes]dataplane.Count
}

type ledgerEntry struct {
	Key         policy.ListKey
	Fingerprint uint64
	// Offset is where the member is, in bytes from the record.
	Offset uint32
	// Points is the number of its hash buckets. Field names are part of the layout.
	Points uint32
}

const (
	recordSize      = int(unsafe.Sizeof(objects.BPFRecord{}))
	rangeSize       = int(unsafe.Sizeof(objects.BucketRange{}))
	memberSize      = int(unsafe.Sizeof(objects.BPFMember{}))
	ledgerHeadSize  = int(unsafe.Sizeof(ledgerHead{}))
	ledgerEntrySize = int(unsafe.Sizeof(ledgerEntry{}))

	// These keep every offset within its 16 bits.
	maxRanges     = 1<<objects.BucketRangeBits - 64
	maxMembers    = 800
	maxRecordSize = math.MaxUint16 * arena.Unit
)

// record is a view of a policy's block. The zero value is no policy.
type record struct {
	arena *arena.Arena
	ref   arena.Ref
}

func (r record) head() *objects.BPFRecord { return arena.At[objects.BPFRecord](r.arena, r.ref) }

func (r record) ledger() *ledgerHead {
	return arena.At[ledgerHead](r.arena, r.ref.Add(int(r.head().Ledger)))
}

func (r record) entries() []ledgerEntry {
	if r.ref == 0 {
		return nil
	}
	return arena.Slice[ledgerEntry](r.arena, r.ref.Add(int(r.head().Ledger)+ledgerHeadSize), int(r.ledger().Members))
}

func (r record) member(entry ledgerEntry) *objects.BPFMember {
	return arena.At[objects.BPFMember](r.arena, r.ref.Add(int(entry.Offset)))
}

func (r record) counter(entry ledgerEntry) arena.Ref { return arena.Ref(r.member(entry).Counter) }

func (r record) block() arena.Block {
	if r.ref == 0 {
		return arena.Block{}
	}
	return arena.Block{Ref: r.ref, Size: int(r.ledger().Size)}
}

func (r record) ranges(row objects.BPFRow) []objects.BucketRange {
	return arena.Slice[objects.BucketRange](r.arena, r.ref, int(row.Start)+int(row.Count))[row.Start:]
}

func (r record) key() policy.Key {
	ledger := r.ledger()
	key := policy.Key{Color: ledger.Color, Endpoint: netip.AddrFrom16(ledger.Endpoint)}
	if ledger.Is4 != 0 {
		key.Endpoint = key.Endpoint.Unmap()
	}
	return key
}

// check makes sure that the views of an adopted record stay inside its block.
func (r record) check() error {
	damaged := errors.New("a policy's record is damaged")
	if !r.arena.Holds(r.ref, recordSize) {
		return damaged
	}
	end := int(r.head().Ledger)
	if !r.arena.Holds(r.ref, end+ledgerHeadSize) || !r.arena.Holds(r.ref, r.block().Size) ||
		r.block().Size != end+ledgerHeadSize+int(r.ledger().Members)*ledgerEntrySize {
		return damaged
	}
	for _, row := range r.head().Rows {
		if (int(row.Start)+int(row.Count))*rangeSize > end {
			return damaged
		}
	}
	for _, entry := range r.entries() {
		if int(entry.Offset)+memberSize > end || r.member(entry).Class >= policy.Classes || !r.arena.HoldsCounter(r.counter(entry)) {
			return damaged
		}
	}
	return nil
}

// inherit returns a class's bucket ranges in terms of its new members. A list keeps its
// flows by its key or, failing that, passes them to one with the same segments.
func (r record) inherit(class uint8, next []ledgerEntry) []sticky.Range {
	if r.ref == 0 {
		return nil
	}
	old := r.ranges(r.head().Rows[class])
	heirs := make(map[uint32]int, len(next))
	for _, span := range old {
		heirs[uint32(span.Member)*uint32(arena.Unit)] = sticky.Nobody
	}
	taken := make([]bool, len(next))
	for _, matches := range []func(i int, was ledgerEntry) bool{
		func(i int, was ledgerEntry) bool { return next[i].Key == was.Key },
		func(i int, was ledgerEntry) bool { return next[i].Fingerprint == was.Fingerprint && !taken[i] },
		func(i int, was ledgerEntry) bool { return next[i].Fingerprint == was.Fingerprint },
	} {
		for _, was := range r.entries() {
			for i := 0; i < len(next) && heirs[was.Offset] == sticky.Nobody; i++ {
				if matches(i, was) {
					heirs[was.Offset] = i
					taken[i] = true
				}
			}
		}
	}
	ranges, end := make([]sticky.Range, len(old)), sticky.Buckets
	for i, span := range slices.Backward(old) {
		ranges[i] = sticky.Range{Owner: heirs[uint32(span.Member)*uint32(arena.Unit)], Size: end - int(span.First)}
		end = int(span.First)
	}
	return ranges
}

// draft is a record worked out but not yet written.
type draft struct {
	Policy
	entries []ledgerEntry
	// The owners of the bucket ranges are indexes of Members.
	ranges [policy.Classes][]sticky.Range
	ledger int
}

func newDraft(p Policy, old record, reduced bool) (*draft, error) {
	if err := validate(p); err != nil {
		return nil, err
	}
	d := &draft{Policy: p, entries: make([]ledgerEntry, len(p.Members))}
	size := recordSize
	for first, end := 0, 0; first < len(p.Members); first = end {
		class := p.Members[first].Class
		var weights []uint64
		for ; end < len(p.Members) && p.Members[end].Class == class; end++ {
			weights = append(weights, p.Members[end].Weight)
			d.entries[end] = ledgerEntry{Key: p.Members[end].Key, Fingerprint: fingerprint(p.Members[end].Segments)}
		}
		d.ranges[class] = sticky.Divide(old.inherit(class, d.entries[first:end]), sticky.Quotas(weights), maxRanges)
		for i := range d.ranges[class] {
			span := &d.ranges[class][i]
			span.Owner += first
			d.entries[span.Owner].Points += uint32(span.Size)
			size += rangeSize
		}
	}
	align := func() { size = (size + arena.Unit - 1) / arena.Unit * arena.Unit }
	for i, member := range p.Members {
		align()
		d.entries[i].Offset = uint32(size)
		_, header := headerOf(member.Segments, reduced)
		size += memberSize + header + viaSize(member)
	}
	align()
	if size > maxRecordSize {
		return nil, fmt.Errorf("its segment lists take %d bytes, and one policy can hold %d", size, maxRecordSize)
	}
	d.ledger = size
	return d, nil
}

func validate(p Policy) error {
	if len(p.Members) > maxMembers {
		return fmt.Errorf("%d segment lists are more than the %d that one policy can hold", len(p.Members), maxMembers)
	}
	var total uint64
	for i, member := range p.Members {
		if i > 0 && member.Class != p.Members[i-1].Class {
			total = 0
		}
		total += min(member.Weight, 1<<48)
		switch {
		case len(member.Segments) == 0:
			return errors.New("a segment list is empty")
		case member.Weight == 0 || total >= 1<<48:
			return fmt.Errorf("weight %d is 0, or takes its class's sum to 2^48", member.Weight)
		case member.Class >= policy.Classes || (i > 0 && member.Class < p.Members[i-1].Class):
			return fmt.Errorf("class %d is out of range or out of order", member.Class)
		}
	}
	return nil
}

func (d *draft) size() int { return d.ledger + ledgerHeadSize + len(d.entries)*ledgerEntrySize }

// write fills a zeroed block.
func (d *draft) write(r record, counters []arena.Ref, config dataplane.Config) {
	head := r.head()
	head.Ledger = uint32(d.ledger)
	head.Drop = flag[uint32](d.Drop)
	*r.ledger() = ledgerHead{
		Color: d.Key.Color, Is4: flag[uint32](d.Key.Endpoint.Is4()), Endpoint: d.Key.Endpoint.As16(),
		Size: uint32(d.size()), Members: uint32(len(d.entries)),
	}
	copy(r.entries(), d.entries)

	start := recordSize / rangeSize
	for class, ranges := range d.ranges {
		if len(ranges) == 0 {
			head.Rows[class] = head.Rows[0]
			continue
		}
		head.Rows[class] = objects.BPFRow{Start: uint16(start), Count: uint16(len(ranges))}
		stored, first := r.ranges(head.Rows[class]), 0
		for i, span := range ranges {
			stored[i] = objects.BucketRange{First: uint16(first), Member: uint16(int(d.entries[span.Owner].Offset) / arena.Unit)}
			first += span.Size
		}
		start += len(ranges)
	}

	for i, member := range d.Members {
		at := r.ref.Add(int(d.entries[i].Offset))
		kind, size := headerOf(member.Segments, config.Reduced)
		*r.member(d.entries[i]) = objects.BPFMember{
			Carriage: [2]objects.BPFCarriage{member.IPv4.stored(), member.IPv6.stored()},
			Self:     uint32(at), Counter: uint32(counters[i]),
			HeaderLen: uint16(size), Kind: kind, Class: member.Class, OneWay: flag[uint8](member.OneWay),
			Via: flag[uint8](viaSize(member) > 0),
		}
		switch header := r.arena.Bytes(at.Add(memberSize), size+viaSize(member))[:0]; kind {
		case objects.MemberSRv6:
			appendSRv6(header, config.Source, member.Segments, config.Reduced)
			via := member.Via.SID().As16()
			copy(header[size:size+viaSize(member)], via[:])
		case objects.MemberMPLS:
			appendLabels(header, member.Segments)
		}
	}
}

// viaSize is that of the adjacency SID that follows a member's header, if one does.
func viaSize(member Member) int {
	if member.Via.IsValid() && member.Via.Plane() == policy.SRv6 {
		return sidSize
	}
	return 0
}

func (c Carriage) stored() objects.BPFCarriage {
	return objects.BPFCarriage{
		Range: c.Slot.hashes().stored(), OversizeMark: c.OversizeMark,
		Mtu: storedMTU(c.MTU), ExplicitNull: flag[uint16](c.ExplicitNull),
	}
}

func storedMTU(mtu int) uint16 { return uint16(min(max(mtu, 0), math.MaxUint16)) }

func flag[T uint8 | uint16 | uint32](set bool) T {
	if set {
		return 1
	}
	return 0
}

// hashRange is the packet hashes from start up to, but not including, end.
type hashRange struct{ start, end uint64 }

// hashes repeats the kernel's hash-threshold arithmetic (RFC 2992), which works
// on the packet hash less its lowest bit.
func (s Slot) hashes() hashRange {
	if s.Total == 0 {
		return hashRange{0, 1 << 32}
	}
	bound := func(weight uint32) uint64 { return (uint64(weight)<<31 + uint64(s.Total/2)) / uint64(s.Total) << 1 }
	return hashRange{bound(s.Before), bound(s.Before + s.Weight)}
}

func (h hashRange) stored() uint64 { return min(h.end-h.start, math.MaxUint32)<<32 | h.start }

func loadHashRange(stored uint64) hashRange {
	start := stored & math.MaxUint32
	return hashRange{start, start + stored>>32}
}
