// Package engine is the event loop. Its one goroutine owns the RIB, the
// dataplane and the store: sources post changes to it, and it installs the
// outcome and then tells the observers. parts.go defines both; package headend
// says which there are.
package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/store"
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
	config     *config.Config
	store      *store.Store
	dataplane  Dataplane
	rib        *policy.RIB
	parts      Parts
	storedSeed uint32
	retry      backoff
	swept      bool
}

// New reads the store and the kernel, and has the sources fill the RIB. It
// writes nothing. [Engine.Run] must follow.
func New(settings *config.Config, log logrus.FieldLogger, open DataplaneOpener, wire Wiring) (*Engine, error) {
	e := &Engine{
		log: log, config: settings,
		posted: make(chan func(), queueLimit), requests: make(chan func()),
		ready: make(chan struct{}), stopped: make(chan struct{}),
	}
	e.stop = sync.OnceFunc(func() { close(e.stopped) })
	if err := e.open(open, wire); err != nil {
		return nil, errors.Join(err, e.close(false))
	}
	return e, nil
}

func (e *Engine) open(openDataplane DataplaneOpener, wire Wiring) (err error) {
	e.store, err = store.Open(e.config.StateDir, e.log)
	if err != nil {
		return err
	}
	e.storedSeed, err = loadHashSeed(e.store)
	if err != nil {
		return err
	}
	e.dataplane, err = openDataplane(e.dataplaneConfig(e.config, e.config.RIB.Limits), e.log)
	if err != nil {
		return err
	}
	// A default limit must not cost a stored path. The start fits it to what is back.
	e.rib = policy.New(e.dataplane, ribOptions(e.config, e.config.WidestLimits()))
	bindings, err := restoreBindings(e.store, e.rib)
	if err != nil {
		return err
	}
	e.parts, err = wire(Host{RIB: e.rib, Store: e.store, Dataplane: e.dataplane, Post: e.post, Log: e.log}, e.config)
	if err != nil {
		return err
	}
	e.rib.EndRestore()
	installed, err := restoreInstalled(e.store, e.rib)
	if err != nil {
		return err
	}
	// These stage their records first, so the commit that a report waits for has them.
	e.parts.Observers = slices.Insert(e.parts.Observers, 0, Observer(bindings), Observer(installed))
	return nil
}

// Run starts, forwards and serves until ctx ends, and closes everything.
func (e *Engine) Run(ctx context.Context) error {
	if err := e.start(); err != nil {
		return errors.Join(err, e.close(false))
	}
	if !e.takeOver(ctx) {
		return e.close(false)
	}
	for _, source := range e.parts.Sources {
		source.Start()
	}
	close(e.ready)
	e.loop(ctx)
	return e.close(e.config.CleanupOnStop)
}

// Ready is closed once the configured and stored paths forward.
func (e *Engine) Ready() <-chan struct{} { return e.ready }

// Inspect runs read on the loop, between two turns, with the configuration in
// force. Everything waits for it.
func (e *Engine) Inspect(ctx context.Context, read func(*config.Config)) error {
	return e.request(ctx, func() error {
		read(e.config)
		return nil
	})
}

// post is [Host.Post].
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
	for _, source := range e.parts.Sources {
		source.Close()
	}
	if e.parts.Monitor != nil {
		e.parts.Monitor.Close()
	}
	if e.dataplane != nil {
		if failure := e.dataplane.Close(removeForwarding); failure != nil {
			err = errors.Join(err, fmt.Errorf("closing the dataplane: %w", failure))
		}
	}
	return err
}
