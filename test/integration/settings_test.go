package integration

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/net/icmp"

	"github.com/pccd/pccd/test/lab"
)

// advertise sends a router advertisement with a prefix for SLAAC, laid out as in
// RFC 4861 sections 4.2 and 4.6.2. Each lifetime is 1800 s.
func advertise(router *lab.Node, link string, prefix netip.Addr) error {
	message, err := hex.DecodeString("8600000040000708" + "0000000000000000" + "030440c0000007080000070800000000")
	if err != nil {
		return err
	}
	return router.Try(func() error {
		device, err := net.InterfaceByName(link)
		if err != nil {
			return err
		}
		conn, err := icmp.ListenPacket("ip6:ipv6-icmp", "::")
		if err != nil {
			return err
		}
		defer conn.Close()
		if err := errors.Join(conn.IPv6PacketConn().SetMulticastHopLimit(255), conn.IPv6PacketConn().SetMulticastInterface(device)); err != nil {
			return err
		}
		_, err = conn.WriteTo(append(message, prefix.AsSlice()...), &net.IPAddr{IP: net.IPv6linklocalallnodes})
		return err
	})
}

// hasLearned checks for an address in a prefix, and a default route, on a link.
func hasLearned(host *lab.Node, link, prefix string) error {
	state := host.IPWith([]string{"-6"}, "address show dev "+link, "route show proto ra dev "+link)
	if !strings.Contains(state, "inet6 "+strings.TrimSuffix(prefix, ":")) || !strings.Contains(state, "default via fe80:") {
		return fmt.Errorf("%s has not learned %s and a default route:\n%s", link, prefix, state)
	}
	return nil
}

func TestAHostBecomesARouterAndAHostAgain(t *testing.T) {
	t.Parallel()
	mode, l := lab.EBPF, lab.New(t)
	lab.LeaveToHost(t)
	l.Headend.SetSysctl("net/ipv4/ip_forward", "0")
	l.Headend.SetSysctl("net/ipv6/conf/all/forwarding", "0")
	l.Headend.SetSysctl("net/ipv4/conf/to-b/forwarding", "1")
	l.Headend.SetSysctl("net/ipv4/conf/all/accept_redirects", "0")
	settings := func() []string {
		return strings.Split(l.Headend.Run("sysctl", "--all", "--pattern", `^net\.ipv[46]\.(conf\.|ip_forward|fib_multi|seg6)`), "\n")
	}
	learn := func(router *lab.Node, link, prefix string) {
		t.Helper()
		lab.Eventually(t, func() error {
			return errors.Join(advertise(router, "to-headend", netip.MustParseAddr(prefix)), hasLearned(l.Headend, link, prefix))
		})
	}
	learn(l.A, "to-a", "2001:db8:a1:1::")
	before := settings()
	lists := aToB(mode, 3, 1)
	d := l.StartDaemon(mode, steered(policyOf(100, lists)))
	awaitSplit(t, l, lists.split())
	check(t, hasLearned(l.Headend, "to-a", "2001:db8:a1:1::"))
	learn(l.B, "to-b", "2001:db8:b1:1::")

	d.Kill()
	d.Start()
	d.Kill()
	l.Headend.Run(d.Program, "cleanup")
	if diff := cmp.Diff(before, settings()); diff != "" {
		t.Errorf("after cleanup: %s", diff)
	}
	check(t, errors.Join(hasLearned(l.Headend, "to-a", "2001:db8:a1:1::"), hasLearned(l.Headend, "to-b", "2001:db8:b1:1::")))

	d.WriteConfig("dataplane: {cleanup_on_stop: true}\n" + steered(policyOf(100, lists)))
	d.Start()
	awaitSplit(t, l, lists.split())
	d.Stop()
	if diff := cmp.Diff(before, settings()); diff != "" {
		t.Errorf("after a stop that cleans up: %s", diff)
	}
}

// FRR's source-address does what `ip sr tunsrc set` does.
func TestAnotherProgramSetsTheTunnelSource(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		lists, few := aToB(mode, 3, 1), lab.BothFamilies(100)
		d := l.StartDaemon(mode, "dataplane: {encap: auto}\n"+steered(policyOf(100, lists)))
		awaitSplit(t, l, lists.split())
		usual := l.Send(few)
		want := func(source string, conflict bool) {
			t.Helper()
			d.AwaitProblem("tunsrc", conflict)
			result := l.Send(few)
			wantUnmoved(t, result, usual)
			for _, fate := range result {
				if outer := fate.Wire[0].Outer; outer == nil || outer.Source != lab.Headend6 {
					t.Fatalf("the outer header is %+v", outer)
				}
			}
			if shown := l.Headend.IP("sr tunsrc show"); shown != "tunsrc addr "+source+"\n" {
				t.Errorf("%s, want %s", shown, source)
			}
		}
		l.Headend.IP("sr tunsrc set fc00::99")
		want("fc00::99", true)
		l.Headend.IP("sr tunsrc set ::")
		want(lab.Headend6.String(), false)
	}, lab.KernelSRv6)
}

// Nothing polls before the first policy, and legacy iptables sends no notification.
func TestAFirewallThatComesWhileIdleIsSeen(t *testing.T) {
	t.Parallel()
	mode, l := lab.EBPFXDP, lab.New(t)
	lab.LeaveToHost(t)
	d := l.StartDaemon(mode, "")
	l.Headend.Run("ip6tables-legacy", "-A", "FORWARD", "-d", lab.Destination6.String(), "-j", "DROP")
	lists, few := members{onA(mode, 1, 1)}, lab.Flows(lab.Destination6, 20)
	d.Reload(steered(policyOf(100, lists)))
	wantPath(t, l.Offer(few), lab.Lost)
	d.AwaitProblem("ip6tables-legacy", true)
	l.Headend.Run("ip6tables-legacy", "-F")
	d.AwaitProblem("ip6tables-legacy", false)
	wantPath(t, l.Send(few), mode.ViaA().Path)
}
