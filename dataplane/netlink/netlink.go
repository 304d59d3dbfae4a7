// Package netlink forwards SR Policies with the Linux kernel's nexthop
// objects, groups and routes, and drives the BPF programs of package ebpf.
//
// The work is done by parts under dataplane/internal, each of which owns its
// state. This package joins them: it tells each part what changed, and has them
// write in an order that loses no packet. See docs/architecture.md.
package netlink

import (
	"errors"
	"fmt"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/firewall"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// monitorBuffer is a variable so that a test can overrun it.
var monitorBuffer = 8 << 20

// Dataplane implements [dataplane.Dataplane]. It owns the settings in force and
// what must be closed.
type Dataplane struct {
	log    logrus.FieldLogger
	config dataplane.Config
	kernel features.Kernel

	lock     int
	conn     *rtnl.Conn
	mirror   *network.Mirror
	programs *ebpf.Datapath
	firewall *firewall.Watcher
	waker    *waker
	relay    *relay

	parts   *reconciler
	started bool
	// polling is set while there is a policy for [Dataplane.pollSettings] to protect.
	polling bool
}

// Open takes charge of pccd's kernel objects in the calling thread's network
// namespace, and adopts those that an earlier process left.
func Open(config dataplane.Config, log logrus.FieldLogger) (dataplane.Dataplane, error) {
	if config.Encap == dataplane.EncapNone {
		return dataplane.None(), nil
	}
	d, err := New(config, log)
	if err != nil {
		return nil, err
	}
	// It fits the tables of an earlier process to the limits.
	err = d.Reconfigure(config)
	if err == nil {
		err = d.Start()
	}
	if err != nil {
		d.release()
		return nil, err
	}
	return d, nil
}

// New locks the calling thread's network namespace and reads it. Nothing is
// written before [Dataplane.Start]; until then Track, Untrack, CheckList,
// CheckBinding, NextHops, Prepare and Close may be called. For
// [dataplane.EncapNone] use [dataplane.None] instead.
func New(config dataplane.Config, log logrus.FieldLogger) (*Dataplane, error) {
	if config.Encap == dataplane.EncapNone {
		return nil, errors.New("dataplane.encap is none, which needs no kernel dataplane")
	}
	lock, err := lockNamespace()
	if err != nil {
		return nil, err
	}
	d := &Dataplane{log: log, lock: lock}
	if err := d.load(normalize(config)); err != nil {
		d.release()
		return nil, err
	}
	return d, nil
}

func (d *Dataplane) load(config dataplane.Config) (err error) {
	d.conn, err = rtnl.Dial()
	if err != nil {
		return err
	}
	d.kernel, err = features.Probe(d.conn)
	if err != nil {
		return err
	}
	d.programs, err = ebpf.Load(config)
	if err != nil {
		return fmt.Errorf("loading the BPF programs: %w", err)
	}
	if err := d.programs.NotAdopted(); err != nil {
		d.log.WithError(err).Warn("could not adopt the BPF tables of an earlier process, so their counters start from zero")
	}
	var owned network.Owned
	d.mirror, owned, err = network.NewMirror(d.conn, monitorBuffer)
	if err != nil {
		return err
	}
	d.waker = newWaker(d.mirror.Wait)
	d.parts = newReconciler(d.conn, d.mirror, d.programs, d.kernel, owned, d.log)
	d.relay = newRelay(d.waker.signal, d.parts.problems, d.log)
	d.firewall, err = firewall.Watch(d.waker.signal)
	if err != nil {
		return fmt.Errorf("following the firewall: %w", err)
	}
	d.configure(config)
	return d.loadTunnel()
}

// loadTunnel fails a start that would otherwise run with every list down, or
// take down what an earlier process left forwarding.
func (d *Dataplane) loadTunnel() error {
	if !d.encap().OnlyTunnels() && len(d.parts.devices.Names()) == 0 {
		return nil
	}
	return d.programs.LoadDevice()
}

// Start makes the first writes. If it fails it has changed nothing.
func (d *Dataplane) Start() error {
	if d.started {
		return nil
	}
	if err := d.programs.Start(); err != nil {
		return fmt.Errorf("loading the BPF programs: %w", err)
	}
	d.started = true
	d.parts.sysctls.Watch()
	d.followFirewall()
	d.parts.start(d.conn)
	d.enforce()
	return nil
}

// Close implements [dataplane.Dataplane].
func (d *Dataplane) Close(remove bool) (err error) {
	if d.lock < 0 {
		return nil
	}
	if remove {
		err = removeAll(d.conn, d.log)
	}
	d.release()
	return err
}

func (d *Dataplane) release() {
	if d.firewall != nil {
		d.firewall.Close()
	}
	if d.mirror != nil {
		d.mirror.Close()
		d.waker.stop()
		d.relay.close()
		d.parts.sysctls.Close()
	}
	if d.programs != nil {
		d.programs.Close()
	}
	if d.conn != nil {
		d.conn.Close()
	}
	unix.Close(d.lock)
	d.lock = -1
}
