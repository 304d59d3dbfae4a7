// Package lab runs pccd in the namespace lab of scripts/netns and watches what
// it puts on the wire.
//
//	                    ┌── a ──┐
//	source ── headend ──┤       ├── tail
//	                    └── b ──┘
//
// The package shares no code with the daemon, so that the two cannot share a
// fault. A method that fails ends the test, and all that a test made is
// removed when it ends. docs/lab.md lists addresses, SIDs and labels.
package lab

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"
)

// Addresses of the lab. The tail owns all of 2001:db8:e::/48 and 198.18.0.0/15.
var (
	Source6      = netip.MustParseAddr("2001:db8:5::2")
	Source4      = netip.MustParseAddr("10.0.5.2")
	Headend6     = netip.MustParseAddr("fc00::1")
	Headend4     = netip.MustParseAddr("192.0.2.1")
	Destination6 = netip.MustParseAddr("2001:db8:e::1")
	Destination4 = netip.MustParseAddr("198.18.0.1")
)

// T is the part of [testing.TB] that the lab needs.
type T interface {
	Name() string
	Helper()
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
	Failed() bool
	Cleanup(func())
}

// Lab is one copy of the topology.
type Lab struct {
	Source, Headend, A, B, Tail *Node

	t        T
	name     string
	hasXDP   bool
	pops     bool
	captures *captures
}

var names atomic.Uint32

func uniqueName() string { return fmt.Sprintf("pccd%d.%d", os.Getpid(), names.Add(1)) }

// New builds a lab of its own for a test, and returns once it forwards.
//
// It reads the same files as scripts/netns/lab, but starts far fewer programs,
// which is what takes time in an emulated guest.
func New(t T) *Lab {
	t.Helper()
	needRoot(t)
	t = &reporter{T: t, owner: t}
	l := &Lab{t: t, name: uniqueName()}
	for name, node := range l.nodes() {
		*node = newNode(t, l.name+"-"+name)
	}
	var links []string
	for line := range strings.Lines(l.nodeFile("links.ip")) {
		if strings.HasPrefix(line, "link ") {
			links = append(links, strings.ReplaceAll(line, "LAB", l.name))
		}
	}
	l.Headend.IP(links...)
	for name, node := range l.nodes() {
		l.setUp(name, *node)
	}
	l.AwaitLinks()
	return l
}

// Open joins a lab that scripts/netns/lab built.
func Open(t T, name string) *Lab {
	t.Helper()
	l := &Lab{t: t, name: name}
	for suffix, node := range l.nodes() {
		*node = openNode(t, name+"-"+suffix)
	}
	return l
}

func (l *Lab) nodes() map[string]**Node {
	return map[string]**Node{"source": &l.Source, "headend": &l.Headend, "a": &l.A, "b": &l.B, "tail": &l.Tail}
}

func (l *Lab) setUp(name string, node *Node) {
	l.t.Helper()
	for line := range strings.Lines(l.nodeFile("all.sysctl") + l.nodeFile(name+".sysctl")) {
		key, value, _ := strings.Cut(line, " ")
		if strings.HasPrefix(key, "net/") && (HasMPLS() || !strings.HasPrefix(key, "net/mpls/")) {
			node.SetSysctl(key, value)
		}
	}
	node.IP(l.nodeFile(name + ".ip"))
	routes := l.nodeFile(name + ".mpls")
	if node == l.Tail {
		routes += spareLabelRoutes()
	}
	if routes != "" && HasMPLS() {
		node.MPLS(routes)
	}
}

// nodeFile is empty for a file that the node does not have.
func (l *Lab) nodeFile(name string) string {
	l.t.Helper()
	text, err := os.ReadFile(filepath.Join(Root(l.t), "scripts/netns/nodes", name))
	if err != nil && !os.IsNotExist(err) {
		l.t.Fatalf("%v", err)
	}
	return string(text)
}

// RestoreRoutes gives the headend back the routes that the kernel dropped with
// a link, as an IGP would.
func (l *Lab) RestoreRoutes() {
	l.t.Helper()
	replacing := func(file string) (lines []string) {
		for line := range strings.Lines(l.nodeFile(file)) {
			if route, ok := strings.CutPrefix(line, "route add "); ok {
				lines = append(lines, "route replace "+route)
			}
		}
		return lines
	}
	l.Headend.IP(replacing("headend.ip")...)
	if HasMPLS() {
		l.Headend.MPLS(replacing("headend.mpls")...)
	}
}

// AwaitLinks waits until every link carries both families, which also fills
// the neighbor tables.
func (l *Lab) AwaitLinks() {
	l.t.Helper()
	for _, hop := range []struct {
		from *Node
		to   []string
	}{
		{l.Source, []string{"2001:db8:5::1", "10.0.5.1"}},
		{l.Headend, []string{"2001:db8:a::2", "10.0.10.2", "2001:db8:b::2", "10.0.11.2"}},
		{l.A, []string{"2001:db8:ae::2", "10.0.20.2"}},
		{l.B, []string{"2001:db8:be::2", "10.0.21.2"}},
	} {
		for _, address := range hop.to {
			hop.from.AwaitReach(netip.MustParseAddr(address))
		}
	}
}

// PrepareXDP makes the links fit for XDP on the headend, as "lab xdp" does.
// [Lab.StartDaemon] calls it for a mode with XDP.
func (l *Lab) PrepareXDP() {
	l.t.Helper()
	if l.hasXDP {
		return
	}
	l.hasXDP = true
	l.Source.SetOffload("to-headend", TXChecksum, false)
	for _, node := range []*Node{l.Source, l.A, l.B} {
		node.SetOffload("to-headend", GRO, true)
	}
}

// Patience is how long the lab waits for something that must happen.
const Patience = 30 * time.Second

// $PCCD_PATIENCE, such as 3s, gives up sooner while chasing a fault.
func chosenPatience() time.Duration {
	patience, err := time.ParseDuration(os.Getenv("PCCD_PATIENCE"))
	if err != nil {
		return Patience
	}
	return patience
}

// Eventually waits until check returns nil, and fails with its last error.
func Eventually(t T, check func() error) {
	t.Helper()
	patience := chosenPatience()
	deadline := time.Now().Add(patience)
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", patience, err)
		}
		time.Sleep(pause)
	}
}

// TempDir is a directory with a name short enough for Unix sockets.
func TempDir(t T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "pccd")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func must(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}
