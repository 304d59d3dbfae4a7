package sysctl

import (
	"fmt"
	"maps"
	"net/netip"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	logtest "github.com/sirupsen/logrus/hooks/test"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/test/lab"
)

// Every kernel has seg6's settings, even one without its tunnels.
var seg6 = features.Encap{Kernel: features.Kernel{Seg6: true}, Source: netip.MustParseAddr("fc00::1")}

// values holds settings by path.
type values map[string]string

// router is a namespace that the test's goroutine lives in, and a pccd there.
type router struct {
	*Manager
	t *testing.T
}

// newRouter never unlocks the thread, so the thread ends with the test.
func newRouter(t *testing.T) *router {
	t.Helper()
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		t.Fatalf("these tests need root, to make network namespaces: %v", err)
	}
	r := &router{t: t}
	// A namespace inherits these from the machine.
	r.set(values{ipv4Forwarding: "0", ipv6Forwarding: "0"})
	r.ip("link add name eth0.5 type veth peer name eth1")
	r.restart()
	return r
}

func (r *router) restart() {
	log, _ := logtest.NewNullLogger()
	r.Manager = NewManager(problem.NewList(log), log)
}

func (r *router) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *router) ip(commands string, options ...string) string {
	r.t.Helper()
	ip := exec.Command("ip", append(options, "-batch", "-")...)
	ip.Stdin = strings.NewReader(commands + "\n")
	output, err := ip.CombinedOutput()
	if err != nil {
		r.t.Fatalf("ip %.80s: %v: %s", commands, err, output)
	}
	return string(output)
}

func (r *router) set(settings values) {
	r.t.Helper()
	for path, value := range settings {
		r.check(write(path, value))
	}
}

// all reads far more than pccd writes, so that a side effect shows.
func (r *router) all() values {
	r.t.Helper()
	paths := []string{ipv4Forwarding, ipv4HashPolicy, ipv6HashPolicy, flowLabel, labelTableSize, tunnelSource}
	files, err := filepath.Glob("/proc/sys/net/*/conf/*/*")
	r.check(err)
	for _, file := range files {
		paths = append(paths, strings.TrimPrefix(file, "/proc/sys/"))
	}
	all := values{}
	for _, path := range paths {
		all[path], _ = read(path) // stable_secret cannot be read until it is set
	}
	return all
}

func (r *router) want(wanted values) {
	r.t.Helper()
	for path, value := range wanted {
		if now, err := read(path); now != value {
			r.t.Errorf("%s is %q, want %s: %v", path, now, value, err)
		}
	}
}

func (r *router) wantProblems(beginnings ...string) {
	r.t.Helper()
	if texts := r.problems.Texts(); !slices.EqualFunc(texts, beginnings, strings.HasPrefix) {
		r.t.Errorf("the problems are %q, want %q", texts, beginnings)
	}
}

// wantRestored expects all to be as it was before, but for some settings.
func (r *router) wantRestored(before, but values) {
	r.t.Helper()
	r.check(Restore(r.log))
	wanted := maps.Clone(before)
	maps.Copy(wanted, but)
	if diff := cmp.Diff(wanted, r.all()); diff != "" {
		r.t.Error(diff)
	}
}

func TestUnmanagedSettingsAreReportedAndThenSet(t *testing.T) {
	r := newRouter(t)
	before := r.all()
	r.Apply(seg6, false)
	if diff := cmp.Diff(before, r.all()); diff != "" {
		t.Error(diff)
	}
	if problems := r.problems.Texts(); len(problems) != 6 || !slices.Contains(problems, "net.ipv4.ip_forward is 0 and must be 1 to forward IPv4") {
		t.Errorf("problems = %q", problems)
	}
	r.Apply(seg6, true)
	r.want(values{ipv4Forwarding: "1", ipv6Forwarding: "1", ipv4HashPolicy: "1", ipv6HashPolicy: "1", flowLabel: "1", tunnelSource: "fc00::1"})
	r.wantProblems()
}

