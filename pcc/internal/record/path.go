package record

import (
	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/policy"
)

const (
	listID         = 1
	listWeight     = 2
	listRole       = 3
	listLabel      = 4 // this and the next, in any mix, are the segments in order
	listSID        = 5
	listVerify     = 6 // likewise, for the segments to verify
	listVerifySID  = 7
	listOpposite   = 8 // a record for each
	listHasBackups = 9
	listBackup     = 10 // one for each
	listColor      = 11
	listHasClass   = 12
	listClass      = 13
	listFault      = 14
	listFaultCode  = 15 // by its name

	oppositeID        = 1
	oppositeSameNodes = 2
	oppositeSameLinks = 3

	bindingPlane = 1
	bindingLabel = 2 // neither this nor the next asks for any SID of the plane
	bindingSID   = 3
)

// noSegment, as a label, is a segment that its source could not make out.
const noSegment = policy.MaxLabel + 1

func writeSegments(w *tagged.Writer, labelTag, sidTag tagged.Tag, segments ...policy.Segment) {
	for _, segment := range segments {
		switch segment.Plane() {
		case policy.MPLS:
			w.Element(labelTag, uint64(segment.Label()))
		case policy.SRv6:
			w.Address(sidTag, segment.SID())
		default:
			w.Element(labelTag, noSegment)
		}
	}
}

func readLabel(r *tagged.Reader) policy.Segment {
	if label := r.UpTo(noSegment); label != noSegment {
		return policy.Label(uint32(label))
	}
	return policy.Segment{}
}

func readSID(r *tagged.Reader) policy.Segment {
	if len(r.View()) != 16 {
		r.Fail("not a SID")
	}
	return policy.SID(r.Address())
}

func writeLists(w *tagged.Writer, tag tagged.Tag, lists []policy.List) {
	for i := range lists {
		w.Record(tag, func() { writeList(w, &lists[i]) })
	}
}

func writeList(w *tagged.Writer, l *policy.List) {
	w.Number(listID, uint64(l.ID))
	w.Number(listWeight, uint64(l.Weight))
	w.Number(listRole, uint64(l.Role))
	writeSegments(w, listLabel, listSID, l.Segments...)
	writeSegments(w, listVerify, listVerifySID, l.Verify...)
	for _, opposite := range l.Opposites {
		w.Record(listOpposite, func() {
			w.Number(oppositeID, uint64(opposite.ID))
			w.Flag(oppositeSameNodes, opposite.SameNodes)
			w.Flag(oppositeSameLinks, opposite.SameLinks)
		})
	}
	w.Flag(listHasBackups, l.HasBackups)
	for _, id := range l.Backups {
		w.Element(listBackup, uint64(id))
	}
	w.Number(listColor, uint64(l.Color))
	w.Flag(listHasClass, l.HasClass)
	w.Number(listClass, uint64(l.Class))
	w.Text(listFault, l.Fault)
	w.Text(listFaultCode, l.FaultCode.String())
}

func readList(r *tagged.Reader) (l policy.List) {
	segments := make([]policy.Segment, 0, 16)
	for tag := range r.Fields() {
		switch tag {
		case listID:
			l.ID = r.Uint32()
		case listWeight:
			l.Weight = r.Uint32()
		case listRole:
			l.Role = policy.Role(r.UpTo(uint64(policy.Backup)))
		case listLabel:
			segments = append(segments, readLabel(r))
		case listSID:
			segments = append(segments, readSID(r))
		case listVerify:
			l.Verify = append(l.Verify, readLabel(r))
		case listVerifySID:
			l.Verify = append(l.Verify, readSID(r))
		case listOpposite:
			l.Opposites = append(l.Opposites, readOpposite(r))
		case listHasBackups:
			l.HasBackups = r.Flag()
		case listBackup:
			l.Backups = append(l.Backups, r.Uint32())
		case listColor:
			l.Color = r.Uint32()
		case listHasClass:
			l.HasClass = r.Flag()
		case listClass:
			l.Class = uint8(r.UpTo(policy.Classes - 1))
		case listFault:
			l.Fault = r.Text()
		case listFaultCode:
			if err := l.FaultCode.UnmarshalText(r.View()); err != nil {
				l.FaultCode = reason.SourceFault // a later release's code
			}
		}
	}
	l.Segments = append(l.Segments, segments...)
	return l
}

func readOpposite(r *tagged.Reader) (opposite policy.Opposite) {
	for tag := range r.Fields() {
		switch tag {
		case oppositeID:
			opposite.ID = r.Uint32()
		case oppositeSameNodes:
			opposite.SameNodes = r.Flag()
		case oppositeSameLinks:
			opposite.SameLinks = r.Flag()
		}
	}
	return opposite
}

func writeBindings(w *tagged.Writer, tag tagged.Tag, bindings []policy.Binding) {
	for _, binding := range bindings {
		w.Record(tag, func() {
			w.Number(bindingPlane, uint64(binding.Plane))
			if binding.SID.IsValid() {
				writeSegments(w, bindingLabel, bindingSID, binding.SID)
			}
		})
	}
}

func readBinding(r *tagged.Reader) (binding policy.Binding) {
	for tag := range r.Fields() {
		switch tag {
		case bindingPlane:
			binding.Plane = policy.Plane(r.UpTo(uint64(policy.SRv6)))
		case bindingLabel:
			binding.SID = readLabel(r)
		case bindingSID:
			binding.SID = readSID(r)
		}
	}
	return binding
}
