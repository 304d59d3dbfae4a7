package control

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pccd/pccd/internal/txn"
)

// socketPath is short, as the test's own directory may not be.
func socketPath(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "pccd")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

// prepared returns a socket that has its file and refuses connections.
func prepared(t *testing.T, path string) (*Socket, txn.Change) {
	t.Helper()
	socket := NewSocket()
	t.Cleanup(func() { socket.Close() })
	change, err := socket.Prepare(path, "")
	if err != nil {
		t.Fatal(err)
	}
	return socket, change
}

func listening(t *testing.T, path string) *Socket {
	t.Helper()
	socket, change := prepared(t, path)
	change.Commit()
	return socket
}

func connect(path string) error {
	conn, err := net.Dial("unix", path)
	if err != nil {
		return err
	}
	return conn.Close()
}

func TestModeIsSetBeforeAnyoneCanConnect(t *testing.T) {
	for _, umask := range []int{0, 0o077} {
		path := socketPath(t)
		before := syscall.Umask(umask)
		socket, change := prepared(t, path)
		syscall.Umask(before)
		if info, err := os.Stat(path); err != nil || info.Mode() != fs.ModeSocket|0o660 {
			t.Errorf("umask %o: %v, %v", umask, info.Mode(), err)
		}
		if err := connect(path); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("connecting before the commit: %v", err)
		}
		change.Commit()
		socket.Close()
		if _, err := os.Stat(path); err == nil {
			t.Error("the socket outlasts Close")
		}
	}
}

func TestWhatIsInUseIsLeftAlone(t *testing.T) {
	for want, occupy := range map[string]func(path string){
		"another pccd": func(path string) {
			_, starting := prepared(t, path)
			t.Cleanup(starting.Abort)
		},
		"another process": func(path string) {
			listening(t, path)
			os.Remove(path + ".lock")
		},
		"not a socket": func(path string) {
			if err := os.WriteFile(path, []byte("precious"), 0o600); err != nil {
				t.Fatal(err)
			}
		},
	} {
		path := socketPath(t)
		occupy(path)
		before, _ := os.Stat(path)
		_, err := NewSocket().Prepare(path, "")
		if after, _ := os.Stat(path); err == nil || !strings.Contains(err.Error(), want) || !os.SameFile(before, after) {
			t.Errorf("%s: error %v, file %v", want, err, after)
		}
	}
}

func leaveDeadSocket(t *testing.T, path string) {
	t.Helper()
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	dead.SetUnlinkOnClose(false)
	dead.Close()
}

func TestDeadDaemonsSocketIsReplaced(t *testing.T) {
	path := socketPath(t)
	leaveDeadSocket(t, path)
	listening(t, path)
	if files := tree(t, filepath.Dir(path)); len(files) != 2 {
		t.Errorf("want the socket and its lock, got %v", files)
	}
	if err := connect(path); err != nil {
		t.Error(err)
	}
}

func TestSocketIsNeverAbstract(t *testing.T) {
	t.Chdir(filepath.Dir(socketPath(t)))
	listening(t, "@pccd")
	if _, err := os.Stat("@pccd"); err != nil {
		t.Error(err)
	}
}

func TestBadSocketSettings(t *testing.T) {
	path := socketPath(t)
	if _, err := NewSocket().Prepare(path+strings.Repeat("x", 108), ""); err == nil || !strings.Contains(err.Error(), "Linux allows 107") {
		t.Errorf("a long path: %v", err)
	}
	if _, err := NewSocket().Prepare(path, "no-such-group"); err == nil || !strings.Contains(err.Error(), "unknown group no-such-group") {
		t.Errorf("an unknown group: %v", err)
	}
}