func TestRestoreUndoesSideEffectsAcrossRestarts(t *testing.T) {
	for name, own := range map[string]values{
		"defaults": nil,
		"links that forward": {
			"net/ipv4/conf/eth1/forwarding": "1", "net/ipv6/conf/eth1/forwarding": "1", acceptRedirects: "0",
			"net/ipv6/conf/eth0.5/accept_ra": "2",
		},
		"defaults of its own": {
			"net/ipv4/conf/default/forwarding": "1", "net/ipv6/conf/default/forwarding": "1", "net/ipv6/conf/eth1/accept_ra": "0",
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRouter(t)
			r.set(own)
			before := r.all()
			r.Apply(seg6, true)
			r.restart()
			moved := seg6
			moved.Source = netip.MustParseAddr("fc00::2")
			r.Apply(moved, true)
			r.want(values{ipv4Forwarding: "1", tunnelSource: "fc00::2"})
			r.wantProblems()
			r.wantRestored(before, nil)
			if left, err := loadRecord(); len(left) > 0 || err != nil {
				t.Errorf("the record has %v: %v", left, err)
			}
		})
	}
}

func TestRestoreLeavesWhatOthersChanged(t *testing.T) {
	r := newRouter(t)
	r.set(values{"net/ipv4/conf/eth1/forwarding": "1", "net/ipv6/conf/eth1/accept_ra": "0", ipv6HashPolicy: "1"})
	before := r.all()
	r.Apply(seg6, true)
	since := values{
		ipv4HashPolicy: "3", tunnelSource: "fc00::99", "net/ipv4/conf/eth1/forwarding": "0",
		"net/ipv6/conf/eth1/accept_ra": "2", "net/ipv6/conf/eth0.5/accept_ra": "0",
	}
	r.set(since)
	r.wantRestored(before, since)
}

func TestRestoreFollowsLinksThatComeOrAreRenamed(t *testing.T) {
	r := newRouter(t)
	r.set(values{"net/ipv4/conf/eth1/forwarding": "1", "net/ipv6/conf/eth1/accept_ra": "2"})
	r.Apply(seg6, true)
	r.ip("link set eth1 name wan\nlink add name eth1 type veth peer name late")
	r.want(values{"net/ipv6/conf/late/accept_ra": "2"})
	r.check(Restore(r.log))
	r.want(values{
		"net/ipv4/conf/wan/forwarding": "1", "net/ipv6/conf/wan/accept_ra": "2",
		"net/ipv4/conf/eth1/forwarding": "0", "net/ipv6/conf/eth1/accept_ra": "1",
	})
}

func TestForwardingThatIsTurnedOnTwice(t *testing.T) {
	r := newRouter(t)
	r.set(values{"net/ipv6/conf/eth1/accept_ra": "2"})
	before := r.all()
	r.Apply(seg6, true)
	r.set(values{ipv4Forwarding: "0", ipv6Forwarding: "0"})
	since := values{"net/ipv4/conf/eth1/forwarding": "1"}
	r.set(since)
	r.Apply(seg6, true)
	r.want(values{ipv4Forwarding: "1", ipv6Forwarding: "1"})
	r.wantRestored(before, since)
}

func TestManyLinksFitTheRecord(t *testing.T) {
	r := newRouter(t)
	var links strings.Builder
	own := values{}
	for i := range 60 {
		fmt.Fprintf(&links, "link add name a%d index %d type veth peer name b%d\n", i, 1_000_000_000+i, i)
		own[fmt.Sprintf("net/ipv4/conf/a%d/forwarding", i)] = "1"
	}
	r.ip(links.String())
	r.set(own)
	before := r.all()
	r.Apply(seg6, true)
	r.wantRestored(before, nil)
}

// These are the names that this version writes. A later one must still read them.
func TestRecordLeftByAKillInMidChange(t *testing.T) {
	for _, now := range []string{"fc00::1", "fc00::2"} {
		t.Run(now, func(t *testing.T) {
			r := newRouter(t)
			before := r.all()
			r.check(hook.AddMarker("setting:1 tunsrc :: fc00::1 0"))
			r.check(hook.AddMarker("setting:1 tunsrc :: fc00::2 0"))
			r.set(values{tunnelSource: now})
			r.Apply(seg6, true)
			r.want(values{tunnelSource: "fc00::1"})
			r.wantRestored(before, nil)
		})
	}
}

