package pcep

import (
	"fmt"
	"net/netip"
)

// MaxLabel is the highest MPLS label.
const MaxLabel = 1<<labelBits - 1

const (
	labelBits  = 20
	labelShift = 32 - labelBits
	// Both kinds of segment start with type:8 length:8 NT:4 flags:12.
	segmentHeaderLen = 4
	segmentFlagsMask = 0xfff
)

// SRFlags are the flags of an [SRHop].
type SRFlags uint16

// SR-MPLS segment flags.
const (
	SRLabel     SRFlags = 0x001 // M: the SID is a label stack entry, not an index
	SRFullEntry SRFlags = 0x002 // C: its TC, S and TTL are meaningful
	SRNoSID     SRFlags = 0x004 // S
	SRNoNAI     SRFlags = 0x008 // F
)

// SRHop is an SR-MPLS segment (RFC 8664 section 4.3). Flags say which fields are encoded.
type SRHop struct {
	Loose bool
	Flags SRFlags
	SID   uint32 // a label stack entry or an index
	NAI   NAI
}

// LabelHop returns the segment for a label of at most MaxLabel, with no NAI.
func LabelHop(label uint32) *SRHop {
	return &SRHop{Flags: SRLabel | SRNoNAI, SID: label << labelShift}
}

// Label returns the segment's label, if its SID is one.
func (s *SRHop) Label() (uint32, bool) {
	return s.SID >> labelShift, s.Flags&(SRLabel|SRNoSID) == SRLabel
}

// parse applies the checks of RFC 8664 section 5.2.1 that need no local state.
func (s *SRHop) parse(b []byte, in Class) error {
	if len(b) < segmentHeaderLen {
		return ErrMalformedObject.Errorf("SR subobject has length %d", len(b))
	}
	s.Loose = b[0]&looseBit != 0
	s.Flags = SRFlags(be.Uint16(b[2:]) & segmentFlagsMask)
	s.NAI.Type = NAIType(b[2] >> 4)
	hasSID, hasNAI, isLabel := s.Flags&SRNoSID == 0, s.Flags&SRNoNAI == 0, s.Flags&SRLabel != 0
	naiAt := segmentHeaderLen
	if hasSID {
		naiAt += 4
	}
	switch {
	case !hasSID && !hasNAI && in == ClassRRO:
		return ErrRRONoSIDOrNAI
	case !hasSID && !hasNAI:
		return ErrERONoSIDOrNAI
	case s.NAI.Type > NAILinkLocalAdjacency:
		return ErrUnsupportedNAIType.Errorf("NAI type %d", s.NAI.Type)
	case hasNAI == (s.NAI.Type == NAINone):
		return ErrMalformedObject.Errorf("NAI type %d contradicts the F flag", s.NAI.Type)
	case len(b) != naiAt+naiLens[s.NAI.Type]:
		return ErrMalformedObject.Errorf("SR subobject has length %d where its NAI type and flags need %d", len(b), naiAt+naiLens[s.NAI.Type])
	case !hasSID && s.Flags&(SRLabel|SRFullEntry) != 0:
		return ErrMalformedObject.Errorf("M or C flag on a segment without a SID")
	case !isLabel && s.Flags&SRFullEntry != 0:
		return ErrMalformedObject.Errorf("C flag without the M flag")
	case s.Loose && hasSID && !isLabel && s.NAI.Type >= NAIIPv4Adjacency:
		return ErrMalformedObject.Errorf("loose hop with an adjacency index")
	}
	if hasSID {
		s.SID = be.Uint32(b[segmentHeaderLen:])
	}
	s.NAI.parse(b[naiAt:])
	return nil
}

func (s *SRHop) appendHop(b []byte, in Class) (_ []byte, err error) {
	start := len(b)
	b = appendSegmentHeader(b, subobjectSR, s.Loose && in != ClassRRO, s.NAI.Type, uint16(s.Flags))
	if s.Flags&SRNoSID == 0 {
		b = be.AppendUint32(b, s.SID)
	}
	if s.Flags&SRNoNAI == 0 {
		b, err = s.NAI.append(b)
	}
	b[start+1] = byte(len(b) - start)
	return b, err
}

