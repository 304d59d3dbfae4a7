package status

import (
	"cmp"
	"context"
	"iter"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/internal/headend"
	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/policy"
)

// Steering is one request for a prefix to enter a policy, and what came of it.
type Steering struct {
	Route
	Origin string `json:"origin"`
	// Colors, the highest first, and Endpoint are what was asked for.
	Colors   []uint32   `json:"colors"`
	Endpoint netip.Addr `json:"endpoint"`
	// Steered is set when the prefix leads to Policy; otherwise Reason says why not.
	Steered bool `json:"steered"`
	Policy  *Key `json:"policy,omitempty"`
	Why
	// Dropping is set when Policy drops what enters it.
	Dropping bool `json:"dropping,omitempty"`
}

func (r Route) compare(other Route) int {
	return cmp.Or(cmp.Compare(r.VRF, other.VRF), cmp.Compare(r.Table, other.Table), r.Prefix.Compare(other.Prefix))
}

func routeTo(destination policy.Destination) Route {
	return Route{Prefix: destination.Prefix, Table: destination.Table, VRF: destination.VRF}
}

func installedRoute(view headend.View, destination policy.Destination) Route {
	route := routeTo(destination)
	if err := view.Dataplane.RouteError(destination); err != nil {
		route.Error = err.Error()
	}
	return route
}

func (f Filter) admitsRequest(state *policy.SteeringState) bool {
	asked := func(color policy.Color) bool { return color.Color == *f.Color }
	return (f.Color == nil || slices.ContainsFunc(state.Colors, asked)) &&
		(!f.Endpoint.IsValid() || f.Endpoint == state.Endpoint || f.Endpoint == state.Policy.Endpoint) &&
		(f.Origin == "" || f.Origin == state.Origin.String()) &&
		(!f.Prefix.IsValid() || f.Prefix.Overlaps(state.Prefix))
}

// Steering returns the requests that filter admits, by table and prefix.
func (r Reader) Steering(ctx context.Context, filter Filter) ([]Steering, error) {
	all := func(view headend.View) iter.Seq[policy.SteeringState] { return view.RIB.Steerings() }
	requests, err := scan(ctx, r, all, func(view headend.View, state policy.SteeringState) (Steering, bool) {
		if !filter.admitsRequest(&state) {
			return Steering{}, false
		}
		request := describeRequest(view, &state)
		return request, !filter.Problems || !request.Steered || request.Dropping
	})
	order := func(a, b Steering) int { return cmp.Or(a.compare(b.Route), cmp.Compare(b.Origin, a.Origin)) }
	slices.SortFunc(requests, order)
	return orEmpty(slices.CompactFunc(requests, func(a, b Steering) bool { return order(a, b) == 0 })), err
}

func describeRequest(view headend.View, state *policy.SteeringState) Steering {
	request := Steering{
		Route: routeTo(state.Destination), Origin: state.Origin.String(), Endpoint: state.Endpoint, Why: why(state.Cause),
		Colors: make([]uint32, len(state.Colors)),
	}
	for i, color := range state.Colors {
		request.Colors[i] = color.Color
	}
	if !state.Cause.IsZero() {
		return request
	}
	request.Route, request.Policy = installedRoute(view, state.Destination), new(Key(state.Policy))
	if request.Error != "" {
		request.Why = why(reason.Reason{Code: reason.RouteNotInstalled, Detail: request.Error})
		return request
	}
	entered, _ := view.RIB.Policy(state.Policy)
	request.Steered, request.Dropping = true, entered.Forwarding.Drop
	return request
}

// highestColor is 0 for a route without one.
func (s *Steering) highestColor() uint32 {
	if len(s.Colors) == 0 {
		return 0
	}
	return s.Colors[0]
}
