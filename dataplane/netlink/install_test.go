package netlink

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/sysctl"
	"github.com/pccd/pccd/policy"
)

func TestSeg6ListsBecomeAWeightedGroup(t *testing.T) {
	h := newHeadend(t, dataplane.EncapKernel)
	h.apply(steerBoth(member(1, 75, "fc00:a::1", "fc00:e::1"), member(2, 25, "fc00:b::1")))
	h.shows("nexthop show protocol 165",
		"encap seg6 mode encap segs 2 [ fc00:a::1 fc00:e::1 ] via fe80::3e3d:2fa2:113a:7f19 dev a",
		"encap seg6 mode encap segs 1 [ fc00:b::1 ] via fe80::e27e:35ca:49e8:1b9b dev b")
	if out := h.ip("nexthop show groups"); !regexp.MustCompile(`group \d+,3/\d+ `).MatchString(out) {
		t.Errorf("no group weighted 3:1 in:\n%s", out)
	}
	h.shows("route get 198.51.100.7", "encap seg6")
	h.shows("route get 2001:db8:e::7", "encap seg6")
	h.shows("sr tunsrc show", "fc00::1")

	h.settings.Reduced = true
	h.check(h.Reconfigure(h.settings))
	h.shows("nexthop show", "mode encap.red segs 2")
}

func TestLabelStacks(t *testing.T) {
	h := newHeadend(t, dataplane.EncapKernel)
	for _, c := range []struct {
		name, endpoint string
		enlp           policy.ENLP
		labels         []string
		ipv4, ipv6     string
	}{
		{"swapped", "fc00:e::1", policy.ENLPUnset, []string{"100", "900"}, "mpls 101/900 via 10.0.1.2", "mpls 101/900 via ::ffff:10.0.1.2"},
		{"popped", "fc00:e::1", policy.ENLPUnset, []string{"200", "900"}, "mpls 900 via 10.0.2.2", "mpls 900 via ::ffff:10.0.2.2"},
		{"nothing left", "fc00:e::1", policy.ENLPNone, []string{"200"}, "198.51.100.7 via 10.0.2.2", "mpls 2 via"},
		{"IPv4 endpoint", "192.0.2.5", policy.ENLPUnset, []string{"100"}, "mpls 101 via", "mpls 101/2 via"},
		{"null in the list", "192.0.2.5", policy.ENLPIPv6, []string{"100", "2"}, "mpls 101/2 via", "mpls 101/2 via"},
		{"ENLP none", "192.0.2.5", policy.ENLPNone, []string{"100"}, "mpls 101 via", "mpls 101 via"},
		{"ENLP IPv4", "192.0.2.5", policy.ENLPIPv4, []string{"100"}, "mpls 101/0 via", "mpls 101 via"},
		{"ENLP both", "fc00:e::1", policy.ENLPBoth, []string{"100"}, "mpls 101/0 via", "mpls 101/2 via"},
	} {
		m := member(1, 1, c.labels...)
		m.ENLP = c.enlp
		changes := steerBoth(m)
		key := policy.Key{Color: 1, Endpoint: netip.MustParseAddr(c.endpoint)}
		changes.Set[0].Policy, changes.Steer[0].Policy, changes.Steer[1].Policy = key, key, key
		h.apply(changes)
		h.shows("route get 198.51.100.7\nroute get 2001:db8:e::7", c.ipv4, c.ipv6)
		if t.Failed() {
			t.Fatalf("in the case %q", c.name)
		}
	}
}

