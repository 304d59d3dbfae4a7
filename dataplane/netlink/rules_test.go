package netlink

import (
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/policy"
)

func (h *headend) wantProblem(text string) {
	h.t.Helper()
	h.quiesce()
	problems := h.Status().Problems
	if text == "" && len(problems) > 0 || !strings.Contains(fmt.Sprint(problems), text) {
		h.t.Errorf("problems = %q, want %q", problems, text)
	}
}

func TestRulesOfOthersKeepTheirEffect(t *testing.T) {
	h := newHeadend(t, dataplane.EncapEBPF)
	h.ip("route add default via 10.0.2.2\nroute add default via 10.0.1.2 table 7")
	before := h.ip("rule show")
	h.apply(steerBoth(viaA))
	const steered, plain, other = "dev pccd0", "via 10.0.2.2", "via 10.0.1.2"

	// Without a number, and with the number of pccd's own rule.
	h.ip("rule add fwmark 1 lookup 7\nrule add fwmark 2 lookup 7 pref 32765")
	h.wantProblem("")
	h.shows("route get 198.51.100.7 mark 1", other)
	h.shows("route get 198.51.100.7 mark 2", other)
	h.shows("route get 198.51.100.7", steered)

	// A rule that leads to the steered table earlier is steered there.
	h.ip("rule add ipproto udp dport 53 uidrange 0-9 lookup main pref 100")
	h.wantProblem("")
	h.shows("route get 198.51.100.7 mark 1 ipproto udp dport 53", steered)
	h.shows("route get 198.51.100.7 mark 1 ipproto udp dport 54", other)
	rules := h.ip("rule show")
	h.restart()
	h.apply(steerBoth(viaA))
	h.check(h.Sweep())
	if again := h.ip("rule show"); again != rules || h.counter(countRepairs) > 0 {
		t.Errorf("a restart changed the rules from\n%s\nto\n%s", rules, again)
	}

	h.ip("rule add fwmark 3 goto 32766 pref 50")
	h.wantProblem("goto 32766")
	h.shows("route get 198.51.100.7 mark 3", plain)
	h.ip("rule del pref 50\nrule add nop pref 32765\nrule add fwmark 3 goto 32765 pref 50")
	h.wantProblem("")
	h.shows("route get 198.51.100.7 mark 3", steered)

	h.ip("rule del pref 50\nrule del pref 100\nrule del fwmark 1\nrule del fwmark 2\nrule del nop pref 32765")
	h.apply(policy.Changes{Unsteer: []policy.Destination{to(prefix4), to(prefix6)}})
	h.wantProblem("")
	if after := h.ip("rule show"); after != before {
		t.Errorf("with nothing steered the rules are\n%s", after)
	}
}

func TestSteeredDefaultYieldsToRoutesThatComeWhileNoPccdRuns(t *testing.T) {
	h := newHeadend(t, dataplane.EncapEBPF)
	changes := steerBoth(viaA)
	changes.Set[0].DropUponInvalid = true
	changes.Steer = append(changes.Steer, policy.Route{Destination: to("0.0.0.0/0"), Policy: color(1)}, policy.Route{Destination: to("::/0"), Policy: color(1)})
	h.apply(changes)
	h.apply(policy.Changes{Set: []policy.Forwarding{{Policy: color(1), Drop: true}}})
	h.check(h.Close(false))
	h.ip("route add 203.0.113.0/24 via 10.0.2.2\nroute add 2001:db8:7::/48 via fd00:2::2\nroute add default via 10.0.2.2")
	h.shows("route get 203.0.113.1\nroute get 2001:db8:7::1", "via 10.0.2.2", "via fd00:2::2")
	for _, address := range []string{"192.0.2.77", "2001:db8:8::1"} {
		if out, err := runIP("route get " + address); err == nil {
			t.Errorf("%s is not dropped: %s", address, out)
		}
	}
}

func TestRouteThatWentWhileNoPccdRanIsSteeredAtOnce(t *testing.T) {
	h := newHeadend(t, dataplane.EncapEBPF)
	h.ip("route add 198.51.100.0/25 via 10.0.2.2")
	h.apply(steerBoth(viaA))
	h.shows("route get 198.51.100.7", "via 10.0.2.2")
	h.check(h.Close(false))
	h.ip("route del 198.51.100.0/25")
	h.open()
	h.shows("route get 198.51.100.7", "dev pccd0")
}

func TestLinkWithTheTunnelDevicesNameIsLeftAlone(t *testing.T) {
	h := newNamespace(t, dataplane.EncapEBPF)
	h.ip("link add pccd0 type veth peer name theirs")
	before := h.ip("link show dev pccd0")
	h.open()
	h.check(h.Track(viaA.Segments[0]))
	if failures := h.Apply(steerBoth(viaA)); len(failures) != 1 || !strings.Contains(failures[0].Err.Error(), "another link has that name") {
		t.Errorf("failures = %v", failures)
	}
	h.wantProblem("pccd0")
	h.check(h.Close(true))
	if after := h.ip("link show dev pccd0"); after != before {
		t.Errorf("the link was\n%s\nand is\n%s", before, after)
	}

	h.ip("link del pccd0")
	h.open()
	h.apply(steerBoth(viaA))
	h.check(h.Close(true))
	if links := h.ip("link show"); strings.Contains(links, "pccd") {
		t.Errorf("cleanup left:\n%s", links)
	}
}

