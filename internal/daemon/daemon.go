// Package daemon is the life of the process around the event loop: start,
// readiness, reload and stop, and the sockets that an operator talks to.
package daemon

import (
	"context"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/sirupsen/logrus"
	"golang.org/x/sync/errgroup"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/metrics"
	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/internal/txn"
)

type daemon struct {
	*engine.Engine
	log     *logging.Log
	process atomic.Pointer[control.Process]

	// changing lets one change of settings run at a time, and guards the rest.
	changing sync.Mutex
	config   *config.Config
	metrics  *metrics.Server
}

// Run is "pccd run": it serves until ctx ends, and logs to logTo. Whatever can
// be refused is tried before the store or the kernel is touched.
func Run(ctx context.Context, configFile, version string, logTo io.Writer) error {
	// A hangup during start must not end the process, nor must a log reader's leaving.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE)

	started := time.Now()
	settings, err := config.Load(configFile)
	if err != nil {
		return err
	}
	if configFile, err = filepath.Abs(configFile); err != nil {
		return err
	}
	d := &daemon{log: logging.New(logTo), config: settings}
	defer d.log.Close()
	if err := d.log.Configure(logging.Settings(settings.Log)); err != nil {
		return err
	}
	socket := control.NewSocket()
	defer socket.Close()
	var opening txn.Transaction
	defer opening.Abort()
	if err := opening.Add(socket.Prepare(settings.ControlSocket, settings.ControlGroup)); err != nil {
		return err
	}
	ready := make(chan struct{})
	d.metrics = metrics.New(metrics.Source{Reader: status.Reader{Engine: d}, Ready: ready, Process: d.Process, Log: d.log})
	defer d.metrics.Close()
	if err := txn.Apply(d.metrics.Prepare(settings.Metrics)); err != nil {
		return err
	}
	d.process.Store(&control.Process{
		Version: version, PID: os.Getpid(), Started: started, ConfigFile: configFile, Loaded: started, Metrics: d.metrics.Address(),
	})
	d.log.WithFields(logrus.Fields{"version": version, "config": configFile}).Info("starting")
	if d.Engine, err = engine.New(settings, d.log.Logger); err != nil {
		return err
	}
	return d.serve(ctx, socket, hangups, func() {
		close(ready)
		opening.Commit()
	})
}

func (d *daemon) serve(ctx context.Context, socket *control.Socket, hangups <-chan os.Signal, open func()) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return d.Run(ctx) })
	group.Go(func() error {
		defer d.notify(systemd.SdNotifyStopping)
		select {
		case <-ctx.Done():
			return nil
		case <-d.Ready():
		}
		open()
		server := control.Server{Daemon: d, Reader: status.Reader{Engine: d.Engine}, Log: d.log}
		group.Go(func() error { return server.Serve(ctx, socket) })
		d.log.WithField("socket", socket.Addr()).Info("ready")
		d.notify(systemd.SdNotifyReady)
		// An idle daemon would hold on to the garbage of its start for minutes.
		debug.FreeOSMemory()
		for {
			select {
			case <-ctx.Done():
				return nil
			case <-hangups:
				_ = d.Reload(ctx) // It logs its outcome.
			}
		}
	})
	if d.log.Settings().Trace {
		_ = d.setTrace(ctx, true) // It fails only when the engine has, and that is reported.
	}
	err := group.Wait()
	d.log.Info("stopped")
	return err
}

// Process is part of [control.Daemon].
func (d *daemon) Process() control.Process { return *d.process.Load() }

func (d *daemon) notify(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		d.log.WithError(err).Warn("cannot notify the service manager")
	}
}
