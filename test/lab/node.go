package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Node is a network namespace.
type Node struct {
	// Name is the one that "ip netns" knows.
	Name string

	t            T
	handle       netns.NsHandle
	hasHadDaemon bool
}

// NewNode makes a namespace with nothing but its loopback, for tests that need no topology.
func NewNode(t T) *Node {
	t.Helper()
	needRoot(t)
	n := newNode(t, uniqueName())
	n.IP("link set lo up")
	return n
}

func newNode(t T, name string) *Node {
	t.Helper()
	n := &Node{Name: name, t: t}
	must(t, onSpareThread(func() (err error) {
		n.handle, err = netns.NewNamed(name)
		return err
	}))
	t.Cleanup(func() {
		if err := errors.Join(n.handle.Close(), netns.DeleteNamed(name)); err != nil {
			t.Errorf("removing namespace %s: %v", name, err)
		}
	})
	return n
}

func openNode(t T, name string) *Node {
	t.Helper()
	handle, err := netns.GetFromName(name)
	if err != nil {
		t.Fatalf("namespace %s: %v", name, err)
	}
	t.Cleanup(func() { _ = handle.Close() })
	return &Node{Name: name, t: t, handle: handle}
}

// onSpareThread lets f change its thread's namespace, and changes it back.
func onSpareThread(f func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		home, err := netns.Get()
		if err != nil {
			done <- err
			return
		}
		defer home.Close()
		err = f()
		// A thread that cannot go home stays locked, and ends with the goroutine.
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		done <- err
	}()
	return <-done
}

// Try runs f inside the namespace. Sockets that f opens and programs that it
// starts stay there; goroutines that it starts do not.
func (n *Node) Try(f func() error) error {
	return onSpareThread(func() error {
		if err := netns.Set(n.handle); err != nil {
			return err
		}
		return f()
	})
}

// Do is [Node.Try] for what must succeed.
func (n *Node) Do(f func() error) {
	n.t.Helper()
	if err := n.Try(f); err != nil {
		n.t.Fatalf("%s: %v", n.Name, err)
	}
}

// Listen opens a TCP listener in the namespace.
func (n *Node) Listen(address string) (listener net.Listener) {
	n.t.Helper()
	n.Do(func() (err error) {
		listener, err = net.Listen("tcp", address)
		return err
	})
	n.t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// Dial connects from the namespace to a literal address.
func (n *Node) Dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = n.Try(func() (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Reach says why an address does not answer a connection attempt, or nil.
func (n *Node) Reach(address netip.Addr) error {
	ctx, cancel := context.WithTimeout(context.Background(), 250*time.Millisecond)
	defer cancel()
	const closedPort = 9
	conn, err := n.Dial(ctx, "tcp", netip.AddrPortFrom(address, closedPort).String())
	if err == nil {
		return conn.Close()
	}
	if errors.Is(err, unix.ECONNREFUSED) {
		return nil
	}
	return err
}

// AwaitReach waits until an address answers.
func (n *Node) AwaitReach(address netip.Addr) {
	n.t.Helper()
	Eventually(n.t, func() error { return n.Reach(address) })
}

// Exec runs a program to its end. It returns the standard output, and on
// failure an error that holds the standard error.
func (n *Node) Exec(program string, args ...string) (string, error) {
	return n.exec("", program, args...)
}

func (n *Node) exec(input, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*Patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdin = strings.NewReader(input)
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr
	if err := n.Try(cmd.Run); err != nil {
		return stdout.String(), fmt.Errorf("%s: %v: %w: %s%s", n.Name, cmd, err, &stderr, input)
	}
	return stdout.String(), nil
}

// Run is [Node.Exec] for what must succeed.
func (n *Node) Run(program string, args ...string) string {
	n.t.Helper()
	output, err := n.Exec(program, args...)
	must(n.t, err)
	return output
}

// IP runs commands of ip(8), such as "link set to-a down", in one process.
func (n *Node) IP(commands ...string) string {
	n.t.Helper()
	return n.IPWith(nil, commands...)
}

// MPLS is [Node.IP] for the MPLS table: "route del 16001".
func (n *Node) MPLS(commands ...string) string {
	n.t.Helper()
	return n.IPWith([]string{"-family", "mpls"}, commands...)
}

// IPWith is [Node.IP] with options, such as -6.
func (n *Node) IPWith(options []string, commands ...string) string {
	n.t.Helper()
	output, err := n.exec(strings.Join(commands, "\n")+"\n", "ip", append(options, "-batch", "-")...)
	must(n.t, err)
	return output
}

// NFT runs commands of nft(8) as one transaction.
func (n *Node) NFT(commands ...string) string {
	n.t.Helper()
	return n.Run("nft", strings.Join(commands, "\n"))
}

// FlushNeighbors empties the neighbor tables once. "ip neigh flush" goes on
// until they stay empty, and fails if pccd keeps asking for its next hops.
func (n *Node) FlushNeighbors() {
	n.t.Helper()
	n.Do(func() error {
		neighbors, err := netlink.NeighList(0, netlink.FAMILY_ALL)
		for errors.Is(err, netlink.ErrDumpInterrupted) {
			neighbors, err = netlink.NeighList(0, netlink.FAMILY_ALL)
		}
		for _, neighbor := range neighbors {
			if neighbor.State&(netlink.NUD_NOARP|netlink.NUD_PERMANENT) != 0 {
				continue
			}
			if failure := netlink.NeighDel(&neighbor); !errors.Is(failure, unix.ENOENT) {
				err = errors.Join(err, failure)
			}
		}
		return err
	})
}

// SetSysctl writes the files under /proc/sys that match a pattern, such as
// "net/ipv6/conf/*/seg6_enabled".
func (n *Node) SetSysctl(pattern, value string) {
	n.t.Helper()
	n.Do(func() error {
		files, err := filepath.Glob("/proc/sys/" + pattern)
		if len(files) == 0 {
			return fmt.Errorf("no sysctl matches %s", pattern)
		}
		for _, file := range files {
			err = errors.Join(err, os.WriteFile(file, []byte(value), 0))
		}
		return err
	})
}

// Sysctl reads a file under /proc/sys.
func (n *Node) Sysctl(path string) string {
	n.t.Helper()
	var value []byte
	n.Do(func() (err error) {
		value, err = os.ReadFile("/proc/sys/" + path)
		return err
	})
	return string(bytes.TrimSpace(value))
}

// Offload is a feature of an interface that ethtool can switch.
type Offload uint32

// Without TXChecksum an interface does not offload segmentation either.
const (
	TXChecksum Offload = unix.ETHTOOL_STXCSUM
	GRO        Offload = unix.ETHTOOL_SGRO
)

// SetOffload switches an offload of an interface.
func (n *Node) SetOffload(link string, offload Offload, on bool) {
	n.t.Helper()
	value := &struct{ command, on uint32 }{command: uint32(offload)}
	if on {
		value.on = 1
	}
	request := &struct {
		name  [unix.IFNAMSIZ]byte
		value unsafe.Pointer
		_     [16]byte
	}{value: unsafe.Pointer(value)}
	copy(request.name[:], link)
	n.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(request))); errno != 0 {
			return fmt.Errorf("ethtool on %s: %w", link, errno)
		}
		return nil
	})
}
