// Package store keeps what must outlive the process, as tables of records in
// one bbolt file. Writes are committed in groups, away from the caller.
package store

import (
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/sirupsen/logrus"
	"go.etcd.io/bbolt"
)

// retryInterval is the pause before a failed commit is tried again.
const retryInterval = time.Second

type recordID struct{ table, key string }

// writes holds the latest value of each changed record; nil deletes it. It can
// be no larger than the tables before and after, however long commits fail.
type writes map[recordID][]byte

// Store is an open state file. One goroutine calls Load, Put, Delete and Sync.
type Store struct {
	db  *bbolt.DB
	log logrus.FieldLogger
	// staged are the caller's writes since its last Sync.
	staged writes

	wake    chan struct{}
	closing chan struct{}
	closed  chan struct{}

	mu      sync.Mutex
	queued  writes
	waiters []func()
	err     error
}

// Open opens or creates the state file in dir. A file that is damaged, or from
// a newer release, is refused and left as it is.
func Open(dir string, log logrus.FieldLogger) (*Store, error) {
	db, err := openFile(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{
		db: db, log: log,
		wake: make(chan struct{}, 1), closing: make(chan struct{}), closed: make(chan struct{}),
	}
	go s.run()
	return s, nil
}

// Load calls each for the committed records of a table, in key order. The
// slices are valid during the call only.
func (s *Store) Load(table string, each func(key, value []byte) error) error {
	err := s.db.View(func(tx *bbolt.Tx) error {
		if bucket := tx.Bucket([]byte(table)); bucket != nil {
			return bucket.ForEach(each)
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("%s: table %s: %w", s.db.Path(), table, err)
	}
	return nil
}

// Put stages a record, and keeps value. The key must not be empty.
func (s *Store) Put(table string, key, value []byte) {
	if value == nil {
		value = []byte{}
	}
	s.stage(table, key, value)
}

// Delete stages the removal of a record.
func (s *Store) Delete(table string, key []byte) { s.stage(table, key, nil) }

func (s *Store) stage(table string, key, value []byte) {
	if s.staged == nil {
		s.staged = writes{}
	}
	s.staged[recordID{table, string(key)}] = value
}

// Sync commits what is staged, all or nothing, without waiting. If done is not
// nil it runs on the store's goroutine once that and all before it is durable.
func (s *Store) Sync(done func()) {
	if len(s.staged) == 0 && done == nil {
		return
	}
	s.mu.Lock()
	s.queued = merge(s.queued, s.staged)
	if done != nil {
		s.waiters = append(s.waiters, done)
	}
	s.mu.Unlock()
	s.staged = nil
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Err is why commits are failing, or nil. It is safe for concurrent use.
func (s *Store) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// Close commits what is left, and fails if that could not be done.
func (s *Store) Close() error {
	s.Sync(nil)
	close(s.closing)
	<-s.closed
	return errors.Join(s.Err(), s.db.Close())
}

func (s *Store) run() {
	defer close(s.closed)
	for {
		wake, retry := s.wake, (<-chan time.Time)(nil)
		if s.Err() != nil {
			wake, retry = nil, time.After(retryInterval)
		}
		select {
		case <-wake:
		case <-retry:
		case <-s.closing:
			s.commitQueued()
			return
		}
		s.commitQueued()
	}
}

func (s *Store) commitQueued() {
	s.mu.Lock()
	group, waiters, previous := s.queued, s.waiters, s.err
	s.queued, s.waiters = nil, nil
	s.mu.Unlock()

	err := commit(s.db, group)

	s.mu.Lock()
	if s.err = err; err != nil {
		s.queued, s.waiters, waiters = merge(group, s.queued), append(waiters, s.waiters...), nil
	}
	s.mu.Unlock()

	switch {
	case err != nil && previous == nil:
		s.log.WithField("event", "store.error").WithError(err).Error("cannot save state; forwarding goes on and saving is retried")
	case err == nil && previous != nil:
		s.log.WithField("event", "store.recovered").Info("state is being saved again")
	}
	for _, done := range waiters {
		done()
	}
}

func merge(older, newer writes) writes {
	if older == nil {
		return newer
	}
	maps.Copy(older, newer)
	return older
}
