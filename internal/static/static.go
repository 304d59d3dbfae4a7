// Package static is the source of the candidate paths and steering that the
// configuration file gives. It is the smallest example of an [engine.Source].
package static

import (
	"slices"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

// Source owns the file's part of the RIB.
type Source struct {
	applied *config.Config
}

// New puts the file's paths and steering in an empty RIB. The loader has held
// them to the limits.
func New(rib *policy.RIB, settings *config.Config) *Source {
	rib.Apply(policy.Edit{Put: settings.Paths, Steer: settings.Steering})
	return &Source{applied: settings}
}

// Prepare adds what differs to the plan's edit.
func (s *Source) Prepare(plan *engine.Plan) (txn.Change, error) {
	if plan.Config == s.applied {
		return txn.Change{}, nil
	}
	paths, steering := s.applied.ComparePaths(plan.Config), s.applied.CompareSteering(plan.Config)
	edit := &plan.Edit
	for _, path := range paths.Removed {
		edit.Delete = append(edit.Delete, path.Ref)
	}
	// A changed path comes first, as it may give up a binding SID that a new one wants.
	edit.Put = slices.Concat(edit.Put, paths.Changed, paths.Added)
	edit.Unsteer = slices.Concat(edit.Unsteer, steering.Removed)
	edit.Steer = slices.Concat(edit.Steer, steering.Changed, steering.Added)
	return txn.Change{Commit: func() { s.applied = plan.Config }}, nil
}

// Start has nobody to connect to.
func (*Source) Start() {}

// Converged is true from the start.
func (*Source) Converged() bool { return true }

// Close has nothing to release.
func (*Source) Close() {}
