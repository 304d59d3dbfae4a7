package pcep

import (
	"fmt"
	"net/netip"
)

// State is the operational state of an LSP or of one of its paths.
type State uint8

// Operational states.
const (
	StateDown      State = 0
	StateUp        State = 1
	StateActive    State = 2 // up and carrying traffic
	StateGoingDown State = 3
	StateGoingUp   State = 4

	stateMask = 0x7
)

// String names the state.
func (s State) String() string {
	return nameOf([]string{"down", "up", "active", "going-down", "going-up"}, s, "state")
}

// LSPFlags are the flags of an [LSP], less the three bits of its State.
type LSPFlags uint16

// LSP flags.
const (
	LSPDelegate     LSPFlags = 0x001
	LSPSync         LSPFlags = 0x002
	LSPRemove       LSPFlags = 0x004
	LSPAdminUp      LSPFlags = 0x008
	LSPCreated      LSPFlags = 0x080 // by a PCE
	LSPPCEAllocates LSPFlags = 0x800 // the binding SID

	lspStateShift = 4
	lspFlagsMask  = 0xfff &^ (stateMask << lspStateShift)
)

// MaxPLSPID is the highest PLSP-ID that may name an LSP; the one above it is reserved.
const MaxPLSPID = 0xffffe

// LSP identifies an LSP and holds its state (RFC 8231 section 7.3).
type LSP struct {
	Header
	ID    uint32 // the PLSP-ID, 20 bits
	Flags LSPFlags
	State State
	TLVs  []TLV
}

// Kind implements [Object].
func (*LSP) Kind() (Class, uint8) { return ClassLSP, 1 }

func parseLSP(h Header, _ uint8, b []byte) Object {
	word := be.Uint32(b)
	return &LSP{h, word >> 12, LSPFlags(word & lspFlagsMask), State(word >> lspStateShift & stateMask), parseTLVs(b[4:], parseTLV)}
}

func (o *LSP) appendBody(b []byte) ([]byte, error) {
	if o.ID>>20 != 0 {
		return b, fmt.Errorf("PLSP-ID %d does not fit 20 bits", o.ID)
	}
	word := o.ID<<12 | uint32(o.Flags&lspFlagsMask) | uint32(o.State&stateMask)<<lspStateShift
	return appendTLVs(be.AppendUint32(b, word), o.TLVs)
}

// SRPFlags are the flags of an [SRP].
type SRPFlags uint32

// SRP flags.
const (
	SRPRemove         SRPFlags = 0x1
	SRPControlRequest SRPFlags = 0x2
)

// SRP ties a PCE's request to the report or error that answers it (RFC 8231 section 7.2).
type SRP struct {
	Header
	Flags SRPFlags
	ID    uint32 // 0 in a report that answers nothing
	TLVs  []TLV
}

// Kind implements [Object].
func (*SRP) Kind() (Class, uint8) { return ClassSRP, 1 }

func parseSRP(h Header, _ uint8, b []byte) Object {
	return &SRP{h, SRPFlags(be.Uint32(b)), be.Uint32(b[4:]), parseTLVs(b[8:], parseTLV)}
}

func (o *SRP) appendBody(b []byte) ([]byte, error) {
	return appendTLVs(be.AppendUint32(be.AppendUint32(b, uint32(o.Flags)), o.ID), o.TLVs)
}

// AssociationType says what the LSPs of an association have in common.
type AssociationType uint16

// Association types.
const (
	AssociationProtection      AssociationType = 1
	AssociationDisjoint        AssociationType = 2
	AssociationPolicy          AssociationType = 3
	AssociationSingleSided     AssociationType = 4
	AssociationDoubleSided     AssociationType = 5
	AssociationSRPolicy        AssociationType = 6
	AssociationBidirectionalSR AssociationType = 8
)

// String names the association type.
func (t AssociationType) String() string {
	if t == AssociationJuniperSRPolicy {
		return "Juniper SR Policy"
	}
	return nameOf([]string{
		AssociationProtection: "path protection", AssociationDisjoint: "disjoint", AssociationPolicy: "policy",
		AssociationSingleSided: "single-sided bidirectional", AssociationDoubleSided: "double-sided bidirectional",
		AssociationSRPolicy: "SR Policy", AssociationBidirectionalSR: "bidirectional SR",
	}, uint32(t), "type")
}

// AssociationRemove in [Association.Flags] takes the LSP out of the group.
const AssociationRemove uint16 = 0x0001

// Association puts an LSP in a group (RFC 8697 section 6.1).
type Association struct {
	Header
	Flags  uint16
	Type   AssociationType
	ID     uint16
	Source netip.Addr
	TLVs   []TLV
}

// Kind implements [Object].
func (o *Association) Kind() (Class, uint8) { return ClassAssociation, familyType(o.Source) }

func parseAssociation(h Header, typ uint8, b []byte) Object {
	end := 8 + ipv4Len
	if typ == 2 {
		end = 8 + ipv6Len
	}
	o := &Association{h, be.Uint16(b[2:]), AssociationType(be.Uint16(b[4:])), be.Uint16(b[6:]), addrFrom(b[8:end]), nil}
	parse := parseTLV
	if o.Type == AssociationSRPolicy {
		parse = parseSRPolicyTLV
	}
	o.TLVs = parseTLVs(b[end:], parse)
	return o
}

func (o *Association) appendBody(b []byte) ([]byte, error) {
	b = be.AppendUint16(append(b, 0, 0), o.Flags)
	b = be.AppendUint16(be.AppendUint16(b, uint16(o.Type)), o.ID)
	b, err := appendAddrs(b, addrLen(o.Source), o.Source)
	if err != nil {
		return b, err
	}
	return appendTLVs(b, o.TLVs)
}

// PathFlags are the flags of a [PathAttrib], less the three bits of its State.
type PathFlags uint32

// PathReverse marks a path that runs from the endpoint back to the headend.
const PathReverse PathFlags = 0x8

// PathAttrib describes the ERO or RRO that follows it (RFC 10066).
type PathAttrib struct {
	Header
	Flags PathFlags
	State State
	ID    uint32 // the Path ID; 0 if not allocated
	TLVs  []TLV
}

// Kind implements [Object].
func (*PathAttrib) Kind() (Class, uint8) { return ClassPathAttrib, 1 }

func parsePathAttrib(h Header, _ uint8, b []byte) Object {
	word := be.Uint32(b)
	return &PathAttrib{h, PathFlags(word &^ stateMask), State(word & stateMask), be.Uint32(b[4:]), parseTLVs(b[8:], parseTLV)}
}

func (o *PathAttrib) appendBody(b []byte) ([]byte, error) {
	b = be.AppendUint32(b, uint32(o.Flags&^stateMask)|uint32(o.State&stateMask))
	return appendTLVs(be.AppendUint32(b, o.ID), o.TLVs)
}
