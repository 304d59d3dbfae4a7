package policy

import (
	"iter"

	"github.com/pccd/pccd/internal/reason"
)

// SteeringState is the outcome for one request.
type SteeringState struct {
	Steering
	// Policy is the one entered; it is the zero Key when Cause is set.
	Policy Key
	// Cause is why the request does not steer, and Reason says it in words.
	Cause  reason.Reason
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
			states[i].Cause = r.whyUnsteered(request)
		case winner != nil:
			states[i].Cause = reason.Reason{Code: reason.OtherRequestWins, Subject: winner.Origin.String()}
		default:
			states[i].Policy = key
			winner = request
		}
		states[i].Reason = states[i].Cause.String()
	}
	return states
}

func (r *RIB) whyUnsteered(request *Steering) reason.Reason {
	if request.Fault != "" {
		return sourceFault(reason.SourceFault, request.Fault)
	}
	if len(request.Colors) == 0 {
		return reason.Reason{Code: reason.NoColor}
	}
	for _, color := range request.Colors {
		if key := (Key{color.Color, request.Endpoint}); r.policies[key] != nil {
			return reason.Reason{Code: reason.PolicyDown, Cause: r.policies[key].rootCause(), Subject: key.String()}
		}
	}
	return reason.Reason{Code: reason.NoPolicy, Subject: Key{request.Colors[0].Color, request.Endpoint}.String()}
}
