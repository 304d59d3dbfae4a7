// Package session keeps a PCEP session with each configured PCE. It owns the
// connections and their goroutines, what each session negotiated, the messages
// that wait to be served or sent, overload, and each PCE's counters and errors.
// It knows nothing of LSPs: requests about them go out as [Events].
//
// The loop calls every method, and runs every event.
package session

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// Config holds the settings for one PCE.
type Config struct {
	Name       string
	Precedence uint8
	// A change to Target, TLS or Offer restarts the session.
	Target link.Target
	// TLS is nil for clear text.
	TLS   *link.Trust
	Offer wire.Offer
	Rules wire.Rules

	ReconnectMin, ReconnectMax time.Duration
}

func (c *Config) needsSameSession(other *Config) bool {
	if c.Target != other.Target || c.Offer != other.Offer || (c.TLS == nil) != (other.TLS == nil) {
		return false
	}
	x, y := c.TLS, other.TLS
	return x == nil || x.Roots.Equal(y.Roots) && x.ServerName == y.ServerName && x.Optional == y.Optional &&
		slices.Equal(x.Fingerprints, y.Fingerprints) &&
		slices.EqualFunc(x.Certificate.Certificate, y.Certificate.Certificate, bytes.Equal)
}

// Events are what sessions tell the rest of the PCC. None is nil.
type Events struct {
	// Opening comes before our Open is made, and gives the version of the LSP
	// database to offer in it, or 0. Up may follow, and Down always does.
	Opening func(*Peer) uint64
	Up      func(*Peer)
	Down    func(p *Peer, wasUp bool)
	// Validate sees a whole PCInitiate, PCUpd or PCRep first. Its error refuses
	// every request in the message.
	Validate func(*Peer, pcep.MessageType, []pcep.Entry) error
	// Request serves one of them. Its error is answered with a PCErr, but for [ErrLater].
	Request func(*Peer, pcep.MessageType, *pcep.Entry) error
	// Rejected says, in words, what a PCErr or PCNtf did to a path request.
	Rejected func(p *Peer, requestID uint32, what string)
	// OverloadEnded says that a PCE takes path requests again.
	OverloadEnded func(*Peer)
}

// Store is what messages wait for.
type Store interface {
	// Sync calls done from another goroutine once all changes so far are durable.
	Sync(done func())
	Err() error
}

// Loop is the goroutine that owns the sessions' state.
type Loop struct {
	// Post runs work on the loop, and Wake asks for a turn of it. Any goroutine
	// may call either.
	Post   func(ctx context.Context, work func()) bool
	Wake   func()
	Alarms *alarm.Clock
	Store  Store
	Log    logrus.FieldLogger
}

// Peers are the configured PCEs.
type Peers struct {
	// Any goroutine may use all but list and ranked, which the loop owns.
	loop    Loop
	events  Events
	ctx     context.Context
	stop    context.CancelCauseFunc
	running sync.WaitGroup
	tracing atomic.Bool
	// awaitsStore is set while a failing store has promised to wake the loop.
	awaitsStore atomic.Bool
	// dial is nil until Start.
	dial link.Dialer

	list, ranked []*Peer
}

// NewPeers returns an empty set.
func NewPeers(loop Loop, events Events) *Peers {
	ps := &Peers{loop: loop, events: events}
	ps.ctx, ps.stop = context.WithCancelCause(context.Background())
	return ps
}

// All lists the PCEs in the order of the configuration. The slice is read-only.
func (ps *Peers) All() []*Peer { return ps.list }

// ByPrecedence is the same with the preferred one first.
func (ps *Peers) ByPrecedence() []*Peer { return ps.ranked }

// Configure makes the PCEs those of configs, at most as many as a [Set] has bits.
// A [Peer] lasts as long as its address and port are configured.
func (ps *Peers) Configure(configs []Config) {
	list := make([]*Peer, len(configs))
	var taken Set
	for _, p := range ps.list {
		at := slices.IndexFunc(configs, func(config Config) bool { return config.Target.Address == p.Address() })
		if at < 0 {
			p.disconnect("the PCE was removed from the configuration")
			continue
		}
		list[at] = p
		taken |= p.bit
		if !p.config.needsSameSession(&configs[at]) {
			p.disconnect("the settings for the PCE have changed")
		}
	}
	for i, config := range configs {
		if list[i] == nil {
			list[i] = newPeer(ps, ^taken&(taken+1))
			taken |= list[i].bit
		}
		list[i].configure(config)
	}
	ps.list = list
	ps.ranked = slices.SortedStableFunc(slices.Values(list), func(a, b *Peer) int { return cmp.Compare(a.config.Precedence, b.config.Precedence) })
	if ps.dial != nil {
		ps.connect()
	}
}

// Start connects to the PCEs, and to each that is configured later.
func (ps *Peers) Start(dial link.Dialer) {
	ps.dial = dial
	ps.connect()
}

func (ps *Peers) connect() {
	for _, p := range ps.list {
		if p.stop == nil {
			p.connect()
		}
	}
}

// SetTrace turns the logging of each message on or off. Any goroutine may call it.
func (ps *Peers) SetTrace(on bool) { ps.tracing.Store(on) }

// Close ends every session and waits for its goroutines, once the loop has stopped.
func (ps *Peers) Close() {
	ps.stop(link.Closing(pcep.CloseUnspecified, errors.New("the PCC is stopping")))
	ps.running.Wait()
}
