// Package peering keeps one BGP session up with each neighbor.
//
// corebgp runs the state machine of each connection. Dialing, accepting and
// the choice between connections are done here, because graceful restart must
// know why a session ended and must let a new connection replace a dead one,
// and because corebgp would refuse a neighbor for a minute after any error.
package peering

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pccd/pccd/internal/bgp/wire"
)

const (
	firstRetry  = 100 * time.Millisecond
	dialTimeout = 5 * time.Second
	// stableAfter is how long a session must last for retries to be quick again.
	stableAfter = 30 * time.Second
	// collisionWindow tells a connection that crossed a new session from one
	// made by a neighbor that has restarted.
	collisionWindow = time.Second
)

// Settings describe one peering.
type Settings struct {
	RouterID     netip.Addr
	LocalASN     uint32
	LocalAddress netip.Addr
	Remote       netip.AddrPort
	RemoteASN    uint32
	Passive      bool
	HoldTime     time.Duration
	ConnectRetry time.Duration
	MD5Key       string
	Families     []wire.Family
	// RestartTime of 0 leaves graceful restart out.
	RestartTime time.Duration
	// Restarted is announced until the first session.
	Restarted bool
}

// Session is what was agreed with a neighbor.
type Session struct {
	RouterID netip.Addr
	HoldTime time.Duration
	Families []wire.Family
	// Restart is the neighbor's capability, if both sides have it.
	Restart *wire.Restart
}

// Ending is how a connection ended.
type Ending struct {
	Reason string
	// Notification is the one that either side sent, if any.
	Notification *wire.Notification
}

// IsGraceful reports whether a family's routes outlast a session that ended so
// (RFC 4724 section 4.2, RFC 8538 section 4).
func (s Session) IsGraceful(family wire.Family, ending Ending) bool {
	if s.Restart == nil || !slices.Contains(s.Families, family) {
		return false
	}
	_, named := s.Restart.Forwarding[family]
	return named && (ending.Notification == nil || s.Restart.Notification && *ending.Notification != wire.HardReset)
}

// Handler learns what happens to a peering. Up, Update and Down are called in
// order, one session after another, and may block to slow the neighbor down.
type Handler interface {
	Up(session Session)
	Update(body []byte) *wire.SessionError
	Down(ending Ending)
	// Failed tells of an attempt that led to no session.
	Failed(reason string)
	// Message sees every message, from any goroutine, and must not keep it.
	Message(message []byte, sent bool)
}

// Peer is one neighbor.
type Peer struct {
	settings Settings
	handler  Handler
	ctx      context.Context
	stop     context.CancelCauseFunc
	// handling is held from Up to Down.
	handling sync.Mutex

	mu sync.Mutex // guards what follows
	// The connections still in their handshake, and the session's.
	inbound, outbound, established *connection
	establishedAt                  time.Time
	running                        sync.WaitGroup
}

// NewPeer returns a peer that does nothing until it runs or is given a connection.
func NewPeer(settings Settings, handler Handler) *Peer {
	ctx, stop := context.WithCancelCause(context.Background())
	return &Peer{settings: settings, handler: handler, ctx: ctx, stop: stop}
}

// Run returns once the peer is stopped and all its connections have ended.
func (p *Peer) Run() {
	if !p.settings.Passive {
		p.keepDialing()
	}
	<-p.ctx.Done()
	p.running.Wait()
}

// Stop tells the neighbor why the peering ends. It does not wait.
func (p *Peer) Stop(why wire.Notification) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stop(why.Because("the peering was stopped"))
}

func (p *Peer) keepDialing() {
	for pause := firstRetry; p.ctx.Err() == nil; pause *= 2 {
		began := time.Now()
		if session := p.session(); session != nil {
			<-session.closed
		} else if tcp, err := p.dial(); err == nil {
			p.serve(tcp, true)
		} else {
			if p.session() == nil && p.ctx.Err() == nil {
				p.handler.Failed(err.Error())
			}
			began = time.Now()
		}
		if time.Since(began) > stableAfter {
			pause = firstRetry
		}
		pause = min(pause, p.settings.ConnectRetry)
		select {
		case <-p.ctx.Done():
		case <-time.After(pause - rand.N(pause/4+1)): // jitter, RFC 4271 section 10
		}
	}
}

