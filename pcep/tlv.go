package pcep

import (
	"errors"
	"fmt"
)

// TLV is a value of one of this package's TLV types.
type TLV interface {
	// TLVType returns the type number on the wire.
	TLVType() TLVType
	appendValue(b []byte) ([]byte, error)
}

// TLVType is a TLV's type number.
type TLVType uint16

const (
	tlvNoPathVector        TLVType = 1
	tlvStatefulCapability  TLVType = 16
	tlvSymbolicName        TLVType = 17
	tlvIPv4LSPIdentifiers  TLVType = 18
	tlvIPv6LSPIdentifiers  TLVType = 19
	tlvLSPErrorCode        TLVType = 20
	tlvDBVersion           TLVType = 23
	tlvSpeakerID           TLVType = 24
	tlvSRCapability        TLVType = 26
	tlvSRv6Capability      TLVType = 27
	tlvSetupType           TLVType = 28
	tlvGlobalSource        TLVType = 30
	tlvExtendedID          TLVType = 31
	tlvSetupTypeCapability TLVType = 34
	tlvAssociationTypes    TLVType = 35
	tlvBidirectional       TLVType = 54
	tlvBinding             TLVType = 55
	tlvPolicyName          TLVType = 56
	tlvCandidatePathID     TLVType = 57
	tlvCandidatePathName   TLVType = 58
	tlvPreference          TLVType = 59
	tlvMultipathCapability TLVType = 60
	tlvWeight              TLVType = 61
	tlvBackup              TLVType = 62
	tlvOppositePath        TLVType = 63
	tlvColor               TLVType = 67
	tlvPriority            TLVType = 68
	tlvExplicitNull        TLVType = 69
	tlvInvalidation        TLVType = 70
	tlvSRPolicyCapability  TLVType = 71
	tlvForwardClass        TLVType = 76
)

// tlvSpec says how to decode a TLV type. parse is given a value of the stated length.
type tlvSpec struct {
	name   string
	length int
	parse  func(value []byte) (TLV, error)
}

const anyLength = -1

var tlvSpecs = [...]tlvSpec{
	tlvNoPathVector:        {"NO-PATH-VECTOR", 4, parseWord[NoPathVector]},
	tlvStatefulCapability:  {"STATEFUL-PCE-CAPABILITY", 4, parseWord[StatefulCapability]},
	tlvSymbolicName:        {"SYMBOLIC-PATH-NAME", anyLength, parseText[SymbolicName]},
	tlvIPv4LSPIdentifiers:  {"IPV4-LSP-IDENTIFIERS", 16, parseLSPIdentifiers},
	tlvIPv6LSPIdentifiers:  {"IPV6-LSP-IDENTIFIERS", 52, parseLSPIdentifiers},
	tlvLSPErrorCode:        {"LSP-ERROR-CODE", 4, parseWord[LSPErrorCode]},
	tlvDBVersion:           {"LSP-DB-VERSION", 8, parseDBVersion},
	tlvSpeakerID:           {"SPEAKER-ENTITY-ID", anyLength, parseText[SpeakerID]},
	tlvSRCapability:        {"SR-PCE-CAPABILITY", 4, parseSRCapability},
	tlvSRv6Capability:      {"SRv6-PCE-CAPABILITY", anyLength, parseSRv6Capability},
	tlvSetupType:           {"PATH-SETUP-TYPE", 4, parseSetupType},
	tlvGlobalSource:        {"GLOBAL-ASSOCIATION-SOURCE", 4, parseWord[GlobalSource]},
	tlvExtendedID:          {"EXTENDED-ASSOCIATION-ID", anyLength, parseText[ExtendedID]},
	tlvSetupTypeCapability: {"PATH-SETUP-TYPE-CAPABILITY", anyLength, parseSetupTypeCapability},
	tlvAssociationTypes:    {"ASSOC-TYPE-LIST", anyLength, parseAssociationTypes},
	tlvBidirectional:       {"BIDIRECTIONAL-LSP-ASSOCIATION-GROUP", 4, parseWord[Bidirectional]},
	tlvBinding:             {"TE-PATH-BINDING", anyLength, parseBinding},
	tlvPolicyName:          {"SRPOLICY-POL-NAME", anyLength, parseText[PolicyName]},
	tlvCandidatePathID:     {"SRPOLICY-CPATH-ID", candidatePathIDLen, parseCandidatePathID},
	tlvCandidatePathName:   {"SRPOLICY-CPATH-NAME", anyLength, parseText[CandidatePathName]},
	tlvPreference:          {"SRPOLICY-CPATH-PREFERENCE", 4, parseWord[Preference]},
	tlvMultipathCapability: {"MULTIPATH-CAP", 4, parseMultipathCapability},
	tlvWeight:              {"MULTIPATH-WEIGHT", 4, parseWord[Weight]},
	tlvBackup:              {"MULTIPATH-BACKUP", anyLength, parseBackup},
	tlvOppositePath:        {"MULTIPATH-OPPDIR-PATH", 8, parseOppositePath},
	tlvColor:               {"COLOR", 4, parseWord[Color]},
	tlvPriority:            {"COMPUTATION-PRIORITY", 4, parseFirstByte[Priority]},
	tlvExplicitNull:        {"EXPLICIT-NULL-LABEL-POLICY", 4, parseFirstByte[ExplicitNull]},
	tlvInvalidation:        {"INVALIDATION", 4, parseInvalidation},
	tlvSRPolicyCapability:  {"SRPOLICY-CAPABILITY", 4, parseWord[SRPolicyCapability]},
	tlvForwardClass:        {"MULTIPATH-FORWARD-CLASS", 4, parseWord[ForwardClass]},
}

