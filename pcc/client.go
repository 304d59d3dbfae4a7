package pcc

import (
	"context"
	"sync"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/command"
	"github.com/pccd/pccd/pcc/internal/delegation"
	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/pathreq"
	"github.com/pccd/pccd/pcc/internal/ratelog"
	"github.com/pccd/pccd/pcc/internal/report"
	"github.com/pccd/pccd/pcc/internal/session"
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
type Client struct {
	// Each part depends only on those above it.
	alarms      *alarm.Clock
	peers       *session.Peers
	lsps        *lspdb.DB
	delegations *delegation.Table
	requests    *pathreq.Table
	reports     *report.Reporter
	commands    *command.Handler

	rib     *policy.RIB
	dial    link.Dialer
	started bool
	review  review

	// The goroutine that turns wake into a Post.
	post    func(ctx context.Context, work func()) bool
	woken   chan struct{}
	stop    context.CancelFunc
	running sync.WaitGroup
}

// New restores the stored LSPs into the RIB, which must hold the configured
// paths already. It opens no socket. Records in the format of an earlier release
// are deleted and put anew, for the store's next commit to take as one.
func New(config Config, headend Headend) (*Client, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	c := &Client{rib: headend.RIB, dial: link.Dial, post: headend.Post, woken: make(chan struct{}, 1), stop: func() {}}
	log := ratelog.New(headend.Log)
	c.alarms = alarm.NewClock(c.wake)
	c.peers = session.NewPeers(session.Loop{Post: headend.Post, Wake: c.wake, Alarms: c.alarms, Store: headend.Store, Log: headend.Log}, c.events())
	c.lsps = lspdb.New(headend.RIB, headend.Store, log)
	c.delegations = delegation.New(c.lsps, c.alarms, log, c.restartReview)
	c.requests = pathreq.New(c.lsps, c.alarms)
	c.reports = report.New(c.lsps, c.delegations, headend.Store)
	c.commands = command.New(c.lsps, c.delegations, c.reports, headend.Store.Err, log)
	c.configureParts(&config)
	if err := c.restore(headend.Store); err != nil {
		return nil, err
	}
	return c, nil
}

// Start connects to the PCEs. Call it once [Client.PathsChanged] has seen the
// paths of all sources: a stored LSP whose path is not back by then is gone.
func (c *Client) Start() {
	c.started = true
	c.lsps.Start()
	c.lsps.SaveVersion(c.hasPCEs())
	c.delegations.Start()
	c.restartReview()
	c.peers.Start(c.dial)

	ctx, stop := context.WithCancel(context.Background())
	c.stop = stop
	c.running.Go(func() {
		for {
			select {
			case <-c.woken:
				c.post(ctx, c.resume)
			case <-ctx.Done():
				return
			}
		}
	})
	c.wake()
}

// wake asks for a call of resume, and so for another turn of the loop. Any
// goroutine may call it.
func (c *Client) wake() {
	select {
	case c.woken <- struct{}{}:
	default:
	}
}

func (c *Client) hasPCEs() bool { return len(c.peers.All()) > 0 }

// Converged reports whether every PCE has been synchronized once.
func (c *Client) Converged() bool {
	for _, p := range c.peers.All() {
		if !c.reports.HasConverged(p) {
			return false
		}
	}
	return true
}

// SetTrace turns the logging of each message on or off. Any goroutine may call it.
func (c *Client) SetTrace(on bool) { c.peers.SetTrace(on) }

// Close ends every session and waits for its goroutines. Call it once the loop
// has stopped. The RIB and the store stay as they are.
func (c *Client) Close() {
	c.stop()
	c.peers.Close()
	c.running.Wait()
	c.alarms.Stop()
}
