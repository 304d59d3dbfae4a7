// Package listsettings owns what an operator lays over a segment list, whatever
// its source: the file's list_settings, and the drains set through the API.
// It keeps the two apart, and gives the RIB their sum.
package listsettings

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/records"
	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

const (
	// maxDrains bounds the drains, which outlive their lists so that a path
	// that is withdrawn and returns stays drained.
	maxDrains = 4096
	// maxPathName keeps a drain's record within what the store takes as a key.
	maxPathName = 1024
)

// Settings belongs to the event loop.
type Settings struct {
	rib    *policy.RIB
	store  tagged.Store
	file   *config.Config
	drains map[policy.ListSelector]struct{}
}

// New gives the RIB the file's settings and the stored drains.
func New(rib *policy.RIB, store tagged.Store, file *config.Config) (*Settings, error) {
	s := &Settings{rib: rib, store: store, file: file, drains: map[policy.ListSelector]struct{}{}}
	for list := range file.ListSettings {
		s.apply(list)
	}
	return s, records.LoadDrains(store, func(list policy.ListSelector) {
		s.drains[list] = struct{}{}
		s.apply(list)
	})
}

// Prepare is part of [engine.Configurable].
func (s *Settings) Prepare(plan *engine.Plan) (txn.Change, error) {
	lists := s.file.CompareListSettings(plan.Config)
	return txn.Change{Commit: func() {
		s.file = plan.Config
		for _, list := range slices.Concat(lists.Added, lists.Changed, lists.Removed) {
			s.apply(list)
		}
	}}, nil
}

// Drain takes a list out of its split, and stages the record of that.
func (s *Settings) Drain(list policy.ListSelector) error {
	if _, err := s.pathOf(list); err != nil {
		return err
	}
	if _, again := s.drains[list]; !again && len(s.drains) >= maxDrains {
		return fmt.Errorf("%d lists are drained, which is the limit", maxDrains)
	}
	if len(list.Path) > maxPathName {
		return fmt.Errorf("the path's name is over %d bytes; name it as origin/discriminator", maxPathName)
	}
	s.drains[list] = struct{}{}
	records.PutDrain(s.store, list)
	s.apply(list)
	return nil
}

// Undrain lifts a drain under any name of the list's path, or under the very
// name given when the list is gone.
func (s *Settings) Undrain(list policy.ListSelector) error {
	path, err := s.pathOf(list)
	if _, drained := s.drains[list]; err != nil && !drained {
		return err
	}
	same := func(other policy.ListSelector) bool {
		return other == list || path != nil && other.Policy == list.Policy && other.ID == list.ID && path.IsCalled(other.Path)
	}
	for other, setting := range s.file.ListSettings {
		if setting.Drained && same(other) {
			return errors.New("the configuration file drains this list; change it there and reload")
		}
	}
	for other := range s.drains {
		if same(other) {
			delete(s.drains, other)
			records.DeleteDrain(s.store, other)
			s.apply(other)
		}
	}
	return nil
}

// pathOf finds the one candidate path that a selector names, with that list.
func (s *Settings) pathOf(list policy.ListSelector) (*policy.CandidatePath, error) {
	state, found := s.rib.Policy(list.Policy)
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

// apply gives the RIB the file's setting for a list, with any drain.
func (s *Settings) apply(list policy.ListSelector) {
	setting := s.file.ListSettings[list]
	if _, drained := s.drains[list]; drained {
		setting.Drained = true
	}
	s.rib.SetListSetting(list, setting)
}

// Drains lists those set through the API, in order.
func (s *Settings) Drains() []policy.ListSelector {
	return slices.SortedFunc(maps.Keys(s.drains), func(a, b policy.ListSelector) int {
		return cmp.Or(a.Policy.Compare(b.Policy), cmp.Compare(a.Path, b.Path), cmp.Compare(a.ID, b.ID))
	})
}
