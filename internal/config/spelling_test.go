package config

import (
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const clean = `headend:
  address: fc00::1
dataplane: {encap: kernel, interfaces: [eth0], xdp: true}
forwarding_classes:
  - {class: 5, dscp: [46, 34]}
policies:
  - color: 100
    endpoint: fc00:e::1
    name: Zürich
    candidate_paths:
      - preference: 1000
        segment_lists:
          - {id: 1, weight: 3, role: forward, segments: ["fcbb:bb00:a:e::"]}
          - id: 2
            weight: 3
            segments:
              - "fcbb:bb00:b:e::"
`

func TestSpellingsMeanTheSame(t *testing.T) {
	encode := func(e encoding.Encoding) string { return must(e.NewEncoder().String(clean)) }
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	want := parse(t, clean)
	for name, text := range map[string]string{
		"byte-order mark":    "\ufeff" + clean,
		"marks inside":       "\ufeff\ufeff" + replace("policies:", "\ufeffpolicies:"),
		"UTF-16LE":           encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":           encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE, no mark":  encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-16BE, no mark":  encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32LE":           encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"UTF-32BE":           encode(utf32.UTF32(utf32.BigEndian, utf32.UseBOM)),
		"CRLF":               replace("\n", "\r\n") + "\x1a",
		"CR":                 replace("\n", "\r"),
		"no-break spaces":    replace(" ", "\u00a0"),
		"trailing space":     replace("\n", " \t\n"),
		"document marks":     "---\n" + clean + "...\n---\n",
		"directives":         "# site A\n%YAML 1.2 # the version\n%TAG ! tag:example.com,2026:\n--- # start\n" + clean + "... # end\n%YAML 1.2\n---\n",
		"directive, no mark": "\ufeff%YAML 1.2\r\n" + clean,
		"empty documents":    "...\n---\n...\n%YAML 1.1\n---\n" + clean,
		"letter case":        replace("fc00", "FC00", "fcbb:bb00", "FCBB:Bb00", "kernel", "Kernel", "true", "TRUE", "forward,", "FORWARD,"),
		"long addresses":     replace("fc00::1", "fc00:0000:0:0:0:0:0:0001"),
		"DSCP names":         replace("46", "EF", "34", "af41"),
		"quoted":             replace("1000", `"1000"`, "100", "' 100 '", "46", `"46"`, "true", `"yes"`),
		"other numerals":     replace("1000", "1_000", "100", "0100", "46", "0x2E", "3\n", "+3\n"),
		"tags":               replace("1000", "!!str 1000"),
		"one for a list":     replace("[eth0]", "eth0", `["fcbb:bb00:a:e::"]`, `"fcbb:bb00:a:e::"`),
		"unquoted carriers":  replace(`"`, ""),
		"anchors":            replace("weight: 3,", "weight: &w 3,", "weight: 3\n", "weight: *w\n"),
		"merge":              replace("- {id: 1", "- &first {id: 1", "weight: 3\n", "<<: *first\n"),
		"merges, by ranking": "x-a: &a {weight: 3}\nx-b: &b {<<: {weight: 9}, id: 9}\n" + replace("weight: 3\n", "<<: [*a, *b]\n"),
	} {
		t.Run(name, func(t *testing.T) { expect(t, parse(t, text), want) })
	}
}

func TestBandwidth(t *testing.T) {
	for text, bytes := range map[string]float32{"8bps": 1, "800 kbit/s": 1e5, "1Mbit": 125e3, "0.008Tbps": 1e9, "0": 0} {
		config := parse(t, headend+"pces: {address: 192.0.2.9}\n"+onePath("dynamic: {bandwidth: "+text+"}"))
		expect(t, config.Paths[0].Dynamic.Bandwidth, bytes)
	}
}
