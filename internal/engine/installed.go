package engine

import (
	"fmt"
	"slices"

	"github.com/pccd/pccd/policy"
)

// Preferring the installed path makes selection depend on the past, so without
// these records a restart would move traffic to an equal rival.

func (e *Engine) loadInstalled() error {
	return e.store.Load(installedTable, func(record, pathID []byte) error {
		key, _, err := cutPolicy(string(record))
		if err == nil {
			e.rib.RestoreInstalled(key, string(pathID))
			e.wasInstalled = append(e.wasInstalled, key)
		}
		return err
	})
}

// recordInstalled saves which path of a policy forwards, or that none counts.
func (e *Engine) recordInstalled(key policy.Key) {
	record := fmt.Appendf(nil, "%d %s", key.Color, key.Endpoint)
	state, _ := e.rib.Policy(key)
	if i := slices.IndexFunc(state.Paths, forwards); i >= 0 && e.config.RIB.PreferInstalled {
		e.store.Put(installedTable, record, []byte(state.Paths[i].Path.PathID()))
	} else {
		e.store.Delete(installedTable, record)
	}
}

func (e *Engine) recordSwitches(outcome policy.Outcome) {
	// The first turn settles the records of the process before.
	for _, key := range e.wasInstalled {
		e.recordInstalled(key)
	}
	if e.wasInstalled = nil; !e.config.RIB.PreferInstalled {
		return
	}
	for i, ref := range outcome.Paths {
		if after, _ := e.rib.State(ref); forwards(after) != forwards(outcome.Before[i]) {
			e.recordInstalled(ref.Policy)
		}
	}
}