// SRv6Flags are the flags of an [SRv6Hop].
type SRv6Flags uint16

// SRv6 segment flags.
const (
	SRv6NoSID     SRv6Flags = 0x001 // S
	SRv6NoNAI     SRv6Flags = 0x002 // F
	SRv6Structure SRv6Flags = 0x004 // T
	SRv6Verify    SRv6Flags = 0x008 // V
)

// BehaviorUnknown is the endpoint behavior of a segment that states none.
const BehaviorUnknown uint16 = 0xffff

// SIDStructure gives the lengths in bits of an SRv6 SID's parts.
type SIDStructure struct {
	Block, Node, Function, Argument uint8
}

func (s SIDStructure) check() error {
	if sum := int(s.Block) + int(s.Node) + int(s.Function) + int(s.Argument); sum > 128 {
		return ErrInvalidSIDStructure.Errorf("its parts add up to %d bits", sum)
	}
	return nil
}

func (s SIDStructure) append(b []byte) []byte {
	return append(b, s.Block, s.Node, s.Function, s.Argument)
}

// SRv6Hop is an SRv6 segment (RFC 9603 section 4.3). Flags say which fields are encoded.
type SRv6Hop struct {
	Loose          bool
	Flags          SRv6Flags
	Behavior       uint16
	Structure      SIDStructure
	StructureFlags uint8 // none assigned
	SID            netip.Addr
	NAI            NAI
}

// SIDHop returns the segment for an SRv6 SID, with no NAI, behavior or structure.
func SIDHop(sid netip.Addr) *SRv6Hop {
	return &SRv6Hop{Flags: SRv6NoNAI, Behavior: BehaviorUnknown, SID: sid}
}

// parse applies the checks of RFC 9603 section 5.2.1 that need no local state.
func (s *SRv6Hop) parse(b []byte, in Class) error {
	const sidAt, structureLen = 8, 8
	if len(b) < segmentHeaderLen {
		return ErrMalformedObject.Errorf("SRv6 subobject has length %d", len(b))
	}
	s.Loose = b[0]&looseBit != 0
	s.Flags = SRv6Flags(be.Uint16(b[2:]) & segmentFlagsMask)
	s.NAI.Type = NAIType(b[2] >> 4)
	hasSID, hasNAI, hasStructure := s.Flags&SRv6NoSID == 0, s.Flags&SRv6NoNAI == 0, s.Flags&SRv6Structure != 0
	switch {
	case !hasSID && !hasNAI && in == ClassRRO:
		return ErrSRv6RRONoSIDOrNAI
	case !hasSID && !hasNAI:
		return ErrSRv6ERONoSIDOrNAI
	case s.NAI.Type > NAILinkLocalAdjacency || s.NAI.Type%2 != 0: // the odd types are IPv4
		return ErrUnsupportedSRv6NAIType.Errorf("NAI type %d", s.NAI.Type)
	case hasNAI == (s.NAI.Type == NAINone):
		return ErrMalformedObject.Errorf("NAI type %d contradicts the F flag", s.NAI.Type)
	case hasStructure && !hasSID:
		return ErrMalformedObject.Errorf("SID structure on a segment without a SID")
	}
	naiAt := sidAt
	if hasSID {
		naiAt += ipv6Len
	}
	structureAt := naiAt + naiLens[s.NAI.Type]
	want := structureAt
	if hasStructure {
		want += structureLen
	}
	if len(b) != want {
		return ErrMalformedObject.Errorf("SRv6 subobject has length %d where its NAI type and flags need %d", len(b), want)
	}
	s.Behavior = be.Uint16(b[6:])
	if hasSID {
		s.SID = addrFrom(b[sidAt:naiAt])
	}
	s.NAI.parse(b[naiAt:structureAt])
	if hasStructure {
		b = b[structureAt:]
		s.Structure, s.StructureFlags = SIDStructure{b[0], b[1], b[2], b[3]}, b[7]
	}
	return s.Structure.check()
}

