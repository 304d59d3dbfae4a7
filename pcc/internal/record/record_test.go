package record

import (
	"encoding/hex"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// These bytes are on users' disks. If a test here fails, the store needs a new
// format version, not the test new bytes.

func unhex(t testing.TB, parts ...string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(strings.Join(parts, ""), " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

var ref = policy.Ref{
	Policy: policy.Key{Color: 300, Endpoint: netip.MustParseAddr("192.0.2.2")},
	Origin: policy.OriginPCEP, ASN: 7, Address: netip.MustParseAddr("192.0.2.9"), Discriminator: 1,
}

const refBytes = "ac02 04c0000202 0a 07 04c0000209 01"

func fullRecord(t testing.TB) (LSP, []byte) {
	sid := policy.SID(netip.MustParseAddr("2001:db8:11a1:2b2:3c3:4d4:5e5:6f6"))
	return LSP{
			Ref: ref, Name: "n", Initiated: true, Holder: netip.MustParseAddrPort("192.0.2.9:4189"), Delegated: true, BaseSum: 5,
			Path: &policy.CandidatePath{
				Ref: ref, Name: "c", PolicyName: "p", Source: "s", Fault: "f", Preference: 100, Priority: 7, ENLP: policy.ENLPBoth,
				SpecifiedBindingOnly: true, DropUponInvalid: true,
				Bindings: []policy.Binding{{Plane: policy.MPLS, SID: policy.Label(99)}, {Plane: policy.SRv6}},
				Lists: []policy.List{{
					ID: 1, Weight: 3, Role: policy.Backup, Color: 4, Class: 5, HasClass: true, HasBackups: true, Fault: "l",
					Segments: []policy.Segment{sid}, Verify: []policy.Segment{policy.Label(16)},
					Opposites: []policy.Opposite{{ID: 2, SameLinks: true}}, Backups: []uint32{6},
				}},
			},
			Extras: wire.Extras{
				Setup: pcep.SetupSRv6, Origin: 20, Unnamed: true, AdminDown: true,
				Source: netip.MustParseAddr("192.0.2.1"), Destination: netip.MustParseAddr("192.0.2.3"), Echo: []byte{0x20, 0x0a, 0, 4},
			},
		}, unhex(t, refBytes, "016e 04c0000209 dd20 1f",
			"0163 0170 0173 0166 64 07 03 03", "02 010163 0200",
			"01 0103020405 03 016c 01 0220010db811a102b203c304d405e506f6 01 0110 01 0202 01 06",
			"03 14 05 04c0000201 04c0000203 04200a0004")
}

func TestLayoutOfAnLSP(t *testing.T) {
	full, fullBytes := fullRecord(t)
	for want, raw := range map[*LSP][]byte{&full: fullBytes, {Ref: ref, Name: "n"}: unhex(t, refBytes, "016e 00 00 00")} {
		if got := want.Append(nil); string(got) != string(raw) {
			t.Errorf("encoded as %x, want %x", got, raw)
		}
		if id, got, err := ParseLSP(unhex(t, "000ffffe"), raw); err != nil || id != 0xffffe || !reflect.DeepEqual(&got, want) {
			t.Errorf("decoded as %d, %+v, %v; want %+v", id, got, err, want)
		}
		for n := range raw {
			if _, _, err := ParseLSP(Key(1), raw[:n]); err == nil {
				t.Errorf("the first %d bytes of %x pass as a record", n, raw)
			}
		}
	}
}

// A field that is added to a path and not stored would be lost at a restart.
func TestEveryFieldOfAPathIsAccountedFor(t *testing.T) {
	for kind, fields := range map[reflect.Type]int{
		reflect.TypeFor[policy.CandidatePath](): 14, reflect.TypeFor[policy.List](): 12,
		reflect.TypeFor[policy.Constraints](): 5, reflect.TypeFor[wire.Extras](): 7,
	} {
		if kind.NumField() != fields {
			t.Errorf("%v has %d fields, and the records know of %d", kind, kind.NumField(), fields)
		}
	}
}

func TestLayoutOfTheDatabase(t *testing.T) {
	want, raw := Database{Version: 300, Digest: 1 << 63, LastID: 9}, unhex(t, "ac02 80808080808080808001 09")
	if got, err := ParseDatabase(raw); err != nil || got != want || string(want.Append(nil)) != string(raw) {
		t.Errorf("decoded as %+v, %v and encoded as %x", got, err, want.Append(nil))
	}
	if got := Sum([]byte("abc")); got != 0xba7816bf8f01cfea { // from FIPS 180-2
		t.Errorf("the sum is %#x", got)
	}
}

func FuzzParseLSP(f *testing.F) {
	_, raw := fullRecord(f)
	f.Add(raw)
	f.Fuzz(func(t *testing.T, raw []byte) {
		_, first, err := ParseLSP(Key(1), raw)
		if err != nil || first.Path == nil {
			return
		}
		if _, second, err := ParseLSP(Key(1), first.Append(nil)); err != nil || !reflect.DeepEqual(first, second) {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
