package policy

import (
	"fmt"
	"slices"
)

// Edit is a set of changes that are made together or not at all. It names a
// path, or a destination with an origin, at most once.
type Edit struct {
	Delete []Ref
	Put    []*CandidatePath
	// Only the destination and origin of an Unsteer count.
	Unsteer []Steering
	Steer   []Steering
}

// UsageAfter is what [RIB.Usage] would return after an edit, which it does not
// make. It fails with [ErrLimit] if a policy would pass [MaxPathsPerPolicy].
func (r *RIB) UsageAfter(edit Edit) (Limits, error) {
	used := r.used
	pathGrowth := map[Key]int{}
	for _, ref := range edit.Delete {
		if p := r.find(ref); p != nil {
			pathGrowth[ref.Policy]--
			used.Lists -= len(p.current.Lists)
		}
	}
	for _, candidate := range edit.Put {
		switch p := r.find(candidate.Ref); {
		case p == nil:
			pathGrowth[candidate.Policy]++
			used.Lists += len(candidate.Lists)
		case p.current == p.base:
			used.Lists += len(candidate.Lists) - len(p.current.Lists)
		}
	}
	for key, growth := range pathGrowth {
		var before int
		if e := r.policies[key]; e != nil {
			before = len(e.paths)
		}
		if before+growth > MaxPathsPerPolicy {
			return used, fmt.Errorf("%w: the policy of %s would have %d candidate paths, and the limit is %d",
				ErrLimit, key, before+growth, MaxPathsPerPolicy)
		}
		used.Paths += growth
		used.Policies += min(before+growth, 1) - min(before, 1)
	}
	used.Routes += r.routeGrowth(edit)
	return used, nil
}

// routeGrowth counts a destination once, however many origins steer it.
func (r *RIB) routeGrowth(edit Edit) (growth int) {
	requests := func(destination Destination) []Steering {
		if target := r.steering.routes[destination]; target != nil {
			return target.requests
		}
		return nil
	}
	isThere := func(request Steering) bool {
		return slices.ContainsFunc(requests(request.Destination), func(s Steering) bool { return s.Origin == request.Origin })
	}
	requestGrowth := map[Destination]int{}
	for _, request := range edit.Unsteer {
		if isThere(request) {
			requestGrowth[request.Destination]--
		}
	}
	for _, request := range edit.Steer {
		if !isThere(request) {
			requestGrowth[request.Destination]++
		}
	}
	for destination, more := range requestGrowth {
		before := len(requests(destination))
		growth += min(before+more, 1) - min(before, 1)
	}
	return growth
}

// Apply makes a whole edit. So that it cannot stop half-way, it ignores the
// limits: check [RIB.UsageAfter] first.
func (r *RIB) Apply(edit Edit) {
	// A policy's old paths go after its new ones have come, so that it keeps its
	// allocated binding SID. Other policies first free what they hold.
	if len(edit.Delete) > 0 {
		r.deleteUnlessRenewed(edit)
	}
	for _, candidate := range edit.Put {
		r.put(candidate)
	}
	for _, ref := range edit.Delete {
		r.Delete(ref)
	}
	for _, request := range edit.Unsteer {
		r.Unsteer(request.Destination, request.Origin)
	}
	for _, request := range edit.Steer {
		r.steer(request)
	}
}

func (r *RIB) deleteUnlessRenewed(edit Edit) {
	renewed := map[Key]bool{}
	for _, candidate := range edit.Put {
		renewed[candidate.Policy] = true
	}
	for _, ref := range edit.Delete {
		if !renewed[ref.Policy] {
			r.Delete(ref)
		}
	}
}