func (s *SRv6Hop) appendHop(b []byte, in Class) (_ []byte, err error) {
	start := len(b)
	b = appendSegmentHeader(b, subobjectSRv6, s.Loose && in != ClassRRO, s.NAI.Type, uint16(s.Flags))
	b = be.AppendUint16(append(b, 0, 0), s.Behavior)
	if s.Flags&SRv6NoSID == 0 {
		b, err = appendAddrs(b, ipv6Len, s.SID)
		if err != nil {
			return b, err
		}
	}
	if s.Flags&SRv6NoNAI == 0 {
		b, err = s.NAI.append(b)
	}
	if s.Flags&SRv6Structure != 0 {
		b = append(s.Structure.append(b), 0, 0, 0, s.StructureFlags)
	}
	b[start+1] = byte(len(b) - start)
	return b, err
}

func appendSegmentHeader(b []byte, typ byte, loose bool, nai NAIType, flags uint16) []byte {
	if loose {
		typ |= looseBit
	}
	return be.AppendUint16(append(b, typ, 0), uint16(nai)<<12|flags&segmentFlagsMask)
}

// NAIType says how a [NAI] identifies a node or an adjacency.
type NAIType uint8

// NAI types.
const (
	NAINone                NAIType = 0
	NAIIPv4Node            NAIType = 1 // Local
	NAIIPv6Node            NAIType = 2 // Local
	NAIIPv4Adjacency       NAIType = 3 // Local, Remote
	NAIIPv6Adjacency       NAIType = 4 // Local, Remote
	NAIUnnumberedAdjacency NAIType = 5 // IPv4 node IDs and both interfaces
	NAILinkLocalAdjacency  NAIType = 6 // IPv6 addresses and both interfaces
)

var naiLens = [...]int{0, 4, 16, 8, 32, 16, 40}

// NAI is a node or adjacency identifier: what a segment leads to (RFC 8664 section 4.3.2).
type NAI struct {
	Type                            NAIType
	LocalInterface, RemoteInterface uint32
	Local, Remote                   netip.Addr
}

// parse reads a NAI whose Type is set and whose length has been checked.
func (n *NAI) parse(b []byte) {
	half := len(b) / 2
	switch n.Type {
	case NAINone:
	case NAIIPv4Node, NAIIPv6Node:
		n.Local = addrFrom(b)
	case NAIIPv4Adjacency, NAIIPv6Adjacency:
		n.Local, n.Remote = addrFrom(b[:half]), addrFrom(b[half:])
	case NAIUnnumberedAdjacency, NAILinkLocalAdjacency:
		n.Local, n.LocalInterface = addrFrom(b[:half-4]), be.Uint32(b[half-4:])
		n.Remote, n.RemoteInterface = addrFrom(b[half:len(b)-4]), be.Uint32(b[len(b)-4:])
	}
}

func (n *NAI) append(b []byte) (_ []byte, err error) {
	size := ipv6Len
	if n.Type%2 != 0 {
		size = ipv4Len
	}
	switch n.Type {
	case NAINone:
		return b, nil
	case NAIIPv4Node, NAIIPv6Node:
		return appendAddrs(b, size, n.Local)
	case NAIIPv4Adjacency, NAIIPv6Adjacency:
		return appendAddrs(b, size, n.Local, n.Remote)
	case NAIUnnumberedAdjacency, NAILinkLocalAdjacency:
		b, err = appendAddrs(b, size, n.Local)
		if err != nil {
			return b, err
		}
		b, err = appendAddrs(be.AppendUint32(b, n.LocalInterface), size, n.Remote)
		return be.AppendUint32(b, n.RemoteInterface), err
	}
	return b, fmt.Errorf("NAI type %d has no known layout", n.Type)
}
