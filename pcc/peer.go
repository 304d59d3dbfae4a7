package pcc

import (
	"cmp"
	"context"
	"encoding/hex"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/time/rate"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// peerSet has one bit for each of at most [MaxPCEs] peers.
type peerSet uint16

// peer is a configured PCE, over all its sessions. The loop owns it.
type peer struct {
	settings PCE
	name     string
	offer    wire.Offer
	// bit is 0 once the peer is no longer configured.
	bit     peerSet
	log     logrus.FieldLogger
	traffic *traffic

	// stop ends the goroutine that connects, which then closes stopped.
	stop    context.CancelCauseFunc
	stopped chan struct{}
	// session is set from the moment that our Open is made.
	session   *session
	sessionID uint8

	state              PeerState
	since, nextAttempt time.Time
	reason             string
	converged          bool

	// redelegation runs from lostAt; until it rings the peer keeps its LSPs.
	lostAt               time.Time
	redelegation         *alarm.Alarm
	delegated, initiated int
	creations            *rate.Limiter

	sessions, refused uint64
	errors            []PeerError
	errorLog          sparseLog
	tolerated         map[string]bool
}

// newPeer takes a bit that none of others has.
func (c *Client) newPeer(settings PCE, others []*peer) *peer {
	var taken peerSet
	for _, other := range others {
		taken |= other.bit
	}
	p := &peer{
		bit: ^taken & (taken + 1), traffic: &traffic{}, state: PeerIdle, since: time.Now(),
		errorLog: newSparseLog(), tolerated: map[string]bool{},
	}
	c.configurePeer(p, settings)
	return p
}

func (c *Client) configurePeer(p *peer, settings PCE) {
	p.settings, p.name, p.offer = settings, cmp.Or(settings.Name, settings.Address.String()), c.config.offerTo(&settings)
	p.log = c.log.WithField("pce", p.name)
	p.traffic.log.Store(&logger{p.log})
	if p.isUp() {
		p.session.terms.Rules = c.config.rulesFor(&settings)
	}
	switch perMinute := c.config.MaxInitiateRate; {
	case perMinute == 0:
		p.creations = nil
	case p.creations == nil || p.creations.Burst() != perMinute:
		p.creations = rate.NewLimiter(rate.Limit(perMinute)/60, perMinute)
	}
}

func (p *peer) isUp() bool { return p.state == PeerUp }

func (p *peer) enter(state PeerState) {
	p.state, p.since, p.nextAttempt = state, time.Now(), time.Time{}
}

// peerAt finds a holder by its address, which is its identity across sessions
// and restarts. The port matters only among PCEs that share an address.
func (c *Client) peerAt(address netip.AddrPort) *peer {
	var found []*peer
	for _, p := range c.peers {
		if p.settings.Address == address {
			return p
		}
		if p.settings.Address.Addr() == address.Addr() {
			found = append(found, p)
		}
	}
	if len(found) == 1 {
		return found[0]
	}
	return nil
}

// traffic counts a peer's messages, on its connection's goroutines.
type traffic struct {
	// The counts are by message type, with all unknown types at 0.
	sent, received [pcep.MsgStartTLS + 1]atomic.Uint64
	lastReceived   atomic.Int64
	log            atomic.Pointer[logger]
}

type logger struct{ logrus.FieldLogger }

func (t *traffic) observe(sent bool, raw []byte, trace bool) {
	kind := pcep.MessageType(raw[1])
	counts, direction := &t.sent, "sent"
	if !sent {
		counts, direction = &t.received, "received"
		t.lastReceived.Store(time.Now().UnixNano())
	}
	if kind.Known() {
		counts[kind].Add(1)
	} else {
		counts[0].Add(1)
	}
	if trace {
		t.log.Load().WithFields(logrus.Fields{
			"direction": direction, "type": kind.String(), "bytes": hex.EncodeToString(raw),
		}).Info("PCEP message")
	}
}
