package wire

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// segments has every length of every type in RFC 9830 section 2.4.4.2 and
// RFC 9831 section 2.
var segments = []struct {
	hex  string
	want Segment
}{
	{"01 06 8000" + hexLabel, Segment{Type: 'A', Verify: true, Label: label}},
	{"0d 12 0000" + hexSID, Segment{Type: 'B', SRv6: true, SID: sid}},
	{"0d 1a 1000" + hexSID + hexStructure, Segment{Type: 'B', SRv6: true, SID: sid, Structure: structure}},
	{"03 06 4081" + hex4a, Segment{Type: 'C', Local: v4a, Algorithm: some[uint8](129)}},
	{"03 0a 2081" + hex4a + hexLabel, Segment{Type: 'C', Local: v4a, Label: label}},
	{"04 12 0000" + hex6a, Segment{Type: 'D', Local: v6a}},
	{"04 16 6001" + hex6a + hexLabel, Segment{Type: 'D', Local: v6a, Algorithm: some[uint8](1), Label: label}},
	{"05 0a 4081 01020304" + hex4a, Segment{Type: 'E', Local: v4a, LocalInterface: 0x01020304}},
	{"05 0e 2000 01020304" + hex4a + hexLabel, Segment{Type: 'E', Local: v4a, LocalInterface: 0x01020304, Label: label}},
	{"06 0a 0000" + hex4a + hex4b, Segment{Type: 'F', Local: v4a, Remote: v4b}},
	{"06 0e a000" + hex4a + hex4b + hexLabel, Segment{Type: 'F', Verify: true, Local: v4a, Remote: v4b, Label: label}},
	{"07 2a 0000 00000007" + hex6a + "00000009" + hex6b, Segment{Type: 'G', Local: v6a, Remote: v6b, LocalInterface: 7, RemoteInterface: 9}},
	{"07 2e 2000 00000007" + hex6a + "00000009" + hex6b + hexLabel, Segment{Type: 'G', Local: v6a, Remote: v6b, LocalInterface: 7, RemoteInterface: 9, Label: label}},
	{"08 22 0000" + hex6a + hex6b, Segment{Type: 'H', Local: v6a, Remote: v6b}},
	{"08 26 2000" + hex6a + hex6b + hexLabel, Segment{Type: 'H', Local: v6a, Remote: v6b, Label: label}},
	{"0e 12 4080" + hex6a, Segment{Type: 'I', SRv6: true, Local: v6a, Algorithm: some[uint8](128)}},
	{"0e 22 2000" + hex6a + hexSID, Segment{Type: 'I', SRv6: true, Local: v6a, SID: sid}},
	{"0e 2a 3000" + hex6a + hexSID + hexStructure, Segment{Type: 'I', SRv6: true, Local: v6a, SID: sid, Structure: structure}},
	{"0f 2a 4080 00000007" + hex6a + "00000009" + hex6b, Segment{Type: 'J', SRv6: true, Local: v6a, Remote: v6b, LocalInterface: 7, RemoteInterface: 9, Algorithm: some[uint8](128)}},
	{"0f 3a 2000 00000007" + hex6a + "00000009" + hex6b + hexSID, Segment{Type: 'J', SRv6: true, Local: v6a, Remote: v6b, LocalInterface: 7, RemoteInterface: 9, SID: sid}},
	{"0f 42 3000 00000007" + hex6a + "00000009" + hex6b + hexSID + hexStructure, Segment{Type: 'J', SRv6: true, Local: v6a, Remote: v6b, LocalInterface: 7, RemoteInterface: 9, SID: sid, Structure: structure}},
	{"10 22 4080" + hex6a + hex6b, Segment{Type: 'K', SRv6: true, Local: v6a, Remote: v6b, Algorithm: some[uint8](128)}},
	{"10 32 2000" + hex6a + hex6b + hexSID, Segment{Type: 'K', SRv6: true, Local: v6a, Remote: v6b, SID: sid}},
	{"10 3a 3000" + hex6a + hex6b + hexSID + hexStructure, Segment{Type: 'K', SRv6: true, Local: v6a, Remote: v6b, SID: sid, Structure: structure}},
}

func TestSegments(t *testing.T) {
	for _, test := range segments {
		got, err := ParseSRPolicy(unhex(t, tunnel(listOfHex(test.hex))))
		wantError(t, err, "<nil>")
		wantEqual(t, []SegmentList{{Segments: []Segment{test.want}}}, got.Lists)
	}
}

