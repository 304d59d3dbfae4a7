package daemon

import (
	"context"
	"errors"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/txn"
)

// Reload applies what changed in the file, or nothing.
func (d *daemon) Reload(ctx context.Context) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	d.notify(systemd.SdNotifyReloading)
	defer d.notify(systemd.SdNotifyReady)

	process := d.Process()
	// A client that hangs up must not leave half a reload.
	err := d.apply(context.WithoutCancel(ctx), process.ConfigFile)
	if err != nil {
		process.ReloadError = err.Error()
		d.log.WithFields(logrus.Fields{"event": "config.refused", "reason": err}).Warn("reload refused; nothing changed")
	} else {
		process.Loaded, process.ReloadError, process.Metrics = time.Now(), "", d.metrics.Address()
		d.log.WithField("event", "config.reloaded").Info("configuration reloaded")
	}
	d.process.Store(&process)
	return err
}

func (d *daemon) apply(ctx context.Context, file string) error {
	next, err := config.Load(file)
	if err != nil {
		return err
	}
	if next.ControlSocket != d.config.ControlSocket || next.ControlGroup != d.config.ControlGroup {
		return errors.New("changing control_socket or control_group needs a restart")
	}
	var change txn.Transaction
	defer change.Abort()
	if err := change.Add(d.metrics.Prepare(next.Metrics)); err != nil {
		return err
	}
	if err := d.Engine.Reload(ctx, next); err != nil {
		return err
	}
	change.Commit()
	before := d.config.Log
	d.config = next
	// What "pccd log" set stays, unless the file changed the same setting.
	return d.changeLog(ctx, control.LogChange{
		Level: changed(before.Level, next.Log.Level), Format: changed(before.Format, next.Log.Format),
		Trace: changed(before.Trace, next.Log.Trace),
	})
}

func changed[T comparable](before, after T) *T {
	if before == after {
		return nil
	}
	return &after
}

// ChangeLog is part of [control.Daemon].
func (d *daemon) ChangeLog(ctx context.Context, change control.LogChange) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	return d.changeLog(context.WithoutCancel(ctx), change)
}

func (d *daemon) changeLog(ctx context.Context, change control.LogChange) error {
	now := d.log.Settings()
	next := logging.Settings{Level: or(change.Level, now.Level), Format: or(change.Format, now.Format), Trace: or(change.Trace, now.Trace)}
	if err := d.log.Configure(next); err != nil || next.Trace == now.Trace {
		return err
	}
	return d.setTrace(ctx, next.Trace)
}

func or[T any](given *T, otherwise T) T {
	if given == nil {
		return otherwise
	}
	return *given
}

func (d *daemon) setTrace(ctx context.Context, on bool) error {
	return d.Inspect(ctx, func(view engine.View) {
		view.PCC.SetTrace(on)
		view.BGP.SetTrace(on)
	})
}
