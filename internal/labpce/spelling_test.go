package labpce

import (
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const cleanScenario = `
asn: 65546
dialect: multipath-draft
multipath: {enabled: true, max_paths: 1000, flags: [forward_class]}
steps:
  - initiate:
      name: gold
      color: 100
      endpoint: fc00:e::1
      drop_upon_invalid: false
      segment_lists:
        - {id: 7, weight: 3, segments: ["fcbb:bb00:a:e::"], opposites: [9]}
        - {id: 9, weight: 3, segments: [16001, {index: 46}]}
  - expect: {name: gold, paths: {7: going-up}}
  - wait: 2s
`

func parseWithoutLines(t *testing.T, text string) *Scenario {
	t.Helper()
	s, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	for i := range s.Steps {
		s.Steps[i].line = 0
	}
	return s
}

func TestSpellingsMeanTheSame(t *testing.T) {
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(cleanScenario) }
	want := parseWithoutLines(t, cleanScenario)
	for name, text := range map[string]string{
		"byte-order mark":  "\ufeff" + replace("steps:", "\ufeffsteps:"),
		"UTF-16, no mark":  must(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewEncoder().String(cleanScenario)),
		"UTF-32":           must(utf32.UTF32(utf32.BigEndian, utf32.UseBOM).NewEncoder().String(cleanScenario)),
		"CRLF":             replace("\n", "\r\n") + "\x1a",
		"no-break spaces":  replace(" ", "\u00a0"),
		"directive":        "%YAML 1.2\n---" + cleanScenario + "...\n---\n",
		"quoted":           replace("65546", `"65546"`, "1000", "'1000'", "100", `" 100 "`, "7", `"7"`, "9", `"9"`, "46", `"46"`, "true", `"true"`, "false", "'No'"),
		"other numerals":   replace("1000", "1_000", "100", "0100", "16001", "0x3e81", "{index: 46}", "{index: 0o56}", "65546", "AS1.10"),
		"whole floats":     replace("1000", "1e3", "100", "100.0"),
		"words":            replace("multipath-draft", "Multipath_Draft", "forward_class", "forward-class", "going-up", "GOING_UP", "2s", "2 S"),
		"one for a list":   replace("[forward_class]", "forward_class", "[9]", "9"),
		"unquoted carrier": replace(`"`, ""),
		"blank keys":       "headend: ''\nreplies: ~\nencoding:" + replace("color:", "preference: null\n      priority: ''\n      color:"),
		"merge":            "x-heavy: &heavy {weight: 3, id: 1}" + replace("weight: 3", "<<: *heavy"),
	} {
		t.Run(name, func(t *testing.T) {
			if got := parseWithoutLines(t, text); !reflect.DeepEqual(got, want) {
				t.Errorf("got %+v, want %+v", got, want)
			}
		})
	}
}

func TestMangledValuesNameTheCause(t *testing.T) {
	for change, want := range map[[2]string]string{
		{"color: 100", "color: “100”"}:   "line 8: want a whole number of at most 32 bits, not this `\\u201c100\\u201d`; it holds typographic quotes",
		{"color: 100", "color: 100.5"}:   "line 8: want a whole number",
		{"color: 100", "color\u200b: 1"}: `line 8: unknown key "color\u200b"; it holds the invisible character U+200B`,
		{"fc00:e::1", "$ENDPOINT"}:       "line 9: \"$ENDPOINT\" is not an IP address; a $ variable is not expanded",
		{"{index: 46}", "{index: }"}:     "line 13: index is missing",
		{"16001", "''"}:                  "line 13: an item is empty",
		{"id: 7", "id: 7, id: 8"}:        `line 12: key "id" is already set on line 12`,
	} {
		_, err := Parse([]byte(strings.Replace(cleanScenario, change[0], change[1], 1)))
		if err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q gave %v, want %s", change[1], err, want)
		}
	}
}
