package policy

import "github.com/pccd/pccd/internal/reason"

// ListStatus is how a list stands.
type ListStatus uint8

// The statuses of a list.
const (
	// ListDown is invalid: unresolved, failed, dead or malformed.
	ListDown ListStatus = iota
	// ListDrained would work, but has weight 0 or an operator drained it.
	ListDrained
	// ListStandby is valid and not installed: a reverse or backup list, or one
	// of a path that is not active.
	ListStandby
	// ListActive carries traffic.
	ListActive
)

func (s ListStatus) String() string {
	return [...]string{"down", "drained", "standby", "active"}[s]
}

// ListState is the outcome for one list.
type ListState struct {
	Key    ListKey
	Status ListStatus
	// Cause is why the list is not active, and Reason says it in words.
	Cause  reason.Reason
	Reason string
	// Weight is the one in force, after any [ListSetting].
	Weight uint32
	// Share is the part of its class's traffic that an active list is asked
	// to carry, 0 to 1.
	Share float64
	// Unverified is set when the list is down for one of [List.Verify].
	Unverified bool
	// Uninstalled is set when the list is down because the dataplane refused it.
	Uninstalled bool
	// Start says which of its segments this headend consumes.
	Start Start
}

// set derives all that tells of the cause, so that the fields cannot disagree.
func (s *ListState) set(status ListStatus, cause reason.Reason) {
	s.Status = status
	s.Cause = cause
	s.Reason = cause.String()
	s.Unverified = cause.Code == reason.Unverified
	s.Uninstalled = cause.Code == reason.NotInstalled
}

// PathState is the outcome for one candidate path. It is a snapshot: the RIB
// never changes the slices of one that it has handed out.
type PathState struct {
	// Path is the one in force, and Base the one that was put. They differ
	// while [RIB.Override] holds.
	Path, Base *CandidatePath
	Valid      bool
	// Active is set on the path that forwards, or that drops.
	Active bool
	// Dropping is set when the path is active for drop-upon-invalid alone.
	Dropping bool
	// Uninstalled is set when the dataplane refused the path as a whole.
	Uninstalled bool
	// Cause is why the path is not forwarding, and Reason says it in words.
	Cause  reason.Reason
	Reason string
	// Lists run parallel to Path.Lists.
	Lists []ListState
	// Bindings run parallel to Path.Bindings; one that the policy could not
	// get is the zero Segment, and BindingFault says why.
	Bindings     []Segment
	BindingFault string
}

// Forwards reports whether the path carries its policy's traffic.
func (s PathState) Forwards() bool { return s.Active && !s.Dropping }

func (s *PathState) setCause(cause reason.Reason) {
	s.Cause = cause
	s.Reason = cause.String()
}

// State is the outcome for one policy, as a snapshot.
type State struct {
	Key Key
	// Up is set when the policy forwards; otherwise Cause says why not, and
	// Reason says it in words.
	Up     bool
	Cause  reason.Reason
	Reason string
	// Paths are in order of rank, the best first, whether valid or not.
	Paths      []PathState
	Forwarding Forwarding
}

// ListSelector names one list the way an operator does.
type ListSelector struct {
	Policy Key
	// Path is any word that [CandidatePath.IsCalled] accepts.
	Path string
	ID   uint32
}

// ListSetting is what an operator lays over a list, whatever its source.
type ListSetting struct {
	Drained bool
	// Weight, when not 0, replaces a weight that is not 0.
	Weight uint32
	// ReverseSegments give probes a reverse list when the source cannot.
	ReverseSegments []Segment
	// NoProbe exempts the list from liveness.
	NoProbe bool
}

// Probe is a list whose liveness matters: any forward or backup list that is
// valid apart from liveness and drains, active or not.
type Probe struct {
	Key  ListKey
	Path Ref
	ID   uint32
	// Segments and Via are as in a [Member].
	Segments []Segment
	Via      Segment
	// Reverse is the opposite list's segments, if there is one.
	Reverse []Segment
}
