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
	// size is nil unless out is a terminal.
	size func() (columns, rows int)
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

// table aligns columns; the last is left as long as it is.
func (p *Printer) table(indent string, rows [][]span) {
	width := func(cell span) int { return utf8.RuneCountInString(safetext.Line(cell.text)) }
	var widths []int
	for _, row := range rows {
		for column, cell := range row {
			if column == len(widths) {
				widths = append(widths, 0)
			}
			if column < len(row)-1 {
				widths[column] = max(widths[column], width(cell))
			}
		}
	}
	for _, row := range rows {
		spans := []span{plain.of(indent)}
		for column, cell := range row {
			spans = append(spans, cell, plain.of(strings.Repeat(" ", max(0, widths[column]+2-width(cell)))))
		}
		p.line(spans...)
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
