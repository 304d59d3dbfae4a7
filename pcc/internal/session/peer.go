package session

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// Set has one bit for each configured PCE. That of a removed one is used again.
type Set uint16

// State is how far a PCE's session has come.
type State string

// The states of a peer.
const (
	Idle       State = "idle"
	Connecting State = "connecting"
	Opening    State = "opening"
	Up         State = "up"
)

// Peer is a configured PCE, over all its sessions.
type Peer struct {
	peers   *Peers
	config  Config
	bit     Set
	traffic traffic
	journal journal

	// stop ends the connector, which then closes stopped. It is nil without one.
	stop    context.CancelCauseFunc
	stopped chan struct{}
	// session is set from the moment that our Open is made.
	session   *session
	sessionID uint8
	sessions  uint64

	state              State
	since, nextAttempt time.Time
	reason             string
}

// session is one connection to a PCE. Its connector uses conn and tickets, and
// the loop owns the rest.
type session struct {
	conn *link.Conn
	// tickets holds one for each batch in the inbox or on its way there.
	tickets chan struct{}

	tlsVersion   string
	speakerID    string
	negotiated   *wire.Negotiated
	ours, theirs *pcep.Open

	inbox []*inbound
	outbox
	// closing is set once nothing more is served.
	closing bool

	overloaded  bool
	overloadEnd *alarm.Alarm

	unknownMessages, unknownReplies perMinute
}

func newPeer(peers *Peers, bit Set) *Peer {
	p := &Peer{peers: peers, bit: bit, journal: newJournal(peers.loop.Log)}
	p.enter(Idle)
	return p
}

func (p *Peer) configure(config Config) {
	p.config = config
	p.journal.name = config.Name
	p.traffic.log.Store(p.peers.loop.Log.WithField("pce", config.Name))
	if p.IsUp() {
		p.session.negotiated.SetRules(config.Rules)
	}
}

// Name is what logs and status call the PCE.
func (p *Peer) Name() string { return p.config.Name }

// Address is the PCE's identity across sessions and restarts.
func (p *Peer) Address() netip.AddrPort { return p.config.Target.Address }

// Bit is the PCE as a set.
func (p *Peer) Bit() Set { return p.bit }

// Offer is what our Open says.
func (p *Peer) Offer() wire.Offer { return p.config.Offer }

// IsUp reports whether the PCE has a session.
func (p *Peer) IsUp() bool { return p.state == Up }

// Negotiated is nil unless the session is up.
func (p *Peer) Negotiated() *wire.Negotiated {
	if !p.IsUp() {
		return nil
	}
	return p.session.negotiated
}

// IsOverloaded reports whether the PCE asks for no path requests.
func (p *Peer) IsOverloaded() bool { return p.IsUp() && p.session.overloaded }

func (p *Peer) enter(state State) {
	p.state = state
	p.since = time.Now()
	p.nextAttempt = time.Time{}
}

// opening makes our Open.
func (p *Peer) opening(s *session) *pcep.Open {
	p.session = s
	p.enter(Opening)
	open := p.config.Offer.Open(p.sessionID, p.peers.events.Opening(p))
	p.sessionID++
	return open
}

// acceptSpeakerID applies RFC 8232 section 3.3.2.
func (p *Peer) acceptSpeakerID(id string) error {
	for _, other := range p.peers.list {
		if id != "" && other != p && other.session != nil && other.session.speakerID == id {
			return pcep.ErrInvalidSpeakerID.Errorf("it is that of the session with %s", other.Name())
		}
	}
	p.session.speakerID = id
	return nil
}

func (p *Peer) up(negotiated *wire.Negotiated, ours, theirs *pcep.Open) {
	negotiated.SetRules(p.config.Rules)
	p.session.negotiated = negotiated
	p.session.ours, p.session.theirs = ours, theirs
	p.enter(Up)
	p.sessions++
	p.reason = ""
	p.journal.always().WithFields(logrus.Fields{"event": "pce.up", "security": p.security()}).Info("PCEP session up")
	p.peers.events.Up(p)
}

// down follows every attempt to connect, whether or not it came up.
func (p *Peer) down(cause error) {
	s, wasUp := p.session, p.IsUp()
	if wasUp || cause.Error() != p.reason {
		p.journal.sessionEnded(cause, wasUp)
	}
	p.session = nil
	p.reason = cause.Error()
	p.enter(Idle)
	if s != nil {
		p.peers.loop.Alarms.Cancel(&s.overloadEnd)
		p.peers.events.Down(p, wasUp)
	}
}

func (p *Peer) disconnect(why string) {
	if p.stop == nil {
		return
	}
	cause := link.Closing(pcep.CloseUnspecified, errors.New(why))
	p.stop(cause)
	p.stop = nil
	p.down(cause)
}

// perMinute counts events over the last minute, as RFC 5440 does unknown
// messages and replies.
type perMinute struct {
	times [4]time.Time
	next  int
}

// add counts an event, and reports whether it is the fifth in a minute.
func (m *perMinute) add() (isFifth bool) {
	now, oldest := time.Now(), m.times[m.next]
	m.times[m.next] = now
	m.next = (m.next + 1) % len(m.times)
	return now.Sub(oldest) < time.Minute
}
