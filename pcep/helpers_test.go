package pcep_test

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/pccd/pccd/pcep"
)

// Addresses with no zero byte, so that truncation shows.
const (
	hexA4, hexB4 = "c0010203", "c6040506"
	hexA6, hexB6 = "20010db811a112b213c314d415e516f6", "20010db821a122b223c324d425e526f6"
)

var (
	ip     = netip.MustParseAddr
	a4, b4 = ip("192.1.2.3"), ip("198.4.5.6")
	a6, b6 = ip("2001:db8:11a1:12b2:13c3:14d4:15e5:16f6"), ip("2001:db8:21a1:22b2:23c3:24d4:25e5:26f6")

	options = cmp.Options{cmpopts.EquateComparable(netip.Addr{}), cmpopts.EquateEmpty()}
)

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func capture(t testing.TB, name string) []byte {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("testdata", name+".hex"))
	if err != nil {
		t.Fatal(err)
	}
	return unhex(t, string(text))
}

func captureNames(t testing.TB) []string {
	t.Helper()
	files, _ := filepath.Glob("testdata/*.hex")
	if len(files) == 0 {
		t.Fatal("no captures")
	}
	for i, f := range files {
		files[i] = strings.TrimSuffix(filepath.Base(f), ".hex")
	}
	return files
}

// framed puts the two given bytes and a length before a body, as messages and objects have it.
func framed(head, body string) string {
	return fmt.Sprintf("%s%04x %s ", head, 4+len(strings.Join(strings.Fields(body), ""))/2, body)
}

func parse(t testing.TB, b []byte) pcep.Message {
	t.Helper()
	m, err := pcep.Parse(b)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func encode(t testing.TB, m pcep.Message) []byte {
	t.Helper()
	b, err := m.MarshalBinary()
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func equal(t testing.TB, want, got any) {
	t.Helper()
	if diff := cmp.Diff(want, got, options); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

// bothWays checks that the bytes decode to want, and that want encodes to the bytes.
func bothWays(t *testing.T, b []byte, want pcep.Message) {
	t.Helper()
	equal(t, want, parse(t, b))
	equal(t, hex.EncodeToString(b), hex.EncodeToString(encode(t, want)))
}

// codeOf gives an error's PCErr as "type/value", and "" for nil.
func codeOf(err error) string {
	if code, ok := errors.AsType[pcep.ErrorCode](err); ok {
		return fmt.Sprintf("%d/%d", code.Type(), code.Value())
	}
	if err != nil {
		return "no code: " + err.Error()
	}
	return ""
}

func tlvs(list ...pcep.TLV) []pcep.TLV { return list }

func labels(list ...uint32) *pcep.ERO {
	ero := new(pcep.ERO)
	for _, label := range list {
		ero.Hops = append(ero.Hops, pcep.LabelHop(label))
	}
	return ero
}
