package liveness

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/policy"
	"github.com/pccd/pccd/test/lab"
)

// passOnly returns the probes that visit exactly one of the ways, and with "ping" the pings.
func (n *network) passOnly(ways ...string) {
	n.locked(func() {
		n.passes = func(packet []byte) bool {
			if packet[6] == unix.IPPROTO_ICMPV6 {
				return slices.Contains(ways, "ping")
			}
			frame := slices.Concat(make([]byte, 12), []byte{0x86, 0xdd}, packet)
			return slices.Contains(ways, lab.Parse(frame).Path())
		}
	})
}

const (
	wholeList      = "fc00:a::1,fc00:e::1"
	byEndpoint     = "fc00:a::1,fc00:e::9,fc00::1"
	endpointByIGP  = "fc00:e::9,fc00::1"
	firstVerdictBy = firstReplyWait + 40*ms
)

func TestServiceIsLeftOutUntilItAnswers(t *testing.T) {
	onNetwork(t, testConfig(), func(n *network) {
		n.passOnly(byEndpoint, endpointByIGP, "ping")
		n.probe()
		if stats := n.stats(); stats.State != "up" || stats.Lost != 0 || !strings.Contains(stats.Reason, "fc00:e::1 returns no probe") {
			n.t.Fatalf("got %+v", stats)
		}
		n.passOnly(endpointByIGP, "ping")
		n.verdict(20*ms, 35*ms)
		n.passOnly(byEndpoint, wholeList)
		n.verdict(time.Second, time.Second+35*ms)
		n.quiet(longestRoundGap)
		if stats := n.stats(); stats.State != "up" || stats.Reason != "" {
			n.t.Fatalf("once the last SID answers: %+v", stats)
		}
		n.passOnly(byEndpoint)
		n.verdict(20*ms, 35*ms)
		n.quiet(time.Minute)
	})
}

func TestListThatIsBrokenFromTheStartIsDead(t *testing.T) {
	for name, ways := range map[string][]string{
		"its last SID answers by another way": {"fc00:e::1", byEndpoint, "ping"},
		"the endpoint answers by another way": {endpointByIGP, "ping"},
		"only the first node answers":         {"fc00:a::1,fc00::1"},
	} {
		t.Run(name, func(t *testing.T) {
			onNetwork(t, testConfig(), func(n *network) {
				n.passOnly(ways...)
				n.Update(nil, []policy.Probe{testProbe(1)})
				n.verdict(firstReplyWait, firstVerdictBy)
				n.quiet(time.Minute)
			})
		})
	}
}

func TestListThatNothingCanProbeStaysInUse(t *testing.T) {
	config := testConfig()
	config.WithoutReverse = SBFD
	onNetwork(t, config, func(n *network) {
		n.passOnly("ping")
		n.probe()
		if stats := n.stats(); stats.State != "unprobed" || !strings.Contains(stats.Reason, "seg6_enabled") || n.Undecided() != 0 || len(n.logs.AllEntries()) != 1 {
			n.t.Fatalf("got %+v, and the log has %v", stats, n.logs.AllEntries())
		}
		n.passOnly(byEndpoint)
		n.quiet(2 * longestRoundGap)
		if stats := n.stats(); stats.State != "up" || stats.Mode != Routed {
			n.t.Errorf("once the endpoint passes probes: %+v", stats)
		}
	})
}

func TestSurveyIsNotStarvedIntoAVerdict(t *testing.T) {
	onNetwork(t, testConfig(), func(n *network) {
		n.passOnly(byEndpoint)
		n.Update(nil, []policy.Probe{testProbe(1)})
		n.quiet(50 * ms)
		n.locked(func() { n.stallSend = time.Second })
		n.quiet(2 * time.Second)
		if stats := n.stats(); stats.State != "up" {
			n.t.Errorf("got %+v", stats)
		}
	})
}

func TestPartsOfASID(t *testing.T) {
	for sid, want := range map[string][2]string{
		"fcbb:bb00:e::":         {"", ""},
		"fcbb:bb00:e:fe00::":    {"fcbb:bb00:e::", ""},
		"fcbb:bb00:a:e:fe00::":  {"fcbb:bb00:a:e::", "fcbb:bb00:a::"},
		"fcbb:0:1:2:3:4:5:6":    {"fcbb:0:1:2:3:4:5:0", "fcbb:0:1::"},
		"2001:db8:0:e:100::":    {"2001:db8:0:e::", ""},
		"2001:db8:1111:e::d6a6": {"2001:db8:1111:e::", ""},
	} {
		if locator, first := partsOf(netip.MustParseAddr(sid)); [2]string{locator.String(), first.String()} != want {
			t.Errorf("%s has the locator %v and the first uSID %v, want %q", sid, locator, first, want)
		}
	}
}

func TestTapsRefuseAQuotedProbe(t *testing.T) {
	config := testConfig()
	plan, _ := newPlan(testProbe(1), &config, token{})
	probe, _ := plan.appendProbe(nil, nil, 0xc123, echo{}.append(nil))
	if left, ok := segmentsLeft(unix.ETH_P_IPV6, probe); !ok || left != 2 {
		t.Errorf("the probe itself: %d left, %v", left, ok)
	}
	const unreachable = 1
	quote := lab.Flow{Source: endpoint, Destination: config.Source6}.IP(lab.ProtocolICMPv6, slices.Concat([]byte{unreachable, 0, 0, 0, 0, 0, 0, 0}, probe))
	request, _ := plan.variant(ping).appendProbe(nil, nil, 0xc123, echo{}.append(nil))
	for name, c := range map[string]struct {
		etherType uint16
		packet    []byte
	}{
		"an ICMP error":       {unix.ETH_P_IPV6, quote},
		"one under a label":   {unix.ETH_P_MPLS_UC, slices.Concat(unhex("03e801ff"), quote)},
		"a ping that loops":   {unix.ETH_P_IPV6, request},
		"a stack without end": {unix.ETH_P_MPLS_UC, make([]byte, 99)},
	} {
		if _, ok := segmentsLeft(c.etherType, c.packet); ok {
			t.Errorf("%s was taken for a reply", name)
		}
	}
}
