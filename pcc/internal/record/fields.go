package record

import (
	"encoding/binary"
	"math"
	"net/netip"

	"github.com/pccd/pccd/policy"
)

// writer appends fields: numbers as varints, and all else behind its length.
type writer []byte

func (w *writer) number(numbers ...uint64) {
	for _, n := range numbers {
		*w = binary.AppendUvarint(*w, n)
	}
}

func (w *writer) count(n int) { w.number(uint64(n)) }

func (w *writer) text(texts ...string) {
	for _, text := range texts {
		w.count(len(text))
		*w = append(*w, text...)
	}
}

func (w *writer) flags(flags ...bool) {
	var bits uint64
	for i, set := range flags {
		if set {
			bits |= 1 << i
		}
	}
	w.number(bits)
}

func (w *writer) address(a netip.Addr) {
	at := len(*w)
	*w, _ = a.AppendBinary(append(*w, 0)) // never fails
	(*w)[at] = byte(len(*w) - at - 1)
}

func (w *writer) segment(s policy.Segment) {
	w.number(uint64(s.Plane()))
	switch s.Plane() {
	case policy.MPLS:
		w.number(uint64(s.Label()))
	case policy.SRv6:
		sid := s.SID().As16()
		*w = append(*w, sid[:]...)
	}
}

// reader gives zeros from the first fault on.
type reader struct {
	rest   []byte
	broken bool
}

func (r *reader) end() error {
	if r.broken || len(r.rest) > 0 {
		return errCorrupt
	}
	return nil
}

func (r *reader) upTo(most uint64) uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 || n > most {
		r.rest, r.broken = nil, true
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

func (r *reader) number() uint64 { return r.upTo(math.MaxUint64) }

func (r *reader) word() uint32 { return uint32(r.upTo(math.MaxUint32)) }

// count is never above the bytes that remain, which bounds what is allocated.
func (r *reader) count() int { return int(r.upTo(uint64(len(r.rest)))) }

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.rest, r.broken = nil, true
		return make([]byte, n)
	}
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) text() string { return string(r.take(r.count())) }

func (r *reader) flags(flags ...*bool) {
	bits := r.upTo(1<<len(flags) - 1)
	for i, flag := range flags {
		*flag = bits&(1<<i) != 0
	}
}

func (r *reader) address() (a netip.Addr) {
	if a.UnmarshalBinary(r.take(r.count())) != nil {
		r.broken = true
	}
	return a
}

func (r *reader) segment() policy.Segment {
	switch policy.Plane(r.upTo(uint64(policy.SRv6))) {
	case policy.MPLS:
		return policy.Label(uint32(r.upTo(policy.MaxLabel)))
	case policy.SRv6:
		return policy.SID(netip.AddrFrom16([16]byte(r.take(16))))
	}
	return policy.Segment{}
}

func readEach[T any](r *reader, read func() T) []T {
	n := r.count()
	if n == 0 {
		return nil
	}
	items := make([]T, n)
	for i := range items {
		items[i] = read()
	}
	return items
}
