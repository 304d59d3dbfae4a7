package wire

import "github.com/pccd/pccd/pcep"

// arena hands out zeroed values that live until its next reset.
type arena[T any] struct{ chunk []T }

func (a *arena[T]) take(n int) []T {
	used := len(a.chunk)
	if used+n > cap(a.chunk) {
		a.chunk = make([]T, 0, max(n, 2*cap(a.chunk)))
		used = 0
	}
	a.chunk = a.chunk[:used+n]
	return a.chunk[used : used+n : used+n]
}

// room is an empty slice to append n values to.
func (a *arena[T]) room(n int) []T { return a.take(n)[:0] }

func (a *arena[T]) hold(value T) *T {
	held := &a.take(1)[0]
	*held = value
	return held
}

func (a *arena[T]) reset() {
	clear(a.chunk)
	a.chunk = a.chunk[:0]
}

// scratch holds the parts of one report, which are garbage once it is encoded.
// Allocating them afresh would cost more than all else that an LSP needs.
type scratch struct {
	srps     arena[pcep.SRP]
	lsps     arena[pcep.LSP]
	tlvs     arena[pcep.TLV]
	attribs  arena[pcep.PathAttrib]
	paths    arena[pcep.Path]
	recorded arena[pcep.RecordedPath]
	eros     arena[pcep.ERO]
	rros     arena[pcep.RRO]
	hops     arena[pcep.Subobject]
	labels   arena[pcep.SRHop]
	sids     arena[pcep.SRv6Hop]
}

func (s *scratch) reset() {
	for _, a := range [...]interface{ reset() }{
		&s.srps, &s.lsps, &s.tlvs, &s.attribs, &s.paths, &s.recorded, &s.eros, &s.rros, &s.hops, &s.labels, &s.sids,
	} {
		a.reset()
	}
}