func TestRecordOfALaterVersionRestoresNothing(t *testing.T) {
	r := newRouter(t)
	r.Apply(seg6, true)
	r.check(hook.AddMarker("setting:2 net/ipv4/ip_forward 0 1 0"))
	r.wantRestored(r.all(), nil)
}

func TestChoicesOfOthersAreNotOverwritten(t *testing.T) {
	r := newRouter(t)
	own := values{ipv4HashPolicy: "3", flowLabel: "-1", ipv6Forwarding: "2", tunnelSource: "fc00::99"}
	r.set(own)
	before := r.all()
	r.Apply(seg6, true)
	r.want(own)
	r.wantProblems("another program has set the SRv6 tunnel source (`ip sr tunsrc`) to fc00::99",
		"net.ipv4.fib_multipath_hash_policy is 3 and must be 1", "net.ipv6.seg6_flowlabel is -1 and must be 1")
	if !r.TunnelSourceConflict() {
		t.Error("there is no conflict")
	}
	r.Apply(features.Encap{}, true)
	r.wantProblems()
	r.wantRestored(before, nil)
}

func TestChangesByOthersAreFollowed(t *testing.T) {
	r := newRouter(t)
	before := r.all()
	r.Watch()
	defer r.Close()
	r.Apply(seg6, true)
	follow := func(conflict bool, problems ...string) {
		t.Helper()
		r.Follow()
		if r.TunnelSourceConflict() != conflict {
			t.Errorf("conflict = %v", !conflict)
		}
		r.wantProblems(problems...)
	}
	r.ip("sr tunsrc set fc00::99")
	follow(true, "another program has set")
	r.want(values{tunnelSource: "fc00::99"})
	for range 2 {
		r.ip("sr tunsrc set ::")
		follow(false)
		r.want(values{tunnelSource: "fc00::1"})
	}

	r.set(values{ipv4HashPolicy: "0"})
	follow(false, "net.ipv4.fib_multipath_hash_policy is 0")
	r.set(values{ipv4HashPolicy: "1", tunnelSource: "fc00::99"})
	follow(true, "another program has set")
	// The other program now has pccd's address, and keeps it when pccd goes.
	r.ip("sr tunsrc set fc00::1")
	follow(false)
	r.wantRestored(before, values{tunnelSource: "fc00::1"})
}

func TestLabelTableGrowsAndShrinksWithoutLosingRoutes(t *testing.T) {
	r := newRouter(t)
	_, err := read(labelTableSize)
	lab.Need(t, err == nil, "MPLS")
	r.set(values{labelTableSize: "1000"})
	r.ip("link set lo up")
	r.ip("route add 999 dev lo", "-M")
	before := r.all()
	r.Apply(features.Encap{}, true)
	r.SetIngress([]string{"eth0.5", "gone.7"})
	r.want(values{"net/mpls/conf/eth0.5/input": "0"})
	for _, step := range []struct {
		label uint32
		want  string
	}{{999, "1000"}, {5000, "65536"}, {65536, "131072"}, {16, "131072"}, {1048574, "1048575"}} {
		r.MakeRoomFor(step.label)
		r.want(values{labelTableSize: step.want, "net/mpls/conf/eth0.5/input": "1"})
	}
	r.wantProblems("cannot set net.mpls.conf.gone/7.input")
	r.SetIngress([]string{"eth0.5"})
	r.wantProblems()
	r.wantRestored(before, nil)

	r.restart()
	r.Apply(features.Encap{}, true)
	r.MakeRoomFor(5000)
	r.ip("route add 1000 dev lo", "-M")
	r.wantRestored(before, values{labelTableSize: "65536"})
	if routes := r.ip("route show", "-M"); !strings.Contains(routes, "999 ") || !strings.Contains(routes, "1000 ") {
		t.Errorf("the label routes are %q", routes)
	}
}