func TestLabelFollowsTheKernelsTableWithECMP(t *testing.T) {
	h := newHeadend(t, dataplane.EncapKernel)
	h.sysctl("net/mpls/platform_labels", "1000")
	if h.Track(segment("300")) == nil {
		t.Fatal("a label with no route resolved")
	}
	h.ip("route add 300 nexthop as 301 via inet 10.0.1.2 nexthop as 302 via inet6 fd00:2::2", "-M")
	h.await("the label", func() bool { err, told := h.reachable[segment("300")]; return told && err == nil })
	changes := steerBoth(member(1, 1, "300", "900"))
	changes.Set[0].BindingSIDs = []policy.Segment{segment("5000")}
	h.apply(changes)
	h.shows("route show table all "+prefix4, "mpls 301/900 via 10.0.1.2", "mpls 302/900 via inet6 fd00:2::2")
	if out := h.ip("route show 5000", "-M"); !strings.Contains(out, "as to 301/900") || !strings.Contains(out, "as to 302/900") {
		t.Errorf("the binding label's route is %q", out)
	}
	if h.CheckBinding(segment("300")) == nil || h.CheckBinding(segment("5000")) != nil {
		t.Error("CheckBinding must refuse another's label and accept its own")
	}
}

func TestRemovalLeavesNothing(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		changes := steerBoth(viaA, inClass(5, viaB))
		changes.Set[0].BindingSIDs = []policy.Segment{segment("fc00::b1")}
		h.apply(changes)
		h.shows("route get fc00::b1", "proto 165")
		h.apply(policy.Changes{Unsteer: []policy.Destination{to(prefix4), to(prefix6)}, Remove: []policy.Key{color(1)}})
		h.Untrack(viaA.Segments[0])
		h.Untrack(viaB.Segments[0])
		if left := h.snapshot(); left != "" {
			t.Errorf("left in the kernel:\n%s", left)
		}
		if n := h.parts.policies.Len() + h.parts.sids.Len() + h.parts.nexthops.Len() + len(maps.Collect(h.parts.fib.Entries())); n != 0 {
			t.Errorf("%d records are left", n)
		}
	})
}

// deviceOf is how iproute2 shows where a route to a list over a link leads.
func deviceOf(encap dataplane.Encap, link string) string {
	if encap == dataplane.EncapEBPF {
		return "dev pccd0"
	}
	return "dev " + link
}

func TestUpdateKeepsTheRoutes(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		h.apply(steerBoth(viaA, viaB))
		before := regexp.MustCompile(`nhid \d+`).FindString(h.ip("route get 2001:db8:e::7 fibmatch"))
		h.apply(policy.Changes{Set: steerBoth(member(3, 1, "fc00:b::2", "fc00:c::1", "fc00:e::1")).Set})
		h.shows("route get 2001:db8:e::7 fibmatch", cmp.Or(before, "a nexthop"), deviceOf(encap, "b"))
	})
}

func TestDropAndBack(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		h.apply(steerBoth(viaA))
		h.apply(policy.Changes{Set: []policy.Forwarding{{Policy: color(1), Drop: true}}})
		h.shows("route show table all proto 165", "blackhole "+prefix4)
		h.apply(steerBoth(viaA))
		h.shows("route get 198.51.100.7", deviceOf(encap, "a"))
	})
}

// The audit may find the routes gone before the RIB has said that the policy drops.
func TestDropUponInvalidHoldsWithoutAGroup(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		h.ip("route add " + prefix4 + " via 10.0.2.2\nroute add 2001:db8::/32 via fd00:2::2")
		changes := steerBoth(viaA)
		changes.Set[0].DropUponInvalid = true
		h.apply(changes)
		h.ip("link set dev a down")
		if encap == dataplane.EncapEBPF {
			h.ip("link set dev pccd0 down")
		}
		h.quiesce()
		for _, destination := range []string{"198.51.100.7", "2001:db8:e::7"} {
			if out, err := runIP("route get " + destination); err == nil {
				t.Errorf("a packet is routed: %s", out)
			}
		}
	})
}

func TestFailedPolicyKeepsItsForwarding(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		h.apply(steerBoth(viaA))
		before := h.snapshot()
		long := member(9, 1, slices.Repeat([]string{"fc00:b::1"}, features.MaxKernelSIDs+1)...)
		if h.CheckList(long.Segments) == nil {
			t.Error("CheckList accepted a list that is too long")
		}
		failures := h.Apply(policy.Changes{Set: steerBoth(viaB, long).Set})
		if len(failures) != 1 || failures[0].List != 9 {
			t.Errorf("failures = %+v, want list 9", failures)
		}
		if after := h.snapshot(); after != before {
			t.Errorf("the kernel changed from\n%s\nto\n%s", before, after)
		}
	})
}

