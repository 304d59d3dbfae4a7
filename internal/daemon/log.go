package daemon

import (
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/txn"
)

// ChangeLog is part of [control.Daemon].
func (d *daemon) ChangeLog(change control.LogChange) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	return txn.Apply(d.prepareLog(change))
}

func (d *daemon) prepareLog(change control.LogChange) (txn.Change, error) {
	now := d.log.Settings()
	next := logging.Settings{Level: or(change.Level, now.Level), Format: or(change.Format, now.Format), Trace: or(change.Trace, now.Trace)}
	var all txn.Transaction
	err := all.Add(d.log.Prepare(next))
	all.Append(txn.Change{Commit: func() { d.SetTrace(next.Trace) }})
	return all.Change(), err
}

// logChange holds only what the file changed, so that what "pccd log" set stays.
func logChange(before, after config.Log) control.LogChange {
	return control.LogChange{
		Level: changed(before.Level, after.Level), Format: changed(before.Format, after.Format), Trace: changed(before.Trace, after.Trace),
	}
}

func changed[T comparable](before, after T) *T {
	if before == after {
		return nil
	}
	return &after
}

func or[T any](given *T, otherwise T) T {
	if given == nil {
		return otherwise
	}
	return *given
}
