package record

import (
	"crypto/sha256"
	"encoding/binary"
	"math"

	"github.com/pccd/pccd/policy"
)

// Sum is the hash that records and digests use. Sums are added together, so it
// must be one in which the changes of two LSPs do not cancel out, as FNV's do.
func Sum(b []byte) uint64 {
	sum := sha256.Sum256(b)
	return binary.BigEndian.Uint64(sum[:])
}

// AppendPath appends all that a path says but its Ref.
func AppendPath(b []byte, path *policy.CandidatePath) []byte {
	w := writer(b)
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
	return w
}

// PathSum tells whether a configured path has changed.
func PathSum(path *policy.CandidatePath) uint64 { return Sum(AppendPath(nil, path)) }

// path leaves out Delegate and Dynamic, which are the configuration's alone.
func (w *writer) path(p *policy.CandidatePath) {
	w.text(p.Name, p.PolicyName, p.Source, p.Fault)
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

func (r *reader) path() *policy.CandidatePath {
	p := &policy.CandidatePath{Name: r.text(), PolicyName: r.text(), Source: r.text(), Fault: r.text()}
	p.Preference, p.Priority, p.ENLP = r.word(), uint8(r.number()), policy.ENLP(r.upTo(uint64(policy.ENLPNone)))
	r.flags(&p.SpecifiedBindingOnly, &p.DropUponInvalid)
	p.Bindings = readEach(r, func() policy.Binding {
		return policy.Binding{Plane: policy.Plane(r.upTo(uint64(policy.SRv6))), SID: r.segment()}
	})
	p.Lists = readEach(r, r.list)
	return p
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

func (r *reader) list() policy.List {
	l := policy.List{
		ID: r.word(), Weight: r.word(), Role: policy.Role(r.upTo(uint64(policy.Backup))),
		Color: r.word(), Class: uint8(r.upTo(policy.Classes - 1)),
	}
	r.flags(&l.HasBackups, &l.HasClass)
	l.Fault, l.Segments, l.Verify = r.text(), readEach(r, r.segment), readEach(r, r.segment)
	l.Opposites = readEach(r, func() policy.Opposite {
		opposite := policy.Opposite{ID: r.word()}
		r.flags(&opposite.SameNodes, &opposite.SameLinks)
		return opposite
	})
	l.Backups = readEach(r, r.word)
	return l
}