// String returns the name that the RFCs use.
func (t TLVType) String() string {
	if int(t) < len(tlvSpecs) && tlvSpecs[t].name != "" {
		return tlvSpecs[t].name
	}
	if name, ok := vendorTLVNames[t]; ok {
		return name
	}
	return fmt.Sprintf("TLV %d", uint16(t))
}

// UnknownTLV is a TLV of a type that this package does not decode.
type UnknownTLV struct {
	Type  TLVType
	Value []byte
}

// TLVType implements [TLV].
func (t UnknownTLV) TLVType() TLVType { return t.Type }

func (t UnknownTLV) appendValue(b []byte) ([]byte, error) { return append(b, t.Value...), nil }

// MalformedTLV is a known TLV that breaks its layout's rules, or any TLV that
// runs past the end of its object.
type MalformedTLV struct {
	Type  TLVType
	Value []byte
	// Missing counts the bytes that the length field claims beyond Value.
	Missing int
	Err     error // wraps an ErrorCode
}

// TLVType implements [TLV].
func (t MalformedTLV) TLVType() TLVType { return t.Type }

func (t MalformedTLV) appendValue(b []byte) ([]byte, error) { return append(b, t.Value...), nil }

func padded(n int) int { return (n + 3) &^ 3 }

// nextTLV splits the first TLV, of at least a header, from b. Its padding may be absent.
func nextTLV(b []byte) (typ TLVType, value, rest []byte, missing int) {
	end := headerLen + int(be.Uint16(b[2:]))
	return TLVType(be.Uint16(b)), b[headerLen:min(end, len(b))], b[min(padded(end), len(b)):], max(end-len(b), 0)
}

// parseTLVs decodes the TLVs that fill b, with the parser for the place they are in.
func parseTLVs(b []byte, parse func(TLVType, []byte) (TLV, error)) []TLV {
	count := 0
	for rest := b; len(rest) >= headerLen; count++ {
		_, _, rest, _ = nextTLV(rest)
	}
	if count == 0 {
		return nil
	}
	tlvs := make([]TLV, count)
	for i := range tlvs {
		typ, value, rest, missing := nextTLV(b)
		var err error
		if missing > 0 {
			err = ErrMalformedObject.Errorf("length %d, but only %d bytes remain", len(value)+missing, len(value))
		} else {
			tlvs[i], err = parse(typ, value)
		}
		if err != nil {
			tlvs[i] = MalformedTLV{typ, clone(value), missing, err}
		}
		b = rest
	}
	return tlvs
}

func parseTLV(typ TLVType, value []byte) (TLV, error) {
	if int(typ) >= len(tlvSpecs) || tlvSpecs[typ].parse == nil {
		return parseVendorTLV(typ, value), nil
	}
	spec := &tlvSpecs[typ]
	if spec.length != anyLength && len(value) != spec.length {
		return nil, ErrMalformedObject.Errorf("length %d, want %d", len(value), spec.length)
	}
	return spec.parse(value)
}

func errLength(value []byte) error {
	return ErrMalformedObject.Errorf("length %d does not fit its layout", len(value))
}

func appendTLVs(b []byte, tlvs []TLV) ([]byte, error) {
	for _, t := range tlvs {
		start := len(b)
		var err error
		b, err = appendUnpaddedTLV(b, t)
		if err != nil {
			return b, err
		}
		b = appendPadding(b, start)
	}
	return b, nil
}

func appendUnpaddedTLV(b []byte, t TLV) ([]byte, error) {
	if t == nil {
		return b, errors.New("nil TLV")
	}
	start := len(b)
	b, err := t.appendValue(be.AppendUint32(b, uint32(t.TLVType())<<16))
	if err != nil {
		return b, fmt.Errorf("%v: %w", t.TLVType(), err)
	}
	n := len(b) - start - headerLen
	if malformed, ok := t.(MalformedTLV); ok {
		n += malformed.Missing
	}
	be.PutUint16(b[start+2:], uint16(n))
	return b, nil
}

// appendPadding brings what was appended since start to a multiple of four bytes.
func appendPadding(b []byte, start int) []byte {
	n := len(b) - start
	return append(b, "\x00\x00\x00"[:padded(n)-n]...)
}

func parseWord[T interface {
	~uint32
	TLV
}](value []byte) (TLV, error) {
	return T(be.Uint32(value)), nil
}

func appendWord[T ~uint32](b []byte, t T) ([]byte, error) { return be.AppendUint32(b, uint32(t)), nil }

func parseFirstByte[T interface {
	~uint8
	TLV
}](value []byte) (TLV, error) {
	return T(value[0]), nil
}

func parseText[T interface {
	~string
	TLV
}](value []byte) (TLV, error) {
	return T(value), nil
}
