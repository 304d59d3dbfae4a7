package policy

import (
	"slices"

	"github.com/pccd/pccd/internal/reason"
)

// maxLocalSIDs bounds the SIDs of this headend that one list may start with.
const maxLocalSIDs = 64

// LocalSID is what a SID of this headend asks of a packet that starts here.
type LocalSID struct {
	// Adjacency is set if the packet must leave by this SID's own next hops.
	// Otherwise it goes on towards the next SID.
	Adjacency bool
	// Rest is what is left of a uSID carrier without this SID, if anything is.
	Rest Segment
}

// LocalSIDs is a [Network] that knows this headend's node and adjacency SIDs.
// The RIB takes those off the front of a list, and tracks the SID that follows.
type LocalSIDs interface {
	// LocalSID describes a tracked segment, if it is local. The RIB asks after
	// Track and in [RIB.SetReachable], which must also follow a change of this answer.
	LocalSID(tracked Segment) (LocalSID, bool)
}

// Start says how a list that begins with local SIDs leaves this headend. It is
// zero for any other list.
type Start struct {
	// Consumed counts the segments that are not pushed.
	Consumed int
	// Rest is pushed in their place: what is left of the last, a uSID carrier.
	Rest Segment
	// Via is the adjacency SID by which the list leaves, if it has one.
	Via Segment
}

// Pushed returns those of a list's segments that go on the wire.
func (s Start) Pushed(segments []Segment) []Segment {
	if s.Rest.IsValid() {
		return slices.Concat([]Segment{s.Rest}, segments[s.Consumed:])
	}
	return segments[s.Consumed:]
}

// answer is what the network last said of a tracked segment.
type answer struct {
	unreachable error
	local       *LocalSID
}

func (r *RIB) answerFor(segment Segment, unreachable error) answer {
	if network, ok := r.network.(LocalSIDs); ok {
		if local, ok := network.LocalSID(segment); ok {
			return answer{unreachable, new(local)}
		}
	}
	return answer{unreachable: unreachable}
}

// findStart consumes the local SIDs at the front of a list (RFC 8986 sections
// 4.1 and 4.2), and says why the list cannot leave.
func (r *RIB) findStart(e *entry, segments []Segment) (start Start, fault reason.Reason) {
	first := segments[0]
	for range maxLocalSIDs + 1 {
		answer := r.tracked[first]
		if answer.unreachable != nil {
			return start, reason.Reason{Code: reason.Unresolved, Subject: first.String(), Detail: answer.unreachable.Error()}
		}
		if answer.local == nil {
			return start, reason.Reason{}
		}
		if !start.Rest.IsValid() {
			start.Consumed++
		}
		start.Rest = answer.local.Rest
		pushed := start.Pushed(segments)
		if len(pushed) == 0 {
			return Start{}, reason.Reason{Code: reason.OnlyLocalSIDs}
		}
		if answer.local.Adjacency {
			start.Via = first
			return start, reason.Reason{}
		}
		first = pushed[0]
		r.indexSegment(first, e, +1)
		e.laterSIDs = append(e.laterSIDs, first)
	}
	return Start{}, reason.Reason{Code: reason.Unsupported, Detail: "it starts with too many SIDs of this headend"}
}
