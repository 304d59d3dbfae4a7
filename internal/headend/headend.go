// Package headend is the wiring: the one place that names the sources of
// candidate paths, the observers of outcomes and the dataplane, and joins them
// to the engine.
//
// To add a source, implement [engine.Source] and list it in wire. To follow
// outcomes, implement [engine.Observer]. Add a field to [View] to show either.
package headend

import (
	"context"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/events"
	"github.com/pccd/pccd/internal/listsettings"
	"github.com/pccd/pccd/internal/liveness"
	"github.com/pccd/pccd/internal/static"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

// Headend is an engine with its parts.
type Headend struct {
	*engine.Engine

	host    engine.Host
	lists   *listsettings.Settings
	pcep    *pcepSource
	bgp     *bgpSource
	monitor *monitor
	events  *events.Log
}

// New reads the store and the kernel, and writes nothing. Run must follow.
func New(settings *config.Config, log logrus.FieldLogger) (*Headend, error) {
	return newHeadend(settings, log, openDataplane)
}

func newHeadend(settings *config.Config, log logrus.FieldLogger, open engine.DataplaneOpener) (h *Headend, err error) {
	h = &Headend{}
	h.Engine, err = engine.New(settings, log, open, h.wire)
	if err != nil {
		return nil, err
	}
	return h, nil
}

// wire is the [engine.Wiring]. The file comes before PCEP, whose stored LSPs
// may lie over configured paths.
func (h *Headend) wire(host engine.Host, settings *config.Config) (parts engine.Parts, err error) {
	h.host = host
	h.monitor = &monitor{host: host}
	parts.Monitor = h.monitor

	h.lists, err = listsettings.New(host.RIB, host.Store, settings)
	if err != nil {
		return parts, err
	}
	parts.Others = append(parts.Others, h.lists)

	parts.Sources = append(parts.Sources, static.New(host.RIB, settings))

	h.pcep, err = newPCEPSource(host, settings)
	if err != nil {
		return parts, err
	}
	parts.Sources = append(parts.Sources, h.pcep)
	// A PCE was promised its LSPs, whereas a BGP route can wait for room.
	if err := settings.CheckStored(host.RIB.Usage()); err != nil {
		return parts, err
	}

	h.bgp, err = newBGPSource(host, settings)
	if err != nil {
		return parts, err
	}
	parts.Sources = append(parts.Sources, h.bgp)

	// The log comes first, since reporting may change the RIB.
	h.events = events.New(host.RIB, host.Post, host.Log)
	parts.Observers = append(parts.Observers, h.events, h.pcep)
	return parts, nil
}

// Run starts, forwards and serves until ctx ends, and closes everything.
func (h *Headend) Run(ctx context.Context) error {
	defer h.events.Close()
	return h.Engine.Run(ctx)
}

// Drain takes a list out of its split, or puts it back. The change forwards
// and is durable when Drain returns nil.
func (h *Headend) Drain(ctx context.Context, list policy.ListSelector, drained bool) error {
	return h.Change(ctx, func() error {
		if drained {
			return h.lists.Drain(list)
		}
		return h.lists.Undrain(list)
	})
}

// SetTrace turns the logging of each protocol message on or off.
func (h *Headend) SetTrace(on bool) {
	h.pcep.SetTrace(on)
	h.bgp.SetTrace(on)
}

// View is what [Headend.Inspect] shows. It is valid during the call only,
// except for what its parts call snapshots or safe for concurrent use.
type View struct {
	Config    *config.Config
	RIB       *policy.RIB
	Dataplane dataplane.Dataplane
	PCC       *pcc.Client
	BGP       *bgp.Speaker
	// Prober is nil without liveness.
	Prober *liveness.Prober
	Drains []policy.ListSelector
	// StoreErr is why commits fail, and StoreWarning what damage the start found.
	StoreErr     error
	StoreWarning string
	// BGPError is why the speaker is not listening yet.
	BGPError string
}

// Inspect runs read on the loop, between two turns. Everything waits for it.
func (h *Headend) Inspect(ctx context.Context, read func(View)) error {
	return h.Engine.Inspect(ctx, func(settings *config.Config) {
		read(View{
			Config: settings, RIB: h.host.RIB, Dataplane: h.host.Dataplane,
			PCC: h.pcep.Client, BGP: h.bgp.Speaker, Prober: h.monitor.prober, Drains: h.lists.Drains(),
			StoreErr: h.host.Store.Err(), StoreWarning: h.host.Store.Warning(), BGPError: h.bgp.Problem(),
		})
	})
}
