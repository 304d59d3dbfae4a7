package policy

import (
	"cmp"
	"fmt"
	"iter"
)

// SteeringState is the outcome for one request.
type SteeringState struct {
	Steering
	// Policy is the one entered; it is the zero Key when Reason is set.
	Policy Key
	Reason string
}

// Steerings visits every request with its outcome, in the manner of [RIB.Policies].
func (r *RIB) Steerings() iter.Seq[SteeringState] {
	return func(yield func(SteeringState) bool) {
		for _, target := range r.steering.routes {
			for _, state := range r.routeStates(target) {
				if !yield(state) {
					return
				}
			}
		}
	}
}

// SteeredInto visits the destinations that enter a policy, in no order.
func (r *RIB) SteeredInto(key Key) iter.Seq[Destination] {
	return func(yield func(Destination) bool) {
		for target := range r.steering.entered.members(key) {
			if !yield(target.destination) {
				return
			}
		}
	}
}

// SteeredCount is the number of destinations that enter a policy.
func (r *RIB) SteeredCount(key Key) int { return r.steering.entered.size(key) }

func (r *RIB) routeStates(target *route) []SteeringState {
	states := make([]SteeringState, len(target.requests))
	var winner *Steering
	for i := range target.requests {
		request := &target.requests[i]
		states[i].Steering = *request
		switch key, found := r.resolve(request); {
		case !found:
			states[i].Reason = r.whyUnsteered(request)
		case winner != nil:
			states[i].Reason = fmt.Sprintf("steering from %s takes precedence", winner.Origin)
		default:
			states[i].Policy, winner = key, request
		}
	}
	return states
}

func (r *RIB) whyUnsteered(request *Steering) string {
	if request.Fault != "" || len(request.Colors) == 0 {
		return cmp.Or(request.Fault, "it has no color")
	}
	for _, color := range request.Colors {
		if key := (Key{color.Color, request.Endpoint}); r.policies[key] != nil {
			return fmt.Sprintf("the policy of %s is down", key)
		}
	}
	return fmt.Sprintf("there is no policy of %s", Key{request.Colors[0].Color, request.Endpoint})
}
