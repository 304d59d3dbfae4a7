package session

import (
	"cmp"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/pcep"
)

// Status is a snapshot of a peer.
type Status struct {
	Precedence                       uint8
	State                            State
	Since, NextAttempt, LastReceived time.Time
	Reason, Security                 string
	// Local and Theirs are set while the session is up. The Opens are read-only.
	Local             netip.AddrPort
	Ours, Theirs      *pcep.Open
	Sessions, Refused uint64
	Sent, Received    map[string]uint64
	Errors            []ErrorRecord
}

// Status describes the peer.
func (p *Peer) Status() Status {
	status := Status{
		Precedence: p.config.Precedence, State: p.state, Since: p.since, NextAttempt: p.nextAttempt,
		Reason: p.reason, Security: p.security(), Ours: p.config.Offer.Open(0, 0),
		Sessions: p.sessions, Refused: p.journal.refused, Errors: slices.Clone(p.journal.errors),
		Sent: countsByName(p.traffic.sent[:]), Received: countsByName(p.traffic.received[:]),
	}
	if nanoseconds := p.traffic.lastReceived.Load(); nanoseconds != 0 {
		status.LastReceived = time.Unix(0, nanoseconds)
	}
	if p.IsUp() {
		status.Local = p.session.conn.Local()
		status.Ours, status.Theirs = p.session.ours, p.session.theirs
	}
	return status
}

func (p *Peer) security() string {
	var layers []string
	switch {
	case p.IsUp() && p.session.tlsVersion != "":
		layers = append(layers, p.session.tlsVersion)
	case !p.IsUp() && p.config.TLS != nil:
		layers = append(layers, "TLS")
	}
	if p.config.Target.MD5Key != "" {
		layers = append(layers, "tcp-md5")
	}
	return cmp.Or(strings.Join(layers, "+"), "none")
}

// traffic counts a peer's messages, on its connection's goroutines.
type traffic struct {
	// The counts are by message type, with all unknown types at 0.
	sent, received [pcep.MsgStartTLS + 1]atomic.Uint64
	lastReceived   atomic.Int64
	log            atomic.Pointer[logrus.Entry]
}

func (t *traffic) observe(sent bool, raw []byte, trace bool) {
	kind := pcep.MessageType(raw[1])
	counts, direction := &t.sent, directionSent
	if !sent {
		counts, direction = &t.received, directionReceived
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

func countsByName(counts []atomic.Uint64) map[string]uint64 {
	named := map[string]uint64{}
	for kind := range counts {
		name := pcep.MessageType(kind).String()
		if kind == 0 {
			name = "unknown"
		}
		if n := counts[kind].Load(); n > 0 {
			named[name] = n
		}
	}
	return named
}
