// Package safetext keeps names from peers and files from acting on the
// terminals, logs and dashboards that show them.
package safetext

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Line spells out, as Go would, every byte that is not UTF-8 and every
// character that does not print: controls, line breaks and direction marks.
func Line(text string) string {
	var out strings.Builder
	copied := 0
	for at := 0; at < len(text); {
		r, size := utf8.DecodeRuneInString(text[at:])
		if r == utf8.RuneError && size == 1 || !strconv.IsPrint(r) {
			quoted := strconv.Quote(text[at : at+size])
			out.WriteString(text[copied:at])
			out.WriteString(quoted[1 : len(quoted)-1])
			copied = at + size
		}
		at += size
	}
	if copied == 0 {
		return text
	}
	return out.String() + text[copied:]
}

// Lines is [Line] for text whose line breaks and indentation are meant.
func Lines(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		lines[i] = Line(strings.ReplaceAll(line, "\t", "  "))
	}
	return strings.Join(lines, "\n")
}

// JSON escapes the unprintable characters that encoding/json lets through,
// such as DEL and the C1 controls. The document's value stays the same.
func JSON(document []byte) []byte {
	unprintable := func(r rune) bool { return r > '~' && !strconv.IsPrint(r) }
	if !bytes.ContainsFunc(document, unprintable) {
		return document
	}
	var out []byte
	for _, r := range string(document) {
		if !unprintable(r) {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}
