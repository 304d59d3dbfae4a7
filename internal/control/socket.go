package control

import (
	"fmt"
	"net"
	"strings"
	"sync"

	"github.com/pccd/pccd/internal/listen"
	"github.com/pccd/pccd/internal/txn"
)

// maxSocketPath is the room in sockaddr_un, less the final zero.
const maxSocketPath = 107

// Socket is a Unix socket that only this user and one group can connect to.
// It is a [net.Listener] whose Accept follows the committed path, and is safe
// for concurrent use.
type Socket struct {
	listeners listen.Switch

	mu      sync.Mutex // guards what follows
	current claim
	closed  bool
}

// claim is a path with the files that hold it.
type claim struct {
	path, group string
	gid         int
	lock        *lockFile
	file        *socketFile
}

// NewSocket returns a socket that has no file yet.
func NewSocket() *Socket { return &Socket{} }

// Prepare creates the socket's file, which refuses connections until the
// commit. An empty group is the process's own. It replaces a socket that a dead
// process left, and nothing else. Connections that are open outlast a move.
func (s *Socket) Prepare(path, group string) (txn.Change, error) {
	s.mu.Lock()
	current := s.current
	s.mu.Unlock()

	var files txn.Transaction
	defer files.Abort()
	next := claim{path: fileName(path), group: group, gid: current.gid}
	// A directory service that is down must not stop a reload that leaves the group alone.
	if current.file == nil || group != current.group {
		gid, err := usableGroup(group)
		if err != nil {
			return txn.Change{}, fmt.Errorf("control_group: %w", err)
		}
		next.gid = gid
	}
	if err := next.prepareFiles(current, &files); err != nil {
		return txn.Change{}, fmt.Errorf("control_socket %s: %w", path, err)
	}
	change := files.Change()
	return txn.Change{Commit: func() { s.commit(next, change) }, Abort: change.Abort}, nil
}

// fileName keeps a leading @ from meaning an abstract socket, which anyone can open.
func fileName(path string) string {
	if strings.HasPrefix(path, "@") {
		return "./" + path
	}
	return path
}

// prepareFiles keeps those of current's files that the path leads to, however it is spelled.
func (c *claim) prepareFiles(current claim, files *txn.Transaction) (err error) {
	if len(c.path) > maxSocketPath {
		return fmt.Errorf("the path has %d bytes, and Linux allows %d", len(c.path), maxSocketPath)
	}
	if err := files.Add(makeParents(c.path)); err != nil {
		return err
	}
	c.lock = current.lock
	if !c.lock.isFor(c.path) {
		c.lock, err = lock(c.path, files)
		if err != nil {
			return err
		}
	}
	c.file = current.file
	if c.file.isAt(c.path) {
		return nil
	}
	if err := files.Add(removeStale(c.path)); err != nil {
		return err
	}
	c.file, err = bindSocket(c.path, c.gid, files)
	return err
}

func (s *Socket) commit(next claim, files txn.Change) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		files.Abort()
		return
	}
	files.Commit()
	previous := s.current
	s.current = next
	if next.file == previous.file {
		_ = giveToGroup(next.path, next.gid) // Prepare has tried the group.
	} else {
		previous.file.remove(previous.path)
		s.listeners.Set(next.file.listener)
	}
	if next.lock != previous.lock {
		previous.lock.remove(previous.path)
	}
}

// Accept waits for a connection, also before the first commit.
func (s *Socket) Accept() (net.Conn, error) { return s.listeners.Accept() }

// Addr is the committed path.
func (s *Socket) Addr() net.Addr {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &net.UnixAddr{Name: s.current.path, Net: "unix"}
}

// Close removes the socket's files.
func (s *Socket) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current.file.remove(s.current.path)
	s.listeners.Close()
	s.current.lock.remove(s.current.path)
	s.current = claim{}
	s.closed = true
	return nil
}
