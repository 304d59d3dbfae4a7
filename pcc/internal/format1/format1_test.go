package format1

import (
	"encoding/hex"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// These bytes are on users' disks. If a test here fails, the reader is wrong.

var ref = policy.Ref{
	Policy: policy.Key{Color: 300, Endpoint: netip.MustParseAddr("192.0.2.2")},
	Origin: policy.OriginPCEP, ASN: 7, Address: netip.MustParseAddr("192.0.2.9"), Discriminator: 1,
}

const refBytes = "ac02 04c0000202 0a 07 04c0000209 01"

func fullRecord() (lsp, string) {
	sid := policy.SID(netip.MustParseAddr("2001:db8:11a1:2b2:3c3:4d4:5e5:6f6"))
	return lsp{
			LSP:     record.LSP{Ref: ref, Name: "n", Initiated: true, BaseSum: 5, Delegation: record.Delegation{PCE: netip.MustParseAddrPort("192.0.2.9:4189"), Active: true}},
			unnamed: true,
			path: &policy.CandidatePath{
				Name: "c", PolicyName: "p", Source: "s", Fault: "f", Preference: 100, Priority: 7, ENLP: policy.ENLPBoth,
				SpecifiedBindingOnly: true, DropUponInvalid: true,
				Bindings: []policy.Binding{{Plane: policy.MPLS, SID: policy.Label(99)}, {Plane: policy.SRv6}},
				Lists: []policy.List{{
					ID: 1, Weight: 3, Role: policy.Backup, Color: 4, Class: 5, HasClass: true, HasBackups: true, Fault: "l",
					Segments: []policy.Segment{sid}, Verify: []policy.Segment{policy.Label(16)},
					Opposites: []policy.Opposite{{ID: 2, SameLinks: true}}, Backups: []uint32{6},
				}},
			},
			echoed: pceattr.Attributes{
				Setup: pcep.SetupSRv6, Origin: 20, AdminDown: true,
				Source: netip.MustParseAddr("192.0.2.1"), Destination: netip.MustParseAddr("192.0.2.3"), Echo: []byte{0x20, 0x0a, 0, 4},
			},
		}, refBytes + "016e 04c0000209 dd20 1f" +
			"0163 0170 0173 0166 64 07 03 03" + "02 010163 0200" +
			"01 0103020405 03 016c 01 0220010db811a102b203c304d405e506f6 01 0110 01 0202 01 06" +
			"03 14 05 04c0000201 04c0000203 04200a0004"
}

func TestLayoutOfAnLSP(t *testing.T) {
	full, fullBytes := fullRecord()
	for want, text := range map[*lsp]string{&full: fullBytes, {LSP: record.LSP{Ref: ref, Name: "n"}}: refBytes + "016e 00 00 00"} {
		raw, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
		if err != nil {
			t.Fatal(err)
		}
		if got, err := parseLSP(raw); err != nil || !reflect.DeepEqual(&got, want) {
			t.Errorf("decoded as %+v, %v; want %+v", got, err, want)
		}
		for n := range raw {
			if _, err := parseLSP(raw[:n]); err == nil {
				t.Errorf("the first %d bytes of %x pass as a record", n, raw)
			}
		}
	}
}

func TestLayoutOfTheDatabase(t *testing.T) {
	_, converted, err := NewUpgrade(nil).convertDatabase(nil, []byte("\xac\x02\x80\x80\x80\x80\x80\x80\x80\x80\x80\x01\x09"))
	if got, _ := record.ParseDatabase(converted); err != nil || got != (record.Database{Version: 300, Digest: 1 << 63, LastID: 9}) {
		t.Errorf("converted to %+v, %v", got, err)
	}
}

func FuzzConvertLSP(f *testing.F) {
	_, text := fullRecord()
	raw, _ := hex.DecodeString(strings.ReplaceAll(text, " ", "")) // checked above
	f.Add(raw)
	f.Fuzz(func(t *testing.T, raw []byte) {
		old, err := parseLSP(raw)
		if err != nil || !old.Initiated || old.path == nil || !old.Ref.Policy.Endpoint.IsValid() {
			return
		}
		_, converted, err := NewUpgrade(func(policy.Ref) *policy.CandidatePath { return nil }).convertLSP(record.Key(1), raw)
		if err != nil {
			return
		}
		got, err := record.ParseLSP(converted)
		if err != nil || got.Ref != old.Ref || got.Name != old.Name || old.echoed.Setup != 0 && !reflect.DeepEqual(got.Attributes.Lists, old.path.Lists) {
			t.Errorf("%+v became %+v, %v", old, got, err)
		}
	})
}
