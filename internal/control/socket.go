package control

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// maxSocketPath is the room in sockaddr_un, less the final zero.
const maxSocketPath = 107

// Socket is a Unix socket that only this user and one group can connect to.
type Socket struct {
	path string
	// lock keeps a second daemon from taking the file for a stale one.
	lock *os.File
	file *os.File
}

// Claim creates the socket, which refuses connections until [Socket.Listen].
// An empty group is the process's own. It replaces a socket that a dead
// process left, and nothing else.
func Claim(path, group string) (*Socket, error) {
	s := &Socket{path: fileName(path)}
	if err := s.claim(group); err != nil {
		s.Close()
		return nil, fmt.Errorf("control socket %s: %w", path, err)
	}
	return s, nil
}

// fileName keeps a leading @ from meaning an abstract socket, which anyone can open.
func fileName(path string) string {
	if strings.HasPrefix(path, "@") {
		return "./" + path
	}
	return path
}

func (s *Socket) claim(group string) error {
	if len(s.path) > maxSocketPath {
		return fmt.Errorf("the path has %d bytes, and Linux allows %d", len(s.path), maxSocketPath)
	}
	gid, err := lookUpGroup(group)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(s.path), 0o755); err != nil {
		return err
	}
	if s.lock, err = os.OpenFile(s.path+".lock", os.O_CREATE|unix.O_NOFOLLOW, 0o600); err != nil {
		return err
	}
	switch err := unix.Flock(int(s.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); {
	case errors.Is(err, unix.EWOULDBLOCK):
		return errors.New("another pccd is using it")
	case err != nil:
		return fmt.Errorf("locking %s: %w", s.lock.Name(), err)
	}
	if err := removeStale(s.path); err != nil {
		return err
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	if err := unix.Bind(fd, &unix.SockaddrUnix{Name: s.path}); err != nil {
		unix.Close(fd)
		return err
	}
	// Nobody can connect yet, so the mode that the umask gave does no harm.
	s.file = os.NewFile(uintptr(fd), s.path)
	if err := os.Lchown(s.path, -1, gid); err != nil {
		return fmt.Errorf("giving it to group %d, of which pccd must be a member: %w", gid, err)
	}
	return os.Chmod(s.path, 0o660)
}

// Listen starts to take connections.
func (s *Socket) Listen() (net.Listener, error) {
	if err := unix.Listen(int(s.file.Fd()), unix.SOMAXCONN); err != nil {
		return nil, fmt.Errorf("control socket %s: %w", s.path, err)
	}
	return net.FileListener(s.file)
}

// Close removes the socket's file. The lock's file stays, as removing it
// would let two daemons lock one each.
func (s *Socket) Close() {
	if s.file != nil {
		os.Remove(s.path)
		s.file.Close()
	}
	if s.lock != nil {
		s.lock.Close()
	}
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return errors.New("a file that is not a socket is in the way")
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
		return errors.New("another process is listening on it")
	}
	if !errors.Is(err, unix.ECONNREFUSED) {
		return fmt.Errorf("cannot tell whether it is in use: %w", err)
	}
	return os.Remove(path)
}

func lookUpGroup(name string) (int, error) {
	if name == "" {
		return os.Getegid(), nil
	}
	if gid, err := strconv.ParseUint(name, 10, 31); err == nil {
		return int(gid), nil
	}
	group, err := user.LookupGroup(name)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(group.Gid)
}