func TestOnlyTheSpecifiedLengthsPass(t *testing.T) {
	check := func(lengths map[int][]int, wrap func(string) string) {
		for kind, allowed := range lengths {
			for length := range 256 {
				sub := fmt.Sprintf("%02x%02x%s", kind, length, strings.Repeat("11", length))
				if _, err := ParseSRPolicy(unhex(t, tunnel(wrap(sub)))); (err == nil) != slices.Contains(allowed, length) {
					t.Errorf("sub-TLV %d of length %d: %v", kind, length, err)
				}
			}
		}
	}
	check(map[int][]int{12: {6}, 13: {2, 6, 18}, 14: {3}, 15: {2}, 20: {18, 26}}, func(sub string) string { return sub })
	check(map[int][]int{
		9: {6}, 19: {6}, 1: {6}, 13: {18, 26}, 3: {6, 10}, 4: {18, 22}, 5: {10, 14}, 6: {10, 14},
		7: {42, 46}, 8: {34, 38}, 14: {18, 34, 42}, 15: {42, 58, 66}, 16: {34, 50, 58},
	}, func(sub string) string { return listOfHex(sub) })
}

func TestSubTLVs(t *testing.T) {
	for name, test := range map[string]struct {
		hex  string
		want SRPolicy
	}{
		"none":     {"", SRPolicy{}},
		"scalars":  {"0c06 0000 01020304  0e03 0000 02  0f02 0700", SRPolicy{Preference: some[uint32](0x01020304), ENLP: some[uint8](2), Priority: some[uint8](7)}},
		"names":    {"81 0004 00 6370ff  82 0004 00 737200", SRPolicy{Name: "cp\uFFFD", PolicyName: "sr"}},
		"flags":    {"0d02 c000", SRPolicy{Bindings: []Binding{{SpecifiedOnly: true, DropUponInvalid: true}}}},
		"label":    {"0d06 8000" + hexLabel, SRPolicy{Bindings: []Binding{{SpecifiedOnly: true, Label: label}}}},
		"SID":      {"0d12 4000" + hexSID, SRPolicy{Bindings: []Binding{{DropUponInvalid: true, SID: sid}}}},
		"two SIDs": {"1412 0000" + hex6a + "141a 2000" + hexSID + hexStructure, SRPolicy{Bindings: []Binding{{SID: v6a}, {SID: sid, Structure: structure}}}},
		"repeat":   {"0f02 0700 0f01 09", SRPolicy{Priority: some[uint8](7), Ignored: []SubTLV{{15, []byte{9}}}}},
		"RFC 9012": {"0401 aa 0600", SRPolicy{Ignored: []SubTLV{{4, []byte{0xaa}}, {6, nil}}}},
		"unknown":  {"83 0001 aa" + listOfHex("0201bb"), SRPolicy{Unknown: []SubTLV{{131, []byte{0xaa}}}, Lists: []SegmentList{{Unknown: []SubTLV{{2, []byte{0xbb}}}}}}},
		"first ID counts, even 0": {listOfHex("1306 ffff 00000000", "1306 0000 00000005", "0906 0000 00000003"), SRPolicy{Lists: []SegmentList{
			{ID: some[uint32](0), Weight: some[uint32](3), Ignored: []SubTLV{{19, []byte{0, 0, 0, 0, 0, 5}}}},
		}}},
	} {
		t.Run(name, func(t *testing.T) {
			got, err := ParseSRPolicy(unhex(t, tunnel(test.hex)))
			wantError(t, err, "<nil>")
			wantEqual(t, &test.want, got)
		})
	}
}

func TestMalformedTunnels(t *testing.T) {
	for attribute, want := range map[string]string{
		"":                        "there is no TUNNEL_ENCAPSULATION attribute with an SR Policy tunnel",
		"0008 0000":               "the tunnel type is 8, not 15 (SR Policy)",
		tunnel() + tunnel():       "TUNNEL_ENCAPSULATION holds two SR Policy tunnels",
		tunnel() + "00":           "a stray byte ends TUNNEL_ENCAPSULATION",
		"000f 0003 0c00":          "the tunnel of type 15 has length 3, but 2 bytes remain",
		tunnel("0c06 0000"):       "sub-TLV 12 (Preference) has length 6, but 2 bytes remain",
		tunnel("8000"):            "sub-TLV 128 (Segment List) is cut off before its length",
		tunnel("800000"):          "segment list 1: it has length 0, without even its reserved byte",
		tunnel("810000"):          "sub-TLV 129 (Candidate Path Name) has length 0, without even its reserved byte",
		tunnel(listOfHex("0d12")): "segment list 1: sub-TLV 13 (segment type B) has length 18, but 0 bytes remain",
		tunnel(listOfHex(), listOfHex("1304 00000005")): "segment list 2: sub-TLV 19 (Segment List ID) has length 4, not 6",
	} {
		_, err := ParseSRPolicy(unhex(t, attribute))
		wantError(t, err, want)
	}
}
