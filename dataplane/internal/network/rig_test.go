package network

import (
	"errors"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/test/lab"
)

const topology = `
link set lo up
link add name a type veth peer name a-far
link add name b type veth peer name b-far
link set dev a-far up
link set dev b-far up
link set dev a up
link set dev b up`

// rig is a mirror of a network namespace that the test's goroutine lives in.
type rig struct {
	*Mirror
	t *testing.T
}

// newRig never unlocks the thread, so the thread ends with the test.
func newRig(t *testing.T) *rig {
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		t.Fatalf("these tests need root, to make network namespaces: %v", err)
	}
	r := &rig{t: t}
	// Link-local addresses would appear at a time of their own.
	r.sysctl("ipv6/conf/default/addr_gen_mode", "1")
	r.ip(topology)
	// The kernel takes in a carrier up to a second late, and then resets the link's IPv6 MTU.
	lab.Eventually(t, func() error {
		if links := r.ip("link show", "-brief"); strings.Count(links, " UP ") != 4 {
			return errors.New("not every link is up:\n" + links)
		}
		return nil
	})
	conn, err := rtnl.Dial()
	r.check(err)
	t.Cleanup(func() { conn.Close() })
	r.Mirror, _, err = NewMirror(conn, 1<<20)
	r.check(err)
	t.Cleanup(r.Close)
	r.SetPolling(true)
	return r
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) sysctl(path, value string) {
	r.t.Helper()
	r.check(os.WriteFile("/proc/sys/net/"+path, []byte(value), 0))
}

// tryIP runs commands of iproute2, one a line.
func tryIP(commands string, options ...string) (string, error) {
	command := exec.Command("ip", append(options, "-batch", "-")...)
	command.Stdin = strings.NewReader(commands + "\n")
	output, err := command.CombinedOutput()
	return string(output), err
}

func (r *rig) ip(commands string, options ...string) string {
	r.t.Helper()
	output, err := tryIP(commands, options...)
	if err != nil {
		r.t.Fatalf("ip %s: %v: %s", commands, err, output)
	}
	return output
}

func (r *rig) link(name string) rtnl.Link {
	r.t.Helper()
	link, ok := r.view.LinkNamed(name)
	if !ok {
		r.t.Fatalf("the view has no link %s", name)
	}
	return link
}

// await follows the kernel until some changes satisfy a condition.
func (r *rig) await(what string, done func(Changes) bool) {
	r.t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(r.Follow()); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatal("gave up waiting for " + what)
		}
	}
}
