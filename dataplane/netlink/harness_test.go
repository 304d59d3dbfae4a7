package netlink

import (
	"fmt"
	"net/netip"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sirupsen/logrus"
	logtest "github.com/sirupsen/logrus/hooks/test"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/sysctl"
	"github.com/pccd/pccd/policy"
	"github.com/pccd/pccd/test/lab"
)

// Links a and b lead to the SIDs under fc00:a::/32 and fc00:b::/32, and to the
// labels 100 and 200. Their far ends are silent, so neighbors are permanent.
const topology = `
link set lo up
address add fc00::1/128 dev lo
link add name in type veth peer name in-far
link add name a type veth peer name a-far
link add name b type veth peer name b-far
link set dev in-far up
link set dev a-far up
link set dev b-far up
link set dev in up
link set dev a up
link set dev b up
address add 10.0.1.1/24 dev a
address add 10.0.2.1/24 dev b
address add fd00:1::1/64 dev a nodad
address add fd00:2::1/64 dev b nodad
neighbour add 10.0.1.2 lladdr 02:00:00:00:00:0a dev a
neighbour add 10.0.2.2 lladdr 02:00:00:00:00:0b dev b
neighbour add fd00:1::2 lladdr 02:00:00:00:00:0a dev a
neighbour add fd00:2::2 lladdr 02:00:00:00:00:0b dev b
route add fc00:a::/32 via fd00:1::2
route add fc00:b::/32 via fd00:2::2
`

// headend is a dataplane in a namespace that the test's goroutine lives in.
type headend struct {
	*Dataplane
	t        testing.TB
	settings dataplane.Config
	logged   *logtest.Hook
	reader   *rtnl.Conn
	// reachable gathers what Poll has told.
	reachable map[policy.Segment]error
	failures  []dataplane.Failure
}

// newNamespace never unlocks the thread, so the thread ends with the test.
func newNamespace(t testing.TB, encap dataplane.Encap) *headend {
	t.Helper()
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		t.Fatalf("these tests need root, to make network namespaces: %v", err)
	}
	h := &headend{t: t, reachable: map[policy.Segment]error{}, settings: dataplane.Config{
		Encap: encap, Interfaces: []string{"in"}, Source: netip.MustParseAddr("fc00::1"), ManageSysctls: true,
		Limits: policy.Limits{Policies: 64, Routes: 1024},
		Labels: []dataplane.LabelRoute{
			{Label: 100, Via: []dataplane.LabelHop{{Gateway: netip.MustParseAddr("10.0.1.2"), Out: 101}}},
			{Label: 200, Via: []dataplane.LabelHop{{Gateway: netip.MustParseAddr("10.0.2.2"), Interface: "b", Out: policy.ImplicitNull}}},
		},
	}}
	var err error
	h.reader, err = rtnl.Dial()
	h.check(err)
	t.Cleanup(func() {
		if h.Dataplane != nil {
			h.check(h.Close(false))
		}
		h.check(Cleanup(h.logger()))
		h.reader.Close()
	})
	kernel, err := features.Probe(h.reader)
	h.check(err)
	if encap == dataplane.EncapKernel {
		lab.Need(t, kernel.Seg6 && kernel.MPLS, "seg6 or MPLS")
	}
	// Link-local addresses would appear at a time of their own.
	h.sysctl("net/ipv6/conf/default/addr_gen_mode", "1")
	h.ip(topology)
	return h
}

func newHeadend(t testing.TB, encap dataplane.Encap) *headend {
	t.Helper()
	h := newNamespace(t, encap)
	h.open()
	return h
}

func (h *headend) logger() *logrus.Logger {
	log, hook := logtest.NewNullLogger()
	h.logged = hook
	return log
}

func (h *headend) open() {
	h.t.Helper()
	d, err := Open(h.settings, h.logger())
	h.check(err)
	h.Dataplane = d.(*Dataplane)
}

func (h *headend) restart() {
	h.t.Helper()
	h.check(h.Close(false))
	h.open()
}

