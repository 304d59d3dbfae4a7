package store

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"go.etcd.io/bbolt"
)

// FileName is the state file's name within state_dir.
const FileName = "state.db"

// options keep the list of free pages out of the file: commits write less, and
// there is one structure fewer to be damaged.
func options() *bbolt.Options {
	return &bbolt.Options{Timeout: lockWait, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType}
}

// stateFile is the file with its locks. Until the first write it serves what
// was read from it; from then on, bbolt does.
type stateFile struct {
	path string
	// dir is the locked directory, or nil while it does not exist.
	dir *os.File
	// found is the locked file as Open found it, or nil. It stays locked when it
	// is replaced, because an older release may be waiting for that very file.
	found  *os.File
	damage *damage

	// mu guards the change from snapshot to db, which only write makes.
	mu       sync.Mutex
	snapshot snapshot
	db       *bbolt.DB
}

func openStateFile(dir string) (*stateFile, error) {
	f := &stateFile{path: filepath.Join(dir, FileName)}
	// A new file must take the place of a link's target, not of the link.
	if info, err := os.Lstat(f.path); err == nil && info.Mode()&os.ModeSymlink != 0 {
		if target, err := filepath.EvalSymlinks(f.path); err == nil {
			f.path = target
		}
	}
	if err := f.read(); err != nil {
		return nil, errors.Join(f.explain(err), f.close())
	}
	if f.needsReplacing() {
		if err := checkWritable(filepath.Dir(f.path)); err != nil {
			return nil, errors.Join(f.writeError(err), f.close())
		}
	}
	return f, nil
}

func (f *stateFile) read() (err error) {
	f.dir, err = openLocked(filepath.Dir(f.path), os.O_RDONLY|syscall.O_DIRECTORY)
	if f.dir == nil {
		return err
	}
	f.found, err = openLocked(f.path, os.O_RDWR)
	if f.found == nil {
		return err
	}
	info, err := f.found.Stat()
	if err != nil {
		return err
	}
	f.snapshot, f.damage, err = readFile(f.found, info.Size())
	return err
}

func (f *stateFile) explain(err error) error {
	switch {
	case errors.Is(err, ErrInUse):
		return fmt.Errorf("the state file %s is %w; each needs its own state_dir", f.path, err)
	case errors.Is(err, errNewerFormat):
		return fmt.Errorf("the state file %s was %w; run that release, or move the file away to start without it", f.path, err)
	case errors.Is(err, syscall.EROFS), errors.Is(err, os.ErrPermission):
		err = cmp.Or(checkWritable(filepath.Dir(f.path)), fmt.Errorf("cannot write in it: %w", err))
	case !isReadFailure(err):
		return fmt.Errorf("the state file %s is corrupt (%w); restore it, or move it away to start without it", f.path, err)
	}
	return fmt.Errorf("opening the state file %s: %w", f.path, err)
}

func (f *stateFile) exists() bool { return f.found != nil }

// needsReplacing reports whether the first write makes a new file.
func (f *stateFile) needsReplacing() bool {
	return f.snapshot.version != formatVersion || f.damage != nil
}

func (f *stateFile) load(table string, each func(key, value []byte) error) error {
	f.mu.Lock()
	db, records := f.db, f.snapshot.tables[table]
	f.mu.Unlock()
	if db != nil {
		return db.View(func(tx *bbolt.Tx) error {
			if bucket := tx.Bucket([]byte(table)); bucket != nil {
				return bucket.ForEach(each)
			}
			return nil
		})
	}
	for _, r := range records {
		if err := each(r.key, r.value); err != nil {
			return err
		}
	}
	return nil
}

// write makes a group durable, or changes nothing.
func (f *stateFile) write(group writes) error {
	if f.db == nil && f.needsReplacing() {
		db, err := f.replace(f.snapshot.with(group))
		if err != nil {
			return f.writeError(err)
		}
		f.use(db)
		return nil
	}
	if f.db == nil {
		db, err := f.adopt()
		if err != nil {
			return f.writeError(err)
		}
		f.use(db)
	}
	if len(group) == 0 {
		return nil
	}
	if err := commit(f.db, group); err != nil {
		return f.writeError(err)
	}
	return nil
}

func (f *stateFile) writeError(err error) error {
	switch {
	case errors.Is(err, ErrInUse):
		return f.explain(err)
	case !f.exists() && f.db == nil:
		return fmt.Errorf("creating the state file %s: %w", f.path, err)
	case f.snapshot.version == 1:
		return fmt.Errorf("migrating the state file %s from format 1: %w", f.path, err)
	}
	return fmt.Errorf("writing %s: %w", f.path, err)
}

// adopt hands the file that was found to bbolt, without a moment unlocked.
func (f *stateFile) adopt() (*bbolt.DB, error) {
	if !isAt(f.found, f.path) {
		return nil, errMoved
	}
	removeDrafts(f.path)
	// The last process may have been killed between its rename and its fsync.
	if err := f.dir.Sync(); err != nil {
		return nil, err
	}
	options := options()
	options.OpenFile = func(string, int, os.FileMode) (*os.File, error) { return shareLock(f.found) }
	return bbolt.Open(f.path, 0o600, options)
}

func (f *stateFile) use(db *bbolt.DB) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.db = db
	f.snapshot = snapshot{}
}

func (f *stateFile) close() (err error) {
	if f.db != nil {
		err = f.db.Close()
	}
	for _, file := range []*os.File{f.found, f.dir} {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
	}
	return err
}

// isDiskFull goes by the words, as bbolt does not wrap every error.
func isDiskFull(err error) bool {
	return strings.Contains(err.Error(), syscall.ENOSPC.Error()) || strings.Contains(err.Error(), syscall.EDQUOT.Error())
}
