package engine

import (
	"context"
	"errors"
	"reflect"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

// Reload applies what differs from the running configuration, or changes
// nothing and says why.
func (e *Engine) Reload(ctx context.Context, next *config.Config) error {
	return e.request(ctx, func() error {
		if err := txn.Apply(e.prepare(next)); err != nil {
			return err
		}
		e.turn()
		return nil
	})
}

// CheckReload says why [Engine.Reload] would refuse next, and changes nothing.
func (e *Engine) CheckReload(ctx context.Context, next *config.Config) error {
	return e.request(ctx, func() error {
		var all txn.Transaction
		defer all.Abort()
		return all.Add(e.prepare(next))
	})
}

// start is a reload from nothing, and makes the first writes.
func (e *Engine) start() error {
	var all txn.Transaction
	defer all.Abort()
	if err := all.Add(e.prepare(e.config)); err != nil {
		return err
	}
	// Flows would change list if a crash lost the seed that they were hashed
	// with, so the store comes before the kernel.
	if err := e.store.Start(); err != nil {
		return err
	}
	if err := e.dataplane.Start(); err != nil {
		return err
	}
	all.Commit()
	return nil
}

// prepare asks every part, so that one refusal lists all that is wrong.
func (e *Engine) prepare(next *config.Config) (txn.Change, error) {
	if err := e.config.CheckReload(next); err != nil {
		return txn.Change{}, err
	}
	var parts, all txn.Transaction
	defer parts.Abort()
	defer all.Abort()

	plan := &Plan{Config: next, Probe: probes(next)}
	var refusals []error
	for _, part := range e.configurables() {
		refusals = append(refusals, parts.Add(part.Prepare(plan)))
	}
	// The parts have said what the RIB must hold, and that sizes the dataplane.
	used, err := e.rib.UsageAfter(plan.Edit)
	limits := next.LimitsFor(used)
	tooWide := e.rib.TooWideAfter(plan.Edit, ribOptions(next, limits))
	refusals = append(refusals, err, e.config.CheckLimits(next, used, tooWide))
	refusals = append(refusals, all.Add(e.dataplane.Prepare(e.dataplaneConfig(next, limits))))
	if err := errors.Join(refusals...); err != nil {
		return txn.Change{}, err
	}
	all.Append(txn.Change{Commit: func() { e.commit(plan, limits) }})
	all.Append(parts.Change())
	return all.Change(), nil
}

func (e *Engine) configurables() (parts []Configurable) {
	for _, source := range e.parts.Sources {
		parts = append(parts, source)
	}
	parts = append(parts, e.parts.Others...)
	return append(parts, e.parts.Monitor)
}

func (e *Engine) commit(plan *Plan, limits policy.Limits) {
	next := plan.Config
	e.rib.SetLimits(limits)
	// The dataplane's settings decide which lists it can carry.
	options := ribOptions(next, limits)
	if options != e.rib.Options() || !reflect.DeepEqual(e.config.Dataplane, next.Dataplane) {
		e.rib.SetOptions(options)
	}
	e.rib.Apply(plan.Edit)
	e.config = next
}

func probes(settings *config.Config) bool {
	return settings.Liveness != nil && settings.Dataplane.Encap != dataplane.EncapNone
}

func ribOptions(settings *config.Config, limits policy.Limits) policy.Options {
	options := settings.RIB
	options.Limits = limits
	options.Probe = probes(settings)
	return options
}

func (e *Engine) dataplaneConfig(settings *config.Config, limits policy.Limits) dataplane.Config {
	result := settings.Dataplane
	result.Limits = limits
	result.HashSeed = e.storedSeed
	if settings.HashSeed != nil {
		result.HashSeed = *settings.HashSeed
	}
	return result
}
