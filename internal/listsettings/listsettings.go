package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/policy"
)

const (
	// maxDrains bounds the drains, which outlive their lists so that a path
	// that is withdrawn and returns stays drained.
	maxDrains = 4096
	// maxPathWord keeps a drain's record within what the store takes as a key.
	maxPathWord = 1024
)

// Drain takes a list out of its split, or puts it back. The change forwards
// and is durable when Drain returns nil.
func (e *Engine) Drain(ctx context.Context, list policy.ListSelector, drained bool) error {
	durable := make(chan struct{})
	err := e.request(ctx, func() error {
		change := e.undrain
		if drained {
			change = e.drain
		}
		if err := change(list); err != nil {
			return err
		}
		e.turn()
		if err := e.store.Err(); err != nil {
			return fmt.Errorf("the change is in force but not saved yet: %w", err)
		}
		e.store.Sync(func() { close(durable) })
		return nil
	})
	if err != nil {
		return err
	}
	select {
	case <-durable:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("the change is in force but not saved yet: %w", cmp.Or(e.store.Err(), ctx.Err()))
	case <-e.stopped:
		return ErrStopped
	}
}

func (e *Engine) drain(list policy.ListSelector) error {
	if _, err := e.pathOf(list); err != nil {
		return err
	}
	if _, again := e.drains[list]; !again && len(e.drains) >= maxDrains {
		return fmt.Errorf("%d lists are drained, which is the limit", maxDrains)
	}
	if len(list.Path) > maxPathWord {
		return fmt.Errorf("the path's name is over %d bytes; name it as origin/discriminator", maxPathWord)
	}
	e.drains[list] = struct{}{}
	e.store.Put(drainsTable, drainRecord(list), nil)
	e.applyListSetting(e.config, list)
	return nil
}

// undrain lifts a drain under any name of the list's path, or under the very
// name given when the list is gone.
func (e *Engine) undrain(list policy.ListSelector) error {
	path, err := e.pathOf(list)
	if _, drained := e.drains[list]; err != nil && !drained {
		return err
	}
	same := func(other policy.ListSelector) bool {
		return other == list || path != nil && other.Policy == list.Policy && other.ID == list.ID && path.IsCalled(other.Path)
	}
	for other, setting := range e.config.ListSettings {
		if setting.Drained && same(other) {
			return errors.New("the configuration file drains this list; change it there and reload")
		}
	}
	for other := range e.drains {
		if same(other) {
			delete(e.drains, other)
			e.store.Delete(drainsTable, drainRecord(other))
			e.applyListSetting(e.config, other)
		}
	}
	return nil
}

// pathOf finds the one candidate path that a selector names, with that list.
func (e *Engine) pathOf(list policy.ListSelector) (*policy.CandidatePath, error) {
	state, found := e.rib.Policy(list.Policy)
	if !found {
		return nil, fmt.Errorf("there is no policy of %s", list.Policy)
	}
	var named []*policy.CandidatePath
	var known []string
	for _, path := range state.Paths {
		known = append(known, fmt.Sprintf("%q (%s)", path.Path.Name, path.Path.PathID()))
		if path.Path.IsCalled(list.Path) {
			named = append(named, path.Path)
		}
	}
	if len(named) != 1 {
		return nil, fmt.Errorf("%q names %d candidate paths of this policy, which has %s", list.Path, len(named), strings.Join(known, ", "))
	}
	var ids []uint32
	for _, candidate := range named[0].Lists {
		if candidate.ID != 0 && candidate.Role != policy.Reverse {
			ids = append(ids, candidate.ID)
		}
	}
	if !slices.Contains(ids, list.ID) {
		return nil, fmt.Errorf("candidate path %q has no forward or backup list with id %d; its ids are %v", list.Path, list.ID, ids)
	}
	return named[0], nil
}

// applyListSetting gives the RIB the file's setting for a list, with any drain.
func (e *Engine) applyListSetting(settings *config.Config, list policy.ListSelector) {
	setting := settings.ListSettings[list]
	if _, drained := e.drains[list]; drained {
		setting.Drained = true
	}
	e.rib.SetListSetting(list, setting)
}

func (e *Engine) sortedDrains() []policy.ListSelector {
	return slices.SortedFunc(maps.Keys(e.drains), func(a, b policy.ListSelector) int {
		return cmp.Or(a.Policy.Compare(b.Policy), cmp.Compare(a.Path, b.Path), cmp.Compare(a.ID, b.ID))
	})
}
