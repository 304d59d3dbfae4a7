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
	"github.com/pccd/pccd/internal/headend"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/metrics"
	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/internal/txn"
)

type daemon struct {
	// Headend may be used once ready is closed.
	*headend.Headend
	ready   chan struct{}
	log     *logging.Log
	socket  *control.Socket
	metrics *metrics.Server
	process atomic.Pointer[control.Process]

	// changing lets one change of settings run at a time, and guards config.
	changing sync.Mutex
	config   *config.Config
}

// Run is "pccd run": it serves until ctx ends, and logs to logTo. Whatever can
// be refused is tried before the store or the kernel is written.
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
	configFile, err = filepath.Abs(configFile)
	if err != nil {
		return err
	}
	d := &daemon{ready: make(chan struct{}), log: logging.New(logTo), socket: control.NewSocket(), config: settings}
	defer d.log.Close()
	defer d.socket.Close()
	d.process.Store(&control.Process{Version: version, PID: os.Getpid(), Started: started, ConfigFile: configFile, Loaded: started})
	d.metrics = metrics.New(metrics.Source{Reader: status.Reader{Engine: d}, Ready: d.ready, Process: d.Process, Log: d.log})
	defer d.metrics.Close()
	if err := d.log.Configure(logging.Settings(settings.Log)); err != nil {
		return err
	}

	// The control socket opens when the headend is ready, and /healthz answers from now.
	var whenReady txn.Transaction
	defer whenReady.Abort()
	if err := whenReady.Add(d.socket.Prepare(settings.ControlSocket, settings.ControlGroup)); err != nil {
		return err
	}
	if err := txn.Apply(d.metrics.Prepare(settings.Metrics)); err != nil {
		return err
	}
	// Unless it is reserved again, BGP would take the port for one that is being given up.
	if err := whenReady.Add(d.metrics.Prepare(settings.Metrics)); err != nil {
		return err
	}
	d.log.WithFields(logrus.Fields{"version": version, "config": configFile}).Info("starting")
	d.Headend, err = headend.New(settings, d.log.Logger)
	if err != nil {
		return err
	}
	d.SetTrace(settings.Log.Trace)
	return d.serve(ctx, &whenReady, hangups)
}

func (d *daemon) serve(ctx context.Context, whenReady *txn.Transaction, hangups <-chan os.Signal) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return d.Run(ctx) })
	group.Go(func() error {
		defer d.notify(systemd.SdNotifyStopping)
		select {
		case <-ctx.Done():
			return nil
		case <-d.Ready():
		}
		close(d.ready)
		whenReady.Commit()
		server := control.Server{Daemon: d, Reader: status.Reader{Engine: d}, Log: d.log}
		group.Go(func() error { return server.Serve(ctx, d.socket) })
		d.log.WithField("socket", d.socket.Addr()).Info("ready")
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
	err := group.Wait()
	d.log.Info("stopped")
	return err
}

// Process is part of [control.Daemon].
func (d *daemon) Process() control.Process {
	process := *d.process.Load()
	process.Metrics = d.metrics.Address()
	process.MetricsError = d.metrics.Problem()
	return process
}

func (d *daemon) notify(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		d.log.WithError(err).Warn("cannot notify the service manager")
	}
}
