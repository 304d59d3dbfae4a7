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

func listening(t *testing.T, path string) net.Listener {
	t.Helper()
	socket, err := Claim(path, "")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(socket.Close)
	listener, err := socket.Listen()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return listener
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
		socket, err := Claim(path, "")
		syscall.Umask(before)
		if err != nil {
			t.Fatal(err)
		}
		if info, err := os.Stat(path); err != nil || info.Mode() != fs.ModeSocket|0o660 {
			t.Errorf("umask %o: %v, %v", umask, info.Mode(), err)
		}
		if err := connect(path); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("connecting before Listen: %v", err)
		}
		socket.Close()
		if _, err := os.Stat(path); err == nil {
			t.Error("the socket outlasts Close")
		}
	}
}

func TestWhatIsInUseIsLeftAlone(t *testing.T) {
	for want, occupy := range map[string]func(path string){
		"another pccd": func(path string) {
			starting, err := Claim(path, "")
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(starting.Close)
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
		_, err := Claim(path, "")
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
	if _, err := Claim(path+strings.Repeat("x", 108), ""); err == nil || !strings.Contains(err.Error(), "Linux allows 107") {
		t.Errorf("a long path: %v", err)
	}
	if _, err := Claim(path, "no-such-group"); err == nil || !strings.Contains(err.Error(), "unknown group no-such-group") {
		t.Errorf("an unknown group: %v", err)
	}
}
