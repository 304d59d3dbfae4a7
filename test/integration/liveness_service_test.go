package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// probeCase is a list in a policy of its own.
type probeCase struct {
	name, forward, reverse string
	// endpoint defaults to the tail's IPv6 address.
	endpoint string
	// broken is set for a list that never works, and service for one whose last
	// segment returns no probe.
	broken, service bool
}

type probeCases []probeCase

// config is patient enough for a busy guest, in which all nodes share one processor.
func (cases probeCases) config() string {
	text := "liveness: {interval: 100ms, multiplier: 3, hold_down: 0}\npolicies:\n"
	for i, c := range cases {
		lists := fmt.Sprintf("{id: %d, segments: %v}", i+1, lab.List{Segments: strings.Fields(c.forward)})
		if c.reverse != "" {
			lists += fmt.Sprintf(", {id: 1000, role: reverse, segments: %v}", lab.List{Segments: strings.Fields(c.reverse)})
		}
		policy := policyOf(uint32(i+1), "segment_lists: ["+lists+"]")
		if c.endpoint != "" {
			policy = strings.Replace(policy, "fc00:e::1", c.endpoint, 1)
		}
		text += policy
	}
	return text
}

type listLiveness struct {
	State, Reason string
	Failures      int
}

// await waits until every list is as wanted.
func (cases probeCases) await(t *testing.T, d *lab.Daemon, wanted func(probeCase, listLiveness) bool) {
	t.Helper()
	lab.Eventually(t, func() error {
		var policies []struct {
			Color int
			Paths []struct {
				Lists []struct{ Liveness listLiveness } `json:"segment_lists"`
			} `json:"candidate_paths"`
		}
		d.JSON(&policies, "show", "policies")
		if len(policies) != len(cases) {
			return fmt.Errorf("there are %d policies", len(policies))
		}
		for _, policy := range policies {
			if c, got := cases[policy.Color-1], policy.Paths[0].Lists[0].Liveness; !wanted(c, got) {
				return fmt.Errorf("%s: %+v", c.name, got)
			}
		}
		return nil
	})
}

func aliveUnlessBroken(c probeCase, got listLiveness) bool {
	if c.broken {
		return got.State == "down"
	}
	return got.State == "up" && strings.Contains(got.Reason, "service") == c.service
}

func neverFalselyDead(c probeCase, got listLiveness) bool {
	return aliveUnlessBroken(c, got) && (c.broken || got.Failures == 0)
}

func allDead(_ probeCase, got listLiveness) bool { return got.State == "down" }

func srv6Services(l *lab.Lab) probeCases {
	const usid = " flavors next-csid lblen 32 nflen 16 "
	l.Tail.SetSysctl("net/vrf/strict_mode", "1")
	l.Tail.IP(
		"route add fc00:e:1::d46 encap seg6local action End.DT46 vrftable 10 dev red",
		"route add fc00:e:1::d4 encap seg6local action End.DT4 vrftable 10 dev red",
		"route add fc00:e:1::d6 encap seg6local action End.DT6 vrftable 10 dev red",
		"route add fc00:e:1::c4 encap seg6local action End.DX4 nh4 10.0.21.1 dev to-b",
		"route add fc00:e:1::e encap seg6local action End dev to-a",
		"route add fcbb:bb00:e::/48 encap seg6local action End"+usid+"dev to-a",
		"route add fcbb:bb00:e:fe00::/64 encap seg6local action End.DT46 vrftable 10 dev red",
		"route add fcbb:bb00:a::/48 via 2001:db8:ae::1")
	l.A.IP("route add fcbb:bb00:a::/48 encap seg6local action End"+usid+"dev to-tail", "route add fcbb:bb00:e::/48 via 2001:db8:ae::2")
	l.Headend.IP("route add fcbb:bb00:1::/48 encap seg6local action End"+usid+"dev to-source", "route add fcbb:bb00::/32 via 2001:db8:a::2")
	return probeCases{
		{name: "End.DT46", forward: "fc00:a::1 fc00:e:1::d46", service: true},
		{name: "End.DT4 after the tail's End", forward: "fc00:a::1 fc00:e:1::e fc00:e:1::d4", service: true},
		{name: "End.DT6 with a reverse list", forward: "fc00:a::1 fc00:e:1::d6", reverse: "fc00:a::1 fc00::1", service: true},
		{name: "End.DX4", forward: "fc00:a::1 fc00:e:1::c4", service: true},
		{name: "a carrier that ends in uDT46", forward: "fcbb:bb00:a:e:fe00::", service: true},
		{name: "back to our uN", forward: "fc00:a::1 fc00:e::1", reverse: "fc00:a::1 fcbb:bb00:1::"},
		{name: "back by a carrier that ends in our uN", forward: "fc00:a::1 fc00:e::1", reverse: "fcbb:bb00:a:1::"},
		{name: "a last SID that leads back here", forward: "fc00:a::1 fc00:dead::1", broken: true},
	}
}

