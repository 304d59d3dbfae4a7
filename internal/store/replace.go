package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"syscall"

	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// Files beside the state file bear its name and one of these.
const (
	draftSuffix        = ".draft"
	format1DraftSuffix = ".new"
	format1Suffix      = ".format1"
	damagedSuffix      = ".damaged"
)

var errMoved = errors.New("it was moved or replaced since it was read")

// replace puts a new file with these records in the state file's place. At
// every moment that name leads to the whole old file or the whole new one.
func (f *stateFile) replace(records writes) (db *bbolt.DB, err error) {
	dir, draft := filepath.Dir(f.path), f.path+draftSuffix
	if f.dir == nil {
		missing := missingDirectories(dir)
		defer func() {
			if err != nil {
				discard(missing...)
			}
		}()
		if err := f.makeDirectories(missing); err != nil {
			return nil, err
		}
	}
	if err := f.checkUnchanged(); err != nil {
		return nil, err
	}
	removeDrafts(f.path)
	db, err = bbolt.Open(draft, 0o600, options())
	if err != nil {
		discard(draft)
		return nil, err
	}
	err = fill(db, records)
	if err == nil {
		err = f.publish(draft)
	}
	if err != nil {
		discard(draft)
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

// checkUnchanged catches a pccd that made a file while there was none to lock.
func (f *stateFile) checkUnchanged() error {
	if f.exists() && !isAt(f.found, f.path) {
		return errMoved
	}
	if _, err := os.Stat(f.path); err == nil && !f.exists() {
		return ErrInUse
	}
	return nil
}

// fill writes the records durably, and reads them back.
func fill(db *bbolt.DB, records writes) error {
	// The second commit makes both headers lead to the records.
	for _, group := range []writes{records, nil} {
		if err := commit(db, group); err != nil {
			return err
		}
	}
	file, err := os.Open(db.Path())
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	written, damage, err := readFile(file, info.Size())
	if err != nil {
		return fmt.Errorf("reading the new file back: %w", err)
	}
	if damage != nil || !written.holds(records) {
		return errors.New("the new file does not hold what was written to it")
	}
	return nil
}

// publish gives the draft the state file's name, and the old file another.
func (f *stateFile) publish(draft string) error {
	if err := f.checkUnchanged(); err != nil {
		return err
	}
	if !f.exists() {
		return f.rename(draft, func() error { return os.Remove(f.path) })
	}
	copyPermissions(f.found, draft)
	kept := f.path + damagedSuffix
	if f.snapshot.version == 1 {
		kept = f.path + format1Suffix
	}
	err := f.keep(kept)
	if err == nil {
		err = f.rename(draft, func() error { return os.Rename(kept, f.path) })
	}
	if err != nil && isAt(f.found, f.path) {
		discard(kept)
	}
	return err
}

// rename calls undo if the rename cannot be made durable.
func (f *stateFile) rename(draft string, undo func() error) error {
	if err := os.Rename(draft, f.path); err != nil {
		return err
	}
	if err := f.dir.Sync(); err != nil {
		return errors.Join(err, undo())
	}
	return nil
}

// keep gives the old file a second, durable name. What had that name is older.
func (f *stateFile) keep(name string) error {
	if err := os.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	err := os.Link(f.path, name)
	if errors.Is(err, syscall.EPERM) || errors.Is(err, errors.ErrUnsupported) {
		// Some file systems, such as FAT, have no hard links.
		err = copyFile(f.found, name)
	}
	if err != nil {
		return err
	}
	return f.dir.Sync()
}

func copyFile(from *os.File, name string) error {
	to, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(to, io.NewSectionReader(from, 0, math.MaxInt64))
	if err == nil {
		err = to.Sync()
	}
	return errors.Join(err, to.Close())
}

// copyPermissions keeps the file usable by its owner after a run as root. Where
// it fails the file is ours and private, which works too.
func copyPermissions(from *os.File, name string) {
	var old unix.Stat_t
	if unix.Fstat(int(from.Fd()), &old) == nil {
		_ = os.Chown(name, int(old.Uid), int(old.Gid))
		_ = os.Chmod(name, fs.FileMode(old.Mode).Perm())
	}
}

// makeDirectories makes the state directory durably, and locks it.
func (f *stateFile) makeDirectories(missing []string) (err error) {
	dir := filepath.Dir(f.path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, made := range missing {
		parent, err := os.Open(filepath.Dir(made))
		if err != nil {
			return err
		}
		err = parent.Sync()
		_ = parent.Close()
		if err != nil {
			return err
		}
	}
	f.dir, err = openLocked(dir, os.O_RDONLY|syscall.O_DIRECTORY)
	if f.dir == nil && err == nil {
		return errMoved
	}
	return err
}

// missingDirectories lists dir and its parents, as far as they do not exist.
func missingDirectories(dir string) (missing []string) {
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Lstat(dir); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		missing = append(missing, dir)
	}
	return missing
}

// checkWritable tells whether a file could be made in dir, without making one.
func checkWritable(dir string) error {
	if missing := missingDirectories(dir); len(missing) > 0 {
		dir = filepath.Dir(missing[len(missing)-1])
	}
	if err := unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK|unix.X_OK, unix.AT_EACCESS); err != nil {
		return fmt.Errorf("cannot write in %s: %w", dir, err)
	}
	return nil
}

// removeDrafts removes what a killed process has left.
func removeDrafts(path string) { discard(path+draftSuffix, path+format1DraftSuffix) }

// discard removes files and empty directories, where it can.
func discard(names ...string) {
	for _, name := range names {
		_ = os.Remove(name)
	}
}