func TestTunnelDeviceThatIsRenamed(t *testing.T) {
	for _, end := range []string{"pccd0", "pccd0p"} {
		t.Run(end, func(t *testing.T) {
			h := newHeadend(t, dataplane.EncapEBPF)
			rename := fmt.Sprintf("link set %s down\nlink set %[1]s name other up", end)
			h.apply(steerBoth(viaA))
			h.ip(rename)
			h.await("the name to return", func() bool { return !strings.Contains(h.ip("link show"), "other") })
			h.quiesce()
			h.shows("route get 198.51.100.7", "dev pccd0")

			h.check(h.Close(false))
			h.ip(rename)
			h.check(Cleanup(h.logger()))
			if links := h.ip("link show"); strings.Contains(links, "pccd") || strings.Contains(links, "other") {
				t.Errorf("cleanup left:\n%s", links)
			}
		})
	}
}

// The kernel caches an IPv6 route's length, source and MTU on its nexthop object.
func TestRoutesThatShareANexthopKeepTheirOwnAttributes(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		h.ip(`nexthop add id 7 via fd00:2::2 dev b
			route add ::/0 nhid 7
			route add 2001:db8:7::/48 nhid 7
			route add 2001:db8:e::/48 via fd00:1::2`)
		changes := steerBoth(viaA, member(2, 1, "fc00:b::1"))
		changes.Steer = append(changes.Steer, policy.Route{Destination: to("::/0"), Policy: color(1)})
		h.apply(changes)
		for _, first := range []string{"2001:db8:7::1", "2001:db8:8::1", "2001:db8:e::1"} {
			h.ip("route add fd00:9::/64 dev a\nroute del fd00:9::/64\nroute get " + first)
			h.shows("route get 2001:db8:7::1", "via fd00:2::2")
			h.shows("route get 2001:db8:8::1", "encap")
			h.wantSource("2001:db8:8::1", "fd00:2::1")
			h.wantSource("2001:db8:e::1", "fd00:1::1")
		}
		if encap != dataplane.EncapKernel {
			return
		}
		for _, mtu := range []int{1420, 1436} {
			h.shows(fmt.Sprint("route get 2001:db8:e::1 mark ", fwmark.Oversize(mtu)), fmt.Sprint("mtu lock ", mtu))
		}
	})
}

func TestSteeredRoutesKeepWhatIsSetOnTheOrdinaryOnes(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		changes := steerBoth(viaA)
		for _, prefix := range []string{"203.0.113.0/24", "2001:db8:f::/64"} {
			changes.Steer = append(changes.Steer, policy.Route{Destination: to(prefix), Policy: color(1)})
		}
		h.ip("route add 203.0.113.0/24 via 10.0.2.2\nroute add 2001:db8:f::/64 via fd00:2::2 proto ra mtu 1290")
		h.apply(changes)
		for _, c := range []struct{ set, want string }{
			{"mtu lock 1300 rto_min 30ms", `mtu lock 1300 rto_min lock 30ms`},
			{"mtu 9000 advmss 1000 initcwnd 20 congctl reno", `mtu( lock)? 14\d\d advmss 1000 initcwnd 20 congctl reno`},
		} {
			h.ip(fmt.Sprintf("route replace %s via 10.0.2.2 %s\nroute replace %s via fd00:2::2 %[2]s", prefix4, c.set, prefix6))
			h.quiesce()
			for tuned, other := range map[string]string{"198.51.100.7": "203.0.113.7", "2001:db8:e::7": "2001:db8:f::7"} {
				if out := strings.Join(strings.Fields(h.ip("route get "+tuned)), " "); !regexp.MustCompile("encap.*" + c.want).MatchString(out) {
					t.Errorf("after %s: %s", c.set, out)
				}
				if out := h.ip("route get " + other); regexp.MustCompile("1300|1290|rto_min|advmss").MatchString(out) {
					t.Errorf("after %s, another prefix has: %s", c.set, out)
				}
			}
			before := h.snapshot()
			h.restart()
			h.apply(changes)
			h.check(h.Sweep())
			if after := h.snapshot(); after != before {
				t.Errorf("a restart changed\n%s\nto\n%s", before, after)
			}
		}
	})
}

