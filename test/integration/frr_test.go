package integration

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/test/lab"
)

// frrRecursive are routes whose next hops lie in the steered prefixes.
const frrRecursive = `
ip route 203.0.113.0/24 198.18.0.9
ipv6 route 2001:db8:f::/48 2001:db8:e::9
`

// frrAdvertised is what the headend's BGP peer must show.
var frrAdvertised = []string{"198.18.0.0/24", "2001:db8:e::/64", "203.0.113.0/24", "2001:db8:f::/48", "Updates:"}

// frrWatch compares FRR's routes, next-hop resolution and advertisements with
// what they were earlier.
type frrWatch struct {
	headend, peer *lab.FRR
	hasISIS       bool
	noted         string
}

// frrAges are the uptime of a route and the remaining lifetime of an LSP.
var frrAges = regexp.MustCompile(`, \d\d:\d\d:\d\d| +\d+ +0/0/0`)

// read includes the LSP's sequence number and the count of BGP's updates, which
// keep the trace of an advertisement that was withdrawn and made again.
func (w *frrWatch) read() string {
	var view strings.Builder
	for _, command := range []string{"show ip route", "show ipv6 route", "show ip nht", "show ipv6 nht"} {
		view.WriteString(w.headend.Show("zebra", command))
	}
	if w.hasISIS {
		view.WriteString(w.headend.Show("zebra", "show mpls table"))
		view.WriteString(w.peer.Show("isisd", "show isis database detail headend.00-00"))
	}
	view.WriteString(w.advertisements())
	return frrAges.ReplaceAllString(view.String(), "")
}

var (
	// The peer selects again, by itself, when XDP changes the offloads of its end of a veth.
	frrSelection = regexp.MustCompile(`(?m)^ [*>=u ]{2}i |table version is \d+`)
	frrUpdates   = regexp.MustCompile(`Updates: +\d+ +\d+\n`)
)

// advertisements are the routes that the peer has heard, and in how many messages.
func (w *frrWatch) advertisements() string {
	routes := w.peer.Show("bgpd", "show bgp ipv4 unicast") + w.peer.Show("bgpd", "show bgp ipv6 unicast")
	return frrSelection.ReplaceAllString(routes, "") + frrUpdates.FindString(w.peer.Show("bgpd", "show bgp neighbors"))
}

// note waits until FRR has advertised its routes and come to rest.
func (w *frrWatch) note(t *testing.T) {
	t.Helper()
	// IS-IS holds an LSP back for a second, and its computation for another.
	const rest = 2500 * time.Millisecond
	since := time.Now()
	lab.Eventually(t, func() error {
		time.Sleep(200 * time.Millisecond)
		heard := w.advertisements()
		if i := slices.IndexFunc(frrAdvertised, func(prefix string) bool { return !strings.Contains(heard, prefix) }); i >= 0 {
			since = time.Now()
			return fmt.Errorf("FRR does not advertise %s:\n%s", frrAdvertised[i], heard)
		}
		if view := w.read(); view != w.noted {
			w.noted = view
			since = time.Now()
		}
		if time.Since(since) < rest {
			return fmt.Errorf("FRR does not come to rest:\n%s", w.noted)
		}
		return nil
	})
}

func (w *frrWatch) wantUnchanged(t *testing.T) {
	t.Helper()
	if view := w.read(); view != w.noted {
		t.Errorf("FRR no longer has:\n%s\nand now has:\n%s", frrLinesOnlyIn(w.noted, view), frrLinesOnlyIn(view, w.noted))
	}
}

func frrLinesOnlyIn(text, other string) string {
	others := strings.Split(other, "\n")
	return strings.Join(slices.DeleteFunc(strings.Split(text, "\n"), func(line string) bool { return slices.Contains(others, line) }), "\n")
}

