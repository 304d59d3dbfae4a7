package status

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/headend"
	"github.com/pccd/pccd/policy"
)

// Trace is what a packet gets, and why.
type Trace struct {
	Steered bool   `json:"steered"`
	Dropped bool   `json:"dropped"`
	Reason  string `json:"reason"`
	Route   *Route `json:"route,omitempty"`
	Class   uint8  `json:"class"`
	// List is nil when the packet takes none, or the choice cannot be foretold.
	List *TracedList `json:"list,omitempty"`
	// Headers are what is pushed, the outermost first.
	Headers []string `json:"headers"`
	MTU     int      `json:"mtu,omitempty"`
	// Passed are the requests that cover the destination and do not take the
	// packet, the most specific first.
	Passed []Steering `json:"passed"`
	// Problems are the dataplane's and, when no policy is there to take the
	// packet, those of the peers that might have sent one.
	Problems []string `json:"problems"`
	// Policy is the one entered or, failing that, the first that Passed asks for.
	Policy *Policy `json:"policy,omitempty"`
}

// TracedList is the list that a packet takes.
type TracedList struct {
	// Path is the ID of the candidate path.
	Path string `json:"path"`
	// Color is that of the constituent, when the policy is a composite.
	Color    uint32           `json:"color,omitempty"`
	ID       uint32           `json:"id"`
	Key      string           `json:"key"`
	Segments []policy.Segment `json:"segments"`
}

// Trace says what would become of a packet.
func (r Reader) Trace(ctx context.Context, flow dataplane.Flow) (Trace, error) {
	var (
		verdict  dataplane.Verdict
		traceErr error
		found    bool
	)
	entered, err := read(ctx, r, func(view headend.View) (entered snapshot) {
		verdict, traceErr = view.Dataplane.Trace(flow)
		if verdict.Steered {
			entered, found = takeSnapshot(view, verdict.Route.Policy)
		}
		return entered
	})
	if err != nil {
		return Trace{}, err
	}
	if traceErr != nil {
		return Trace{}, traceErr
	}
	trace := Trace{
		Steered: verdict.Steered, Dropped: verdict.Dropped, Reason: verdict.Reason, Class: verdict.Class,
		Headers: orEmpty(verdict.Headers), MTU: verdict.MTU,
	}
	if verdict.Steered && verdict.Route.Prefix.IsValid() {
		trace.Route = new(routeTo(verdict.Route.Destination))
	}
	if found {
		trace.Policy = new(entered.describe())
		trace.List = findList(trace.Policy, fmt.Sprintf("%016x", uint64(verdict.List)))
	}
	return trace, r.explain(ctx, flow, &trace)
}

// explain adds what lies behind a verdict.
func (r Reader) explain(ctx context.Context, flow dataplane.Flow, trace *Trace) error {
	kernel, err := r.Dataplane(ctx)
	if err != nil {
		return err
	}
	trace.Problems = kernel.Problems
	trace.Passed, err = r.passed(ctx, flow, trace.Route)
	if err != nil || trace.Policy != nil || len(trace.Passed) == 0 {
		return err
	}
	trace.Policy, err = r.firstAskedFor(ctx, trace.Passed)
	if err != nil || trace.Policy != nil {
		return err
	}
	problems, err := r.peerProblems(ctx, Key{trace.Passed[0].highestColor(), trace.Passed[0].Endpoint})
	trace.Problems = append(trace.Problems, problems...)
	return err
}

func findList(p *Policy, key string) *TracedList {
	for _, path := range p.CandidatePaths {
		for _, list := range path.SegmentLists {
			for _, carrier := range append([]List{list}, list.Members...) {
				if carrier.Key == key {
					return &TracedList{Path: path.ID, Color: list.Color, ID: carrier.ID, Key: key, Segments: carrier.Segments}
				}
			}
		}
	}
	return nil
}

// passed leaves out the request that won and those less specific than it.
func (r Reader) passed(ctx context.Context, flow dataplane.Flow, taken *Route) ([]Steering, error) {
	requests, err := r.Steering(ctx, Filter{Prefix: netip.PrefixFrom(flow.Destination, flow.Destination.BitLen())})
	requests = slices.DeleteFunc(requests, func(request Steering) bool {
		if taken == nil {
			return false
		}
		return request.Table != taken.Table || request.VRF != taken.VRF ||
			request.Steered || request.Prefix.Bits() < taken.Prefix.Bits()
	})
	slices.SortStableFunc(requests, func(a, b Steering) int { return b.Prefix.Bits() - a.Prefix.Bits() })
	return requests, err
}

func (r Reader) firstAskedFor(ctx context.Context, requests []Steering) (first *Policy, err error) {
	for _, request := range requests {
		for _, color := range request.Colors {
			err = r.Policies(ctx, Filter{Color: &color, Endpoint: request.Endpoint}, func(p Policy) error {
				first = &p
				return nil
			})
			if first != nil || err != nil {
				return first, err
			}
		}
	}
	return nil, nil
}
