package delegation

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// Peer is what delegation needs to know of a PCE.
type Peer interface {
	Name() string
	Address() netip.AddrPort
	// Negotiated is nil unless the session is up.
	Negotiated() *wire.Negotiated
}

// unconfigured stands in for a stored delegate that is no longer configured.
type unconfigured netip.AddrPort

func (u unconfigured) Name() string               { return u.Address().String() }
func (u unconfigured) Address() netip.AddrPort    { return netip.AddrPort(u) }
func (unconfigured) Negotiated() *wire.Negotiated { return nil }

// pce is a PCE as a delegate, over all its sessions.
type pce struct {
	Peer
	// session numbers its sessions from 1.
	session uint32
	// returned are the LSPs that it handed back in its last session.
	returned map[*lspdb.LSP]bool
	// redelegation runs from lostAt; until it rings the PCE keeps its LSPs.
	lostAt               time.Time
	redelegation         *alarm.Alarm
	delegated, initiated int
}

func (p *pce) isUp() bool { return p.Negotiated() != nil }

// CanControl is true of a PCE that could update an LSP, or at least delete it.
func CanControl(p Peer, l *lspdb.LSP) bool {
	needed := pcep.StatefulUpdate
	if l.IsInitiated() {
		needed |= pcep.StatefulInitiate
	}
	negotiated := p.Negotiated()
	return negotiated != nil && negotiated.Has(needed) && negotiated.Carries(l.Path(), l.Attributes())
}

// SetPeers names the configured PCEs, the preferred one first. Each LSP is to be
// assigned anew, as after [Table.PeerUp] and [Table.PeerDown].
func (t *Table) SetPeers(peers []Peer) {
	pces := make([]*pce, len(peers))
	for i, peer := range peers {
		pces[i] = t.find(peer)
		if pces[i] == nil {
			pces[i] = &pce{Peer: peer}
		}
	}
	for _, p := range t.pces {
		if !slices.Contains(pces, p) {
			t.alarms.Cancel(&p.redelegation)
			p.returned = nil
		}
	}
	t.pces = pces
}

func (t *Table) find(peer Peer) *pce {
	for _, p := range t.pces {
		if p.Peer == peer {
			return p
		}
	}
	return nil
}

// at finds a configured PCE by its address, which is its identity across
// restarts. The port matters only among PCEs that share an address.
func (t *Table) at(address netip.AddrPort) *pce {
	var found []*pce
	for _, p := range t.pces {
		if p.Address() == address {
			return p
		}
		if p.Address().Addr() == address.Addr() {
			found = append(found, p)
		}
	}
	if len(found) == 1 {
		return found[0]
	}
	return nil
}

// PeerUp says that a session has come up. What the PCE handed back is offered again.
func (t *Table) PeerUp(peer Peer) {
	p := t.find(peer)
	p.session++
	p.returned = nil
	t.alarms.Cancel(&p.redelegation)
}

// PeerDown says that a session which was up is lost.
func (t *Table) PeerDown(peer Peer) {
	p := t.find(peer)
	p.lostAt = time.Now()
	t.startRedelegationTimeout(p)
}

// Start treats a restart as the loss of every session.
func (t *Table) Start() {
	t.unconfigured = nil
	for _, p := range t.pces {
		p.lostAt = time.Now()
		if p.delegated > 0 {
			t.startRedelegationTimeout(p)
		}
	}
}

func (t *Table) startRedelegationTimeout(p *pce) {
	t.alarms.Cancel(&p.redelegation)
	p.redelegation = t.alarms.Set(p.lostAt.Add(t.timeouts.Redelegation), func() {
		p.redelegation = nil
		t.db.AdvanceVersion() // RFC 8232 section 3.2
		t.reassignAll()
	})
}

// PeerStatus is a snapshot of one PCE's delegations.
type PeerStatus struct {
	Delegated, Initiated int
	// The deadlines are set while those timeouts run.
	RedelegationDeadline, StateDeadline time.Time
}

// PeerStatus describes a configured PCE.
func (t *Table) PeerStatus(peer Peer) PeerStatus {
	p := t.find(peer)
	status := PeerStatus{Delegated: p.delegated, Initiated: p.initiated, RedelegationDeadline: p.redelegation.At()}
	hadState := p.session > 0 || p.delegated > 0
	if timeout := t.timeouts.State; !p.isUp() && hadState && timeout != Forever && time.Since(p.lostAt) < timeout {
		status.StateDeadline = p.lostAt.Add(timeout)
	}
	return status
}
