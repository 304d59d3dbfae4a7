package wire

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
)

const tunnelSRPolicy = 15

// Sub-TLVs of a tunnel (RFC 9012 section 3, RFC 9830 section 2.4).
const (
	subEncapsulation  = 1
	subProtocolType   = 2
	subColor          = 4
	subEgressEndpoint = 6
	subDSField        = 7
	subUDPPort        = 8
	subEmbeddedLabel  = 9
	subLabelStack     = 10
	subPrefixSID      = 11
	subPreference     = 12
	subBindingSID     = 13
	subENLP           = 14
	subPriority       = 15
	subSRv6BindingSID = 20
	subSegmentList    = 128
	subPathName       = 129
	subPolicyName     = 130
)

// firstLongSubTLV is the lowest type whose length takes two bytes.
const firstLongSubTLV = 128

// Flags of both binding SID sub-TLVs.
const (
	specifiedOnlyFlag = 0x80
	dropOnInvalidFlag = 0x40
)

const (
	structureLength = 8
	// labelShift finds the label in a stack entry.
	labelShift = 12
)

var subTLVNames = map[uint8]string{
	subPreference: "Preference", subBindingSID: "Binding SID", subENLP: "ENLP", subPriority: "Priority",
	subSRv6BindingSID: "SRv6 Binding SID", subSegmentList: "Segment List",
	subPathName: "Candidate Path Name", subPolicyName: "Policy Name",
}

// Optional is the value of a sub-TLV that may be absent.
type Optional[T any] struct {
	Value   T
	Present bool
}

func some[T any](value T) Optional[T] { return Optional[T]{value, true} }

// Or returns the value, or fallback in its absence.
func (o Optional[T]) Or(fallback T) T {
	if o.Present {
		return o.Value
	}
	return fallback
}

// SRPolicy is the candidate path in a tunnel encapsulation attribute.
type SRPolicy struct {
	Preference Optional[uint32]
	Priority   Optional[uint8]
	ENLP       Optional[uint8]
	// The names are valid UTF-8.
	Name, PolicyName string
	Bindings         []Binding
	Lists            []SegmentList
	// Ignored are repeats, and sub-TLVs of RFC 9012 that mean nothing here.
	Ignored []SubTLV
	Unknown []SubTLV
}

// SubTLV is one that is kept as bytes.
type SubTLV struct {
	Type  uint8
	Value []byte
}

// Binding is a Binding SID or SRv6 Binding SID sub-TLV. It may hold flags alone.
type Binding struct {
	SpecifiedOnly, DropUponInvalid bool
	Label                          Optional[uint32]
	// SID is :: when the headend is to choose one.
	SID       netip.Addr
	Structure Optional[Structure]
}

// Structure is an SRv6 SID's behaviour and the bits of its parts
// (RFC 9830 section 2.4.4.2.4).
type Structure struct {
	Behavior                        uint16
	Block, Node, Function, Argument uint8
}

// Bits is the sum of the parts, which may not pass 128.
func (s Structure) Bits() int { return int(s.Block) + int(s.Node) + int(s.Function) + int(s.Argument) }

// structure reads the one that ends a value, if there is one.
func (c *cursor) structure() Optional[Structure] {
	if len(*c) < structureLength {
		return Optional[Structure]{}
	}
	field := c.take(structureLength)
	return some(Structure{order.Uint16(field), field[4], field[5], field[6], field[7]})
}

// eachTunnel visits the TLVs of a tunnel encapsulation attribute.
func eachTunnel(attribute cursor, visit func(kind uint16, value cursor) error) error {
	for len(attribute) > 0 {
		if len(attribute) < 2 {
			return errors.New("a stray byte ends TUNNEL_ENCAPSULATION")
		}
		kind := attribute.uint16()
		value, err := attribute.counted(2)
		if err != nil {
			return fmt.Errorf("the tunnel of type %d %w", kind, err)
		}
		if err := visit(kind, value); err != nil {
			return err
		}
	}
	return nil
}

func eachSubTLV(tunnel cursor, visit func(kind uint8, value cursor) error) error {
	for len(tunnel) > 0 {
		kind := tunnel.uint8()
		value, err := tunnel.counted(1 + int(kind/firstLongSubTLV))
		if err != nil {
			return fmt.Errorf("%s %w", subTLVName(subTLVNames, kind), err)
		}
		if err := visit(kind, value); err != nil {
			return err
		}
	}
	return nil
}

func subTLVName(names map[uint8]string, kind uint8) string {
	if name, known := names[kind]; known {
		return fmt.Sprintf("sub-TLV %d (%s)", kind, name)
	}
	return fmt.Sprintf("sub-TLV %d", kind)
}

