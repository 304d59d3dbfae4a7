package engine

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/policy"
)

// difference returns the items of previous that are gone, and the items of
// next that are new or changed.
func difference[K comparable, V any](previous, next []V, key func(V) K) (gone, changed []V) {
	left := make(map[K]V, len(previous))
	for _, item := range previous {
		left[key(item)] = item
	}
	for _, item := range next {
		if old, known := left[key(item)]; !known || !reflect.DeepEqual(old, item) {
			changed = append(changed, item)
		}
		delete(left, key(item))
	}
	for _, item := range previous {
		if _, isGone := left[key(item)]; isGone {
			gone = append(gone, item)
		}
	}
	return gone, changed
}

func refOf(path *policy.CandidatePath) policy.Ref { return path.Ref }

func destinationOf(request policy.Steering) policy.Destination { return request.Destination }

// applyConfigured moves the file's part of the RIB from previous to next.
// A path that finds no room is tried again once the others have shrunk.
func (e *Engine) applyConfigured(previous, next *config.Config) error {
	gonePaths, changedPaths := difference(previous.Paths, next.Paths, refOf)
	// A policy's old paths go after its new ones have come, so that it keeps its
	// allocated binding SID. Other policies first free what they hold.
	renewed := map[policy.Key]bool{}
	for _, path := range changedPaths {
		renewed[path.Policy] = true
	}
	for _, path := range gonePaths {
		if !renewed[path.Policy] {
			e.rib.Delete(path.Ref)
		}
	}
	var growing []*policy.CandidatePath
	for _, path := range changedPaths {
		if e.rib.Put(path) != nil {
			growing = append(growing, path)
		}
	}
	for _, path := range gonePaths {
		e.rib.Delete(path.Ref)
	}
	for _, path := range growing {
		if failure := e.rib.Put(path); failure != nil {
			return fmt.Errorf("policy of %s: %w", path.Policy, failure)
		}
	}

	goneRoutes, changedRoutes := difference(previous.Steering, next.Steering, destinationOf)
	for _, request := range goneRoutes {
		e.rib.Unsteer(request.Destination, request.Origin)
	}
	for _, request := range changedRoutes {
		if failure := e.rib.Steer(request); failure != nil {
			return fmt.Errorf("steering of %s: %w", request.Prefix, failure)
		}
	}

	for _, settings := range []*config.Config{previous, next} {
		for list := range settings.ListSettings {
			if !reflect.DeepEqual(previous.ListSettings[list], next.ListSettings[list]) {
				e.applyListSetting(next, list)
			}
		}
	}
	return nil
}

// checkRoom foresees whether next fits beside what the peers have put in the RIB.
func (e *Engine) checkRoom(previous, next *config.Config) error {
	now, limits := e.rib.Usage(), next.RIB.Limits.WithDefaults()
	then, pathGrowth := now, map[policy.Key]int{}
	gonePaths, changedPaths := difference(previous.Paths, next.Paths, refOf)
	for _, path := range gonePaths {
		pathGrowth[path.Policy]--
		then.Lists -= len(e.rib.Path(path.Ref).Lists)
	}
	for _, path := range changedPaths {
		switch state, known := e.rib.State(path.Ref); {
		case !known:
			pathGrowth[path.Policy]++
			then.Lists += len(path.Lists)
		case state.Path == state.Base:
			then.Lists += len(path.Lists) - len(state.Path.Lists)
		}
	}
	for key, growth := range pathGrowth {
		state, _ := e.rib.Policy(key)
		paths := len(state.Paths) + growth
		if paths > policy.MaxPathsPerPolicy {
			return fmt.Errorf("the policy of %s would have %d candidate paths, and the limit is %d", key, paths, policy.MaxPathsPerPolicy)
		}
		then.Paths += growth
		then.Policies += min(paths, 1) - min(len(state.Paths), 1)
	}
	// BGP may steer a prefix too, so one that leaves the file may not free a place.
	arriving, _ := difference(next.Steering, previous.Steering, destinationOf)
	if then.Routes += len(arriving); now.Routes == len(previous.Steering) {
		then.Routes = len(next.Steering)
	}

	fits := func(name string, then, limit int) error {
		if then <= limit {
			return nil
		}
		return fmt.Errorf("with those from peers there would be %d %s, and the limit is %d", then, name, limit)
	}
	return errors.Join(
		fits("policies", then.Policies, limits.Policies),
		fits("candidate paths", then.Paths, limits.Paths),
		fits("segment lists", then.Lists, limits.Lists),
		fits("steered prefixes", then.Routes, limits.Routes))
}
