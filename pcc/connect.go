package pcc

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// connector is the goroutine that connects to one PCE, again and again, and
// reads from it. It reaches the peer only through the loop.
type connector struct {
	client *Client
	peer   *peer
	ctx    context.Context
	// settings are a copy; a change to those that matter here starts a new connector.
	settings PCE
	offer    wire.Offer
	traffic  *traffic
	delay    time.Duration
}

func (c *Client) connect(p *peer) {
	k := &connector{client: c, peer: p, settings: p.settings, offer: p.offer, traffic: p.traffic}
	k.ctx, p.stop = context.WithCancelCause(c.ctx)
	previous, stopped := p.stopped, make(chan struct{})
	p.stopped = stopped
	c.running.Go(func() {
		defer close(stopped)
		if previous != nil {
			<-previous // a PCE refuses a second session
		}
		k.run()
	})
}

// post runs work on the loop, unless this connector has been stopped by then.
func (k *connector) post(work func()) bool {
	return k.client.post(k.ctx, func() {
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
		wait, err := k.attempt(k.settings.TLS)
		if errors.Is(err, link.ErrNoTLS) && k.settings.TLS.AllowCleartext {
			k.post(func() { k.peer.noteTrouble("falling back to clear text, as allow_cleartext permits") })
			wait, _ = k.attempt(nil)
		}
		select {
		case <-time.After(time.Until(wait)):
		case <-k.ctx.Done():
		}
	}
}

// attempt runs one connection to its end, and returns when to try again.
func (k *connector) attempt(secure *TLS) (time.Time, error) {
	k.post(func() { k.peer.enter(PeerConnecting) })
	tcp, err := k.client.dial(k.ctx, link.Target{
		Address: k.settings.Address, Source: k.settings.Source, MD5Key: string(k.settings.MD5Key),
	})
	if err != nil {
		return k.backOff(err, 0), err
	}
	conn := link.New(tcp, func(sent bool, raw []byte) { k.traffic.observe(sent, raw, k.client.tracing.Load()) })
	defer conn.Close()
	defer context.AfterFunc(k.ctx, func() { conn.End(context.Cause(k.ctx)) })()

	var lasted time.Duration
	s, err := k.open(conn, secure)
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
	shortest, longest := k.settings.ReconnectMin, k.settings.ReconnectMax
	if k.call(func() { shortest, longest = k.peer.settings.ReconnectMin, k.peer.settings.ReconnectMax }) != nil {
		return next
	}
	if lasted > k.delay {
		k.delay = 0
	}
	k.delay = min(max(2*k.delay, shortest), longest)
	// Jitter keeps the headends that lost one PCE from returning together.
	next = time.Now().Add(k.delay - rand.N(k.delay/8))
	k.post(func() {
		k.client.sessionDown(k.peer, cause)
		k.peer.nextAttempt = next
	})
	return next
}

// open brings a connection to the state Up.
func (k *connector) open(conn *link.Conn, secure *TLS) (*session, error) {
	s := newSession(k.peer, conn)
	if secure != nil {
		var err error
		s.tlsVersion, err = conn.StartTLS(&link.Trust{
			Certificate: secure.Certificate, Roots: secure.Roots, Fingerprints: secure.Fingerprints, Optional: secure.AllowCleartext,
			ServerName: cmp.Or(secure.ServerName, k.settings.Address.Addr().WithZone("").String()),
		})
		if err != nil {
			return nil, err
		}
	}
	var ours *pcep.Open
	if err := k.call(func() { ours = k.client.sessionOpening(s) }); err != nil {
		return nil, err
	}
	var terms *wire.Terms
	theirs, err := conn.Open(ours, func(theirs *pcep.Open) (err error) {
		if terms, err = wire.Negotiate(k.offer, theirs); err != nil {
			return err
		}
		var taken error
		if stopped := k.call(func() { taken = k.client.claimSpeaker(s, terms.SpeakerID) }); stopped != nil {
			conn.End(stopped)
			return stopped
		}
		return taken
	})
	if err != nil {
		return nil, err
	}
	return s, k.call(func() { k.client.sessionUp(s, terms, ours, theirs) })
}

// receive hands messages to the loop in batches, until the session ends. The
// fault that ends it takes its turn behind them, so that they are answered first.
func (k *connector) receive(s *session) error {
	for ended := false; !ended; {
		var batch []*inbound
		for weight := 0; !ended && (len(batch) == 0 || weight < requestsPerVisit && s.conn.Ready()); {
			in := readInbound(s.conn)
			batch, weight, ended = append(batch, in), weight+max(1, len(in.entries)), in.end != nil
		}
		batch[len(batch)-1].endsBatch = true
		if !k.takeTicket(s) || !k.post(func() { k.client.deliver(s, batch) }) {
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
