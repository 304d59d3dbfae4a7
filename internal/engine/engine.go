// Package engine is the event loop. Its one goroutine owns the RIB: sources
// post their changes to it, and it carries the outcome to the dataplane, the
// prober, the store and the PCEs, in that order.
package engine

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/netlink"
	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/liveness"
	"github.com/pccd/pccd/internal/store"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

// queueLimit bounds the posted work. A source that finds the queue full
// waits, which stops it reading from its peer.
const queueLimit = 256

// ErrStopped is the answer to a request once the engine has stopped.
var ErrStopped = errors.New("pccd is stopping")

// Engine runs one headend.
type Engine struct {
	log      logrus.FieldLogger
	posted   chan func()
	requests chan func()
	ready    chan struct{}
	stopped  chan struct{}
	stop     func()

	// The rest belongs to the loop.
	config    *config.Config
	store     *store.Store
	dataplane dataplane.Dataplane
	rib       *policy.RIB
	pcc       *pcc.Client
	bgp       *bgp.Speaker
	prober    *liveness.Prober
	hashSeed  uint32
	drains    map[policy.ListSelector]struct{}
	events    *eventLog
	retry     backoff
	swept     bool
	// wasInstalled are the policies found in installedTable at start.
	wasInstalled []policy.Key
}

// View is what [Engine.Inspect] shows. It is valid during the call only,
// except for what its parts call snapshots or safe for concurrent use.
type View struct {
	Config    *config.Config
	RIB       *policy.RIB
	Dataplane dataplane.Dataplane
	PCC       *pcc.Client
	BGP       *bgp.Speaker
	// Prober is nil without liveness.
	Prober   *liveness.Prober
	Drains   []policy.ListSelector
	StoreErr error
}

type dataplaneOpener func(dataplane.Config, logrus.FieldLogger) (dataplane.Dataplane, error)

// New opens the store and the dataplane and fills the RIB. It changes no
// forwarding, so a start that fails leaves traffic where it was.
func New(settings *config.Config, log logrus.FieldLogger) (*Engine, error) {
	return newEngine(settings, log, func(settings dataplane.Config, log logrus.FieldLogger) (dataplane.Dataplane, error) {
		if settings.Encap == dataplane.EncapNone {
			return dataplane.None(), nil
		}
		return netlink.Open(settings, log)
	})
}

func newEngine(settings *config.Config, log logrus.FieldLogger, open dataplaneOpener) (*Engine, error) {
	e := &Engine{
		log: log, config: settings, events: newEventLog(log),
		posted: make(chan func(), queueLimit), requests: make(chan func()),
		ready: make(chan struct{}), stopped: make(chan struct{}),
		drains: map[policy.ListSelector]struct{}{},
	}
	e.stop = sync.OnceFunc(func() { close(e.stopped) })
	if err := e.open(open); err != nil {
		return nil, errors.Join(err, e.close(false))
	}
	return e, nil
}

func (e *Engine) open(openDataplane dataplaneOpener) (err error) {
	if e.store, err = store.Open(e.config.StateDir, e.log); err != nil {
		return err
	}
	if err = e.loadHashSeed(); err != nil {
		return err
	}
	if e.dataplane, err = openDataplane(e.dataplaneConfig(e.config), e.log); err != nil {
		return err
	}
	if err = e.setLiveness(e.config); err != nil {
		return err
	}
	e.rib = policy.New(e.dataplane, ribOptions(e.config))
	if err = errors.Join(e.loadBindings(), e.loadDrains(), e.applyConfigured(&config.Config{}, e.config)); err != nil {
		return err
	}
	if e.pcc, err = pcc.New(e.pccConfig(e.config), pcc.Headend{RIB: e.rib, Post: e.post, Store: e.store, Log: e.log}); err != nil {
		return err
	}
	if e.bgp, err = bgp.New(e.config.BGP, bgp.Headend{RIB: e.rib, Post: e.post, Store: e.store, Log: e.log}); err != nil {
		return err
	}
	e.rib.EndRestore()
	return e.loadInstalled()
}

// Run forwards and serves until ctx ends, and closes everything.
func (e *Engine) Run(ctx context.Context) error {
	// Listening first makes a taken port fail the start before the kernel changes.
	if err := txn.Apply(e.bgp.Prepare(e.config.BGP)); err != nil {
		return errors.Join(err, e.close(false))
	}
	if err := e.store.Start(); err != nil {
		return errors.Join(err, e.close(false))
	}
	if !e.takeOver(ctx) {
		return e.close(false)
	}
	e.pcc.Start()
	close(e.ready)
	e.loop(ctx)
	return e.close(e.config.CleanupOnStop)
}

// Ready is closed once the configured and stored paths forward.
func (e *Engine) Ready() <-chan struct{} { return e.ready }

// Inspect runs read on the loop, between two turns. Everything waits for it.
func (e *Engine) Inspect(ctx context.Context, read func(View)) error {
	return e.request(ctx, func() error {
		read(View{
			Config: e.config, RIB: e.rib, Dataplane: e.dataplane, PCC: e.pcc, BGP: e.bgp,
			Prober: e.prober, Drains: e.sortedDrains(), StoreErr: e.store.Err(),
		})
		return nil
	})
}

// post queues a source's work for the loop.
func (e *Engine) post(ctx context.Context, work func()) bool {
	select {
	case <-e.stopped:
		return false
	default:
	}
	select {
	case e.posted <- work:
		return true
	case <-ctx.Done():
	case <-e.stopped:
	}
	return false
}

// request runs an operator's work on settled state, ahead of the sources' queue.
func (e *Engine) request(ctx context.Context, work func() error) error {
	result := make(chan error, 1)
	select {
	case e.requests <- func() { result <- work() }:
		return <-result
	case <-ctx.Done():
		return ctx.Err()
	case <-e.stopped:
		return ErrStopped
	}
}

func (e *Engine) close(removeForwarding bool) (err error) {
	e.stop()
	// The store goes first, so that reports waiting for it leave before Close.
	if e.store != nil {
		err = e.store.Close()
	}
	if e.pcc != nil {
		e.pcc.Close()
	}
	if e.bgp != nil {
		e.bgp.Close()
	}
	if e.prober != nil {
		e.prober.Close()
	}
	if e.dataplane != nil {
		if failure := e.dataplane.Close(removeForwarding); failure != nil {
			err = errors.Join(err, fmt.Errorf("closing the dataplane: %w", failure))
		}
	}
	return err
}
