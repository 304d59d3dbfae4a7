package config

import (
	"errors"
	"fmt"
	"path/filepath"
)

// restartKeys are all the keys that a reload cannot change. A test holds the
// table in docs/operations.md to this one.
var restartKeys = []struct {
	key, why string
	value    func(*Config) string
}{
	{"state_dir", "the store is read once, at the start", func(c *Config) string { return filepath.Clean(c.StateDir) }},
	{"dataplane.encap", "the start chooses what encapsulates", func(c *Config) string { return string(c.Dataplane.Encap) }},
}

// CheckReload names each key that next changes and that needs a restart.
func (c *Config) CheckReload(next *Config) error {
	var refusals []error
	for _, row := range restartKeys {
		if running, wanted := row.value(c), row.value(next); running != wanted {
			refusals = append(refusals, fmt.Errorf("%s changes only with a restart, since %s; it is %q, and the file has %q",
				row.key, row.why, running, wanted))
		}
	}
	return errors.Join(refusals...)
}
