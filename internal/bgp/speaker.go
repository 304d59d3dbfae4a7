// Package bgp receives SR Policies (RFC 9830, RFC 9831) and colored unicast
// routes from BGP neighbors, and gives the best of them to the RIB.
//
// A session's goroutine reads and validates each UPDATE (receive.go, accept.go).
// All tables belong to the event loop, which gets the outcome in small batches.
package bgp

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/bgp/peering"
	"github.com/pccd/pccd/internal/bgp/wire"
	"github.com/pccd/pccd/internal/txn"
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
		listener:     peering.NewListener(headend.Log),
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

// Prepare checks settings and reserves their port. The first commit starts the
// speaker, and a later one applies the difference. A neighbor whose settings
// changed gets a new session, and its routes stay meanwhile as if pccd had restarted.
func (s *Speaker) Prepare(config Config) (txn.Change, error) {
	config = config.withDefaults()
	receivers, peers := map[netip.Addr]*receiver{}, peering.Peers{}
	for _, settings := range config.Neighbors {
		r := s.receiverFor(config, settings)
		if err := r.peer.CheckMD5Key(); err != nil {
			return txn.Change{}, fmt.Errorf("bgp.neighbors: md5_key_file: %w", err)
		}
		receivers[settings.Address] = r
		peers[settings.Address] = r.peer
	}
	listener, err := s.listener.Prepare(config.Listen(), peers)
	if err != nil {
		return txn.Change{}, err
	}
	commit := func() {
		listener.Commit()
		s.commit(config, receivers)
	}
	return txn.Change{Commit: commit, Abort: listener.Abort}, nil
}

// receiverFor returns the neighbor's receiver if its settings are unchanged, or else an idle one.
func (s *Speaker) receiverFor(config Config, settings Neighbor) *receiver {
	session := sessionConfig{asn: config.ASN, routerID: config.RouterID, neighbor: settings}
	n := s.neighbors[settings.Address]
	if n == nil {
		n = newNeighbor(s, settings)
	}
	if n.receiver != nil && n.receiver.config == session {
		return n.receiver
	}
	return newReceiver(n, session, config.RestartTime)
}

func (s *Speaker) commit(config Config, receivers map[netip.Addr]*receiver) {
	if !s.started {
		s.started = true
		s.running.Go(s.listener.Run)
	}
	s.config = config
	for address, n := range s.neighbors {
		if receivers[address] == nil {
			n.remove()
		}
	}
	for address, r := range receivers {
		s.neighbors[address] = r.neighbor
		if r.neighbor.receiver != r {
			r.neighbor.start(r)
		}
	}
	if sids := newSIDTable(config.SIDs); !maps.Equal(sids, s.sids) {
		s.sids = sids
		s.resolveAgain()
	}
}

// Problem says why the speaker is not listening yet, or is empty. It is safe for concurrent use.
func (s *Speaker) Problem() string { return s.listener.Problem() }

// Converged reports whether every neighbor has sent all its routes, or has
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
	s.listener.Close()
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
