package pcep

import "fmt"

// StatefulCapability lists a speaker's stateful features (RFC 8231 section 7.1.1).
type StatefulCapability uint32

// Stateful capability flags.
const (
	StatefulUpdate           StatefulCapability = 0x0001 // U
	StatefulDBVersion        StatefulCapability = 0x0002 // S
	StatefulInitiate         StatefulCapability = 0x0004 // I
	StatefulTriggeredResync  StatefulCapability = 0x0008 // T
	StatefulDeltaSync        StatefulCapability = 0x0010 // D
	StatefulTriggeredSync    StatefulCapability = 0x0020 // F: the PCE triggers the initial sync
	StatefulColor            StatefulCapability = 0x0800
	StatefulPathModification StatefulCapability = 0x1000
	StatefulStrictPath       StatefulCapability = 0x2000
	StatefulRelax            StatefulCapability = 0x4000
)

// TLVType implements [TLV].
func (StatefulCapability) TLVType() TLVType { return tlvStatefulCapability }

func (t StatefulCapability) appendValue(b []byte) ([]byte, error) { return appendWord(b, t) }

// SpeakerID is an opaque identity that outlives a speaker's addresses (RFC 8232 section 3.3.2).
type SpeakerID string

// TLVType implements [TLV].
func (SpeakerID) TLVType() TLVType { return tlvSpeakerID }

func (t SpeakerID) appendValue(b []byte) ([]byte, error) { return append(b, t...), nil }

// SetupType is the PATH-SETUP-TYPE TLV (RFC 8408 section 4). Its absence means SetupRSVP.
type SetupType uint8

// Path setup types.
const (
	SetupRSVP   SetupType = 0
	SetupSRMPLS SetupType = 1
	SetupSRv6   SetupType = 3
)

// String names the setup type.
func (t SetupType) String() string {
	return nameOf([]string{SetupRSVP: "RSVP-TE", SetupSRMPLS: "SR-MPLS", SetupSRv6: "SRv6"}, t, "setup type")
}

// TLVType implements [TLV].
func (SetupType) TLVType() TLVType { return tlvSetupType }

func parseSetupType(v []byte) (TLV, error) { return SetupType(v[3]), nil }

func (t SetupType) appendValue(b []byte) ([]byte, error) { return append(b, 0, 0, 0, byte(t)), nil }

// SetupTypeCapability lists the setup types that a speaker supports (RFC 8408 section 3).
type SetupTypeCapability struct {
	Types   []SetupType
	SubTLVs []TLV // SRCapability and SRv6Capability
}

// TLVType implements [TLV].
func (SetupTypeCapability) TLVType() TLVType { return tlvSetupTypeCapability }

// parseSetupTypeCapability accepts a length with or without the final padding, since peers differ.
func parseSetupTypeCapability(v []byte) (TLV, error) {
	if len(v) < 4 || len(v) < 4+int(v[3]) {
		return nil, errLength(v)
	}
	if v[3] == 0 {
		return nil, ErrMalformedObject.Errorf("it lists no setup type")
	}
	t := SetupTypeCapability{Types: make([]SetupType, v[3])}
	for i := range t.Types {
		t.Types[i] = SetupType(v[4+i])
	}
	subTLVs := v[min(padded(4+len(t.Types)), len(v)):]
	for rest := subTLVs; len(rest) > 0; {
		missing := headerLen - len(rest)
		if missing <= 0 {
			_, _, rest, missing = nextTLV(rest)
		}
		if missing > 0 {
			return nil, ErrMalformedObject.Errorf("a sub-TLV runs %d bytes past its end", missing)
		}
	}
	t.SubTLVs = parseTLVs(subTLVs, parseSetupSubTLV)
	return t, nil
}

func parseSetupSubTLV(typ TLVType, v []byte) (TLV, error) {
	switch {
	case typ == tlvSRCapability && len(v) == 4:
		return parseSRCapability(v)
	case typ == tlvSRCapability:
		return nil, errLength(v)
	case typ == tlvSRv6Capability:
		return parseSRv6Capability(v)
	}
	return UnknownTLV{typ, clone(v)}, nil
}