// frrClassStep steers FRR's prefixes into a per-flow policy without class 0.
func frrClassStep(l *lab.Lab, d *lab.Daemon, frr *frrWatch, lists members) {
	l.Step("best effort follows FRR past a per-flow policy without class 0", func(t *testing.T) {
		d.Reload(forwardingClasses + steered(policyOf(100, "constituents: [{color: 15, class: 5}]"), policyOf(15, lists)))
		flows := lab.BothFamilies(600)
		wantSplit(t, l.Send(withDSCP(flows, dscpEF)), lists.split())
		wantPath(t, l.Send(flows), lab.Plain)
		frr.wantUnchanged(t)
	})
}

// frrLocatorStep also steers the locator that holds the first SID of the first list.
func frrLocatorStep(l *lab.Lab, d *lab.Daemon, frr *frrWatch, lists members, locator netip.Prefix, noSID netip.Addr) {
	l.Step("a steered locator stays up", func(t *testing.T) {
		policies := "policies:\n" + policyOf(100, lists)
		d.Reload(lab.Steering + policies)
		logged := len(d.Log())
		stream := l.Stream(lab.BothFamilies(600))
		d.Reload(lab.Steering + fmt.Sprintf("  - {prefix: %q, color: 100, endpoint: \"fc00:e::1\"}\n", locator) + policies)
		time.Sleep(time.Second)
		result := stream.Stop()
		check(t, cmp.Or(result.Intact(), result.Follows(lists.split(), chance(600))))
		wantUnmoved(t, result, result[:600])
		if said := d.Log()[logged:]; strings.Contains(said, "list.down") || strings.Contains(said, "policy.down") {
			t.Errorf("pccd said:\n%s", said)
		}

		// The rest of the locator is steered.
		wantSplit(t, l.Observe(lab.Flows(noSID, 600)), lists.split())
		frr.wantUnchanged(t)
	})
}

const (
	frrStaticHeadend = `
ip route 198.18.0.0/24 10.0.11.2
ipv6 route 2001:db8:e::/64 2001:db8:b::2
ipv6 route fc00:a::/32 2001:db8:a::2
ipv6 route fc00:b::/32 2001:db8:b::2
router bgp 64500
 neighbor 2001:db8:5::2 remote-as 64500
 neighbor 2001:db8:5::2 timers connect 1
 address-family ipv4 unicast
  redistribute static
 address-family ipv6 unicast
  redistribute static
  neighbor 2001:db8:5::2 activate
`
	frrStaticPeer = `
router bgp 64500
 neighbor 2001:db8:5::1 remote-as 64500
 neighbor 2001:db8:5::1 passive
 address-family ipv6 unicast
  neighbor 2001:db8:5::1 activate
`
)

// TestFRRStaticRoutes needs no kernel feature. TestFRRWithISIS takes the same
// steps with the kernel's encapsulation.
func TestFRRStaticRoutes(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		l.Headend.IPWith([]string{"-6"}, "route flush protocol boot")
		l.Headend.IP("route flush protocol boot")
		frr := &frrWatch{peer: l.Source.StartFRR(frrStaticPeer), headend: l.Headend.StartFRR(frrStaticHeadend + frrRecursive)}
		frr.note(t)
		lists := aToB(mode, 3, 1)
		d := l.StartDaemon(mode, steered(policyOf(100, lists)))

		l.Step("a steered prefix stays advertised", func(t *testing.T) {
			d.AwaitUp(100)
			wantSplit(t, l.Send(lab.BothFamilies(someFlows)), lists.split())
			frr.wantUnchanged(t)
		})
		frrClassStep(l, d, frr, lists)
		frrLocatorStep(l, d, frr, lists, netip.MustParsePrefix("fc00:a::/32"), netip.MustParseAddr("fc00:a:1::1"))
		l.Step("FRR's routes forward once pccd has gone", func(t *testing.T) {
			d.Stop()
			l.Headend.Run(d.Program, "cleanup")
			wantPath(t, l.Send(lab.BothFamilies(100)), lab.Plain)
			frr.wantUnchanged(t)
		})
	}, lab.EBPF, lab.EBPFXDP)
}
