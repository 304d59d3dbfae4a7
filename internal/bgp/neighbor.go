package bgp

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/bgp/peering"
	"github.com/pccd/pccd/internal/bgp/wire"
)

// allFamilies has the SR Policy families first; the others are for steering.
var allFamilies = []wire.Family{wire.IPv4SRPolicy, wire.IPv6SRPolicy, wire.IPv4Unicast, wire.IPv6Unicast}

func (n Neighbor) families() []wire.Family {
	if n.Steering.Enabled {
		return allFamilies
	}
	return allFamilies[:2]
}

// neighbor is what the loop knows of a peering. It outlasts sessions and
// changes of settings.
type neighbor struct {
	speaker  *Speaker
	log      logrus.FieldLogger
	settings Neighbor
	// receiver is nil before the start and after removal. What an earlier one
	// has posted is dropped.
	receiver *receiver
	tables   []*table

	up          bool
	since       time.Time
	session     peering.Session
	lastError   string
	lastErrorAt time.Time
	findings    findings
	sessions    uint64

	// These are counted off the loop.
	received, sent, updates atomic.Uint64
}

func newNeighbor(s *Speaker, settings Neighbor) *neighbor {
	n := &neighbor{speaker: s, settings: settings, since: time.Now(), log: s.headend.Log.WithField("neighbor", settings.Address.String())}
	n.findings = newFindings(n.log)
	for _, family := range allFamilies {
		n.tables = append(n.tables, &table{neighbor: n, family: family})
	}
	return n
}

func (n *neighbor) table(family wire.Family) *table {
	return n.tables[slices.Index(allFamilies, family)]
}

// limit returns how many routes of a family's kind may be held, and how many
// are. Stale ones do not count, so that they cannot keep out their successors.
func (n *neighbor) limit(family wire.Family) (limit, used int) {
	if family.IsSRPolicy() {
		return n.settings.MaxPolicies, n.tables[0].fresh + n.tables[1].fresh
	}
	return n.settings.Steering.MaxPrefixes, n.tables[2].fresh + n.tables[3].fresh
}

// start begins the peering, or begins it again with other settings.
func (n *neighbor) start(r *receiver) {
	n.stop(wire.ConfigurationChange)
	n.receiver = r
	n.settings = r.config.neighbor
	for _, t := range n.tables {
		if slices.Contains(n.settings.families(), t.family) {
			t.ownRestart = true
			t.deadlineIsFinal = false
			t.keepStale(n.speaker.config.RestartTime)
		} else {
			t.dropAll()
		}
	}
	n.speaker.running.Go(r.peer.Run)
}

func (n *neighbor) stop(why wire.Notification) {
	if n.receiver != nil {
		n.receiver.peer.Stop(why)
		n.receiver = nil
	}
	if n.up {
		n.markDown("sent " + why.String())
	}
}

func (n *neighbor) remove() {
	n.stop(wire.PeerDeconfigured)
	for _, t := range n.tables {
		t.dropAll()
	}
	n.forgetIfRemoved()
}

// forgetIfRemoved waits for the last route, because a successor of the same
// address would share its keys in the store.
func (n *neighbor) forgetIfRemoved() {
	if n.receiver == nil && !slices.ContainsFunc(n.tables, func(t *table) bool { return t.sweeping }) {
		delete(n.speaker.neighbors, n.settings.Address)
	}
}

// sessionUp keeps the stale routes that RFC 4724 section 4.2 lets it.
func (n *neighbor) sessionUp(session peering.Session) {
	n.up = true
	n.since = time.Now()
	n.session = session
	n.sessions++
	for _, t := range n.tables {
		t.negotiated = slices.Contains(session.Families, t.family)
		if !t.negotiated || !t.ownRestart && (session.Restart == nil || !session.Restart.Forwarding[t.family]) {
			t.dropStale()
		}
		if !t.deadline.IsZero() && !t.deadlineIsFinal {
			t.arm(n.speaker.config.StaleTime)
			t.deadlineIsFinal = t.routes.Len() > 0
		}
	}
	n.log.WithFields(logrus.Fields{
		"event": "bgp.up", "router_id": session.RouterID.String(), "families": fmt.Sprint(session.Families),
		"graceful_restart": session.Restart != nil,
	}).Info("BGP session established")
}

func (n *neighbor) sessionDown(ending peering.Ending) {
	for _, t := range n.tables {
		if t.ownRestart && t.fresh == 0 {
			continue // The session said nothing, so the neighbor is as good as not back yet.
		}
		if !n.session.IsGraceful(t.family, ending) {
			t.dropAll()
			continue
		}
		// Without RFC 8538, a route does not outlast two of the neighbor's restarts.
		if !t.ownRestart && !n.session.Restart.Notification {
			t.dropStale()
		}
		t.keepStale(n.session.Restart.Time)
		t.ownRestart = false
	}
	n.markDown(ending.Reason)
}

func (n *neighbor) markDown(reason string) {
	n.up = false
	n.since = time.Now()
	n.lastError, n.lastErrorAt = reason, n.since
	n.findings.reset()
	for _, t := range n.tables {
		t.negotiated = false
		t.endOfRIB = false
		t.disabled = ""
	}
	n.log.WithFields(logrus.Fields{"event": "bgp.down", "reason": reason}).Warn("BGP session ended")
}

// attemptFailed logs a reason once, however often it recurs.
func (n *neighbor) attemptFailed(reason string) {
	if n.up {
		return
	}
	if reason != n.lastError && n.findings.logRate.Allow() {
		n.log.WithFields(logrus.Fields{"event": "bgp.error", "reason": reason}).Warn("no BGP session")
	}
	n.lastError, n.lastErrorAt = reason, time.Now()
}

func (n *neighbor) endOfRIB(family wire.Family) {
	t := n.table(family)
	t.endOfRIB = true
	t.expire("the neighbor did not repeat them before End-of-RIB")
}

// disable gives up on a family for this session (RFC 4760 section 7).
func (n *neighbor) disable(family wire.Family, reason string) {
	t := n.table(family)
	t.disabled = reason
	t.dropAll()
	n.findings.record(wire.NLRI{Family: family}, everyRoute, finding{actionWithdrawn, reason + "; the family is disabled until the next session"})
}
