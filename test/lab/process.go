package lab

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Root is the top of the source tree, found from the working directory.
func Root(t T) string {
	t.Helper()
	root, err := findRoot()
	must(t, err)
	return root
}

var findRoot = sync.OnceValues(func() (string, error) {
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "scripts/netns/lab")); err == nil {
			return dir, nil
		}
	}
	return "", fmt.Errorf("the lab needs a working directory inside pccd's source tree")
})

var builds sync.Map

// Binary is the path of pccd or labpce. It is taken from the directory
// $PCCD_BIN, or else built once into bin/; a guest uses what is there.
func Binary(t T, command string) string {
	t.Helper()
	if dir := os.Getenv("PCCD_BIN"); dir != "" {
		return filepath.Join(dir, command)
	}
	root := Root(t)
	path := filepath.Join(root, "bin", command)
	if InGuest() {
		return path
	}
	build, _ := builds.LoadOrStore(command, sync.OnceValue(func() error {
		cmd := exec.Command("go", "build", "-o", path, "./cmd/"+command)
		cmd.Dir = root
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		if output, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%v: %w\n%s", cmd, err, output)
		}
		return nil
	}))
	must(t, build.(func() error)())
	return path
}

// Process is a program running on a node.
type Process struct {
	t    T
	cmd  *exec.Cmd
	log  lockedBuffer
	done chan struct{}
	err  error
}

// Start runs a program until the test ends, and shows its output if the test fails.
func (n *Node) Start(program string, args ...string) *Process {
	n.t.Helper()
	p := &Process{t: n.t, cmd: exec.Command(program, args...), done: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = &p.log, &p.log
	p.cmd.WaitDelay = time.Second
	n.Do(p.cmd.Start)
	go func() {
		p.err = p.cmd.Wait()
		close(p.done)
	}()
	n.t.Cleanup(func() {
		p.Kill()
		if n.t.Failed() {
			lines := strings.SplitAfter(p.Log(), "\n")
			n.t.Logf("%v said:\n%s", p.cmd, strings.Join(lines[max(0, len(lines)-30):], ""))
		}
	})
	return p
}

// PID is the process ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log is all that the program has written.
func (p *Process) Log() string { return p.log.String() }

// AwaitLog waits until the program has written text.
func (p *Process) AwaitLog(text string) {
	p.t.Helper()
	Eventually(p.t, func() error {
		if !strings.Contains(p.Log(), text) {
			return fmt.Errorf("%v has not said %q", p.cmd, text)
		}
		return nil
	})
}

// Running reports whether the program has not ended.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Signal sends a signal.
func (p *Process) Signal(signal os.Signal) {
	p.t.Helper()
	must(p.t, p.cmd.Process.Signal(signal))
}

// Wait returns how the program ended.
func (p *Process) Wait() error {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(Patience):
		p.t.Fatalf("%v still runs after %v", p.cmd, Patience)
	}
	return p.err
}

// Stop sends SIGTERM and requires a clean exit.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	if err := p.Wait(); err != nil {
		p.t.Fatalf("%v: %v", p.cmd, err)
	}
}

// Kill sends SIGKILL and waits for the end.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // It may have ended already.
	<-p.done
}

type lockedBuffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}
