package policy

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/pccd/pccd/internal/reason"
)

// Defaults of RFC 9256 section 2. Sources fill them in; the RIB does not.
const (
	DefaultPreference = 100
	DefaultWeight     = 1
	DefaultPriority   = 128
)

// Classes is the number of forwarding classes (RFC 9256 section 8.6).
const Classes = 8

// Key names a policy on this headend (RFC 9256 section 2.1). A colour-only
// policy has the endpoint 0.0.0.0 or ::.
type Key struct {
	Color    uint32
	Endpoint netip.Addr
}

func (k Key) String() string { return fmt.Sprintf("color %d endpoint %s", k.Color, k.Endpoint) }

// Compare orders keys by colour, then endpoint.
func (k Key) Compare(other Key) int {
	return cmp.Or(cmp.Compare(k.Color, other.Color), k.Endpoint.Compare(other.Endpoint))
}

// Origin is the protocol-origin of RFC 9256 section 2.3; the higher one wins.
type Origin uint8

// The values that selection and PCEP use.
const (
	OriginPCEP   Origin = 10
	OriginBGP    Origin = 20
	OriginConfig Origin = 30
)

func (o Origin) String() string {
	switch o {
	case OriginPCEP:
		return "pcep"
	case OriginBGP:
		return "bgp"
	case OriginConfig:
		return "config"
	}
	return fmt.Sprintf("origin-%d", uint8(o))
}

// Ref names a candidate path (RFC 9256 section 2.6).
type Ref struct {
	Policy Key
	Origin Origin
	// ASN and Address are the originator. An all-zero address is the zero
	// Addr, and an IPv4 one is not mapped, so that equal originators are ==.
	ASN           uint32
	Address       netip.Addr
	Discriminator uint32
}

// Role says what a segment list is for. Only forward lists share load.
type Role uint8

// The roles of a list.
const (
	Forward Role = iota
	Reverse
	Backup
)

func (r Role) String() string {
	switch r {
	case Reverse:
		return "reverse"
	case Backup:
		return "backup"
	}
	return "forward"
}

// Opposite links a list to one in the other direction (RFC 10066).
type Opposite struct {
	ID        uint32
	SameNodes bool
	SameLinks bool
}

// List is a segment list or, when Color is set, one constituent of a
// composite candidate path.
type List struct {
	// ID is the PCEP Path ID, the BGP Segment List ID or the configured id.
	// 0 means none, and may repeat.
	ID uint32
	// Weight 0 makes the list invalid, which is how a controller drains it.
	Weight uint32
	Role   Role
	// FaultCode says which kind of Fault it is. It may be left zero.
	FaultCode reason.Code
	// Segments start with the first hop, or top label.
	Segments []Segment
	// Fault, when not empty, is why the source could not make out the
	// segments. It invalidates this list alone.
	Fault string
	// Verify holds the segments whose existence the source asked to have
	// checked (RFC 9256 section 5.1). Each must resolve as a first SID would.
	Verify []Segment

	Opposites []Opposite
	// Backups are the IDs of the lists that protect this one. With HasBackups
	// false, every backup list of the candidate path does.
	Backups    []uint32
	HasBackups bool

	// Color names the constituent policy, which has the parent's endpoint.
	Color uint32
	// Class is the forwarding class of a per-flow constituent, when HasClass.
	Class    uint8
	HasClass bool
}

// ENLP is the explicit null label policy (RFC 9830 section 2.4.5).
type ENLP uint8

// The values of ENLP are those on the wire.
const (
	ENLPUnset ENLP = iota
	ENLPIPv4
	ENLPIPv6
	ENLPBoth
	ENLPNone
)

// Binding asks for a binding SID: the given one, or with the zero Segment one
// of Plane that the RIB allocates.
type Binding struct {
	Plane Plane
	SID   Segment
}

// Metric is an objective or, with Bound, a limit of a dynamic path. Type is
// the PCEP metric type.
type Metric struct {
	Type  uint8
	Bound bool
	Value float32
}

// Constraints describe a dynamic candidate path to whoever computes it.
type Constraints struct {
	Plane Plane
	// Bandwidth is in bytes per second; 0 asks for none.
	Bandwidth float32
	// MaxPaths above 1 lets that many lists share Bandwidth.
	MaxPaths uint16
	Metrics  []Metric
	// Reverse asks for reverse paths as well.
	Reverse bool
}

// CandidatePath is what a source gives the RIB. The RIB keeps the pointer, so
// nobody changes a path once it is put.
type CandidatePath struct {
	Ref
	Name       string
	PolicyName string
	// Source names the peer that supplied the path, for status.
	Source     string
	Preference uint32
	Priority   uint8
	Lists      []List

	Bindings []Binding
	// SpecifiedBindingOnly makes the path invalid without its binding SID
	// (RFC 9256 section 6.2.3).
	SpecifiedBindingOnly bool
	DropUponInvalid      bool
	ENLP                 ENLP

	// Fault, when not empty, is why the path is invalid whatever its lists:
	// administratively down, or no path found. FaultCode says which kind it is,
	// and may be left zero.
	Fault     string
	FaultCode reason.Code
	// Delegate offers a configured path to a stateful PCE.
	Delegate bool
	// Dynamic is set on a configured path whose lists a PCE computes.
	Dynamic *Constraints
}

// IsComposite reports whether the path is made of other policies.
func (p *CandidatePath) IsComposite() bool {
	return len(p.Lists) > 0 && p.Lists[0].Color != 0
}
