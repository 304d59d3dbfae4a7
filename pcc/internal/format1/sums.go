package format1

import (
	"encoding/binary"
	"math"

	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/policy"
)

// Format 1 stored two sums, and only computing them its way can tell that
// nothing has changed since. Nothing that is written here is stored.

// reportSum is an LSP's part in the database's digest. own is the source's path,
// or nil if the record holds the path.
func reportSum(id uint32, recordSum uint64, own *policy.CandidatePath, state *policy.PathState) uint64 {
	w := writer(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, recordSum), id))
	if own != nil {
		w.configured(own)
	}
	w.number(uint64(wire.LSPState(state)))
	w.flags(state.Dropping)
	for i, list := range state.Lists {
		w.number(uint64(wire.PathState(state, i)))
		w.flags(list.Cause.Code == reason.Unverified)
		w = binary.BigEndian.AppendUint32(w, list.Weight)
	}
	for _, sid := range state.Bindings {
		w = append(append(w, sid.String()...), 0)
	}
	return max(1, record.Sum(w))
}

func pathSum(path *policy.CandidatePath) uint64 {
	var w writer
	w.configured(path)
	return record.Sum(w)
}

func (w *writer) configured(path *policy.CandidatePath) {
	w.path(path)
	w.flags(path.Delegate, path.Dynamic != nil)
	if dynamic := path.Dynamic; dynamic != nil {
		w.number(uint64(dynamic.Plane), uint64(math.Float32bits(dynamic.Bandwidth)), uint64(dynamic.MaxPaths))
		w.flags(dynamic.Reverse)
		for _, metric := range dynamic.Metrics {
			w.number(uint64(metric.Type), uint64(math.Float32bits(metric.Value)))
			w.flags(metric.Bound)
		}
	}
}

func (w *writer) path(p *policy.CandidatePath) {
	fault := p.Fault
	if p.FaultCode == reason.Shutdown {
		fault = "shut down in the configuration" // the words of that time
	}
	w.text(p.Name, p.PolicyName, p.Source, fault)
	w.number(uint64(p.Preference), uint64(p.Priority), uint64(p.ENLP))
	w.flags(p.SpecifiedBindingOnly, p.DropUponInvalid)
	w.count(len(p.Bindings))
	for _, binding := range p.Bindings {
		w.number(uint64(binding.Plane))
		w.segment(binding.SID)
	}
	w.count(len(p.Lists))
	for i := range p.Lists {
		w.list(&p.Lists[i])
	}
}

func (w *writer) list(l *policy.List) {
	w.number(uint64(l.ID), uint64(l.Weight), uint64(l.Role), uint64(l.Color), uint64(l.Class))
	w.flags(l.HasBackups, l.HasClass)
	w.text(l.Fault)
	for _, segments := range [][]policy.Segment{l.Segments, l.Verify} {
		w.count(len(segments))
		for _, segment := range segments {
			w.segment(segment)
		}
	}
	w.count(len(l.Opposites))
	for _, opposite := range l.Opposites {
		w.number(uint64(opposite.ID))
		w.flags(opposite.SameNodes, opposite.SameLinks)
	}
	w.count(len(l.Backups))
	for _, id := range l.Backups {
		w.number(uint64(id))
	}
}

// writer is the counterpart of [reader].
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
