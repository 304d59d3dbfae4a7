package record

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// These bytes are on users' disks, and are worked out from the tags by the rules
// of Protocol Buffers. A new field may add to them; none may change.

func unhex(t testing.TB, text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// nested puts a tag and a length of under 16384 before fields.
func nested(tag string, fields ...string) string {
	body := strings.ReplaceAll(strings.Join(fields, ""), " ", "")
	n := len(body) / 2
	if n < 128 {
		return fmt.Sprintf("%s%02x%s", tag, n, body)
	}
	return fmt.Sprintf("%s%02x%02x%s", tag, n&127|128, n>>7, body)
}

const (
	sidBytes = "20010db811a102b203c304d405e506f6"
	refBytes = "08ac02 1204c0000202 180a 2007 2a04c0000209 3001 3a016e"
	// unknown is field 100, which no release has.
	unknown = "a00601"
)

var (
	sid = policy.SID(netip.MustParseAddr("2001:db8:11a1:2b2:3c3:4d4:5e5:6f6"))
	ref = policy.Ref{
		Policy: policy.Key{Color: 300, Endpoint: netip.MustParseAddr("192.0.2.2")},
		Origin: policy.OriginPCEP, ASN: 7, Address: netip.MustParseAddr("192.0.2.9"), Discriminator: 1,
	}
	full = LSP{
		Ref: ref, Name: "n", Initiated: true, Delegation: Delegation{netip.MustParseAddrPort("[fe80::1%eth0]:4189"), true}, BaseSum: 5,
		Attributes: &pceattr.Attributes{
			PCE: "s", Setup: pcep.SetupSRv6, Name: "c", PolicyName: "p", ENLP: policy.ENLPBoth, NoPath: "f", Computed: true, AdminDown: true,
			Preference: pceattr.Some[uint32](0), Priority: pceattr.Some[uint8](7), DropUponInvalid: pceattr.Some(false),
			Bindings: &pceattr.BindingChanges{
				Added:   []policy.Binding{{Plane: policy.MPLS, SID: policy.Label(99)}, {Plane: policy.SRv6}},
				Removed: []policy.Binding{{Plane: policy.SRv6, SID: sid}},
			},
			Lists: []policy.List{{
				ID: 1, Weight: 3, Role: policy.Backup, Color: 4, Class: 5, HasClass: true, HasBackups: true, Fault: "l", FaultCode: reason.NoPath,
				Segments: []policy.Segment{policy.Label(0), sid, {}}, Verify: []policy.Segment{policy.Label(16), sid},
				Opposites: []policy.Opposite{{ID: 2, SameNodes: true, SameLinks: true}}, Backups: []uint32{6},
			}},
			Origin: 20, Source: netip.MustParseAddr("192.0.2.1"), Destination: netip.MustParseAddr("192.0.2.3"), Echo: []byte{0x20, 0x0a, 0, 4},
		},
	}
)

// fullBytes has extra in each record.
func fullBytes(extra string) string {
	return refBytes + extra + "4001 4a14 fe800000000000000000000000000001 65746830 50dd20 5801" + nested("62", extra, "0a0173",
		nested("12", extra, "0801 1003 1802", "2000 2a10", sidBytes, "20808040", "3010 3a10", sidBytes, nested("42", extra, "0802 1001 1801"),
			"4801 5006 5804 6001 6805 72016c 7a076e6f5f70617468"),
		"1803 220163 2a0170 3000 3807 4000 4803", nested("52", extra, "0801 1063"), nested("52", "0802"), nested("5a", "0802 1a10", sidBytes),
		"6204200a0004 6a0166 7001 7801 800114 8a0104c0000201 920104c0000203") + "6805"
}

func TestLayoutOfAnLSP(t *testing.T) {
	for want, text := range map[*LSP]string{&full: fullBytes(""), {Ref: ref, Name: "n"}: refBytes} {
		raw := unhex(t, text)
		if got := want.Append(nil); string(got) != string(raw) {
			t.Errorf("encoded as %x, want %x", got, raw)
		}
		if got, err := ParseLSP(raw); err != nil || !reflect.DeepEqual(&got, want) {
			t.Errorf("decoded as %+v, %v; want %+v", got, err, want)
		}
	}
}

func TestALaterReleasesFieldsAreSkipped(t *testing.T) {
	if got, err := ParseLSP(unhex(t, fullBytes(unknown))); err != nil || !reflect.DeepEqual(got, full) {
		t.Errorf("decoded as %+v, %v", got, err)
	}
	got, err := ParseLSP(unhex(t, refBytes+nested("62", nested("12", "7a0178"))))
	if err != nil || got.Attributes.Lists[0].FaultCode != reason.SourceFault {
		t.Errorf("an unknown reason code gives %+v, %v", got.Attributes, err)
	}
}

func TestARecordThatMakesNoSenseIsCorrupt(t *testing.T) {
	for name, text := range map[string]string{
		"no endpoint": "08ac02", "initiated without a path": refBytes + "4001", "cut short": refBytes + "6205",
		"a SID of 4 bytes": refBytes + nested("62", nested("12", "2a04c0000202")), "class 8": refBytes + nested("62", nested("12", "6808")),
	} {
		if _, err := ParseLSP(unhex(t, text)); err == nil {
			t.Errorf("%s: it passes", name)
		}
	}
}

// A field that is added and not stored would be lost at a restart, and one that
// is not summed would change unnoticed.
func TestEveryFieldOfAPathIsAccountedFor(t *testing.T) {
	for kind, fields := range map[reflect.Type]int{
		reflect.TypeFor[policy.CandidatePath](): 15, reflect.TypeFor[policy.List](): 13,
		reflect.TypeFor[policy.Constraints](): 5, reflect.TypeFor[pceattr.Attributes](): 18,
	} {
		if kind.NumField() != fields {
			t.Errorf("%v has %d fields, and the records know of %d", kind, kind.NumField(), fields)
		}
	}
}

func TestLayoutOfWhatIsSummed(t *testing.T) {
	path := policy.CandidatePath{
		Ref: ref, Source: "s", Name: "c", PolicyName: "p", Preference: 100, Priority: 7, Lists: []policy.List{{Weight: 1}},
		Bindings: []policy.Binding{{Plane: policy.MPLS}}, SpecifiedBindingOnly: true, DropUponInvalid: true, ENLP: policy.ENLPBoth,
		Fault: "f", FaultCode: reason.NoPath, Delegate: true,
		Dynamic: &policy.Constraints{Plane: policy.MPLS, Bandwidth: 1.5, MaxPaths: 2, Reverse: true, Metrics: []policy.Metric{{Type: 2, Bound: true, Value: 1.5}}},
	}
	want := unhex(t, "0a0163 120170 1864 2007 2a021001 32020801 3801 4001 4803 5001 5a076e6f5f70617468 6001"+
		nested("6a", "0801 150000c03f 1802 2001", nested("2a", "0802 1001 1d0000c03f")))
	if got := AppendPath(nil, &path); string(got) != string(want) {
		t.Errorf("encoded as %x, want %x", got, want)
	}
	if got := Sum([]byte("abc")); got != 0xba7816bf8f01cfea { // from FIPS 180-2
		t.Errorf("the sum is %#x", got)
	}
}

func TestLayoutOfTheDatabaseAndAPeer(t *testing.T) {
	want, raw := Database{Version: 300, Digest: 1 << 63, LastID: 9}, unhex(t, "08ac02 1080808080808080808001 1809")
	if got, err := ParseDatabase(raw); err != nil || got != want || string(want.Append(nil)) != string(raw) {
		t.Errorf("decoded as %+v, %v and encoded as %x", got, err, want.Append(nil))
	}
	if got, err := ParsePeer(unhex(t, "08ac02"+unknown)); err != nil || got.OfferSum != 300 || string(got.Append(nil)) != "\x08\xac\x02" {
		t.Errorf("decoded as %+v, %v", got, err)
	}
}

func FuzzParseLSP(f *testing.F) {
	f.Add(unhex(f, fullBytes("")))
	f.Fuzz(func(t *testing.T, raw []byte) {
		first, err := ParseLSP(raw)
		if err != nil || first.Attributes == nil {
			return
		}
		if second, err := ParseLSP(first.Append(nil)); err != nil || !reflect.DeepEqual(first, second) {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
