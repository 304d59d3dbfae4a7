package decode

import (
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func file(t testing.TB, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func pcepMessage(t testing.TB, name string) []byte {
	t.Helper()
	return unhex(t, string(file(t, "../../pcep/testdata/"+name+".hex")))
}

func run(t *testing.T, in []byte, options Options) string {
	t.Helper()
	var out strings.Builder
	if err := Run(&out, bytes.NewReader(in), options); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func equal(t *testing.T, want, got any) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

var times = regexp.MustCompile(`(?m)^\d{4}-\S+Z `)

// withoutBGP leaves out the lines under a BGP message, which are its own package's to test.
func withoutBGP(text string) string {
	return regexp.MustCompile(`(?m)^(BGP .*\n)( .*\n)*`).ReplaceAllString(text, "$1")
}

func TestCapturesOfTcpdump(t *testing.T) {
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	if _, err := w.Write(file(t, "testdata/any.pcap")); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	for _, in := range [][]byte{file(t, "testdata/any.pcap"), file(t, "testdata/lo.pcapng"), zipped.Bytes()} {
		got := run(t, in, Options{})
		equal(t, string(file(t, "testdata/session.txt")), withoutBGP(times.ReplaceAllString(got, "")))
		equal(t, true, strings.Contains(got, "16909060")) // the first segment list's ID
	}
	// The time that tshark gives this packet.
	equal(t, "2026-12-20T06:42:22.906168Z ", times.FindString(run(t, file(t, "testdata/lo.pcapng"), Options{})))
}

func TestOptions(t *testing.T) {
	in := file(t, "testdata/any.pcap")
	equal(t, 2, strings.Count(run(t, in, Options{Keepalives: true}), "PCEP Keepalive"))
	bgp := run(t, in, Options{Port: 1790})
	equal(t, []bool{true, false}, []bool{strings.Contains(bgp, "BGP UPDATE"), strings.Contains(bgp, "PCEP")})
}

func TestFormsOfHex(t *testing.T) {
	const want = "PCEP PCRpt, 20 bytes\n  LSP PLSP-ID 1, down\n    SYMBOLIC-PATH-NAME \"abcd\"\n\n"
	for name, text := range map[string]string{
		"plain":      "200a0014201000100000100000110004" + "61626364",
		"comments":   "\ufeff# a report\r\n200A0014 20100010 # LSP\r\n00001000 00110004 61626364\r\n",
		"UTF-16":     "\xff\xfe" + strings.Join(strings.Split("200a001420100010000010000011000461626364", ""), "\x00") + "\x00",
		"colons":     "20:0a:00:14:20:10:00:10:00:00:10:00:00:11:00:04:61:62:63:64",
		"C":          "0x20, 0x0a, 0x00, 0x14, 0x20100010, 0x00001000,\n0x00110004, \\x61\\x62\\x63\\x64",
		"xxd":        "00000000: 200a 0014 2010 0010 0000 1000 0011 0004   ... ...........\n00000010: 6162 6364                                abcd\n",
		"hexdump -C": "00000000  20 0a 00 14 20 10 00 10  00 00 10 00 00 11 00 04  | ... ...........|\n00000010  61 62 63 64                                       |abcd|\n00000014\n",
		"Wireshark":  "0000   20 0a 00 14 20 10 00 10 00 00 10 00 00 11 00 04    ... ...........\n0010   61 62 63 64                                       abcd\n",
		"raw":        "\x20\x0a\x00\x14\x20\x10\x00\x10\x00\x00\x10\x00\x00\x11\x00\x04abcd",
	} {
		t.Run(name, func(t *testing.T) { equal(t, want, run(t, []byte(text), Options{})) })
	}
}

// The header of this PCRpt reads as a space, a newline and two letters.
func TestALongRawMessageIsNotTakenForText(t *testing.T) {
	raw := append(unhex(t, "200a6164 20100008 00001000 c8106158"), make([]byte, 0x6154)...)
	equal(t, true, strings.HasPrefix(run(t, raw, Options{}), "PCEP PCRpt, 24932 bytes"))
}

func TestBadInputSaysWhy(t *testing.T) {
	pcap, pcapng := file(t, "testdata/any.pcap"), file(t, "testdata/lo.pcapng")
	for want, in := range map[string]string{
		"the input is empty":                  "# nothing\n",
		`line 2 has "hello"`:                  "2002\nhello",
		"odd number of hex digits":            "2002000",
		"at byte 4 is cut short: 6 bytes of":  "20020004 200a0014 2010",
		"byte 0 starts neither":               "45000014",
		"after packet 0: the capture is cut":  string(pcap[:50]),
		"the capture is cut short":            string(pcapng[:len(pcapng)-2]),
		"a record claims 4294967295 bytes":    string(pcap[:32]) + "\xff\xff\xff\xff\xff\xff\xff\xff",
		"no PCEP or BGP message in 0 packets": string(pcap[:24]),
		"link type 105 is not supported":      string(pcap[:20]) + "\x69\x00\x00\x00" + string(pcap[24:]),
		"gzip":                                "\x1f\x8b\x00\x00",
	} {
		if err := Run(io.Discard, strings.NewReader(in), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestEveryCapturedMessageIsUnderstood(t *testing.T) {
	files, _ := filepath.Glob("../../pcep/testdata/*.hex")
	equal(t, true, len(files) > 0)
	for _, f := range files {
		if got := run(t, file(t, f), Options{}); regexp.MustCompile(`unknown|malformed|fault|%!`).MatchString(got) {
			t.Errorf("%s:\n%s", f, got)
		}
	}
}

func TestTrees(t *testing.T) {
	const sid = "20010db811a112b213c314d415e516f6"
	for want, objects := range map[string]string{
		`PCEP PCUpd, 60 bytes
  SRP ID 42, remove, unknown flags 0x100
  LSP PLSP-ID 7, down
    SYMBOLIC-PATH-NAME "\x1b[2J\n\xff"
    TLV 999 unknown, 1 bytes: ab
  ERO
    malformed subobject, 4 bytes: 2404000c
  class 200 type 1, unknown, 4 bytes: 01020304
  fault in SRP-ID 42: ERO: hop 1: SR-ERO subobject has neither SID nor NAI (10/6)
`: "200b003c 2110000c 00000101 0000002a 2010001c 00007000 00110006 1b5b324a 0aff0000 03e70001 ab000000 07100008 2404000c c8100008 01020304",
		`PCEP PCRpt, 124 bytes
  LSP PLSP-ID 7, up
    TE-PATH-BINDING label 74565, remove
    TE-PATH-BINDING SID 2001:db8:11a1:12b2:13c3:14d4:15e5:16f6, End.B6.Encaps, block/node/function/argument 32/16/8/4
    INVALIDATION drop upon invalid, dropping now
    EXPLICIT-NULL-LABEL-POLICY IPv6 only
    LSP-ERROR-CODE SID verification failed
  ERO
    index 5, adjacency 192.0.2.1 to 192.0.2.2
  RRO
    label 74565, TC 3, S 0, TTL 120
  METRIC delay 100, bound
`: "200a007c 2010004c 00007010 00370007 00800000 12345000 0037001c 03000000" + sid + "0000000e 20100804 00460004 01010000 00450004 02000000" +
			"00140004 0000000a 07100014 24103000 00000005 c0000201 c0000202 0810000c 2408000b 12345678 0610000c 0000010c 42c80000",
		`PCEP PCRep, 40 bytes
  RP request 9, priority 3, loose allowed, must process
  NO-PATH no path meets the constraints, failed constraints follow
    NO-PATH-VECTOR unknown destination
  BANDWIDTH 1000000 bytes/s
`: "20040028 0212000c 00000023 00000009 03100010 00800000 00010004 00000002 05100008 49742400",
		`PCEP PCErr, 12 bytes
  PCEP-ERROR two paths share a Path ID (10/38)
`: "2006000c 0d100008 00000a26",
		`malformed PCEP message: Close: CLOSE object has length 12, but only 8 bytes remain
  12 bytes: 2007000c0f10000c00000002
`: "2007000c 0f10000c 00000002",
	} {
		equal(t, want, PCEP(unhex(t, objects)))
	}
}

func FuzzRun(f *testing.F) {
	f.Add(file(f, "testdata/any.pcap"))
	f.Add(file(f, "testdata/lo.pcapng"))
	f.Add(file(f, "testdata/bgp_update.hex"))
	f.Add(pcepMessage(f, "polad-1.3.0_pcinitiate_srv6"))
	f.Add(pcepMessage(f, "multipath_open"))
	control := regexp.MustCompile(`[\x00-\x09\x0b-\x1f\x7f-\x9f]`)
	f.Fuzz(func(t *testing.T, in []byte) {
		var out strings.Builder
		if err := Run(&out, bytes.NewReader(in), Options{}); err != nil {
			out.WriteString(err.Error())
		}
		if control.MatchString(out.String()) {
			t.Errorf("control characters in %q", out.String())
		}
	})
}
