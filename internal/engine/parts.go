package engine

import (
	"context"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/store"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

// Host is what the engine lends to its parts. Only Post and Log may be used off
// the loop. The loop calls every method of a part.
type Host struct {
	RIB       *policy.RIB
	Store     *store.Store
	Dataplane dataplane.Dataplane
	// Post queues work for the loop, and a turn follows it. It waits while the
	// queue is full, and returns false if ctx ends or the engine has stopped.
	Post func(ctx context.Context, work func()) bool
	Log  logrus.FieldLogger
}

// Wiring makes the parts. Each source restores its paths into the RIB, from the
// file or the store, and opens no socket. On an error it returns the parts made
// so far, and the engine closes them.
type Wiring func(Host, *config.Config) (Parts, error)

// Parts are what the engine joins, each list in the order of calling. One value
// may stand in several lists.
type Parts struct {
	Sources   []Source
	Observers []Observer
	// Others have settings and are not sources.
	Others  []Configurable
	Monitor Monitor
}

// Configurable is a part with settings.
type Configurable interface {
	// Prepare readies the part for a configuration, at the start and at each
	// reload. The commit comes after the dataplane's and the RIB's.
	Prepare(*Plan) (txn.Change, error)
}

// Plan is a configuration that is about to be put in force.
type Plan struct {
	Config *config.Config
	// Probe says whether the RIB will ask for probes.
	Probe bool
	// Edit collects the changes of the RIB that belong to the transaction. The
	// engine checks them against the limits, and applies them.
	Edit policy.Edit
}

// Source puts candidate paths and steering in the RIB, through [Host.Post].
type Source interface {
	Configurable
	// Start follows the first turn, once the restored paths forward.
	Start()
	// Converged reports whether the source has all its paths back. Until all
	// have, what an earlier process left in the kernel stays.
	Converged() bool
	// Close follows the loop's end. It leaves the RIB and the store as they are.
	Close()
}

// Observer learns the outcome of each turn, once that forwards. It may stage
// records, and may change the RIB, which costs another turn.
type Observer interface {
	Observe(policy.Outcome)
}

// FailureObserver is an [Observer] that also hears at once that the dataplane
// refused a policy, while it can still put a former version back without a gap.
type FailureObserver interface {
	InstallFailed(policy.Key)
}

// Monitor tells the RIB which segment lists are dead. It observes the probes
// that the RIB asks for, ahead of the other observers.
type Monitor interface {
	Configurable
	Observer
	// Wake is ready when Poll has a result to give the RIB. It may be nil.
	Wake() <-chan struct{}
	Poll()
	// Undecided counts the lists that have had no result yet.
	Undecided() int
	Close()
}

// Dataplane is a [dataplane.Dataplane] that has only read the kernel until Start.
type Dataplane interface {
	dataplane.Dataplane
	Prepare(dataplane.Config) (txn.Change, error)
	Start() error
}

// DataplaneOpener opens a [Dataplane].
type DataplaneOpener func(dataplane.Config, logrus.FieldLogger) (Dataplane, error)
