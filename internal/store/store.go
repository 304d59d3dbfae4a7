// Package store keeps what must outlive the process, as tables of records in
// one bbolt file. Writes are committed in groups, away from the caller.
// Opening only reads; starting writes.
package store

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/sirupsen/logrus"
)

type recordID struct{ table, key string }

func (id recordID) compare(other recordID) int {
	return cmp.Or(strings.Compare(id.table, other.table), strings.Compare(id.key, other.key))
}

// writes holds the latest value of each changed record; nil deletes it. It can
// be no larger than the tables before and after, however long commits fail.
type writes map[recordID][]byte

// Store is an open state file. One goroutine at a time calls its methods, but
// for those that say otherwise.
type Store struct {
	file *stateFile
	log  logrus.FieldLogger
	// staged are the caller's writes since its last Sync.
	staged writes
	// committer queues from the first, and commits once started.
	committer *committer
	started   bool

	names describers
	// warning is set once it has been logged.
	warning string
}

// Open locks and reads the state file in dir, and creates or changes nothing;
// a missing file is an empty store. It refuses a file that is in use, corrupt,
// from a newer release, or that [Store.Start] would not be allowed to write.
func Open(dir string, log logrus.FieldLogger) (*Store, error) {
	file, err := openStateFile(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{file: file, log: log, names: describers{}}
	s.committer = newCommitter(s.write, log)
	return s, nil
}

// write logs a migration, which a full disk may put off until long after Start.
func (s *Store) write(group writes) error {
	migrating := s.file.snapshot.version == 1
	err := s.file.write(group)
	if migrating && err == nil {
		s.log.WithField("event", "store.migrated").Infof(
			"the state file was migrated to format %d, which release 499eb48 cannot read; the old file is kept as %s",
			formatVersion, s.file.path+format1Suffix)
	}
	return err
}

// Start makes the first write, with all that is staged: it creates the file,
// migrates it from format 1, or replaces it if damaged. The write is durable on
// return, and after an error nothing has changed.
//
// A full disk is no error if there is a file already, since forwarding must go
// on following the network. [Store.Err] then reports it until a retry succeeds.
func (s *Store) Start() error {
	s.warn()
	s.Sync(nil)
	err := s.committer.start(func(err error) bool { return s.file.exists() && isDiskFull(err) })
	s.started = err == nil
	return err
}

// Load calls each for the committed records of a table, in key order. The
// slices are read-only, and valid during the call only.
func (s *Store) Load(table string, each func(key, value []byte) error) error {
	if err := s.file.load(table, each); err != nil {
		return fmt.Errorf("%s: table %s: %w", s.file.path, table, err)
	}
	return nil
}

// Describe sets how [Store.Warning] names the records of a table. It must come
// before Start.
func (s *Store) Describe(table string, describe func(key, value []byte) string) {
	s.names[table] = describe
}

// Warning says what damage Open found and what it has cost, or is empty. Start
// logs it, or else Close does. After Start it is safe for concurrent use.
func (s *Store) Warning() string {
	if s.file.damage == nil || s.warning != "" {
		return s.warning
	}
	return fmt.Sprintf("the state file %s was found damaged: %s", s.file.path, s.file.damage.words(s.names))
}

// warn waits for Start or Close, when the tables' owners have described them.
func (s *Store) warn() {
	if s.file.damage != nil && s.warning == "" {
		s.warning = s.Warning()
		s.log.WithField("event", "store.damaged").Warn(s.warning)
	}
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

// Sync commits what is staged, all or nothing, without waiting; before Start it
// only queues. If done is not nil it runs on the store's goroutine once that and
// all before it is durable.
func (s *Store) Sync(done func()) {
	if len(s.staged) == 0 && done == nil {
		return
	}
	s.committer.queue(s.staged, done)
	s.staged = nil
}

// Err is why commits are failing, or nil. It is safe for concurrent use.
func (s *Store) Err() error { return s.committer.failure() }

// Close commits what is left, and fails if that could not be done. Without a
// successful Start it discards it.
func (s *Store) Close() error {
	s.warn()
	if !s.started {
		return s.file.close()
	}
	s.Sync(nil)
	s.committer.stop()
	return errors.Join(s.Err(), s.file.close())
}
