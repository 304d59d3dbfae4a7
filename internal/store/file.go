package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// FileName is the state file's name within state_dir.
const FileName = "state.db"

// lockWait lets a process that was just killed release the file.
const lockWait = 2 * time.Second

// options keep the list of free pages out of the file: commits write less, and
// there is one structure fewer to be damaged.
func options(readOnly bool) *bbolt.Options {
	return &bbolt.Options{ReadOnly: readOnly, Timeout: lockWait, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType}
}

func openFile(dir string) (*bbolt.DB, error) {
	path := filepath.Join(dir, FileName)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if err := create(path); err != nil {
			return nil, fmt.Errorf("creating the state file %s: %w", path, err)
		}
	}
	var errno syscall.Errno
	switch err := inspect(path); {
	case err == nil:
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("the state file %s is in use by another pccd; each needs its own state_dir", path)
	case errors.Is(err, errNewerFormat):
		return nil, fmt.Errorf("the state file %s was %w; run that release, or move the file away to start without it", path, err)
	case errors.As(err, &errno):
		return nil, fmt.Errorf("reading the state file %s: %w", path, err)
	default:
		return nil, fmt.Errorf("the state file %s is corrupt (%w); restore it, or move it away to start without it", path, err)
	}
	db, err := bbolt.Open(path, 0o600, options(false))
	if err != nil {
		return nil, fmt.Errorf("opening the state file %s: %w", path, err)
	}
	return db, nil
}

// create builds the file under another name, so that a crash or a full disk
// never leaves half a state file.
func create(path string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	draft := path + ".new"
	if err := os.Remove(draft); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	db, err := bbolt.Open(draft, 0o600, options(false))
	if err == nil {
		err = errors.Join(db.Update(initialize), db.Close())
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft))
	}
	if err := os.Rename(draft, path); err != nil {
		return err
	}
	directory, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(directory.Sync(), directory.Close())
}

// inspect checks the file read-only. Damage may surface in bbolt as a panic or
// as a read beyond the mapping.
func inspect(path string) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			err = fmt.Errorf("unreadable page: %v", fault)
		}
	}()
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if info.Size() == 0 {
		return errors.New("it is empty")
	}
	db, err := bbolt.Open(path, 0o600, options(true))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	return db.View(func(tx *bbolt.Tx) error {
		if tx.Size() > info.Size() {
			return fmt.Errorf("it is cut short: %d of %d bytes", info.Size(), tx.Size())
		}
		pageSize := int64(db.Info().PageSize)
		pages := pageChecker{file: file, pageSize: uint64(pageSize), seen: make([]bool, tx.Size()/pageSize)}
		if err := pages.checkTree(uint64(tx.Cursor().Bucket().Root())); err != nil {
			return err
		}
		return verify(tx)
	})
}
