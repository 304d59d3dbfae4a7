package pcc

import (
	"errors"
	"math"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// maxBatches is how many batches of a PCE's messages may wait for the loop.
const maxBatches = 4

// session is one connection to a PCE. Its connector uses conn and tickets, and
// the loop owns the rest.
type session struct {
	conn *link.Conn
	// tickets holds one for each batch in the inbox or on its way there.
	tickets chan struct{}

	peer         *peer
	serial       uint32
	tlsVersion   string
	speakerID    string
	terms        *wire.Terms
	ours, theirs *pcep.Open

	inbox []*inbound
	// answers are sent in the order of their requests.
	answers []*answer
	// changed are the LSPs of which a report is to be made, oldest first.
	changed []*lsp
	// behind counts the changes that the PCE is yet to be told of. Reports carry
	// the database's version less that, so that the PCE holds the current one
	// only when it holds everything.
	behind uint64
	// out is what this turn has composed, and ending is what follows it.
	out     []byte
	ending  error
	closing bool

	// offered is the database version in our Open, or 0.
	offered uint64
	// syncCursor is the next PLSP-ID to synchronise: 0 before the first
	// synchronisation, and synchronized after one.
	syncCursor uint32
	syncSRPID  uint32

	requests      map[uint32]*request
	unsent        []*request
	lastRequestID uint32
	overloaded    bool
	overloadEnd   *alarm.Alarm

	unknownMessages, unknownReplies tally
}

const synchronized = math.MaxUint32

func newSession(p *peer, conn *link.Conn) *session {
	return &session{peer: p, conn: conn, tickets: make(chan struct{}, maxBatches), requests: map[uint32]*request{}}
}

// sessionOpening makes our Open. If that offers a version, changes are queued
// from now on, as the synchronisation may be skipped.
func (c *Client) sessionOpening(s *session) *pcep.Open {
	p := s.peer
	c.sessions++
	p.session, s.serial = s, c.sessions
	p.enter(PeerOpening)
	if p.settings.SyncAvoidance && c.syncedUnder[p.settings.Address.String()] == offerSum(p.offer) {
		s.offered, s.syncCursor = c.database.Version, synchronized
	}
	p.sessionID++
	return p.offer.Open(p.sessionID-1, s.offered)
}

// claimSpeaker applies RFC 8232 section 3.3.2.
func (c *Client) claimSpeaker(s *session, id string) error {
	for _, other := range c.peers {
		if id != "" && other.session != nil && other.session != s && other.session.speakerID == id {
			return pcep.ErrInvalidSpeakerID.Errorf("it is that of the session with %s", other.name)
		}
	}
	s.speakerID = id
	return nil
}

func (c *Client) sessionUp(s *session, terms *wire.Terms, ours, theirs *pcep.Open) {
	p := s.peer
	terms.Rules, terms.Tolerate = c.config.rulesFor(&p.settings), p.tolerate
	terms.Local, terms.Remote = s.conn.Local().Addr().WithZone(""), p.settings.Address.Addr().WithZone("")
	s.terms, s.ours, s.theirs = terms, ours, theirs
	p.enter(PeerUp)
	p.sessions, p.reason = p.sessions+1, ""
	p.log.WithFields(logrus.Fields{"event": "pce.up", "security": p.security()}).Info("PCEP session up")
	c.alarms.Cancel(&p.redelegation)

	if s.offered != 0 && s.offered == terms.DBVersion {
		c.synchronizationDone(s, "the PCE holds the current LSP database already")
	} else {
		c.dropChanges(s)
		s.syncCursor = 0
		switch {
		case !terms.IsStateful:
			p.converged = true
		case !terms.Has(pcep.StatefulTriggeredSync):
			c.startSynchronization(s, 0)
		}
	}
	c.startReview(p.bit)
}

// sessionDown follows every attempt to connect, whether or not it came up.
func (c *Client) sessionDown(p *peer, cause error) {
	wasUp, reason := p.isUp(), cause.Error()
	if wasUp || reason != p.reason {
		direction, code := directionLocal, pcep.ErrorCode(0)
		ending, _ := errors.AsType[*link.EndError](cause)
		switch {
		case ending != nil && ending.Sent != 0:
			direction, code = directionSent, ending.Sent
		case ending != nil && ending.Received != 0:
			direction, code = directionReceived, ending.Received
		}
		p.record(direction, code, 0, reason)
		if wasUp {
			p.log.WithFields(logrus.Fields{"event": "pce.down", "reason": reason}).Warn("PCEP session down")
		} else {
			p.log.WithFields(logrus.Fields{"event": "pce.error", "reason": reason}).Warn("no PCEP session")
		}
	}
	s := p.session
	p.session, p.reason = nil, reason
	p.enter(PeerIdle)
	if s == nil {
		return
	}
	s.closing = true
	c.dropChanges(s)
	c.alarms.Cancel(&s.overloadEnd)
	for _, r := range s.requests {
		c.dropRequest(r)
	}
	if wasUp {
		p.lostAt = time.Now()
		c.startRedelegationTimer(p)
		c.startReview(0)
	}
}

func (c *Client) dropChanges(s *session) {
	for _, l := range s.changed {
		c.lsps.dequeue(l, s.peer.bit)
	}
	s.changed, s.behind = nil, 0
}

// end closes a session once its earlier requests are answered, or in a moment
// if the store holds those answers back.
func (c *Client) end(s *session, cause error) {
	s.closing = true
	s.answers = append(s.answers, &answer{end: cause})
	conn := s.conn
	c.alarms.Set(time.Now().Add(time.Second), func() { conn.End(cause) })
}

// tally counts events over the last minute, as RFC 5440 does unknown messages
// and replies.
type tally struct {
	times [4]time.Time
	next  int
}

// isFifth adds an event, and reports whether it is the fifth in a minute.
func (t *tally) isFifth() bool {
	now, oldest := time.Now(), t.times[t.next]
	t.times[t.next], t.next = now, (t.next+1)%len(t.times)
	return now.Sub(oldest) < time.Minute
}
