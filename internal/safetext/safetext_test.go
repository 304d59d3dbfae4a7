package safetext

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"
)

func TestLine(t *testing.T) {
	for text, want := range map[string]string{
		"":                  "",
		`gold "東京" \ path`:  `gold "東京" \ path`,
		"a\x1b[2Jb":         `a\x1b[2Jb`,
		"two\r\nlines\t":    `two\r\nlines\t`,
		"\xff\xc3(":         `\xff\xc3(`,
		"\u009b\u202e\x7f.": `\u009b\u202e\x7f.`,
		"\ufffd":            "\ufffd",
	} {
		if got := Line(text); got != want {
			t.Errorf("Line(%q) = %q, want %q", text, got, want)
		}
	}
	if got, want := Lines("a\x00\nb"), "a\\x00\nb"; got != want {
		t.Errorf("Lines = %q, want %q", got, want)
	}
}

func prints(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) })
}

func TestAnyBytesPrint(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		if got := Line(string(rapid.SliceOf(rapid.Byte()).Draw(t, "text"))); !prints(got) {
			t.Fatalf("%q does not print", got)
		}
	})
}

func TestJSONKeepsTheValue(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.String().Draw(t, "text") + "\u009b\U000e0001"
		document, err := json.Marshal(text)
		if err != nil {
			t.Fatal(err)
		}
		document = JSON(document)
		var back string
		if err := json.Unmarshal(document, &back); err != nil || back != text || !prints(string(document)) {
			t.Fatalf("%q became %q (%v)", text, document, err)
		}
	})
}
