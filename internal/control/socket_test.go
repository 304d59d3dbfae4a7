package control

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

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

func TestDeadDaemonsSocketIsReplaced(t *testing.T) {
	path := socketPath(t)
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	dead.SetUnlinkOnClose(false)
	dead.Close()
	listening(t, path)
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