func (p *Peer) session() *connection {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.established
}

// serve runs a connection to its end.
func (p *Peer) serve(tcp net.Conn, outbound bool) {
	c := newConnection(p, tcp)
	if !p.admit(c, outbound) {
		tcp.Close()
		return
	}
	defer p.running.Done()
	c.run()

	p.mu.Lock()
	for _, slot := range []**connection{&p.inbound, &p.outbound, &p.established} {
		if *slot == c {
			*slot = nil
		}
	}
	superseded := p.established != nil || p.inbound != nil && p.inbound.opened || p.outbound != nil && p.outbound.opened
	p.mu.Unlock()
	switch {
	case c.up:
		p.handler.Down(c.ending)
		p.handling.Unlock()
	case !superseded:
		p.handler.Failed(c.ending.Reason)
	}
}

// admit keeps one handshake in each direction, the newer.
func (p *Peer) admit(c *connection, outbound bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil || outbound && p.established != nil {
		return false
	}
	slot := &p.inbound
	if outbound {
		slot = &p.outbound
	}
	if *slot != nil {
		(*slot).end(Ending{Reason: "the neighbor connected again"})
	}
	*slot = c
	p.running.Add(1)
	return true
}

var errCollision = wire.ConnectionCollision.Because("there is another connection with the neighbor")

// resolveCollision decides, on its OPEN, whether a connection goes on
// (RFC 4271 section 6.8, RFC 6286 section 2.3).
func (p *Peer) resolveCollision(c *connection) *wire.SessionError {
	p.mu.Lock()
	defer p.mu.Unlock()
	if old := p.established; old != nil && !old.isClosed() {
		restart := c.session.Restart
		if old.session.Restart == nil || restart == nil || !restart.Restarted && time.Since(p.establishedAt) < collisionWindow {
			return errCollision
		}
		old.end(Ending{Reason: "the neighbor restarted"}) // RFC 4724 section 4.2
	}
	c.opened = true
	if p.inbound == nil || p.outbound == nil || !p.inbound.opened || !p.outbound.opened {
		return nil
	}
	loser := p.outbound
	if cmp.Or(p.settings.RouterID.Compare(c.session.RouterID), cmp.Compare(p.settings.LocalASN, p.settings.RemoteASN)) > 0 {
		loser = p.inbound
	}
	if loser == c {
		return errCollision
	}
	loser.refuse(errCollision)
	return nil
}

// establish makes a connection the session, unless it has lost meanwhile, and
// waits until the handler has seen the previous one end.
func (p *Peer) establish(c *connection) bool {
	p.mu.Lock()
	if c.isClosed() {
		p.mu.Unlock()
		return false
	}
	for _, other := range []*connection{p.inbound, p.outbound} {
		if other != nil && other != c {
			other.refuse(errCollision)
		}
	}
	p.inbound, p.outbound = nil, nil
	p.established = c
	p.establishedAt = time.Now()
	p.mu.Unlock()
	p.handling.Lock()
	return true
}

func (p *Peer) capabilities() (capabilities []wire.Capability) {
	for _, family := range p.settings.Families {
		capabilities = append(capabilities, wire.MultiprotocolCapability(family))
		if family == wire.IPv4Unicast {
			capabilities = append(capabilities, wire.ExtendedNextHopCapability())
		}
	}
	if p.settings.RestartTime > 0 {
		p.mu.Lock()
		restarted := p.settings.Restarted && p.establishedAt.IsZero()
		p.mu.Unlock()
		// pccd announces no routes. It names its families all the same, as
		// some neighbors send End-of-RIB for no others.
		capabilities = append(capabilities, wire.RestartCapability(p.settings.RestartTime, restarted, p.settings.Families))
	}
	return capabilities
}