func (h *headend) check(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

func (h *headend) sysctl(path, value string) {
	h.t.Helper()
	h.check(sysctl.Current{}.Write(path, value))
}

func (h *headend) counter(name string) uint64 { return h.Status().Counters[name] }

// runIP runs commands of iproute2, one a line.
func runIP(commands string, options ...string) ([]byte, error) {
	cmd := exec.Command("ip", append(options, "-batch", "-")...)
	cmd.Stdin = strings.NewReader(commands + "\n")
	return cmd.CombinedOutput()
}

func (h *headend) ip(commands string, options ...string) string {
	h.t.Helper()
	out, err := runIP(commands, options...)
	if err != nil {
		h.t.Fatalf("ip %.80q: %v\n%s", commands, err, out)
	}
	return string(out)
}

// shows fails unless iproute2 prints each of the texts.
func (h *headend) shows(command string, texts ...string) {
	h.t.Helper()
	out := strings.Join(strings.Fields(h.ip(command)), " ")
	for _, text := range texts {
		if !strings.Contains(out, text) {
			h.t.Errorf("ip %s lacks %q:\n%s", command, text, out)
		}
	}
}

func (h *headend) apply(changes policy.Changes) {
	h.t.Helper()
	for _, f := range changes.Set {
		for _, m := range f.Members {
			h.check(h.Track(m.Segments[0]))
		}
	}
	if failures := h.Apply(changes); len(failures) > 0 {
		h.t.Fatalf("Apply failed: %+v", failures)
	}
	for _, route := range changes.Steer {
		h.check(h.RouteError(route.Destination))
	}
}

func (h *headend) poll() {
	events := h.Poll()
	for segment, err := range events.Reachable {
		h.reachable[segment] = err
	}
	h.failures = append(h.failures, events.Failures...)
}

// await polls as the RIB would, only when woken, until a condition holds.
func (h *headend) await(what string, holds func() bool) {
	h.t.Helper()
	deadline := time.After(30 * time.Second)
	for !holds() {
		select {
		case <-h.Wake():
			h.poll()
		case <-deadline:
			h.t.Fatalf("waited in vain for %s; the kernel holds:\n%s\nproblems: %q", what, h.snapshot(), h.Status().Problems)
		}
	}
}

// quiesce does all pending work at once, without the limit on the rate of repairs.
func (h *headend) quiesce() {
	h.t.Helper()
	for range 50 {
		h.poll()
		if h.parts.isBusy() {
			continue
		}
		if !h.parts.auditor.IsScheduled() {
			return
		}
		h.parts.attacher.Invalidate()
		h.parts.audit()
	}
	h.t.Fatalf("the dataplane does not come to rest; problems: %q", h.Status().Problems)
}

func (h *headend) owned() network.Owned {
	h.t.Helper()
	_, owned, err := network.Load(h.reader)
	h.check(err)
	return owned
}

// snapshot describes pccd's objects without what differs from run to run:
// nexthop IDs, and the tunnel device's index and keys.
func (h *headend) snapshot() string {
	h.t.Helper()
	owned := h.owned()
	described := map[uint32]string{}
	for _, n := range owned.Nexthops {
		encap := fmt.Sprintf("%x", n.Encap)
		if n.Gateway.IsLinkLocalUnicast() {
			described[n.ID] = "tunnel device"
			continue
		}
		described[n.ID] = fmt.Sprint(n.Family, n.Blackhole, n.Link, n.Gateway, " ", encap)
	}
	var lines []string
	for _, n := range owned.Nexthops {
		if len(n.Members) > 0 {
			described[n.ID] = "group"
		}
		for _, m := range n.Members {
			described[n.ID] += fmt.Sprintf(" (%s)*%d", described[m.ID], m.Weight)
		}
		lines = append(lines, "nexthop "+described[n.ID])
	}
	for _, r := range owned.Routes {
		target := described[r.Nexthop]
		r.Nexthop = 0
		lines = append(lines, fmt.Sprintf("route %v %v %s", r.Prefix, r, target))
	}
	for _, r := range owned.Rules {
		lines = append(lines, fmt.Sprintf("rule %v", r))
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

// eachEncap leaves ebpf mode to the host when it runs in the slow guest.
func eachEncap(t *testing.T, test func(*testing.T, dataplane.Encap)) {
	encaps := []dataplane.Encap{dataplane.EncapKernel}
	if !lab.InGuest() {
		encaps = append(encaps, dataplane.EncapEBPF)
	}
	for _, encap := range encaps {
		t.Run(string(encap), func(t *testing.T) { test(t, encap) })
	}
}

func segment(text string) policy.Segment {
	s, err := policy.ParseSegment(text)
	if err != nil {
		panic(err)
	}
	return s
}

func member(key policy.ListKey, weight uint64, segments ...string) policy.Member {
	m := policy.Member{Key: key, Weight: weight}
	for _, text := range segments {
		m.Segments = append(m.Segments, segment(text))
	}
	return m
}

func inClass(class uint8, m policy.Member) policy.Member {
	m.Class = class
	return m
}

func color(c uint32) policy.Key {
	return policy.Key{Color: c, Endpoint: netip.MustParseAddr("fc00:e::1")}
}

func to(prefix string) policy.Destination {
	return policy.Destination{Prefix: netip.MustParsePrefix(prefix)}
}

var (
	viaA = member(1, 3, "fc00:a::1", "fc00:e::1")
	viaB = member(2, 1, "fc00:b::1", "fc00:e::1")
)

const (
	prefix4 = "198.51.100.0/24"
	prefix6 = "2001:db8:e::/64"
)

// steerBoth sets color 1 and steers both families into it.
func steerBoth(members ...policy.Member) policy.Changes {
	return policy.Changes{
		Set:   []policy.Forwarding{{Policy: color(1), Members: members}},
		Steer: []policy.Route{{Destination: to(prefix4), Policy: color(1)}, {Destination: to(prefix6), Policy: color(1)}},
	}
}