func TestMTUThatLimitsNoSteeredPacketChangesNothing(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		h.ip("route add " + prefix4 + " via 10.0.2.2\nroute add " + prefix6 + " via fd00:2::2")
		h.apply(steerBoth(viaA))
		const lookups = "route get 198.51.100.7\nroute get 2001:db8:e::7"
		before := h.ip(lookups)
		h.ip("route replace " + prefix4 + " via 10.0.2.2 mtu 1500\nroute replace " + prefix6 + " via fd00:2::2 mtu 1300")
		h.quiesce()
		if after := h.ip(lookups); after != before {
			t.Errorf("the routes were\n%s\nand are\n%s", before, after)
		}
	})
}

func TestXDPStaysIdleUntilItsPoliciesAreBack(t *testing.T) {
	h := newNamespace(t, dataplane.EncapEBPF)
	h.settings.XDP = true
	h.settings.Interfaces = []string{"in"}
	if out, err := exec.Command("tc", strings.Fields("qdisc add dev a root tbf rate 1mbit burst 9000 limit 9000")...).CombinedOutput(); err != nil {
		t.Fatalf("tc: %v: %s", err, out)
	}
	h.open()
	h.apply(steerBoth(viaA))
	h.wantProblem("tbf qdisc on a")
	h.restart()
	h.quiesce()
	if !h.programs.Router().Checks {
		t.Error("the adopted routes bypass the shaper")
	}
	h.check(h.Sweep())
	if h.programs.Router().Checks {
		t.Error("XDP is idle with no link to a first SID")
	}
}

func (h *headend) dial(address string) net.Conn {
	h.t.Helper()
	conn, err := net.Dial("udp", net.JoinHostPort(address, "9"))
	h.check(err)
	h.t.Cleanup(func() { conn.Close() })
	return conn
}

func (h *headend) wantSource(destination, want string) {
	h.t.Helper()
	if got := h.dial(destination).LocalAddr().(*net.UDPAddr).IP.String(); got != want {
		h.t.Errorf("a socket to %s has the source %s, want %s", destination, got, want)
	}
}

func TestConnectedSocketFollowsSteering(t *testing.T) {
	h := newHeadend(t, dataplane.EncapEBPF)
	h.ip("route add 2001:db8:e::/48 via fd00:2::2")
	changes := steerBoth(viaA)
	other := changes
	other.Steer = []policy.Route{{Destination: to("2001:db8:f::/64"), Policy: color(1)}}
	h.apply(other)
	conn := h.dial("2001:db8:e::1")
	// Only packets count here: the far ends are silent, and the neighbors permanent.
	leavesBy := func(name string) bool {
		sent := func() uint64 {
			link, err := netlink.LinkByName(name)
			h.check(err)
			return link.Attrs().Statistics.TxPackets
		}
		const packets = 50
		before := sent()
		for range packets {
			_, err := conn.Write([]byte("x"))
			h.check(err)
		}
		return sent()-before >= packets
	}
	if !leavesBy("b") {
		t.Fatal("before steering, the socket does not send by b")
	}
	h.apply(changes)
	h.await("the socket to be steered", func() bool { return leavesBy("a") })
	h.apply(policy.Changes{Unsteer: []policy.Destination{to(prefix6)}})
	if !leavesBy("b") {
		t.Error("the socket is still steered")
	}
}

func TestGatewaysInsideASteeredPrefixStayUsable(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		changes := steerBoth(viaA, viaB)
		changes.Steer = []policy.Route{{Destination: to("fd00::/16"), Policy: color(1)}, {Destination: to("10.0.0.0/8"), Policy: color(1)}}
		h.apply(changes)
		h.ip(`nexthop add id 7 via fd00:1::2 dev a
			nexthop add id 8 via 10.0.1.2 dev a
			route add 2001:db8:7::/48 via fd00:2::2
			route add 2001:db8:7::/48 via fd00:2::2 dev b table 7`)
		if out := h.ip("route get fd00:1::2 oif a"); strings.Contains(out, "encap") {
			t.Errorf("a socket that is bound to a link is steered to its neighbor: %s", out)
		}
		h.shows("route get fd00:9::1", "encap")
	})
}

func TestPacketsThatReenterTheStackAreNamed(t *testing.T) {
	h := newHeadend(t, dataplane.EncapEBPF)
	nft := func(script string) {
		out, err := exec.Command("nft", script).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, out)
		}
	}
	awaitProblem := func(text string, stands bool) {
		h.await(text, func() bool { return strings.Contains(fmt.Sprint(h.Status().Problems), text) == stands })
	}
	h.ip("rule add fwmark 7 lookup 7")
	changes := steerBoth(inClass(5, viaA))
	changes.Steer[0].Table = 7
	h.apply(changes)
	h.wantProblem("")
	nft(`table inet t { chain c { type filter hook forward priority 0; policy drop; oifname "pccd0" accept; }; }`)
	awaitProblem("arrived on pccd0p", true)
	nft(`add rule inet t c iifname "pccd0p" accept`)
	awaitProblem("pccd0p", false)
	h.sysctl("net/ipv4/conf/all/rp_filter", "2")
	awaitProblem("all.rp_filter", true)
}
