package session

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// maxBatches is how many batches of a PCE's messages may wait for the loop.
const maxBatches = 4

// connector is the goroutine that connects to one PCE, again and again, and
// reads from it. It reaches the peer only through the loop.
type connector struct {
	peers *Peers
	peer  *Peer
	ctx   context.Context
	// config is a copy; a change to what matters here starts a new connector.
	config Config
	delay  time.Duration
}

func (p *Peer) connect() {
	k := &connector{peers: p.peers, peer: p, config: p.config}
	k.ctx, p.stop = context.WithCancelCause(p.peers.ctx)
	previous, stopped := p.stopped, make(chan struct{})
	p.stopped = stopped
	p.peers.running.Go(func() {
		defer close(stopped)
		if previous != nil {
			<-previous // a PCE refuses a second session
		}
		k.run()
	})
}

// post runs work on the loop, unless this connector has been stopped by then.
func (k *connector) post(work func()) bool {
	return k.peers.loop.Post(k.ctx, func() {
		if k.ctx.Err() == nil {
			work()
		}
	})
}

// call is post that waits for the work.
func (k *connector) call(work func()) error {
	done := make(chan struct{})
	if k.post(func() { work(); close(done) }) {
		select {
		case <-done:
			return nil
		case <-k.ctx.Done():
		}
	}
	<-k.ctx.Done() // a loop that has stopped is followed by Close
	return context.Cause(k.ctx)
}

func (k *connector) run() {
	for k.ctx.Err() == nil {
		wait, err := k.attempt(k.config.TLS)
		if errors.Is(err, link.ErrNoTLS) && k.config.TLS.Optional {
			k.post(func() { k.peer.Warn("falling back to clear text, as allow_cleartext permits") })
			wait, _ = k.attempt(nil)
		}
		select {
		case <-time.After(time.Until(wait)):
		case <-k.ctx.Done():
		}
	}
}

// attempt runs one connection to its end, and returns when to try again.
func (k *connector) attempt(trust *link.Trust) (time.Time, error) {
	k.post(func() { k.peer.enter(Connecting) })
	tcp, err := k.peers.dial(k.ctx, k.config.Target)
	if err != nil {
		return k.backOff(err, 0), err
	}
	conn := link.New(tcp, func(sent bool, raw []byte) { k.peer.traffic.observe(sent, raw, k.peers.tracing.Load()) })
	defer conn.Close()
	defer context.AfterFunc(k.ctx, func() { conn.End(context.Cause(k.ctx)) })()

	var lasted time.Duration
	s, err := k.open(conn, trust)
	if err == nil {
		began := time.Now()
		err = k.receive(s)
		lasted = time.Since(began)
	}
	conn.End(err)
	return k.backOff(conn.Cause(), lasted), conn.Cause()
}

// backOff tells the loop of a failure. Only a session that outlasted the delay
// resets it, so that a PCE which fails at once is not hammered.
func (k *connector) backOff(cause error, lasted time.Duration) (next time.Time) {
	var shortest, longest time.Duration
	if stopped := k.call(func() { shortest, longest = k.peer.config.ReconnectMin, k.peer.config.ReconnectMax }); stopped != nil {
		return next
	}
	if lasted > k.delay {
		k.delay = 0
	}
	k.delay = min(max(2*k.delay, shortest), longest)
	// Jitter keeps the headends that lost one PCE from returning together.
	next = time.Now().Add(k.delay - rand.N(k.delay/8))
	k.post(func() {
		k.peer.down(cause)
		k.peer.nextAttempt = next
	})
	return next
}

// open brings a connection to the state Up.
func (k *connector) open(conn *link.Conn, trust *link.Trust) (*session, error) {
	s := &session{conn: conn, tickets: make(chan struct{}, maxBatches)}
	if trust != nil {
		var err error
		s.tlsVersion, err = conn.StartTLS(trust)
		if err != nil {
			return nil, err
		}
	}
	var ours *pcep.Open
	if err := k.call(func() { ours = k.peer.opening(s) }); err != nil {
		return nil, err
	}
	var negotiated *wire.Negotiated
	theirs, err := conn.Open(ours, func(theirs *pcep.Open) (err error) {
		negotiated, err = k.negotiate(conn, theirs)
		return err
	})
	if err != nil {
		return nil, err
	}
	return s, k.call(func() { k.peer.up(negotiated, ours, theirs) })
}

func (k *connector) negotiate(conn *link.Conn, theirs *pcep.Open) (*wire.Negotiated, error) {
	// A zone names a link of this machine, and has no place on the wire.
	negotiated, err := wire.Negotiate(k.config.Offer, theirs, wire.Session{
		Local: conn.Local().Addr().WithZone(""), Remote: k.config.Target.Address.Addr().WithZone(""), Tolerate: k.peer.journal.tolerate,
	})
	if err != nil {
		return nil, err
	}
	var taken error
	if stopped := k.call(func() { taken = k.peer.acceptSpeakerID(negotiated.SpeakerID()) }); stopped != nil {
		conn.End(stopped)
		return nil, stopped
	}
	return negotiated, taken
}

// receive hands messages to the loop in batches, until the session ends. The
// fault that ends it takes its turn behind them, so that they are answered first.
func (k *connector) receive(s *session) error {
	for ended := false; !ended; {
		var batch []*inbound
		for weight := 0; !ended && (len(batch) == 0 || weight < requestsPerVisit && s.conn.Ready()); {
			in := readInbound(s.conn)
			batch = append(batch, in)
			weight += max(1, len(in.entries))
			ended = in.end != nil
		}
		batch[len(batch)-1].endsBatch = true
		if !k.takeTicket(s) {
			return context.Cause(k.ctx)
		}
		if posted := k.post(func() { k.peer.deliver(batch) }); !posted {
			<-k.ctx.Done()
			return context.Cause(k.ctx)
		}
	}
	for range cap(s.tickets) {
		k.takeTicket(s)
	}
	<-s.conn.Ended()
	return s.conn.Cause()
}

func (k *connector) takeTicket(s *session) bool {
	select {
	case s.tickets <- struct{}{}:
		return true
	case <-k.ctx.Done():
		return false
	}
}

func readInbound(conn *link.Conn) *inbound {
	if err := conn.Throttle(); err != nil {
		return &inbound{end: err}
	}
	message, err := conn.Read()
	if err != nil {
		return &inbound{end: err}
	}
	return &inbound{message: message, entries: message.Entries()}
}
