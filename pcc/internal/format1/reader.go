package format1

import (
	"encoding/binary"
	"math"
	"net/netip"

	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/policy"
)

// reader reads numbers as varints, and all else behind its length. It gives
// zeros from the first fault on.
type reader struct {
	rest   []byte
	broken bool
}

func (r *reader) fail() { *r = reader{broken: true} }

func (r *reader) end() error {
	if r.broken || len(r.rest) > 0 {
		return tagged.ErrCorrupt
	}
	return nil
}

func (r *reader) upTo(most uint64) uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 || n > most {
		r.fail()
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
		r.fail()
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
		r.fail()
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

func (r *reader) path() *policy.CandidatePath {
	p := &policy.CandidatePath{Name: r.text(), PolicyName: r.text(), Source: r.text(), Fault: r.text()}
	p.Preference = r.word()
	p.Priority = uint8(r.number())
	p.ENLP = policy.ENLP(r.upTo(uint64(policy.ENLPNone)))
	r.flags(&p.SpecifiedBindingOnly, &p.DropUponInvalid)
	p.Bindings = readEach(r, func() policy.Binding {
		return policy.Binding{Plane: policy.Plane(r.upTo(uint64(policy.SRv6))), SID: r.segment()}
	})
	p.Lists = readEach(r, r.list)
	return p
}

func (r *reader) list() policy.List {
	l := policy.List{
		ID: r.word(), Weight: r.word(), Role: policy.Role(r.upTo(uint64(policy.Backup))),
		Color: r.word(), Class: uint8(r.upTo(policy.Classes - 1)),
	}
	r.flags(&l.HasBackups, &l.HasClass)
	l.Fault = r.text()
	l.Segments = readEach(r, r.segment)
	l.Verify = readEach(r, r.segment)
	l.Opposites = readEach(r, func() policy.Opposite {
		opposite := policy.Opposite{ID: r.word()}
		r.flags(&opposite.SameNodes, &opposite.SameLinks)
		return opposite
	})
	l.Backups = readEach(r, r.word)
	return l
}
