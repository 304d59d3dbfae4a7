package status

import (
	"context"
	"fmt"
	"slices"

	"github.com/pccd/pccd/internal/headend"
	"github.com/pccd/pccd/policy"
)

// PathOf names the one candidate path that an operator who gave none can mean:
// the one with that list or, to lift a drain, the one that is drained.
func (r Reader) PathOf(ctx context.Context, list ListName, drained bool) (string, error) {
	key := policy.Key(list.Key)
	var names []string
	state, err := read(ctx, r, func(view headend.View) policy.State {
		for _, drain := range view.Drains {
			if !drained && drain.Policy == key && drain.ID == list.ID {
				names = append(names, drain.Path)
			}
		}
		state, _ := view.RIB.Policy(key)
		return state
	})
	if err != nil {
		return "", err
	}
	if len(names) == 0 {
		for _, path := range state.Paths {
			if slices.ContainsFunc(path.Path.Lists, func(other policy.List) bool { return other.ID == list.ID }) {
				names = append(names, uniqueName(path.Path, state.Paths))
			}
		}
	}
	switch {
	case len(names) == 1:
		return names[0], nil
	case len(names) > 1:
		return "", fmt.Errorf("several candidate paths have a list %d, so give one of them as the path: %q", list.ID, names)
	case len(state.Paths) == 0:
		return "", fmt.Errorf("there is no policy of %s", key)
	}
	return "", fmt.Errorf("the policy of %s has no list %d", key, list.ID)
}

// uniqueName prefers a path's name, which outlasts a change of originator.
func uniqueName(path *policy.CandidatePath, paths []policy.PathState) string {
	shared := func(other policy.PathState) bool { return other.Path != path && other.Path.IsCalled(path.Name) }
	if path.Name == "" || slices.ContainsFunc(paths, shared) {
		return path.PathID()
	}
	return path.Name
}
