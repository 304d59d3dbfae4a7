// Package cli shows the control API's answers to a person.
package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/term"

	"github.com/pccd/pccd/internal/safetext"
)

// Printer writes lines. All text passes through [Printer.line] or
// [Printer.JSON], which is what keeps a peer's bytes from acting on a terminal.
type Printer struct {
	out    io.Writer
	err    error
	color  bool
	glyphs glyphs
	now    func() time.Time
	// size is nil, and columns 0, unless out is a terminal.
	size    func() (columns, rows int)
	columns int
}

type glyphs struct{ branch, last, stem, arrow, full, empty string }

var (
	boxGlyphs   = glyphs{"├─ ", "└─ ", "│  ", " → ", "█", "░"}
	asciiGlyphs = glyphs{"|- ", "`- ", "|  ", " > ", "#", "."}
)

// NewPrinter uses colour only on a terminal and without $NO_COLOR, and keeps
// to ASCII in a locale that is not UTF-8.
func NewPrinter(out io.Writer) *Printer {
	p := &Printer{out: out, glyphs: boxGlyphs, now: time.Now}
	locale := strings.ToLower(cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_CTYPE"), os.Getenv("LANG"), "utf"))
	if !strings.Contains(locale, "utf") {
		p.glyphs = asciiGlyphs
	}
	if file, ok := out.(*os.File); ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb" {
		p.color = os.Getenv("NO_COLOR") == ""
		p.size = func() (int, int) {
			columns, rows, _ := term.GetSize(int(file.Fd())) // A serial console has no size.
			return cmp.Or(max(columns, 0), 80), cmp.Or(max(rows, 0), 24)
		}
		p.columns, _ = p.size()
	}
	return p
}

// Err is the first error in writing.
func (p *Printer) Err() error { return p.err }

// style is the parameter of an SGR escape sequence.
type style string

const (
	plain  style = ""
	bold   style = "1"
	faint  style = "2"
	red    style = "31"
	green  style = "32"
	yellow style = "33"
	cyan   style = "36"
)

type span struct {
	style style
	text  string
}

func (s style) of(text string) span { return span{s, text} }

func (s style) f(format string, args ...any) span { return span{s, fmt.Sprintf(format, args...)} }

var gap = plain.of("  ")

func (p *Printer) line(spans ...span) {
	var line strings.Builder
	for _, s := range spans {
		text := safetext.Line(s.text)
		if p.color && s.style != plain && text != "" {
			text = "\x1b[" + string(s.style) + "m" + text + "\x1b[0m"
		}
		line.WriteString(text)
	}
	p.write(strings.TrimRight(line.String(), " ") + "\n")
}

func (p *Printer) write(text string) {
	if p.err == nil {
		_, p.err = io.WriteString(p.out, text)
	}
}

func (p *Printer) say(format string, args ...any) { p.line(plain.f(format, args...)) }

// JSON prints an indented document.
func (p *Printer) JSON(value any) { p.write(p.marshal(value, "", "  ") + "\n") }

func (p *Printer) marshal(value any, prefix, indent string) string {
	var document bytes.Buffer
	encoder := json.NewEncoder(&document)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent(prefix, indent)
	p.err = cmp.Or(p.err, encoder.Encode(value))
	return string(safetext.JSON(bytes.TrimSpace(document.Bytes())))
}

func width(spans ...span) (columns int) {
	for _, s := range spans {
		columns += utf8.RuneCountInString(safetext.Line(s.text))
	}
	return columns
}

// wrapped is [Printer.line], but on a terminal it breaks the last span between
// words and goes on after margin, so that trees and tables keep their shape.
func (p *Printer) wrapped(margin span, spans ...span) {
	const leastRoom = 24
	if p.columns < width(margin)+leastRoom {
		p.line(spans...)
		return
	}
	lead, last := spans[:len(spans)-1:len(spans)-1], spans[len(spans)-1]
	text, used := "", width(lead...)
	for word := range strings.SplitAfterSeq(last.text, " ") {
		if used > width(margin) && used+width(plain.of(strings.TrimSuffix(word, " "))) > p.columns {
			p.line(append(lead, last.style.of(strings.TrimRight(text, " ")))...)
			lead, text, used = []span{margin}, "", width(margin)
		}
		text, used = text+word, used+width(plain.of(word))
	}
	p.line(append(lead, last.style.of(text))...)
}

// table aligns columns; the last is left as long as it is.
func (p *Printer) table(indent string, rows [][]span) {
	var widths []int
	for _, row := range rows {
		for column, cell := range row[:len(row)-1] {
			if column == len(widths) {
				widths = append(widths, 0)
			}
			widths[column] = max(widths[column], width(cell)+width(gap))
		}
	}
	for _, row := range rows {
		spans := []span{plain.of(indent)}
		for column, cell := range row[:len(row)-1] {
			spans = append(spans, cell, plain.of(strings.Repeat(" ", widths[column]-width(cell))))
		}
		margin := min(width(spans...)+1, p.columns/2)
		p.wrapped(plain.of(strings.Repeat(" ", margin)), append(spans, row[len(row)-1])...)
	}
}

func heading(names ...string) []span {
	row := make([]span, len(names))
	for i, name := range names {
		row[i] = faint.of(name)
	}
	return row
}

// fields are rows of a name and a value, for [Printer.table].
type fields [][]span

// add leaves out a field whose value is empty.
func (f *fields) add(name string, value span) {
	if value.text != "" {
		*f = append(*f, []span{faint.of(name), value})
	}
}

// addLines gives a field one row for each value.
func (f *fields) addLines(name string, s style, values []string) {
	for _, value := range values {
		f.add(name, s.of(value))
		name = ""
	}
}
