package pcc

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcep"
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

// How much of each kind of work one visit to the loop does, so that a failover
// never waits long behind it.
const (
	requestsPerVisit = 64
	alarmsPerVisit   = 128
	reviewsPerVisit  = 512
)

// Client is a PCC.
type Client struct {
	// Any goroutine may use the fields down to awaitsStore.
	post    func(ctx context.Context, work func()) bool
	log     logrus.FieldLogger
	dial    link.Dialer
	ctx     context.Context
	stop    context.CancelCauseFunc
	running sync.WaitGroup
	woken   chan struct{}
	tracing atomic.Bool
	// awaitsStore is set while a failing store has promised to wake us.
	awaitsStore atomic.Bool

	config  Config
	rib     *policy.RIB
	store   Store
	started bool
	// peers are in the order of the configuration.
	peers    []*peer
	sessions uint32
	lsps     table
	// touched LSPs may have changed since they were last settled.
	touched []*lsp
	review  review
	alarms  *alarm.Clock
	lspLog  sparseLog
	// database is current, and saved is what the store has been given.
	database, saved record.Database
	// syncedUnder mirrors the store's table of peers.
	syncedUnder map[string]string
	scratch     []byte
}

// New restores the stored LSPs into the RIB, which must hold the configured
// paths already. It opens no socket.
func New(config Config, headend Headend) (*Client, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	c := &Client{
		post: headend.Post, log: headend.Log, dial: link.Dial, woken: make(chan struct{}, 1),
		config: config, rib: headend.RIB, store: headend.Store,
		lsps: newTable(), lspLog: newSparseLog(), syncedUnder: map[string]string{},
	}
	c.alarms = alarm.NewClock(c.wake)
	for _, settings := range config.PCEs {
		c.peers = append(c.peers, c.newPeer(settings, c.peers))
	}
	if err := c.restore(); err != nil {
		return nil, err
	}
	c.ctx, c.stop = context.WithCancelCause(context.Background())
	return c, nil
}

// Start connects to the PCEs. Call it once [Client.PathsChanged] has seen the
// paths of all sources: a stored LSP whose path is not back by then is gone.
func (c *Client) Start() {
	c.started = true
	c.endRestore()
	for _, p := range c.peers {
		c.connect(p)
	}
	c.running.Go(func() {
		for {
			select {
			case <-c.woken:
				c.post(c.ctx, c.resume)
			case <-c.ctx.Done():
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

func (c *Client) resume() {
	c.alarms.Ring(alarmsPerVisit)
	c.continueReview()
	for _, p := range c.peers {
		if p.isUp() {
			c.serve(p.session)
		}
	}
}

// PathsChanged ends a turn of the loop, once the RIB is evaluated and its
// changes forward. refs are the [policy.Outcome] Paths, and may be empty. It
// stores what changed, and reports it once that is durable. It may change the
// RIB, and then asks for another turn through Post.
func (c *Client) PathsChanged(refs []policy.Ref) {
	for _, ref := range refs {
		c.notice(ref)
	}
	c.settleTouched()
	c.saveDatabase()
	if !c.started {
		return
	}
	more := len(c.touched) > 0 || c.review.running
	for _, p := range c.peers {
		if p.isUp() {
			more = c.compose(p.session) || len(p.session.inbox) > 0 || more
		}
	}
	c.sendWhenDurable()
	c.alarms.Arm()
	if more {
		c.wake()
	}
}

// InstallFailed follows [policy.RIB.Fail]. It takes back an update that is left
// with no list while the dataplane still holds the version before.
func (c *Client) InstallFailed(key policy.Key) {
	ref, reason := c.rib.Refused(key)
	if l := c.lsps.byRef[ref]; reason != "" && l != nil && l.answer != nil && l.answer.previous != nil {
		c.undo(l, reason)
	}
}

// Converged reports whether every PCE has been synchronised once.
func (c *Client) Converged() bool {
	for _, p := range c.peers {
		if !p.converged {
			return false
		}
	}
	return true
}

// SetTrace turns the logging of each message on or off. Any goroutine may call it.
func (c *Client) SetTrace(on bool) { c.tracing.Store(on) }

// Close ends every session and waits for its goroutines. Call it once the loop
// has stopped. The RIB and the store stay as they are.
func (c *Client) Close() {
	c.stop(link.Closing(pcep.CloseUnspecified, errors.New("the PCC is stopping")))
	c.running.Wait()
	c.alarms.Stop()
}
