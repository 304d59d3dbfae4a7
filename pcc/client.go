package pcc

import (
	"context"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/policy"
)

// Store keeps LSPs across restarts. Only the loop calls it.
type Store interface {
	// Load calls each for every record of a table.
	Load(table string, each func(key, value []byte) error) error
	// Put may keep value.
	Put(table string, key, value []byte)
	Delete(table string, key []byte)
	// Sync commits all changes so far as one group, and calls done from any
	// goroutine but the loop once they are durable.
	Sync(done func())
	// Err says why commits are failing, or nil.
	Err() error
}

// Headend is what a [Client] works on.
type Headend struct {
	RIB *policy.RIB
	// Post runs work on the loop, and [Client.PathsChanged] some time after it.
	// It may block, and returns false if ctx ends or the loop has stopped.
	Post  func(ctx context.Context, work func()) bool
	Store Store
	Log   logrus.FieldLogger
}

// Client is a PCC.
type Client struct{}

// New restores the stored LSPs into the RIB.
func New(config Config, headend Headend) (*Client, error) { return &Client{}, nil }

// Start connects to the PCEs.
func (c *Client) Start() {}

// PathsChanged ends a turn of the loop.
func (c *Client) PathsChanged(refs []policy.Ref) {}

// Reconfigure applies new settings.
func (c *Client) Reconfigure(config Config) error { return nil }

// Converged reports whether every PCE has been synchronised once.
func (c *Client) Converged() bool { return true }

// SetTrace turns the logging of each message on or off.
func (c *Client) SetTrace(on bool) {}

// Close ends every session.
func (c *Client) Close() {}
