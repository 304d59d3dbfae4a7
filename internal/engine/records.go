package engine

import (
	"math/rand/v2"

	"github.com/pccd/pccd/internal/records"
	"github.com/pccd/pccd/internal/store"
	"github.com/pccd/pccd/policy"
)

// loadHashSeed stages a new seed if the store has none.
func loadHashSeed(s *store.Store) (uint32, error) {
	seed, found, err := records.LoadHashSeed(s)
	if err != nil || found {
		return seed, err
	}
	seed = rand.Uint32()
	records.PutHashSeed(s, seed)
	return seed, nil
}

// bindingRecorder keeps each binding SID with its policy across a restart.
type bindingRecorder struct {
	store *store.Store
}

// restoreBindings must come before any path is put.
func restoreBindings(s *store.Store, rib *policy.RIB) (bindingRecorder, error) {
	return bindingRecorder{s}, records.LoadBindings(s, rib.RestoreBinding)
}

func (b bindingRecorder) Observe(outcome policy.Outcome) {
	for _, binding := range outcome.Bindings {
		if binding.Policy == (policy.Key{}) {
			records.DeleteBinding(b.store, binding.SID)
		} else {
			records.PutBinding(b.store, binding)
		}
	}
}
