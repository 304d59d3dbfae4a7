package pcc

import (
	"net/netip"
	"time"
)

// PeerState is how far a PCE's session has come.
type PeerState string

// The states of a peer.
const (
	// PeerIdle waits to connect again.
	PeerIdle PeerState = "idle"
	// PeerConnecting sets up TCP, and TLS if configured.
	PeerConnecting PeerState = "connecting"
	// PeerOpening exchanges Open messages.
	PeerOpening PeerState = "opening"
	// PeerUp has a session.
	PeerUp PeerState = "up"
)

// PeerStatus is a snapshot of one PCE. Its texts may hold bytes from the peer.
type PeerStatus struct {
	Name       string         `json:"name"`
	Address    netip.AddrPort `json:"address"`
	Local      netip.AddrPort `json:"local,omitzero"`
	Precedence uint8          `json:"precedence"`
	State      PeerState      `json:"state"`
	Since      time.Time      `json:"since,omitzero"`
	// Reason is why the last session or attempt ended; it is empty while up.
	Reason      string    `json:"reason,omitempty"`
	NextAttempt time.Time `json:"next_attempt,omitzero"`
	// Security is "none", "tcp-md5", or the TLS version, with "+tcp-md5" if both.
	Security string `json:"security"`
	// Synchronized is set once the PCE has been told of every LSP.
	Synchronized bool `json:"synchronized"`
	// Overloaded is set while the PCE asks for no path requests.
	Overloaded bool `json:"overloaded,omitempty"`

	// Ours and Theirs are the two Opens; Theirs is nil unless the peer is up.
	Ours   Capabilities  `json:"ours"`
	Theirs *Capabilities `json:"theirs,omitempty"`
	// RedelegationDeadline and StateDeadline are set while those timers run.
	RedelegationDeadline time.Time `json:"redelegation_deadline,omitzero"`
	StateDeadline        time.Time `json:"state_deadline,omitzero"`
	LastReceived         time.Time `json:"last_received,omitzero"`

	// Sessions counts those that came up. Sent and Received count messages by
	// the name of their type, over all sessions.
	Sessions uint64            `json:"sessions"`
	Sent     map[string]uint64 `json:"sent"`
	Received map[string]uint64 `json:"received"`
	// Delegated counts the LSPs that the PCE controls, and Initiated those of
	// them that a PCE created.
	Delegated int `json:"delegated"`
	Initiated int `json:"initiated"`
	// Refused counts the requests that were turned down.
	Refused uint64 `json:"refused"`

	// Unanswered counts the path requests that await a reply, and Requests
	// shows the oldest 16.
	Unanswered int              `json:"unanswered"`
	Requests   []PendingRequest `json:"requests,omitempty"`
	// Errors are the last 16, oldest first.
	Errors []PeerError `json:"errors,omitempty"`
}

// Capabilities is one side's Open.
type Capabilities struct {
	// Keepalive and DeadTimer are in seconds.
	Keepalive uint8 `json:"keepalive"`
	DeadTimer uint8 `json:"dead_timer"`
	// Features are words such as "stateful", "update", "initiate", "sr-mpls",
	// "srv6", "sr-policy" and "bidirectional".
	Features  []string             `json:"features"`
	MaxLabels int                  `json:"max_labels,omitempty"`
	MaxSIDs   int                  `json:"max_sids,omitempty"`
	Multipath *MultipathCapability `json:"multipath,omitempty"`
	SpeakerID string               `json:"speaker_id,omitempty"`
}

// MultipathCapability is a MULTIPATH-CAP TLV.
type MultipathCapability struct {
	// MaxPaths is 0 for no limit.
	MaxPaths int `json:"max_paths"`
	// Flags are "weight", "backup", "opposite-direction", "forward-class" and
	// "composite".
	Flags []string `json:"flags"`
}

// PendingRequest is a path request without a reply.
type PendingRequest struct {
	ID       uint32    `json:"id"`
	LSP      string    `json:"lsp"`
	Since    time.Time `json:"since"`
	Attempts int       `json:"attempts"`
}

// PeerError is something that went wrong with a PCE.
type PeerError struct {
	Time time.Time `json:"time"`
	// Direction is "sent" or "received" for a PCEP error, and "local" otherwise.
	Direction string `json:"direction"`
	// Type and Value are those of the PCErr, if there was one.
	Type  uint8 `json:"type,omitempty"`
	Value uint8 `json:"value,omitempty"`
	// SRPID names the request at fault, if any.
	SRPID  uint32 `json:"srp_id,omitempty"`
	Reason string `json:"reason"`
}

// LSPStatus is how PCEP sees a candidate path.
type LSPStatus struct {
	PLSPID uint32 `json:"plsp_id"`
	Name   string `json:"name"`
	// Initiated is set when a PCE created the LSP.
	Initiated bool `json:"initiated"`
	// DelegatedTo names the PCE in control, if any.
	DelegatedTo string `json:"delegated_to,omitempty"`
	// Orphan is set when a PCE created the LSP and none controls it.
	Orphan bool `json:"orphan,omitempty"`
	// Expires is when what a PCE set is dropped, unless one takes the LSP over.
	Expires time.Time `json:"expires,omitzero"`
	// Multipath is the LSP's own capability, where it differs from the Open.
	Multipath *MultipathCapability `json:"multipath,omitempty"`
	// Bidirectional describes the LSP's bidirectional association, if any.
	Bidirectional string `json:"bidirectional,omitempty"`
	// Problem is what keeps PCEP from serving the path in full, in words.
	Problem string `json:"problem,omitempty"`
}
