package store

import (
	"maps"
	"sync"
	"time"

	"github.com/sirupsen/logrus"
)

const (
	// retryInterval is the least pause before a failed commit is tried again.
	retryInterval = time.Second
	// retryFactor keeps retries of a large commit to a tenth of a processor.
	retryFactor = 10
)

// committer commits queued writes on a goroutine of its own. What is queued
// during one commit shares the next.
type committer struct {
	write func(writes) error
	log   logrus.FieldLogger

	wake     chan struct{}
	stopping chan struct{}
	stopped  chan struct{}

	mu      sync.Mutex
	queued  writes
	waiters []func()
	err     error
}

func newCommitter(write func(writes) error, log logrus.FieldLogger) *committer {
	return &committer{
		write: write, log: log,
		wake: make(chan struct{}, 1), stopping: make(chan struct{}), stopped: make(chan struct{}),
	}
}

func (c *committer) queue(group writes, done func()) {
	c.mu.Lock()
	c.queued = merge(c.queued, group)
	if done != nil {
		c.waiters = append(c.waiters, done)
	}
	c.mu.Unlock()
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *committer) failure() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// start makes the first commit itself, and leaves its waiters to the goroutine.
// It fails unless that commit succeeds or is worth retrying.
func (c *committer) start(retry func(error) bool) error {
	err := c.write(c.queued)
	if err == nil {
		c.queued = nil
	} else if !retry(err) {
		return err
	}
	c.setFailure(err)
	go c.run()
	return nil
}

// stop tries once more to commit what is queued.
func (c *committer) stop() {
	close(c.stopping)
	<-c.stopped
}

func (c *committer) run() {
	defer close(c.stopped)
	pause := retryInterval
	for {
		wake := c.wake
		var retry <-chan time.Time
		if c.failure() != nil {
			wake = nil
			retry = time.After(pause)
		}
		select {
		case <-wake:
		case <-retry:
		case <-c.stopping:
			c.commitQueued()
			return
		}
		began := time.Now()
		c.commitQueued()
		pause = max(retryInterval, retryFactor*time.Since(began))
	}
}

func (c *committer) commitQueued() {
	c.mu.Lock()
	group, waiters := c.queued, c.waiters
	c.queued, c.waiters = nil, nil
	c.mu.Unlock()

	err := c.write(group)
	c.setFailure(err)
	if err == nil {
		for _, done := range waiters {
			done()
		}
		return
	}
	c.mu.Lock()
	c.queued = merge(group, c.queued)
	c.waiters = append(waiters, c.waiters...)
	c.mu.Unlock()
}

func (c *committer) setFailure(err error) {
	c.mu.Lock()
	previous := c.err
	c.err = err
	c.mu.Unlock()
	switch {
	case err != nil && previous == nil:
		c.log.WithField("event", "store.error").WithError(err).Error("cannot save state; forwarding goes on and saving is retried")
	case err == nil && previous != nil:
		c.log.WithField("event", "store.recovered").Info("state is being saved again")
	}
}

func merge(older, newer writes) writes {
	if older == nil {
		return newer
	}
	maps.Copy(older, newer)
	return older
}
