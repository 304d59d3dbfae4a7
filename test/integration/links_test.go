package integration

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// countedPackets sums the lists of color 100.
func countedPackets(d *lab.Daemon) (packets uint64) {
	for _, list := range d.Policy(100).Active().Lists {
		packets += list.Packets
	}
	return packets
}

func TestFollowsItsLinks(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		const altName = "enp175s0f1np1v127"
		l.Headend.IP("link property add dev to-source altname " + altName)
		lists := aToB(mode, 1, 1)
		d := l.StartDaemon(mode, "dataplane: {interfaces: ["+altName+"]}\n"+steered(policyOf(100, lists)))
		awaitFastPath := func(t *testing.T, flows []lab.Flow) {
			t.Helper()
			lab.Eventually(t, func() error {
				before := counted(d, "xdp_redirected")
				if err := l.Offer(flows).Intact(); err != nil {
					return err
				}
				if fast := counted(d, "xdp_redirected") - before; fast != uint64(len(flows)) {
					return fmt.Errorf("XDP sent %d of %d packets", fast, len(flows))
				}
				return nil
			})
		}

		l.Step("an alternative name matches", func(t *testing.T) { awaitFastPath(t, lab.BothFamilies(20)) })
		l.Step("a sysctl lowers the IPv6 MTU of the first hops", func(t *testing.T) {
			l.Headend.SetSysctl("net/ipv6/conf/to-[ab]/mtu", "1400")
			lab.Eventually(t, func() error {
				mayFragment := lab.With(withSize(lab.Flows(lab.Destination4, 4), 1400), func(f *lab.Flow) { f.MayFragment = true })
				for _, fate := range l.Offer(mayFragment) {
					if fate.Delivered != 1 {
						return fmt.Errorf("IPv4 of 1400 bytes without DF arrived %d times", fate.Delivered)
					}
				}
				return refusesAbove(l, lab.Flows(lab.Destination6, 4), 1400-overheadOf(mode, mode.ViaA()))
			})
		})
		l.Step("the links get other addresses", func(t *testing.T) {
			mac := []byte{2, 0x11, 0x22, 0x33, 0x44, 0x55}
			l.Headend.IP("link set to-a address 02:11:22:33:44:55", "link set to-b address 02:11:22:33:44:55")
			l.A.FlushNeighbors()
			l.B.FlushNeighbors()
			lab.Eventually(t, func() error {
				result := l.Offer(lab.BothFamilies(20))
				for _, fate := range result {
					if len(fate.Wire) > 0 && !bytes.Equal(fate.Wire[0].Frame[6:12], mac) {
						return fmt.Errorf("a frame is from %x", fate.Wire[0].Frame[6:12])
					}
				}
				return result.Intact()
			})

			// The lab goes on sending to the old address, which is no longer the router's.
			old := strings.Fields(l.Headend.IPWith([]string{"-brief"}, "link show to-source"))[2]
			l.Headend.IP("link set to-source address 02:11:22:33:44:66")
			lab.Eventually(t, func() error {
				if sent := l.Observe(lab.BothFamilies(2)).Counts(); sent[lab.Lost] != 2 {
					return fmt.Errorf("frames for the old address took %v", sent)
				}
				return nil
			})
			l.Headend.IP("link set to-source address " + old)
			awaitFastPath(t, lab.BothFamilies(20))
		})
	}, lab.EBPFXDP, lab.KernelMPLSXDP)
}

func TestFirstHopThatWentUnannouncedIsDown(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		l.Headend.SetSysctl("net/ipv6/route/skip_notify_on_dev_down", "1")
		l.Headend.IP("link add spare up type veth peer name spare-far", "link set spare-far up",
			"route add fc00:a::/32 via fe80::2 dev spare metric 2000")
		lists := aToB(mode, 1, 1)
		d := l.StartDaemon(mode, steered(policyOf(100, lists)))

		d.Signal(syscall.SIGSTOP)
		l.Headend.IP("link set spare down", "link set spare up", "neighbor add fe80::2 dev spare lladdr 02:00:00:00:00:02")
		d.Signal(syscall.SIGCONT)
		l.Headend.IP("route del fc00:a::/32 via 2001:db8:a::2")
		d.Await(100, func(p lab.Policy) bool { return strings.Contains(p.Active().List(lists[0].id).Reason, "no route") })
		wantPath(t, l.Send(lab.BothFamilies(100)), mode.ViaB().Path)

		// A nexthop object outlives IPv6 on its link.
		l.Headend.IP("nexthop add id 1 via 2001:db8:a::2 dev to-a", "route add fc00:a::/32 nhid 1")
		awaitSplit(t, l, lists.split())
		l.Headend.SetSysctl("net/ipv6/conf/to-a/disable_ipv6", "1")
		d.Await(100, func(p lab.Policy) bool {
			return strings.Contains(p.Active().List(lists[0].id).Reason, "IPv6 turned off")
		})
		wantPath(t, l.Send(lab.BothFamilies(100)), mode.ViaB().Path)
	}, lab.EBPF)
}

func TestUpgradeMovesTheIngressFilterToTCX(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		untouched := hookState(l.Headend)
		d := l.Headend.NewDaemon(mode, steered(policyOf(100, aToB(mode, 3, 1))))
		today := d.Program
		d.Program = format1Program(t, "pccd")
		d.Start()
		d.AwaitUp(100)
		hasHook := func(text string) bool {
			return slices.ContainsFunc(hookState(l.Headend), func(hook string) bool { return strings.HasPrefix(hook, "to-source "+text) })
		}
		if !hasHook("pccd:tc-ingress") {
			t.Fatalf("the release has no filter: %q", hookState(l.Headend))
		}

		flows := lab.BothFamilies(40)
		usual := l.Send(flows)
		stream := l.Stream(flows)
		d.Stop()
		d.Program = today
		d.Start()
		d.AwaitUp(100)
		result := stream.Stop()
		check(t, result.Intact())
		wantUnmoved(t, result, usual)
		if counted, sent := countedPackets(d), uint64(len(usual)+len(result)); counted != sent {
			t.Errorf("%d packets count as %d", sent, counted)
		}
		// The qdisc stays, since removing it would drop packets.
		if hasTCX := hasTCX(l.Headend); hasHook("pccd:tc-ingress") == hasTCX || hasHook(tcxIngress) != hasTCX || !hasHook("qdisc clsact") {
			t.Errorf("with tcx = %v, the hooks are %q", hasTCX, hookState(l.Headend))
		}
		d.Stop()
		l.Headend.Run(d.Program, "cleanup")
		check(t, sameState(untouched, hookState(l.Headend)))
	}, lab.EBPF, lab.KernelMPLS)
}
