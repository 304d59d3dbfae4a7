package pcep

import "net/netip"

// GlobalSource makes an association's source unique across domains (RFC 8697 section 6.1.1).
type GlobalSource uint32

// TLVType implements [TLV].
func (GlobalSource) TLVType() TLVType { return tlvGlobalSource }

func (t GlobalSource) appendValue(b []byte) ([]byte, error) { return appendWord(b, t) }

// ExtendedID holds the opaque bytes that extend an association's ID (RFC 8697
// section 6.1.2). In an SR Policy association the TLV is a [PolicyID] instead.
type ExtendedID string

// TLVType implements [TLV].
func (ExtendedID) TLVType() TLVType { return tlvExtendedID }

func (t ExtendedID) appendValue(b []byte) ([]byte, error) { return append(b, t...), nil }

// Bidirectional holds the flags of a bidirectional association (RFC 9059 section 4.2).
type Bidirectional uint32

// Bidirectional group flags.
const (
	BidirectionalReverse  Bidirectional = 0x1
	BidirectionalCoRouted Bidirectional = 0x2
)

// TLVType implements [TLV].
func (Bidirectional) TLVType() TLVType { return tlvBidirectional }

func (t Bidirectional) appendValue(b []byte) ([]byte, error) { return appendWord(b, t) }

// PolicyID is the Extended Association ID of an SR Policy association (RFC 9862).
type PolicyID struct {
	Color    uint32
	Endpoint netip.Addr
}

// TLVType implements [TLV].
func (PolicyID) TLVType() TLVType { return tlvExtendedID }

// parseSRPolicyTLV is parseTLV inside an SR Policy association.
func parseSRPolicyTLV(typ TLVType, v []byte) (TLV, error) {
	if typ != tlvExtendedID {
		return parseTLV(typ, v)
	}
	if !isPolicyID(v) {
		return nil, ErrPolicyIDMismatch.Errorf("length %d, want 8 or 20", len(v))
	}
	return policyIDFrom(v), nil
}

func isPolicyID(v []byte) bool { return len(v) == 4+ipv4Len || len(v) == 4+ipv6Len }

func policyIDFrom(v []byte) PolicyID { return PolicyID{be.Uint32(v), addrFrom(v[4:])} }

func (t PolicyID) appendValue(b []byte) ([]byte, error) {
	return appendAddrs(be.AppendUint32(b, t.Color), addrLen(t.Endpoint), t.Endpoint)
}

// PolicyName is an SR Policy's name (RFC 9862).
type PolicyName string

// TLVType implements [TLV].
func (PolicyName) TLVType() TLVType { return tlvPolicyName }

func (t PolicyName) appendValue(b []byte) ([]byte, error) { return append(b, t...), nil }

// Values of [CandidatePathID.Origin].
const (
	OriginPCEP   uint8 = 10
	OriginBGP    uint8 = 20
	OriginConfig uint8 = 30
)

// CandidatePathID identifies a candidate path within its policy (RFC 9862).
type CandidatePathID struct {
	Origin uint8
	ASN    uint32
	// Originator decodes as IPv4 when its first 96 bits are zero. Unset, it is encoded as zeros.
	Originator    netip.Addr
	Discriminator uint32
}

const candidatePathIDLen = 28

// TLVType implements [TLV].
func (CandidatePathID) TLVType() TLVType { return tlvCandidatePathID }

func parseCandidatePathID(v []byte) (TLV, error) { return candidatePathIDFrom(v), nil }

func candidatePathIDFrom(v []byte) CandidatePathID {
	address := v[8:24]
	if [12]byte(address) == [12]byte{} {
		address = address[12:]
	}
	return CandidatePathID{v[0], be.Uint32(v[4:]), addrFrom(address), be.Uint32(v[24:])}
}

func (t CandidatePathID) appendValue(b []byte) ([]byte, error) {
	address := t.Originator.As16()
	if t.Originator.Is4() {
		clear(address[:12])
	}
	b = be.AppendUint32(append(b, t.Origin, 0, 0, 0), t.ASN)
	return be.AppendUint32(append(b, address[:]...), t.Discriminator), nil
}

// CandidatePathName is a candidate path's name (RFC 9862).
type CandidatePathName string

// TLVType implements [TLV].
func (CandidatePathName) TLVType() TLVType { return tlvCandidatePathName }

func (t CandidatePathName) appendValue(b []byte) ([]byte, error) { return append(b, t...), nil }

// Preference ranks a policy's candidate paths (RFC 9862). Higher wins; absent means 100.
type Preference uint32

// TLVType implements [TLV].
func (Preference) TLVType() TLVType { return tlvPreference }

func (t Preference) appendValue(b []byte) ([]byte, error) { return appendWord(b, t) }
