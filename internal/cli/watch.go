package cli

import (
	"context"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"
)

// Escape sequences of ECMA-48.
const (
	cursorHome = "\x1b[H"
	eraseLine  = "\x1b[K"
	eraseBelow = "\x1b[J"
)

var styleSequence = regexp.MustCompile("\x1b\\[[0-9]*m")

// Watch shows a view again and again until ctx ends: in place on a terminal,
// and otherwise one after another. It outlasts a restart of the daemon, and
// reports each failed look to complain unless it can draw it.
func Watch(ctx context.Context, p *Printer, view View, interval time.Duration, complain func(error)) error {
	for first := true; ; first = false {
		var frame strings.Builder
		drawn := *p
		drawn.out = &frame
		if p.size != nil {
			drawn.columns, _ = p.size()
			drawn.line(faint.f("every %v, at %s; Ctrl-C ends", interval, p.now().Format(time.TimeOnly)))
		}
		err := view(ctx, &drawn)
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil && first:
			return err
		case p.size != nil:
			if err != nil {
				drawn.line(red.of(err.Error()))
			}
			p.redraw(frame.String())
		case err != nil:
			complain(err)
		default:
			p.write(when(!first, "\n") + frame.String())
		}
		if p.err != nil {
			return p.err
		}
		if err := pause(ctx, interval); err != nil {
			return err
		}
	}
}

// redraw shows as much of a frame as fits the terminal.
func (p *Printer) redraw(frame string) {
	columns, rows := p.size()
	lines := strings.Split(strings.TrimSuffix(frame, "\n"), "\n")
	var screen strings.Builder
	for i, line := range lines {
		width := utf8.RuneCountInString(styleSequence.ReplaceAllString(line, ""))
		// Two rows are kept: for the notice below, and for the cursor.
		rows -= 1 + max(width-1, 0)/columns
		if rows < 2 {
			screen.WriteString("(" + counted(len(lines)-i, "more line") + ": use a filter)" + eraseLine + "\n")
			break
		}
		// At the right margin, erasing would take the last character too.
		screen.WriteString(line + when(width == 0 || width%columns != 0, eraseLine) + "\n")
	}
	p.write(cursorHome + screen.String() + eraseBelow)
}

func pause(ctx context.Context, duration time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(duration):
		return nil
	}
}