// tree describes every file under a directory.
func tree(t *testing.T, dir string) (files []string) {
	t.Helper()
	err := filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && path != dir {
			stat := info.Sys().(*syscall.Stat_t)
			files = append(files, fmt.Sprint(path, info.Mode(), stat.Ino, stat.Gid))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func move(t *testing.T, socket *Socket, path, group string) {
	t.Helper()
	if err := txn.Apply(socket.Prepare(path, group)); err != nil {
		t.Fatal(err)
	}
}

// accepted returns both ends of a new connection.
func accepted(t *testing.T, socket *Socket, path string) (client, server net.Conn) {
	t.Helper()
	client, err := net.Dial("unix", path)
	if err == nil {
		server, err = socket.Accept()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		client.Close()
		server.Close()
	})
	return client, server
}

// otherGroup is a group to which this process may give a file: for root, not its own.
func otherGroup() int {
	if os.Geteuid() == 0 {
		return 4242
	}
	return os.Getegid()
}

func wantGroup(t *testing.T, path string, want int) {
	t.Helper()
	var stat syscall.Stat_t
	if err := syscall.Stat(path, &stat); err != nil || int(stat.Gid) != want {
		t.Errorf("the group is %d (%v), want %d", stat.Gid, err, want)
	}
}

func TestAbortLeavesNoTrace(t *testing.T) {
	path := socketPath(t)
	dir := filepath.Dir(path)
	socket := listening(t, path)
	leaveDeadSocket(t, path+"dead")
	if err := os.WriteFile(path+"dead.lock", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	before := tree(t, dir)
	for _, next := range []string{path, path + "2", path + "dead", dir + "/new/deeper/s"} {
		change, err := socket.Prepare(next, fmt.Sprint(otherGroup()))
		if err != nil {
			t.Fatal(err)
		}
		wantGroup(t, path, os.Getegid())
		accepted(t, socket, path)
		change.Abort()
		if diff := cmp.Diff(before, tree(t, dir)); diff != "" {
			t.Errorf("%s: %s", next, diff)
		}
	}
	for _, refused := range []string{path + ".lock", path + "/s", dir} {
		if _, err := socket.Prepare(refused, ""); err == nil {
			t.Errorf("%s is accepted", refused)
		}
		if diff := cmp.Diff(before, tree(t, dir)); diff != "" {
			t.Errorf("%s: %s", refused, diff)
		}
	}
}

func TestMoveKeepsConnectionsAndRemovesTheOldFiles(t *testing.T) {
	path := socketPath(t)
	socket := listening(t, path)
	client, server := accepted(t, socket, path)
	next := socketPath(t) + "/new/s"
	before := syscall.Umask(0o077)
	move(t, socket, next, "")
	syscall.Umask(before)

	accepted(t, socket, next)
	if left := tree(t, filepath.Dir(path)); len(left) > 0 || socket.Addr().String() != next {
		t.Errorf("at %s, with %v left", socket.Addr(), left)
	}
	if info, err := os.Stat(filepath.Dir(next)); err != nil || info.Mode().Perm() != 0o755 {
		t.Errorf("the group cannot enter the new directory: %v, %v", info, err)
	}
	_, writeErr := server.Write([]byte{1})
	_, readErr := client.Read(make([]byte, 1))
	if err := errors.Join(writeErr, readErr); err != nil {
		t.Errorf("the open connection: %v", err)
	}
}

func TestGroupAndSpellingChangeInPlace(t *testing.T) {
	path := socketPath(t)
	socket := listening(t, path)
	alias := socketPath(t)
	if err := os.Symlink(filepath.Dir(path), alias); err != nil {
		t.Fatal(err)
	}
	before, _ := os.Stat(path)
	move(t, socket, alias+"/s", fmt.Sprint(otherGroup()))
	wantGroup(t, path, otherGroup())
	move(t, socket, path, "")
	wantGroup(t, path, os.Getegid())
	accepted(t, socket, path)
	if after, _ := os.Stat(path); !os.SameFile(before, after) {
		t.Error("the socket was replaced")
	}
}

func TestReloadRestoresDeletedFiles(t *testing.T) {
	path := socketPath(t)
	socket := listening(t, path)
	for _, deleted := range []string{path, path + ".lock", filepath.Dir(path)} {
		os.RemoveAll(deleted)
		move(t, socket, path, "")
		accepted(t, socket, path)
		if _, err := NewSocket().Prepare(path, ""); err == nil || !strings.Contains(err.Error(), "another pccd") {
			t.Errorf("without %s, a second daemon gets %v", deleted, err)
		}
	}
}

func TestGroupOfADirectoryService(t *testing.T) {
	bin := t.TempDir()
	script := fmt.Sprintf(`#!/bin/sh
case $1:$2 in
"group:net ops") echo "net ops:*:%d:a,b" ;;
group:garbled) echo nonsense ;;
group:broken) exit 1 ;;
group:slow) exec sleep 60 ;;
*) exit 2 ;;
esac
`, otherGroup())
	getent := filepath.Join(bin, "getent")
	if err := os.WriteFile(getent, []byte(script), 0o755); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", bin+":"+os.Getenv("PATH"))
	path := socketPath(t)
	socket := listening(t, path)
	move(t, socket, path, "net ops")
	wantGroup(t, path, otherGroup())

	wantRefusal := func(group, want string) {
		t.Helper()
		_, err := socket.Prepare(path, group)
		if text := fmt.Sprint(err); !strings.HasPrefix(text, "control_group: ") || !strings.Contains(text, want) || !strings.Contains(text, "give the group's number") {
			t.Errorf("%s: %v", group, err)
		}
	}
	wantRefusal("absent", "neither /etc/group nor getent has it")
	wantRefusal("garbled", "not a group entry")
	wantRefusal("broken", "getent failed")
	wantRefusal("--help", "neither a name nor a number")
	wantRefusal("4294967296", "neither a name nor a number")
	defer func(before time.Duration) { getentWait = before }(getentWait)
	getentWait = 10 * time.Millisecond
	wantRefusal("slow", "did not answer")

	// An outage does not refuse a reload that keeps the group.
	if err := os.WriteFile(getent, []byte("#!/bin/sh\nexit 2\n"), 0o755); err != nil {
		t.Fatal(err)
	}
	move(t, socket, path+"2", "net ops")
	wantGroup(t, path+"2", otherGroup())
}