func TestFailureOfAnEarlierStateIsNotTold(t *testing.T) {
	h := newHeadend(t, dataplane.EncapAuto)
	h.apply(steerBoth(viaA))
	h.ip("route replace fc00:a::/32 via fd00:1::2 mtu 600")
	h.parts.settle()
	if !h.parts.policies.HasFailures() {
		t.Fatal("the list did not fail for its MTU")
	}
	h.apply(steerBoth(viaB))
	h.quiesce()
	if len(h.failures) > 0 {
		t.Errorf("Poll told of %v", h.failures)
	}
}

func TestSteeringSparesSIDsPeersAndOthersRoutes(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newNamespace(t, encap)
		h.ip("route add default via 10.0.2.2\nroute add 203.0.113.0/24 via 10.0.2.2")
		h.settings.Protected = []netip.Addr{netip.MustParseAddr("192.0.2.9")}
		h.open()
		changes := steerBoth(viaA)
		changes.Steer = []policy.Route{{Destination: to("0.0.0.0/0"), Policy: color(1)}, {Destination: to("fc00:a::/48"), Policy: color(1)}}
		h.apply(changes)
		h.shows("route get 8.8.8.8", "encap")
		h.shows("route get 192.0.2.9", "192.0.2.9 via 10.0.2.2")
		h.shows("route get fc00:a::1", ":: via fd00:1::2")
		for address, steered := range map[string]bool{"8.8.8.8": true, "fc00:a::2": true, "192.0.2.9": false, "203.0.113.1": false, "10.0.1.1": false, "fc00:a::1": false} {
			addr := netip.MustParseAddr(address)
			verdict, err := h.Trace(dataplane.Flow{Source: addr, Destination: addr})
			if err != nil || verdict.Steered != steered {
				t.Errorf("Trace(%s) = %+v, %v", address, verdict, err)
			}
		}

		h.ip("route replace fc00:a::/32 via fd00:2::2")
		h.quiesce()
		h.shows("route get fc00:a::1", ":: via fd00:2::2")
		h.ip("route del fc00:a::/32")
		h.await("the SID not to resolve through its own policy", func() bool { return h.reachable[viaA.Segments[0]] != nil })

		h.check(h.Close(true))
		h.shows("route get 8.8.8.8", "8.8.8.8 via 10.0.2.2")
	})
}

// A routing daemon withdraws its route for a prefix when it sees a better one in its table.
func TestNothingIsWrittenInTheMainTable(t *testing.T) {
	h := newHeadend(t, dataplane.EncapAuto)
	h.ip("route add fc00:a::1/128 via fd00:1::2 proto isis metric 20")
	mainTable := func() string { return h.ip("route show") + h.ip("route show", "-6") }
	before := mainTable()
	changes := steerBoth(viaA)
	changes.Set[0].DropUponInvalid = true
	changes.Set[0].BindingSIDs = []policy.Segment{segment("fc00::b1")}
	for _, prefix := range []string{"fc00:a::1/128", "fc00:a::/32", "::/0"} {
		changes.Steer = append(changes.Steer, policy.Route{Destination: to(prefix), Policy: color(1)})
	}
	if failures := h.Apply(changes); failures != nil || h.RouteError(to("fc00:a::1/128")) == nil {
		t.Fatalf("failures = %v, or a first SID is steered", failures)
	}
	h.shows("route show table all proto 165", "blackhole fc00:a::/32")
	h.shows("route get fc00:a::1", "proto isis")
	if after := mainTable(); after != before || !strings.Contains(before, "proto isis") {
		t.Errorf("the main table changed from\n%s\nto\n%s", before, after)
	}
}

