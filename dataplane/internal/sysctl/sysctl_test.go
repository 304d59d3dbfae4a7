package sysctl

import (
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	logtest "github.com/sirupsen/logrus/hooks/test"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

var seg6 = features.Encap{Kernel: features.Kernel{Seg6: true}, Source: netip.MustParseAddr("fc00::1")}

// namespace holds settings by path.
type namespace map[string]string

func (n namespace) Read(path string) (string, error) {
	if n[path] == "" {
		return "", os.ErrNotExist
	}
	return n[path], nil
}

func (n namespace) Write(path, value string) error {
	if n[path] == "" {
		return os.ErrNotExist
	}
	n[path] = value
	return nil
}

func (n namespace) TunnelSource() (netip.Addr, error) { return netip.ParseAddr(n["tunsrc"]) }
func (n namespace) SetTunnelSource(source netip.Addr) error {
	return n.Write("tunsrc", source.String())
}

func fresh() namespace {
	return namespace{
		"net/ipv4/ip_forward": "0", "net/ipv6/conf/all/forwarding": "0", "net/ipv6/conf/eth0.5/accept_ra": "1",
		"net/ipv4/fib_multipath_hash_policy": "0", "net/ipv6/fib_multipath_hash_policy": "0",
		"net/ipv6/seg6_flowlabel": "0", "tunsrc": "::", "net/mpls/platform_labels": "0", "net/mpls/conf/eth0.5/input": "0",
	}
}

func newManager(n namespace, routes ...rtnl.Route) *Manager {
	log, _ := logtest.NewNullLogger()
	view := network.NewView(rtnl.Link{Index: 2, Name: "eth0.5"})
	for _, route := range routes {
		view.AddRoute(route, 0)
	}
	return NewManager(n, view, problem.NewList(log), log)
}

func wantChanged(t *testing.T, n, changed namespace) {
	t.Helper()
	want := fresh()
	maps.Copy(want, changed)
	if diff := cmp.Diff(want, n); diff != "" {
		t.Error(diff)
	}
}

func TestUnmanagedSettingsAreReportedAndThenSet(t *testing.T) {
	n := fresh()
	m := newManager(n)
	m.Apply(seg6, false)
	wantChanged(t, n, nil)
	if problems := m.problems.Texts(); len(problems) != 6 || !slices.Contains(problems, "net.ipv4.ip_forward is 0 and must be 1 to forward IPv4") {
		t.Errorf("problems = %q", problems)
	}
	m.Apply(seg6, true)
	wantChanged(t, n, namespace{
		"net/ipv4/ip_forward": "1", "net/ipv6/conf/all/forwarding": "1", "net/ipv4/fib_multipath_hash_policy": "1",
		"net/ipv6/fib_multipath_hash_policy": "1", "net/ipv6/seg6_flowlabel": "1", "tunsrc": "fc00::1",
	})
	if problems := m.problems.Texts(); len(problems) > 0 {
		t.Errorf("problems = %q", problems)
	}
}

func TestAdvertisedDefaultRouteSurvivesForwarding(t *testing.T) {
	n := fresh()
	newManager(n, rtnl.Route{
		RouteKey: rtnl.RouteKey{Table: rtnl.MainTable, Prefix: netip.MustParsePrefix("::/0")},
		Type:     unix.RTN_UNICAST, Protocol: unix.RTPROT_RA, Hops: []rtnl.Hop{{Link: 2}},
	}).Apply(features.Encap{}, true)
	wantChanged(t, n, namespace{"net/ipv4/ip_forward": "1", "net/ipv6/conf/all/forwarding": "1", "net/ipv6/conf/eth0.5/accept_ra": "2"})
}

func TestLabelTableOnlyGrows(t *testing.T) {
	n := fresh()
	m := newManager(n)
	m.Apply(features.Encap{}, true)
	m.SetIngress([]string{"eth0.5", "gone.7"})
	if n["net/mpls/conf/eth0.5/input"] != "0" {
		t.Error("labels are let in with no binding label")
	}
	for _, step := range []struct {
		label uint32
		want  string
	}{{5000, "65536"}, {65536, "131072"}, {16, "131072"}, {1048574, "1048575"}} {
		m.MakeRoomFor(step.label)
		if got := n["net/mpls/platform_labels"]; got != step.want {
			t.Errorf("after label %d the size is %s, want %s", step.label, got, step.want)
		}
	}
	problems := m.problems.Texts()
	if n["net/mpls/conf/eth0.5/input"] != "1" || len(problems) != 1 || !strings.HasPrefix(problems[0], "cannot set net.mpls.conf.gone/7.input") {
		t.Errorf("settings = %v, problems = %q", n, problems)
	}
}
