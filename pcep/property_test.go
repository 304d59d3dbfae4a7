package pcep_test

import (
	"bytes"
	"flag"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/pccd/pccd/pcep"
)

// TestMain fixes the seed; -rapid.seed=0 picks a new one.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "4189"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// source draws the parts of valid messages.
type source struct{ *rapid.T }

func (s source) u32() uint32        { return rapid.Uint32().Draw(s.T, "") }
func (s source) u16() uint16        { return rapid.Uint16().Draw(s.T, "") }
func (s source) u8() uint8          { return rapid.Uint8().Draw(s.T, "") }
func (s source) flip() bool         { return rapid.Bool().Draw(s.T, "") }
func (s source) upTo(n int) int     { return rapid.IntRange(0, n).Draw(s.T, "") }
func (s source) bytes(n int) []byte { return rapid.SliceOfN(rapid.Byte(), n, n).Draw(s.T, "") }

func (s source) addr(is4 bool) netip.Addr {
	if is4 {
		return netip.AddrFrom4([4]byte(s.bytes(4)))
	}
	return netip.AddrFrom16([16]byte(s.bytes(16)))
}

func (s source) tlvs() (list []pcep.TLV) {
	for range s.upTo(4) {
		is4 := s.flip()
		all := tlvs(
			pcep.SymbolicName(s.bytes(s.upTo(9))), pcep.Weight(s.u32()), pcep.Color(s.u32()), pcep.ForwardClass(s.u32()),
			pcep.OppositePath{Flags: pcep.OppositeFlags(s.u16()), PathID: s.u32()}, pcep.Backup{Flags: s.u16(), PathIDs: make([]uint32, s.upTo(3))},
			pcep.Binding{Flags: s.u8(), Label: s.u32() & pcep.MaxLabel}, pcep.Binding{Type: pcep.BindingSRv6, SID: s.addr(false)},
			pcep.LSPIdentifiers{Sender: s.addr(is4), ExtendedTunnelID: s.addr(is4), Endpoint: s.addr(is4)},
			pcep.UnknownTLV{Type: pcep.TLVType(100 + s.upTo(60000)), Value: s.bytes(s.upTo(9))},
		)
		list = append(list, all[s.upTo(len(all)-1)])
	}
	return list
}

func (s source) nai(typ pcep.NAIType) pcep.NAI {
	n, is4 := pcep.NAI{Type: typ}, typ%2 == 1
	if typ >= pcep.NAIIPv4Node {
		n.Local = s.addr(is4)
	}
	if typ >= pcep.NAIIPv4Adjacency {
		n.Remote = s.addr(is4)
	}
	if typ >= pcep.NAIUnnumberedAdjacency {
		n.LocalInterface, n.RemoteInterface = s.u32(), s.u32()
	}
	return n
}

func (s source) ero() *pcep.ERO {
	ero, srv6 := new(pcep.ERO), s.flip()
	for range s.upTo(12) {
		if srv6 {
			hop := pcep.SIDHop(s.addr(false))
			hop.NAI = s.nai(pcep.NAIType(2 * s.upTo(3)))
			if hop.NAI.Type != pcep.NAINone {
				hop.Flags = 0
			}
			hop.Loose, hop.Behavior = s.flip(), s.u16()
			ero.Hops = append(ero.Hops, hop)
			continue
		}
		hop := pcep.LabelHop(s.u32() & pcep.MaxLabel)
		hop.NAI = s.nai(pcep.NAIType(s.upTo(6)))
		if hop.NAI.Type != pcep.NAINone {
			hop.Flags = pcep.SRLabel
		}
		ero.Hops = append(ero.Hops, hop)
	}
	return ero
}