func TestThrowRouteComesBeforeTheSwitch(t *testing.T) {
	h := newHeadend(t, dataplane.EncapAuto)
	changes := steerBoth(viaA)
	changes.Steer = []policy.Route{{Destination: to("fc00:b::/48"), Policy: color(1)}}
	h.apply(changes)
	h.check(h.Track(viaB.Segments[0]))
	if failures := h.parts.set(steerBoth(viaB).Set); failures != nil {
		t.Fatal(failures)
	}
	h.shows("route get fc00:b::1", ":: via fd00:2::2")
}

func TestEmptyClassZeroFollowsThePlainRoute(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		h.ip("route add default via 10.0.2.2")
		h.apply(steerBoth(inClass(5, viaA)))
		plain := fmt.Sprintf("route get 198.51.100.7 mark %d", fwmark.Plain(rtnl.MainTable))
		h.shows(plain, "198.51.100.7 via 10.0.2.2")
		h.ip("route add 198.51.0.0/16 via 10.0.1.2")
		h.shows(plain, "198.51.100.7 via 10.0.1.2")
	})
}

func TestVRFThatAppearsLater(t *testing.T) {
	h := newHeadend(t, dataplane.EncapKernel)
	destination := policy.Destination{VRF: "red", Prefix: netip.MustParsePrefix(prefix4)}
	changes := steerBoth(viaA)
	changes.Steer = []policy.Route{{Destination: destination, Policy: color(1)}}
	h.check(h.Track(viaA.Segments[0]))
	if failures := h.Apply(changes); failures != nil || h.RouteError(destination) == nil {
		t.Fatalf("failures = %v, RouteError = %v", failures, h.RouteError(destination))
	}
	h.ip("link add red up type vrf table 10")
	h.quiesce()
	h.check(h.RouteError(destination))
	h.ip("link set in master red\naddress add 10.0.5.1/24 dev in")
	h.quiesce()
	h.shows("route get 198.51.100.7 from 10.0.5.2 iif in", "dev pccd10 table 1929379850", "mtu 1420")
	h.shows("route get 198.51.100.7 vrf red", "dev pccd10 table 10")
	h.ip("link del red")
	h.quiesce()
	if links := h.ip("link show"); strings.Contains(links, "pccd10") {
		t.Errorf("the VRF's tunnel device outlives it:\n%s", links)
	}

	h.apply(policy.Changes{Unsteer: []policy.Destination{destination}, Remove: []policy.Key{color(1)}})
	if left := h.snapshot(); left != "" {
		t.Errorf("left in the kernel:\n%s", left)
	}
}

func TestInterfaceThatAppearsLater(t *testing.T) {
	h := newNamespace(t, dataplane.EncapAuto)
	h.settings.Interfaces = []string{"late*"}
	h.open()
	if problems := h.Status().Problems; len(problems) != 1 || h.logged.LastEntry().Message != problems[0] {
		t.Fatalf("want one problem, logged: %q", problems)
	}
	h.ip("link add name late0 type veth peer name far")
	h.await("the program", func() bool { return len(h.Status().Attachments) > 0 && len(h.Status().Problems) == 0 })
}

func TestSysctlsAreSetOrReported(t *testing.T) {
	h := newNamespace(t, dataplane.EncapAuto)
	const forwarding = "net/ipv6/conf/all/forwarding"
	h.settings.ManageSysctls = false
	h.open()
	findings := Inspect(h.settings)
	if !slices.ContainsFunc(findings, func(f Finding) bool { return f.Remedy == "sysctl -w net.ipv6.conf.all.forwarding=1" }) {
		t.Errorf("Inspect = %+v", findings)
	}
	if now, _ := (sysctl.Current{}).Read(forwarding); now != "0" || !strings.Contains(fmt.Sprint(h.Status().Problems), "net.ipv6.conf.all.forwarding is 0") {
		t.Errorf("forwarding is %s, and the problems are %q", now, h.Status().Problems)
	}
	h.settings.ManageSysctls = true
	h.check(h.Reconfigure(h.settings))
	if now, _ := (sysctl.Current{}).Read(forwarding); now != "1" || len(h.Status().Problems) > 0 {
		t.Errorf("forwarding is %s, and the problems are %q", now, h.Status().Problems)
	}
}
