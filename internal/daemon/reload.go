package daemon

import (
	"context"
	"errors"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/txn"
)

// Reload applies what changed in the file, or nothing.
func (d *daemon) Reload(ctx context.Context) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	d.notify(systemd.SdNotifyReloading)
	defer d.notify(systemd.SdNotifyReady)

	process := *d.process.Load()
	// A client that hangs up must not leave half a reload.
	err := d.reload(context.WithoutCancel(ctx), process.ConfigFile)
	if err != nil {
		process.ReloadError = err.Error()
		d.log.WithFields(logrus.Fields{"event": "config.refused", "reason": err}).Warn("reload refused; nothing changed")
	} else {
		process.Loaded = time.Now()
		process.ReloadError = ""
		d.log.WithField("event", "config.reloaded").Info("configuration reloaded")
	}
	d.process.Store(&process)
	return err
}

func (d *daemon) reload(ctx context.Context, file string) error {
	next, err := config.Load(file)
	if err != nil {
		return err
	}
	var own txn.Transaction
	defer own.Abort()
	if err := d.prepare(&own, next); err != nil {
		return errors.Join(err, d.CheckReload(ctx, next))
	}
	// The headend prepares and commits in one visit to the loop, so it goes last.
	if err := d.Headend.Reload(ctx, next); err != nil {
		return err
	}
	own.Commit()
	d.config = next
	return nil
}

// DryRun prepares a reload and aborts it. It returns what the reload would
// change, or why it would be refused.
func (d *daemon) DryRun(ctx context.Context) ([]config.Change, error) {
	d.changing.Lock()
	defer d.changing.Unlock()
	next, err := config.Load(d.process.Load().ConfigFile)
	if err != nil {
		return nil, err
	}
	var own txn.Transaction
	defer own.Abort()
	ownErr := d.prepare(&own, next)
	if err := errors.Join(ownErr, d.CheckReload(ctx, next)); err != nil {
		return nil, err
	}
	return d.config.Changes(next), nil
}

// prepare readies the parts that live outside the event loop.
func (d *daemon) prepare(own *txn.Transaction, next *config.Config) error {
	socketErr := own.Add(d.socket.Prepare(next.ControlSocket, next.ControlGroup))
	metricsErr := own.Add(d.metrics.Prepare(next.Metrics))
	logErr := own.Add(d.prepareLog(logChange(d.config.Log, next.Log)))
	return errors.Join(socketErr, metricsErr, logErr)
}
