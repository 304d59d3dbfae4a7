package control

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/internal/txn"
)

// isAt reports whether a path leads to a file.
func isAt(file fs.FileInfo, path string) bool {
	found, err := os.Lstat(path)
	return err == nil && os.SameFile(file, found)
}

// makeParents creates the directories above a path. The group must get through
// them, whatever the umask.
func makeParents(path string) (txn.Change, error) {
	dir := filepath.Dir(path)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || dir == path {
		return txn.Change{}, err
	}
	var made txn.Transaction
	defer made.Abort()
	if err := made.Add(makeParents(dir)); err != nil {
		return txn.Change{}, err
	}
	err := os.Mkdir(dir, 0o755)
	if errors.Is(err, fs.ErrExist) {
		return made.Change(), nil // Another process was quicker.
	}
	if err := made.Add(txn.Change{Abort: func() { os.Remove(dir) }}, err); err != nil {
		return txn.Change{}, err
	}
	if err := os.Chmod(dir, 0o755); err != nil {
		return txn.Change{}, err
	}
	return made.Change(), nil
}

// lockFile keeps a second daemon from taking a socket that does not listen yet for a stale one.
type lockFile struct {
	file *os.File
	info fs.FileInfo
}

func lockName(socket string) string { return socket + ".lock" }

// lock locks a socket's path until files is aborted or the lock is removed.
func lock(socket string, files *txn.Transaction) (*lockFile, error) {
	_, err := os.Lstat(lockName(socket))
	existed := err == nil
	l, err := tryLock(lockName(socket))
	// Its holder may have removed the file between our opening and locking it.
	for err == nil && !l.isFor(socket) {
		l.file.Close()
		l, err = tryLock(lockName(socket))
	}
	abort := func() { l.remove(socket) }
	if existed {
		abort = func() { l.file.Close() }
	}
	return l, files.Add(txn.Change{Abort: abort}, err)
}

func tryLock(name string) (*lockFile, error) {
	file, err := os.OpenFile(name, os.O_CREATE|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0o600)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err == nil {
		err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	}
	if err == nil {
		return &lockFile{file, info}, nil
	}
	file.Close()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errors.New("another pccd is using it")
	}
	return nil, fmt.Errorf("locking %s: %w", name, err)
}

func (l *lockFile) isFor(socket string) bool { return l != nil && isAt(l.info, lockName(socket)) }

// remove leaves a file that has contents, since pccd did not write them.
func (l *lockFile) remove(socket string) {
	if l == nil {
		return
	}
	if l.isFor(socket) && l.info.Mode().IsRegular() && l.info.Size() == 0 {
		os.Remove(lockName(socket))
	}
	l.file.Close()
}

// removeStale moves a dead process's socket aside, for the commit to remove.
func removeStale(path string) (txn.Change, error) {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return txn.Change{}, nil
	case err != nil:
		return txn.Change{}, err
	case info.Mode().Type() != fs.ModeSocket:
		return txn.Change{}, errors.New("a file that is not a socket is in the way")
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
		return txn.Change{}, errors.New("another process is listening on it")
	}
	if !errors.Is(err, unix.ECONNREFUSED) {
		return txn.Change{}, fmt.Errorf("cannot tell whether it is in use: %w", err)
	}
	aside := path + ".stale-" + rand.Text()
	return txn.Change{Commit: func() { os.Remove(aside) }, Abort: func() { _ = os.Rename(aside, path) }}, os.Rename(path, aside)
}

// socketFile is a bound Unix socket.
type socketFile struct {
	listener *net.UnixListener
	info     fs.FileInfo
}

// bindSocket creates a socket that starts to listen when files is committed.
func bindSocket(path string, gid int, files *txn.Transaction) (*socketFile, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	unwrapped := os.NewFile(uintptr(fd), path)
	defer unwrapped.Close()
	if err := unix.Bind(fd, &unix.SockaddrUnix{Name: path}); err != nil {
		return nil, err
	}
	// Nobody can connect yet, so the mode that the umask gave does no harm.
	info, statErr := os.Lstat(path)
	err = errors.Join(statErr, giveToGroup(path, gid))
	var listener net.Listener
	if err == nil {
		listener, err = net.FileListener(unwrapped)
	}
	if err != nil {
		os.Remove(path)
		return nil, err
	}
	f := &socketFile{listener.(*net.UnixListener), info}
	return f, files.Add(txn.Change{Commit: f.listen, Abort: func() { f.remove(path) }}, nil)
}

func giveToGroup(path string, gid int) error {
	if err := os.Lchown(path, -1, gid); err != nil {
		return err
	}
	return os.Chmod(path, 0o660)
}

// listen cannot fail on a Unix socket that is open and bound.
func (f *socketFile) listen() {
	if raw, err := f.listener.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.Listen(int(fd), unix.SOMAXCONN) })
	}
}

func (f *socketFile) isAt(path string) bool { return f != nil && isAt(f.info, path) }

// remove leaves a file that has taken the socket's place.
func (f *socketFile) remove(path string) {
	if f == nil {
		return
	}
	if f.isAt(path) {
		os.Remove(path)
	}
	f.listener.Close()
}
