package cli

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/status"
)

// Steering prints one line for each request.
func (p *Printer) Steering(requests []status.Steering) {
	rows := [][]span{heading("PREFIX", "FROM", "COLOR", "ENDPOINT", "OUTCOME")}
	for _, request := range requests {
		rows = append(rows, []span{
			plain.of(routeName(request.Route)), plain.of(request.Origin), plain.of(join(request.Colors, ",")),
			plain.f("%s", request.Endpoint), outcome(&request),
		})
	}
	p.table("", rows)
}

func outcome(request *status.Steering) span {
	switch {
	case !request.Steered:
		return red.of("not steered: " + request.Reason)
	case request.Dropping:
		return red.of("dropped by " + policyName(*request.Policy))
	case len(request.Colors) > 1 || request.Policy.Endpoint != request.Endpoint:
		return green.of("steered into " + policyName(*request.Policy))
	}
	return green.of("steered")
}

// Dataplane prints the kernel's side.
func (p *Printer) Dataplane(state dataplane.Status) {
	var f fields
	f.addLines("problems", red, state.Problems)
	for _, plane := range slices.Sorted(maps.Keys(state.Encap)) {
		f.add(plane, plain.of(state.Encap[plane]))
	}
	name := "programs"
	for _, attachment := range state.Attachments {
		text := attachment.Hook + " on " + attachment.Interface
		if attachment.Error != "" {
			f.add(name, red.of(text+": "+attachment.Error))
		} else {
			f.add(name, plain.of(text))
		}
		name = ""
	}
	f.add(name, plain.of(when(len(state.Attachments) == 0, "on no interface")))
	p.table("", f)
	p.tables(state.Tables)

	rows := [][]span{heading("COUNTER", "VALUE")}
	for _, name := range slices.Sorted(maps.Keys(state.Counters)) {
		s := plain
		if state.Counters[name] == 0 {
			s = faint
		}
		rows = append(rows, []span{s.of(name), s.of(grouped(state.Counters[name]))})
	}
	if len(rows) > 1 {
		p.line()
		p.table("", rows)
	}
}

func (p *Printer) tables(tables []dataplane.TableUse) {
	if len(tables) == 0 {
		return
	}
	rows := [][]span{heading("TABLE", "", "USED", "LIMIT")}
	for _, table := range tables {
		fill, s := float64(table.Used)/float64(max(table.Limit, 1)), cyan
		if fill >= 0.9 {
			s = red
		}
		rows = append(rows, []span{
			plain.of(table.Name), s.of(p.bar(fill)), plain.of(grouped(table.Used)), plain.of(grouped(table.Limit)),
		})
	}
	p.line()
	p.table("", rows)
}

// Trace prints a packet's way, then the policy that decides it.
func (p *Printer) Trace(trace status.Trace) {
	verdict := yellow.of("not steered")
	switch {
	case trace.Dropped:
		verdict = red.of("dropped")
	case trace.Steered:
		verdict = green.of("steered")
	}
	p.line(verdict, plain.of(when(trace.Reason != "", ": %s", trace.Reason)))

	var f fields
	for _, request := range trace.Passed {
		f.add("not taken", plain.f("%s from %s: %s", routeName(request.Route), request.Origin,
			cmp.Or(request.Reason, "it is steered, but is not this packet's route")))
	}
	if trace.Route != nil {
		f.add("route", plain.of(routeName(*trace.Route)))
	}
	if trace.Steered && trace.Policy != nil {
		f.add("policy", plain.of(policyName(trace.Policy.Key)))
		f.add("class", plain.f("%d", trace.Class))
	}
	if list := trace.List; list != nil {
		f.add("list", bold.of(fmt.Sprint(list.ID)+when(list.Color != 0, " of constituent color %d", list.Color)+
			": "+join(list.Segments, p.glyphs.arrow)))
	}
	f.addLines("pushes", plain, strings.Split(strings.Join(trace.Headers, "\n"), "\n"))
	f.add("fits", plain.of(when(trace.MTU > 0, "packets of up to %d bytes", trace.MTU)))
	f.addLines("problems", red, trace.Problems)
	p.table("  ", f)
	if trace.Policy != nil {
		p.line()
		p.Policy(*trace.Policy)
	}
}
