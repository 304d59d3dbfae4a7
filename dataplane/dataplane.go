// Package dataplane is the seam between the RIB and the kernel: the settings
// and the small interface that applies forwarding.
package dataplane

import (
	"net/netip"

	"github.com/pccd/pccd/policy"
)

// Dataplane makes the kernel forward what the RIB decided.
//
// The goroutine that owns the RIB calls every method, one at a time, except
// those marked as safe for concurrent use. None waits for that goroutine.
type Dataplane interface {
	policy.Network

	// Apply installs changes, the new before removing the old, and returns
	// once they forward. Its cost follows the size of the changes.
	//
	// A policy that fails keeps whatever it forwarded before. The caller takes
	// the named list out of use, applies the outcome, and retries later. A
	// route that fails stays wanted and is retried here; see RouteError.
	Apply(changes policy.Changes) []Failure

	// Wake is ready when Poll has work: the network changed, or a repair is due.
	Wake() <-chan struct{}
	// Poll does a bounded part of that work and says what the RIB must learn.
	Poll() Events

	// Sweep removes what an earlier process left and no Apply has asked for
	// again. Until then those objects forward as they were found.
	Sweep() error
	// Reconfigure applies new settings, or changes nothing and says why.
	Reconfigure(config Config) error

	// RouteError says why a steered destination is not in the kernel, or nil.
	RouteError(destination policy.Destination) error
	// Counters reads one policy's counters. It is safe for concurrent use.
	Counters(key policy.Key) Counters
	// NextHops resolves the first SID of an MPLS list for probes. It is safe
	// for concurrent use, and cheap for a tracked segment.
	NextHops(first policy.Segment) ([]NextHop, error)
	// Trace says what a packet would get.
	Trace(flow Flow) (Verdict, error)
	// Status describes the dataplane to an operator.
	Status() Status

	// Close stops following the network. With remove it also takes away all
	// that pccd owns; otherwise forwarding goes on without the process.
	Close(remove bool) error
}

// Failure is a policy that could not be installed.
type Failure struct {
	Policy policy.Key
	// List is the member at fault, or 0 when it is the policy as a whole.
	List policy.ListKey
	Err  error
}

// Events are what changed in the network since the last Poll.
type Events struct {
	// Reachable holds the new answer for tracked first SIDs; nil is reachable.
	Reachable map[policy.Segment]error
	// Failures are installed policies that broke and could not be repaired.
	Failures []Failure
	// LostBindings are binding SIDs that another program's route or address has displaced.
	LostBindings []policy.Segment
}

// Count is traffic that entered a policy, measured before encapsulation.
type Count struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// MemberCounters describe one installed member.
type MemberCounters struct {
	Count
	// Share is the part of its class's flows that the member was given, 0 to
	// 1, after rounding to what the kernel can hold.
	Share float64
}

// Counters are one policy's counters. A member's survive updates that keep it.
type Counters struct {
	Members map[policy.ListKey]MemberCounters
	Classes [policy.Classes]Count
}

// NextHop is one way towards a first SID.
type NextHop struct {
	Interface int
	Gateway   netip.Addr
	// Labels replace the first label; none means it is popped.
	Labels []uint32
}

// Flow is a packet to trace.
type Flow struct {
	Source, Destination         netip.Addr
	Protocol                    uint8
	SourcePort, DestinationPort uint16
	DSCP                        uint8
	// Table and VRF say where the packet is routed, as in [policy.Destination].
	Table uint32
	VRF   string
}

// Verdict is the outcome of a trace.
type Verdict struct {
	// Steered is false when the packet enters no policy; Reason says why.
	Steered bool
	Reason  string
	Route   policy.Route
	Dropped bool
	Class   uint8
	// List is 0 when the choice cannot be foretold; Reason says why.
	List policy.ListKey
	// Headers describe what is pushed, outermost first, one header a line.
	Headers []string
	// MTU is the largest packet that fits the list.
	MTU int
}

// Status describes the dataplane.
type Status struct {
	// Encap maps "srv6" and "mpls" to the mode that carries them, or to why none does.
	Encap       map[string]string `json:"encap"`
	Attachments []Attachment      `json:"attachments"`
	Tables      []TableUse        `json:"tables"`
	// Counters are named drops and events, such as ICMP errors and repairs.
	Counters map[string]uint64 `json:"counters"`
	// Problems are standing faults, in words.
	Problems []string `json:"problems"`
}

// Attachment is a program on an interface.
type Attachment struct {
	Interface string `json:"interface"`
	Hook      string `json:"hook"`
	Error     string `json:"error,omitempty"`
}

// TableUse is the fill of one bounded table.
type TableUse struct {
	Name  string `json:"name"`
	Used  int    `json:"used"`
	Limit int    `json:"limit"`
}
