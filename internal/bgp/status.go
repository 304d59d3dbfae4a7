package bgp

import (
	"net/netip"
	"time"
)

// NeighborStatus describes one peering to an operator.
type NeighborStatus struct {
	Address netip.Addr `json:"address"`
	Port    uint16     `json:"port"`
	ASN     uint32     `json:"asn"`
	Passive bool       `json:"passive"`
	MD5     bool       `json:"md5"`
	// State is "established", "connecting" or, when passive, "listening".
	State string    `json:"state"`
	Up    bool      `json:"up"`
	Since time.Time `json:"since"`
	// RouterID, HoldSeconds, GracefulRestart and RestartSeconds are those of
	// the latest session.
	RouterID        netip.Addr `json:"router_id,omitzero"`
	HoldSeconds     int        `json:"hold_seconds"`
	GracefulRestart bool       `json:"graceful_restart"`
	RestartSeconds  int        `json:"restart_seconds"`
	// LastError is why the latest session ended or attempt failed.
	LastError   string    `json:"last_error,omitempty"`
	LastErrorAt time.Time `json:"last_error_at,omitzero"`

	Families []FamilyStatus `json:"families"`
	Counters Counters       `json:"counters"`
	// Refused are the advertisements now standing that are not used, and
	// Warnings those used with a flaw. They are the newest first, and together
	// at most 256.
	Refused  []Finding `json:"refused"`
	Warnings []Finding `json:"warnings"`
}

// FamilyStatus describes one address family of a peering.
type FamilyStatus struct {
	// Name is ipv4-sr-policy, ipv6-sr-policy, ipv4-unicast or ipv6-unicast.
	Name       string `json:"name"`
	Negotiated bool   `json:"negotiated"`
	EndOfRIB   bool   `json:"end_of_rib"`
	// Routes are held; of those, Best are in the RIB and Stale are from an
	// earlier session and go at StaleUntil unless they are repeated.
	Routes     int       `json:"routes"`
	Best       int       `json:"best"`
	Stale      int       `json:"stale"`
	StaleUntil time.Time `json:"stale_until,omitzero"`
	// Limit is shared with the other IP version's family.
	Limit int `json:"limit"`
	// Disabled is why the family is ignored for the rest of the session.
	Disabled string `json:"disabled,omitempty"`
}

// Counters run from when the neighbor was configured.
type Counters struct {
	Sessions         uint64 `json:"sessions"`
	MessagesReceived uint64 `json:"messages_received"`
	MessagesSent     uint64 `json:"messages_sent"`
	Updates          uint64 `json:"updates"`
	Refused          uint64 `json:"refused"`
}

// Finding is what is wrong with one advertisement.
type Finding struct {
	Time   time.Time `json:"time"`
	Family string    `json:"family"`
	// Route is a prefix, or "color C endpoint E distinguisher D".
	Route string `json:"route"`
	// Action is what became of it: "treated as withdrawn", "not usable",
	// "over limit", "waiting for room", "not steered", "ignored" or, in a
	// warning, "used".
	Action string `json:"action"`
	Reason string `json:"reason"`
}

// Status describes the neighbors, in the order of the configuration.
func (s *Speaker) Status() []NeighborStatus {
	statuses := make([]NeighborStatus, len(s.config.Neighbors))
	for i, settings := range s.config.Neighbors {
		statuses[i] = s.neighbors[settings.Address].status()
	}
	return statuses
}

func (n *neighbor) status() NeighborStatus {
	settings := &n.settings
	status := NeighborStatus{
		Address: settings.Address, Port: settings.Port, ASN: settings.ASN, Passive: settings.Passive, MD5: settings.MD5Key != "",
		State: "connecting", Up: n.up, Since: n.since,
		RouterID: n.session.RouterID, HoldSeconds: int(n.session.HoldTime / time.Second),
		LastError: n.lastError, LastErrorAt: n.lastErrorAt,
		Counters: Counters{
			Sessions: n.sessions, MessagesReceived: n.received.Load(), MessagesSent: n.sent.Load(),
			Updates: n.updates.Load(), Refused: n.findings.refused,
		},
	}
	if n.up {
		status.State = "established"
	} else if settings.Passive {
		status.State = "listening"
	}
	if restart := n.session.Restart; restart != nil {
		status.GracefulRestart = true
		status.RestartSeconds = int(restart.Time / time.Second)
	}
	for _, family := range settings.families() {
		status.Families = append(status.Families, n.table(family).status())
	}
	status.Refused, status.Warnings = n.findings.snapshot()
	return status
}

func (t *table) status() FamilyStatus {
	status := FamilyStatus{
		Name: t.family.String(), Negotiated: t.negotiated, EndOfRIB: t.endOfRIB,
		Routes: t.routes.Len(), Best: t.best, Stale: t.routes.Len() - t.fresh, Disabled: t.disabled,
	}
	if status.Stale > 0 {
		status.StaleUntil = t.deadline
	}
	status.Limit, _ = t.neighbor.limit(t.family)
	return status
}
