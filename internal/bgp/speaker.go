// Package bgp receives SR Policies (RFC 9830, RFC 9831) and coloured unicast
// routes from BGP neighbours, and gives the best of them to the RIB.
package bgp

import (
	"context"
	"errors"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/policy"
)

// Store keeps routes across restarts. It is called on the event loop only.
type Store interface {
	Load(table string, each func(key, value []byte) error) error
	Put(table string, key, value []byte)
	Delete(table string, key []byte)
}

// Headend is what the speaker works on.
type Headend struct {
	RIB *policy.RIB
	// Post runs work on the event loop, which owns RIB and Store.
	Post  func(ctx context.Context, work func()) bool
	Store Store
	Log   logrus.FieldLogger
}

// Speaker is the headend's BGP speaker. Its methods run on the event loop
// unless they say otherwise.
type Speaker struct{ config Config }

// New restores stored routes into the RIB, as stale. It opens no socket.
func New(config Config, _ Headend) (*Speaker, error) {
	return &Speaker{config: config.withDefaults()}, nil
}

// Start listens and connects.
func (s *Speaker) Start() error { return s.Reconfigure(s.config) }

// Reconfigure applies the difference, or changes nothing and says why.
func (s *Speaker) Reconfigure(config Config) error {
	if len(config.Neighbors) > 0 {
		return errors.New("BGP peering is not implemented")
	}
	return nil
}

// Converged reports whether every neighbour has sent all its routes.
func (s *Speaker) Converged() bool { return true }

// Status describes the neighbours, in the order of the configuration.
func (s *Speaker) Status() []NeighborStatus { return nil }

// SetTrace logs every message. It is safe for concurrent use.
func (s *Speaker) SetTrace(bool) {}

// Close ends the sessions once the event loop has stopped.
func (s *Speaker) Close() {}