// NeedsTunnelLabels reports whether a unicast route's tunnel encapsulation
// attribute asks for labels to be pushed (RFC 9012 sections 3.6 and 3.7).
func NeedsTunnelLabels(attribute []byte) (needed bool, err error) {
	err = eachTunnel(attribute, func(_ uint16, tunnel cursor) error {
		return eachSubTLV(tunnel, func(kind uint8, _ cursor) error {
			needed = needed || kind == subLabelStack || kind == subPrefixSID
			return nil
		})
	})
	return needed, err
}

// ParseSRPolicy reads [Attributes.Tunnel] for an SR Policy route. On an error
// the route is treated as withdrawn (RFC 9830 sections 4.2.1 and 5), and the
// policy holds what came before the fault.
func ParseSRPolicy(attribute []byte) (*SRPolicy, error) {
	policy, found := &SRPolicy{}, false
	var seen [256]bool
	err := eachTunnel(attribute, func(kind uint16, tunnel cursor) error {
		switch {
		case kind != tunnelSRPolicy:
			return fmt.Errorf("the tunnel type is %d, not %d (SR Policy)", kind, tunnelSRPolicy)
		case found:
			return errors.New("TUNNEL_ENCAPSULATION holds two SR Policy tunnels")
		}
		found = true
		return eachSubTLV(tunnel, func(kind uint8, value cursor) error {
			repeated := seen[kind]
			seen[kind] = true
			return policy.add(kind, value, repeated)
		})
	})
	if err == nil && !found {
		err = errors.New("there is no TUNNEL_ENCAPSULATION attribute with an SR Policy tunnel")
	}
	return policy, err
}

func (p *SRPolicy) add(kind uint8, value cursor, repeated bool) error {
	switch kind {
	case subSegmentList:
		list, err := parseSegmentList(value)
		p.Lists = append(p.Lists, list)
		if err != nil {
			return fmt.Errorf("segment list %d: %w", len(p.Lists), err)
		}
	case subPreference, subBindingSID, subENLP, subPriority, subPathName, subPolicyName, subSRv6BindingSID:
		// A repeat is not even malformed (RFC 9830 section 2.4).
		if repeated && kind != subSRv6BindingSID {
			p.Ignored = append(p.Ignored, SubTLV{kind, value})
		} else if err := p.read(kind, value); err != nil {
			return fmt.Errorf("%s %w", subTLVName(subTLVNames, kind), err)
		}
	case subEncapsulation, subProtocolType, subColor, subEgressEndpoint, subDSField, subUDPPort,
		subEmbeddedLabel, subLabelStack, subPrefixSID:
		p.Ignored = append(p.Ignored, SubTLV{kind, value})
	default:
		p.Unknown = append(p.Unknown, SubTLV{kind, value})
	}
	return nil
}

// subTLVLengths are the lengths that the sub-TLVs of a fixed layout may have.
var subTLVLengths = map[uint8][]int{
	subPreference: {6}, subENLP: {3}, subPriority: {2}, subBindingSID: {2, 6, 18}, subSRv6BindingSID: {18, 26},
}

func (p *SRPolicy) read(kind uint8, value cursor) (err error) {
	if lengths, fixed := subTLVLengths[kind]; fixed {
		if err := checkLength(value, lengths...); err != nil {
			return err
		}
	}
	switch kind {
	case subPreference:
		p.Preference = some(order.Uint32(value[2:]))
	case subENLP:
		p.ENLP = some(value[2])
	case subPriority:
		p.Priority = some(value[0])
	case subBindingSID, subSRv6BindingSID:
		p.Bindings = append(p.Bindings, parseBinding(value))
	case subPathName:
		p.Name, err = parseName(value)
	case subPolicyName:
		p.PolicyName, err = parseName(value)
	}
	return err
}

func parseBinding(value cursor) Binding {
	flags := value.take(2)[0]
	binding := Binding{SpecifiedOnly: flags&specifiedOnlyFlag != 0, DropUponInvalid: flags&dropOnInvalidFlag != 0}
	switch {
	case len(value) >= 16:
		binding.SID = value.address(16)
		binding.Structure = value.structure()
	case len(value) > 0:
		binding.Label = some(value.uint32() >> labelShift)
	}
	return binding
}

var errNoReservedByte = errors.New("has length 0, without even its reserved byte")

func parseName(value cursor) (string, error) {
	if len(value) == 0 {
		return "", errNoReservedByte
	}
	return strings.ToValidUTF8(strings.TrimRight(string(value[1:]), "\x00"), "\uFFFD"), nil
}
