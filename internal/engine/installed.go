package engine

import (
	"slices"

	"github.com/pccd/pccd/internal/records"
	"github.com/pccd/pccd/internal/store"
	"github.com/pccd/pccd/policy"
)

// installedRecorder saves each policy's active path while selection prefers the
// installed one. Without it a restart would move traffic to an equal path.
type installedRecorder struct {
	store *store.Store
	rib   *policy.RIB
	// recording is PreferInstalled as of the last turn.
	recording bool
	// restored are the policies that had a record at the start, until the first turn.
	restored []policy.Key
}

// restoreInstalled must come after the paths are back.
func restoreInstalled(s *store.Store, rib *policy.RIB) (*installedRecorder, error) {
	r := &installedRecorder{store: s, rib: rib, recording: rib.Options().PreferInstalled}
	return r, records.LoadInstalled(s, func(key policy.Key, pathID string) {
		rib.RestoreInstalled(key, pathID)
		r.restored = append(r.restored, key)
	})
}

func (r *installedRecorder) Observe(outcome policy.Outcome) {
	if wanted := r.rib.Options().PreferInstalled; wanted != r.recording {
		r.recording = wanted
		for key := range r.rib.Policies() {
			r.record(key)
		}
		// A policy that the same reload removed is no longer in the RIB.
		for _, ref := range outcome.Paths {
			r.record(ref.Policy)
		}
	}
	for _, key := range r.restored {
		r.record(key)
	}
	r.restored = nil
	if !r.recording {
		return
	}
	for i, ref := range outcome.Paths {
		if after, _ := r.rib.State(ref); after.Forwards() != outcome.Before[i].Forwards() {
			r.record(ref.Policy)
		}
	}
}

// record saves which path of a policy forwards, or that none counts.
func (r *installedRecorder) record(key policy.Key) {
	state, _ := r.rib.Policy(key)
	if i := slices.IndexFunc(state.Paths, policy.PathState.Forwards); i >= 0 && r.recording {
		records.PutInstalled(r.store, key, state.Paths[i].Path.PathID())
	} else {
		records.DeleteInstalled(r.store, key)
	}
}
