package cli

import (
	"context"
	"math"
	"net/url"
	"time"

	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/status"
)

// View prints one look at the daemon.
type View func(ctx context.Context, p *Printer) error

// Request says what to ask the daemon, and how to print its answer.
type Request struct {
	Client *control.Client
	Query  url.Values
	JSON   bool
}

// One is the view of a route that answers with an object.
func One[T any](r Request, route string, render func(*Printer, T)) View {
	return func(ctx context.Context, p *Printer) error {
		var answer T
		if err := r.Client.Get(ctx, route, r.Query, &answer); err != nil {
			return err
		}
		if r.JSON {
			p.JSON(answer)
		} else {
			render(p, answer)
		}
		return p.err
	}
}

// Many is the view of a route that answers with an array. none is what to say
// when the array is empty though no filter was given.
func Many[T any](r Request, route string, render func(*Printer, []T), none string) View {
	return One(r, route, func(p *Printer, items []T) {
		if len(items) > 0 {
			render(p, items)
		} else {
			r.sayNone(p, none)
		}
	})
}

func (r Request) sayNone(p *Printer, none string) {
	switch {
	case len(r.Query) == 1 && r.Query.Get("problems") == "true":
		none = "No problems."
	case len(r.Query) > 0:
		none = "Nothing matches."
	}
	p.say("%s", none)
}

// Policies shows policies as they arrive, however many there are.
type Policies struct {
	Request
	// Brief gives each policy one line.
	Brief bool
	// Recent measures shares since the previous look, not since the lists were installed.
	Recent bool
	// Sample, if not 0, is how long before the first look one is taken unseen.
	Sample time.Duration

	previous map[status.Key]*status.Policy
}

func (v *Policies) each(ctx context.Context, visit func(status.Policy) error) error {
	current := map[status.Key]*status.Policy{}
	err := control.Each(ctx, v.Client, "policies", v.Query, func(policy status.Policy) error {
		if v.Recent || v.Sample > 0 {
			policy.Measure(v.previous[policy.Key])
			current[policy.Key] = &policy
		}
		return visit(policy)
	})
	v.previous = current
	return err
}

// Show is a [View].
func (v *Policies) Show(ctx context.Context, p *Printer) error {
	if v.Sample > 0 && v.previous == nil {
		if err := v.each(ctx, func(status.Policy) error { return nil }); err != nil {
			return err
		}
		if err := pause(ctx, v.Sample); err != nil {
			return err
		}
	}
	shown, strays := 0, false
	rows := [][]span{heading("COLOR", "ENDPOINT", "STATE", "FROM", "LISTS", "STEERED", "PACKETS", "PATH")}
	err := v.each(ctx, func(policy status.Policy) error {
		switch {
		case v.JSON && shown == 0:
			p.write("[\n  " + p.marshal(policy, "  ", "  "))
		case v.JSON:
			p.write(",\n  " + p.marshal(policy, "  ", "  "))
		case v.Brief:
			rows = append(rows, briefRow(&policy))
		default:
			p.write(when(shown > 0, "\n"))
			p.Policy(policy)
			strays = strays || measuredStrays(&policy)
		}
		shown++
		return p.err
	})
	switch {
	case err != nil:
		return err
	case v.JSON && shown == 0:
		p.write("[]\n")
	case v.JSON:
		p.write("\n]\n")
	case shown == 0:
		v.sayNone(p, `No policies. "pccd show peers" and "pccd show bgp" list what was refused.`)
	case v.Brief:
		p.table("", rows)
	case strays && !v.Recent && v.Sample == 0:
		p.line()
		p.wrapped(plain.of(""), faint.of("Measured shares count from when each list was installed; --sample 2s measures the present."))
	}
	return p.err
}

// measuredStrays reports whether a reader might take a share for a fault.
func measuredStrays(policy *status.Policy) bool {
	const noticeable = 0.05
	for _, path := range policy.CandidatePaths {
		for _, list := range path.SegmentLists {
			if list.MeasuredShare != nil && math.Abs(*list.MeasuredShare-list.Share) > noticeable {
				return true
			}
		}
	}
	return false
}
