// Package liveness probes segment lists and says which of them are dead.
package liveness

import (
	"errors"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

// Verdict is a change in a list's liveness.
type Verdict struct {
	Policy policy.Key
	List   policy.ListKey
	// Dead is the reason, or empty for a list that is alive.
	Dead string
}

// Stats describe the probing of one list.
type Stats struct {
	Mode Mode `json:"mode"`
	// State is unknown, up, down, recovering or unprobed.
	State  string `json:"state"`
	Reason string `json:"reason,omitempty"`
	// RTTSeconds is the smoothed round-trip time, or 0 before any reply.
	RTTSeconds float64 `json:"rtt_seconds"`
	Sent       uint64  `json:"sent"`
	Received   uint64  `json:"received"`
	Lost       uint64  `json:"lost"`
	// Loss is the part of the latest probes, at most 64, that was lost.
	Loss float64 `json:"loss"`
	// Failures counts the times the list was declared dead.
	Failures uint64 `json:"failures"`
}

// Prober probes lists.
type Prober struct{}

// New returns a prober with no lists.
func New(Config, func(first policy.Segment) ([]dataplane.NextHop, error), logrus.FieldLogger) (*Prober, error) {
	return nil, errors.New("liveness is not implemented")
}

// Update stops and starts the probing of lists.
func (p *Prober) Update([]policy.ListKey, []policy.Probe) {}

// Wake is ready when Verdicts has something.
func (p *Prober) Wake() <-chan struct{} { return nil }

// Verdicts takes the latest change of each list.
func (p *Prober) Verdicts() []Verdict { return nil }

// Undecided counts the lists with neither a reply nor a dead verdict yet.
func (p *Prober) Undecided() int { return 0 }

// Stats describes one list.
func (p *Prober) Stats(policy.ListKey) (Stats, bool) { return Stats{}, false }

// Reconfigure applies new settings.
func (p *Prober) Reconfigure(Config) error { return nil }

// Close stops all probing.
func (p *Prober) Close() {}