func (s source) entry() pcep.Entry {
	e := pcep.Entry{
		SRP: &pcep.SRP{Flags: pcep.SRPFlags(s.u32()), ID: s.u32(), TLVs: s.tlvs()},
		LSP: &pcep.LSP{ID: s.u32() >> 12, Flags: pcep.LSPFlags(s.u16() & 0xf8f), State: pcep.State(s.upTo(7)), TLVs: s.tlvs()},
	}
	for range s.upTo(2) {
		e.Associations = append(e.Associations, &pcep.Association{Flags: s.u16(), Type: pcep.AssociationType(s.u16()), Source: s.addr(s.flip()), TLVs: s.tlvs()})
	}
	for range s.upTo(4) {
		attrib := &pcep.PathAttrib{Flags: pcep.PathFlags(s.u32() &^ 7), State: pcep.State(s.upTo(7)), ID: s.u32(), TLVs: s.tlvs()}
		e.Paths = append(e.Paths, pcep.Path{Attrib: attrib, ERO: s.ero()})
	}
	if s.flip() {
		e.Other = []pcep.Object{&pcep.UnknownObject{Class: pcep.Class(100 + s.upTo(155)), Type: s.u8() >> 4, Body: s.bytes(4 * s.upTo(3))}}
	}
	return e
}

func TestEntriesSurviveTheWire(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		s := source{rt}
		want := []pcep.Entry{s.entry()}
		for range s.upTo(2) {
			want = append(want, s.entry())
		}
		b, err := pcep.NewMessage(pcep.MsgReport+pcep.MessageType(s.upTo(2)), want...).MarshalBinary()
		if err != nil {
			rt.Fatal(err)
		}
		m, err := pcep.Parse(b)
		if err != nil {
			rt.Fatal(err)
		}
		if diff := cmp.Diff(want, m.Entries(), options); diff != "" {
			rt.Fatalf("(-want +got):\n%s", diff)
		}
	})
}

// checkAnyBytes holds what must be true whatever a peer sends.
func checkAnyBytes(t *testing.T, b []byte) {
	m, err := pcep.Parse(b)
	if err != nil {
		return
	}
	if code := codeOf(m.Err()); strings.HasPrefix(code, "no code") {
		t.Fatalf("%x: %s", b, code)
	}
	// Encoding may clear reserved bits, once. It never changes the length or the verdict.
	once := encode(t, m)
	again := parse(t, once)
	if twice := encode(t, again); len(once) != len(b) || !bytes.Equal(once, twice) || codeOf(m.Err()) != codeOf(again.Err()) {
		t.Fatalf("%x (%v)\nbecame %x (%v)\nand then %x", b, m.Err(), once, again.Err(), twice)
	}
	entries := m.Entries()
	for _, e := range entries {
		code := codeOf(e.Err)
		if strings.HasPrefix(code, "no code") {
			t.Fatalf("%x: %s", b, code)
		}
		if stateful := m.Type >= pcep.MsgReport; code == "" && (stateful && e.LSP == nil || !stateful && e.RP == nil) {
			t.Fatalf("%x: an entry has neither its identity nor a fault", b)
		}
	}
	if entries != nil && !slices.ContainsFunc(entries, func(e pcep.Entry) bool { return e.Err != nil }) {
		if err := m.Err(); err != nil {
			t.Fatalf("%x: no entry has the message's fault: %v", b, err)
		}
		if got := len(pcep.NewMessage(m.Type, entries...).Objects); got != len(m.Objects) {
			t.Fatalf("%x: the entries hold %d of %d objects", b, got, len(m.Objects))
		}
	}
}

func TestEveryBitOfEveryCaptureFlipped(t *testing.T) {
	for _, name := range captureNames(t) {
		b := capture(t, name)
		for bit := range 8 * len(b) {
			b[bit/8] ^= 1 << (bit % 8)
			checkAnyBytes(t, b)
			b[bit/8] ^= 1 << (bit % 8)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, name := range captureNames(f) {
		f.Add(capture(f, name))
	}
	f.Add(unhex(f, framed("2003", hexRP+hexEndPoints+hexLSPA+hexBandwidth1+hexMetric1+hexPath+hexRRO+hexBandwidth2)))
	f.Add(unhex(f, framed("2004", hexRP+"03100008 00000000"+hexPath+hexERO+hexMetric1)))
	f.Add(unhex(f, framed("2006", hexSRP+framed("0d10", "00002002 0037001c 03000000"+hexA6+"0000000e 20101000"))))
	f.Fuzz(func(t *testing.T, b []byte) {
		// With the outer length made right, more mutations reach the objects.
		b = bytes.Clone(b)
		if len(b) >= 4 {
			b[2], b[3] = byte(len(b)>>8), byte(len(b))
		}
		checkAnyBytes(t, b)
	})
}