func mplsServices(l *lab.Lab) probeCases {
	l.Tail.MPLS("route add 100 dev red")
	l.A.MPLS("route add 16100 as 16100 via inet 10.0.10.1")
	return probeCases{
		{name: "a VPN label", forward: "16001 16009 100", service: true},
		{name: "a VPN label to an IPv4 endpoint", forward: "17001 16009 100", endpoint: "192.0.2.14", service: true},
		{name: "a VPN label with a reverse list", forward: "16001 16009 100", reverse: "16001 16000", service: true},
		{name: "back to a label of ours", forward: "16001 16009", reverse: "16001 16100 200"},
		{name: "a last label that a transit node lacks", forward: "16001 19999", broken: true},
		{name: "the same to an IPv4 endpoint", forward: "17001 19999", endpoint: "192.0.2.14", broken: true},
	}
}

func TestLivenessCoversTransportOnly(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		l.Tail.IP("link add red up type vrf table 10",
			"route add unreachable 0.0.0.0/0 table 10", "route add unreachable ::/0 table 10")
		services := srv6Services
		if mode.MPLS {
			services = mplsServices
		}
		cases := services(l)
		d := l.StartDaemon(mode, cases.config())
		cases.await(t, d, neverFalselyDead)

		restore := livenessFault(l, mode)
		l.A.IP("route add blackhole fcbb:bb00:e::/48 metric 1")
		cases.await(t, d, allDead)
		// With no reply to remember, pccd must still tell a fault from a service.
		d.Kill()
		d.Start()
		cases.await(t, d, allDead)

		restore()
		l.A.IP("route del blackhole fcbb:bb00:e::/48 metric 1")
		cases.await(t, d, aliveUnlessBroken)
	}, lab.KernelSRv6, lab.KernelMPLS)
}

func TestLivenessWithATailThatReturnsNothing(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		l.Tail.IP("route add blackhole fc00:e:1::/48")
		l.Tail.SetSysctl("net/ipv6/conf/*/seg6_enabled", "0")
		// A stateful firewall does not expect the reply to a ping from a packet socket.
		l.Headend.Run("nft", "add table inet f; add chain inet f in { type filter hook input priority 0; }; add rule inet f in icmpv6 type echo-reply ct state invalid drop")
		cases := probeCases{{name: "a silent SID", forward: "fc00:a::1 fc00:e:1::d4", service: true}}
		d := l.StartDaemon(mode, cases.config())
		cases.await(t, d, func(_ probeCase, got listLiveness) bool {
			return got.State == "unprobed" && got.Failures == 0 && strings.Contains(got.Reason, "seg6_enabled")
		})
		d.AwaitUp(1)
		l.Tail.SetSysctl("net/ipv6/conf/*/seg6_enabled", "1")
		cases.await(t, d, neverFalselyDead)
	}, lab.EBPF)
}

func TestLivenessProbesIgnoreRules(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		l.Headend.IPWith([]string{"-6"}, "route add default via 2001:db8:b::2 table 200",
			"rule add pref 100 to fc00:a::/32 lookup 200", "rule add pref 101 from fc00::1 prohibit")
		cases := probeCases{
			{name: "routed", forward: "fc00:a::1 fc00:e::1"},
			{name: "loopback", forward: "fc00:a::2 fc00:e::1", reverse: "fc00:b::1 fc00::1"},
			{name: "the steered one", forward: "fc00:a::3 fc00:e::1"},
		}
		const steering = `steering:
  - {prefix: "::/0", color: 3, endpoint: "fc00:e::1"}
  - {prefix: "fc00::/16", color: 3, endpoint: "fc00:e::1"}
  - {prefix: "fc00::/16", table: 200, color: 3, endpoint: "fc00:e::1"}
`
		toA, toB := l.A.Tap("to-headend", "a"), l.B.Tap("to-headend", "b")
		d := l.StartDaemon(mode, steering+cases.config())
		seen := awaitProbed(t, d, 1, answering).Liveness.Received
		awaitProbed(t, d, 1, func(list probedList) bool { return list.Liveness.Received > seen+5 })
		cases.await(t, d, neverFalselyDead)
		for _, packet := range append(toA.Packets(), toB.Packets()...) {
			inner, _ := lab.ParseHeader(packet.Inner)
			if packet.Outer != nil && (packet.Link != "a" || inner.Protocol != lab.ProtocolUDP) {
				t.Fatalf("a packet to %s took %s", inner.Destination, packet.Path())
			}
		}
		if counted := d.Policy(3).Active().List(3).Packets; counted > 0 {
			t.Errorf("%d packets entered the steered policy", counted)
		}
	}, lab.EBPF)
}
