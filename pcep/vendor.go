package pcep

// VendorInformation carries data that an enterprise defines (RFC 7470).
type VendorInformation struct {
	Header
	Enterprise uint32
	Data       []byte // a multiple of four bytes
}

// Kind implements [Object].
func (*VendorInformation) Kind() (Class, uint8) { return ClassVendorInformation, 1 }

func parseVendorInformation(h Header, _ uint8, b []byte) Object {
	return &VendorInformation{h, be.Uint32(b), clone(b[4:])}
}

func (o *VendorInformation) appendBody(b []byte) ([]byte, error) {
	return append(be.AppendUint32(b, o.Enterprise), o.Data...), nil
}

// Before RFC 9862, Cisco put a policy's identity in TLVs of its own inside the vendor object.
const (
	enterpriseCisco = 9
	ciscoColor      = 1
	ciscoPreference = 3
)

// CiscoPolicy returns the vendor object that gives a color and preference in Cisco's older encoding.
func CiscoPolicy(color, preference uint32) *VendorInformation {
	data := appendUint32s(make([]byte, 0, 16), []uint32{ciscoColor<<16 | 4, color, ciscoPreference<<16 | 4, preference})
	return &VendorInformation{Enterprise: enterpriseCisco, Data: data}
}

// CiscoColor returns the color, if the object is Cisco's and has one.
func (o *VendorInformation) CiscoColor() (uint32, bool) { return o.ciscoWord(ciscoColor) }

// CiscoPreference returns the preference, if the object is Cisco's and has one.
func (o *VendorInformation) CiscoPreference() (uint32, bool) { return o.ciscoWord(ciscoPreference) }

func (o *VendorInformation) ciscoWord(want TLVType) (uint32, bool) {
	for b := o.Data; o.Enterprise == enterpriseCisco && len(b) >= headerLen; {
		typ, value, rest, missing := nextTLV(b)
		if typ == want && len(value) == 4 && missing == 0 {
			return be.Uint32(value), true
		}
		b = rest
	}
	return 0, false
}

// AssociationJuniperSRPolicy is the association that Juniper used before RFC 9862.
// It holds a [JuniperPolicyID], a [JuniperCandidatePathID] and a [JuniperPreference].
const AssociationJuniperSRPolicy AssociationType = 65505

const (
	tlvCiscoBinding           TLVType = 65505
	tlvJuniperPolicyID        TLVType = 65507
	tlvJuniperCandidatePathID TLVType = 65508
	tlvJuniperPreference      TLVType = 65509
)

var vendorTLVNames = map[TLVType]string{
	tlvCiscoBinding:           "CISCO-BINDING-SID",
	tlvJuniperPolicyID:        "JUNIPER-POLICY-ID",
	tlvJuniperCandidatePathID: "JUNIPER-CPATH-ID",
	tlvJuniperPreference:      "JUNIPER-CPATH-PREFERENCE",
}

// parseVendorTLV decodes a TLV that no RFC here defines. Anyone may use the
// experimental numbers, so an unexpected length means unknown, not malformed.
func parseVendorTLV(typ TLVType, v []byte) TLV {
	switch {
	case typ == tlvCiscoBinding && len(v) == 6:
		label, bits := splitEntry(be.Uint32(v[2:]))
		return CiscoBinding{be.Uint16(v), label, bits}
	case typ == tlvJuniperPolicyID && isPolicyID(v):
		return JuniperPolicyID(policyIDFrom(v))
	case typ == tlvJuniperCandidatePathID && len(v) == candidatePathIDLen:
		return JuniperCandidatePathID(candidatePathIDFrom(v))
	case typ == tlvJuniperPreference && len(v) == 4:
		return JuniperPreference(be.Uint32(v))
	}
	return UnknownTLV{typ, clone(v)}
}

// CiscoBinding is the MPLS binding SID that Cisco and FRR put in an [LSP] before RFC 9604.
type CiscoBinding struct {
	Type      uint16 // 0 in every message seen
	Label     uint32
	EntryBits uint16 // as in Binding
}

// TLVType implements [TLV].
func (CiscoBinding) TLVType() TLVType { return tlvCiscoBinding }

func (t CiscoBinding) appendValue(b []byte) ([]byte, error) {
	return appendEntry(be.AppendUint16(b, t.Type), t.Label, t.EntryBits)
}

// JuniperPolicyID is a [PolicyID] under Juniper's older type number.
type JuniperPolicyID PolicyID

// TLVType implements [TLV].
func (JuniperPolicyID) TLVType() TLVType { return tlvJuniperPolicyID }

func (t JuniperPolicyID) appendValue(b []byte) ([]byte, error) { return PolicyID(t).appendValue(b) }

// JuniperCandidatePathID is a [CandidatePathID] under Juniper's older type number.
type JuniperCandidatePathID CandidatePathID

// TLVType implements [TLV].
func (JuniperCandidatePathID) TLVType() TLVType { return tlvJuniperCandidatePathID }

func (t JuniperCandidatePathID) appendValue(b []byte) ([]byte, error) {
	return CandidatePathID(t).appendValue(b)
}

// JuniperPreference is a [Preference] under Juniper's older type number.
type JuniperPreference Preference

// TLVType implements [TLV].
func (JuniperPreference) TLVType() TLVType { return tlvJuniperPreference }

func (t JuniperPreference) appendValue(b []byte) ([]byte, error) { return appendWord(b, t) }