// appendValue leaves the final padding out of the length, as RFC 8408 asks.
func (t SetupTypeCapability) appendValue(b []byte) (_ []byte, err error) {
	if len(t.Types) > 0xff {
		return b, fmt.Errorf("%d setup types are over the limit of 255", len(t.Types))
	}
	start := len(b)
	b = append(b, 0, 0, 0, byte(len(t.Types)))
	for _, typ := range t.Types {
		b = append(b, byte(typ))
	}
	for _, sub := range t.SubTLVs {
		b, err = appendUnpaddedTLV(appendPadding(b, start), sub)
		if err != nil {
			return b, err
		}
	}
	return b, nil
}

// Flags of [SRCapability] and [SRv6Capability].
const (
	SRUnlimitedDepth uint8  = 0x01 // X: MSD is 0
	SRResolvesNAI    uint8  = 0x02 // N
	SRv6ResolvesNAI  uint16 = 0x02 // N
)

// SRCapability describes SR-MPLS support (RFC 8664 section 4.1.2). It belongs
// in a [SetupTypeCapability]; older peers put it directly in the OPEN object.
type SRCapability struct {
	Flags uint8
	MSD   uint8 // the most labels that the PCC can push
}

// TLVType implements [TLV].
func (SRCapability) TLVType() TLVType { return tlvSRCapability }

func parseSRCapability(v []byte) (TLV, error) { return SRCapability{v[2], v[3]}, nil }

func (t SRCapability) appendValue(b []byte) ([]byte, error) {
	return append(b, 0, 0, t.Flags, t.MSD), nil
}

// Types of an [MSD].
const (
	MSDSegmentsLeft uint8 = 41
	MSDEndPop       uint8 = 42
	MSDEncaps       uint8 = 44
	MSDEndDecap     uint8 = 45
)

// MSD is one of a node's limits on SRv6 SID depth.
type MSD struct{ Type, Value uint8 }

// SRv6Capability describes SRv6 support, in a [SetupTypeCapability] (RFC 9603 section 4.1.1).
type SRv6Capability struct {
	Flags uint16
	MSDs  []MSD
}

// TLVType implements [TLV].
func (SRv6Capability) TLVType() TLVType { return tlvSRv6Capability }

func parseSRv6Capability(v []byte) (TLV, error) {
	if len(v) < 4 || len(v)%2 != 0 {
		return nil, errLength(v)
	}
	t := SRv6Capability{Flags: be.Uint16(v[2:])}
	for v = v[4:]; len(v) > 0; v = v[2:] {
		t.MSDs = append(t.MSDs, MSD{v[0], v[1]})
	}
	return t, nil
}

func (t SRv6Capability) appendValue(b []byte) ([]byte, error) {
	b = be.AppendUint16(append(b, 0, 0), t.Flags)
	for _, msd := range t.MSDs {
		b = append(b, msd.Type, msd.Value)
	}
	return b, nil
}

// AssociationTypes lists the association types that a speaker supports (RFC 8697 section 4.1).
type AssociationTypes []AssociationType

// TLVType implements [TLV].
func (AssociationTypes) TLVType() TLVType { return tlvAssociationTypes }

func parseAssociationTypes(v []byte) (TLV, error) {
	if len(v)%2 != 0 {
		return nil, errLength(v)
	}
	var t AssociationTypes
	for ; len(v) > 0; v = v[2:] {
		t = append(t, AssociationType(be.Uint16(v)))
	}
	return t, nil
}

func (t AssociationTypes) appendValue(b []byte) ([]byte, error) {
	for _, typ := range t {
		b = be.AppendUint16(b, uint16(typ))
	}
	return b, nil
}

// SRPolicyCapability lists the optional parts of RFC 9862 that a speaker supports.
type SRPolicyCapability uint32

// SR Policy capability flags.
const (
	SRPolicyPriority     SRPolicyCapability = 0x01 // P
	SRPolicyExplicitNull SRPolicyCapability = 0x02 // E
	SRPolicyInvalidation SRPolicyCapability = 0x04 // I
	SRPolicyStateless    SRPolicyCapability = 0x10 // L: PCReq and PCRep
)

// TLVType implements [TLV].
func (SRPolicyCapability) TLVType() TLVType { return tlvSRPolicyCapability }

func (t SRPolicyCapability) appendValue(b []byte) ([]byte, error) { return appendWord(b, t) }
