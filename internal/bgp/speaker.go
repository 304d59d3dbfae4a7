// Package bgp receives SR Policies (RFC 9830, RFC 9831) and coloured unicast
// routes from BGP neighbours, and gives the best of them to the RIB.
//
// A session's goroutine reads and judges each UPDATE (receive.go, accept.go).
// All tables belong to the event loop, which gets the outcome in small batches.
package bgp

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/time/rate"

	"github.com/pccd/pccd/internal/bgp/peering"
	"github.com/pccd/pccd/internal/bgp/wire"
	"github.com/pccd/pccd/policy"
)

// batchSize is how many routes one turn of the loop is asked to handle at a
// time, as a failover may be waiting behind them.
const batchSize = 128

// Store keeps routes across restarts. It is called on the event loop only.
type Store interface {
	Load(table string, each func(key, value []byte) error) error
	Put(table string, key, value []byte)
	Delete(table string, key []byte)
}

// Headend is what the speaker works on.
type Headend struct {
	RIB *policy.RIB
	// Post runs work on the event loop, which owns RIB and Store.
	Post  func(ctx context.Context, work func()) bool
	Store Store
	Log   logrus.FieldLogger
}

// Speaker is the headend's BGP speaker. Its methods run on the event loop
// unless they say otherwise.
type Speaker struct {
	headend Headend
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	trace   atomic.Bool

	config  Config
	sids    sidTable
	started bool
	// neighbors also holds removed ones, until their routes are gone.
	neighbors map[netip.Addr]*neighbor
	listener  *peering.Listener

	destinations map[routeKey]*destination
	// waiting are the destinations for which the RIB had no room.
	waiting  map[*destination]struct{}
	retrying bool
}

// New restores stored routes into the RIB, as stale. It opens no socket.
func New(config Config, headend Headend) (*Speaker, error) {
	s := &Speaker{
		headend:      headend,
		config:       config.withDefaults(),
		sids:         newSIDTable(config.SIDs),
		neighbors:    map[netip.Addr]*neighbor{},
		destinations: map[routeKey]*destination{},
		waiting:      map[*destination]struct{}{},
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	for _, settings := range s.config.Neighbors {
		s.neighbors[settings.Address] = newNeighbor(s, settings)
	}
	if err := s.restore(); err != nil {
		s.cancel()
		return nil, fmt.Errorf("restore BGP routes: %w", err)
	}
	return s, nil
}

// Start listens and connects.
func (s *Speaker) Start() error { return s.Reconfigure(s.config) }

// Reconfigure applies the difference, or changes nothing and says why. A
// neighbour whose settings changed gets a new session, and its routes stay
// meanwhile as if pccd had restarted.
func (s *Speaker) Reconfigure(config Config) error {
	config = config.withDefaults()
	receivers, peers := map[netip.Addr]*receiver{}, peering.Peers{}
	for _, settings := range config.Neighbors {
		terms := terms{asn: config.ASN, routerID: config.RouterID, neighbor: settings}
		n := s.neighbors[settings.Address]
		if n == nil {
			n = newNeighbor(s, settings)
		}
		r := n.receiver
		if r == nil || r.terms != terms {
			r = newReceiver(n, terms, config.RestartTime)
		}
		receivers[settings.Address], peers[settings.Address] = r, r.peer
	}
	if err := s.listen(config.Listen(), peers); err != nil {
		return fmt.Errorf("listen for BGP neighbors: %w", err)
	}

	s.config, s.started = config, true
	for address, n := range s.neighbors {
		if receivers[address] == nil {
			n.remove()
		}
	}
	for address, r := range receivers {
		if s.neighbors[address] = r.neighbor; r.neighbor.receiver != r {
			r.neighbor.start(r)
		}
	}
	if sids := newSIDTable(config.SIDs); !maps.Equal(sids, s.sids) {
		s.sids = sids
		s.resolveAgain()
	}
	return nil
}

// listen moves the listener if it must. The old one goes first, since the new
// one may need its port.
func (s *Speaker) listen(address netip.AddrPort, peers peering.Peers) error {
	old := s.listener
	if old != nil && old.Address() == address {
		return old.SetPeers(peers)
	}
	if old != nil {
		old.Close()
		s.listener = nil
	}
	if address.Port() == 0 {
		return nil
	}
	listener, err := peering.Listen(address, peers)
	if err != nil {
		if old != nil {
			return errors.Join(err, s.listen(old.Address(), old.Peers()))
		}
		return err
	}
	s.listener = listener
	strangers := rate.Sometimes{Interval: 10 * time.Second}
	s.running.Go(func() {
		listener.Run(func(remote netip.Addr, reason string) {
			strangers.Do(func() {
				s.headend.Log.WithFields(logrus.Fields{"event": "bgp.error", "address": remote, "reason": reason}).Warn("BGP connection refused")
			})
		})
	})
	return nil
}

// Converged reports whether every neighbour has sent all its routes, or has
// had its time to.
func (s *Speaker) Converged() bool {
	for _, n := range s.neighbors {
		for _, t := range n.tables {
			if t.sweeping || !t.deadline.IsZero() {
				return false
			}
		}
	}
	return s.started || len(s.neighbors) == 0
}

// SetTrace logs every message. It is safe for concurrent use.
func (s *Speaker) SetTrace(on bool) { s.trace.Store(on) }

// Close ends the sessions once the event loop has stopped. It leaves the RIB
// and the store as they are.
func (s *Speaker) Close() {
	s.cancel()
	if s.listener != nil {
		s.listener.Close()
	}
	for _, n := range s.neighbors {
		if n.receiver != nil {
			n.receiver.peer.Stop(wire.AdministrativeShutdown)
		}
		for _, t := range n.tables {
			t.disarm()
		}
	}
	s.running.Wait()
}

// after runs work on the loop once a delay has passed.
func (s *Speaker) after(delay time.Duration, work func()) *time.Timer {
	return time.AfterFunc(delay, func() { s.headend.Post(s.ctx, work) })
}

// inSteps runs step on the loop until it returns false, letting other work
// in between.
func (s *Speaker) inSteps(step func() (more bool)) {
	s.running.Go(func() {
		s.headend.Post(s.ctx, func() {
			if step() {
				s.inSteps(step)
			}
		})
	})
}
