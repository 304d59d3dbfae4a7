package integration

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/pccd/pccd/test/lab"
)

// addForeignObjects gives the headend what another daemon might have, with
// the IDs and priorities that a careless one would take. It returns the lines
// of [kernelState] that show them.
func addForeignObjects(l *lab.Lab) []string {
	before := kernelState(l.Headend)
	l.Headend.IP(
		"nexthop add id 1 via 2001:db8:b::2 dev to-b protocol zebra",
		"nexthop add id 2 via 10.0.11.2 dev to-b protocol zebra",
		"nexthop add id 3 group 1 protocol zebra",
		"nexthop add id 4294967295 via 10.0.11.2 dev to-b",
		"route add 2001:db8:f::/64 nhid 3 protocol bgp",
		"route add 198.18.0.0/24 nhid 2 protocol bgp metric 20",
		"route add 2001:db8:e::/64 nhid 3 protocol bgp metric 20",
		"rule add fwmark 1 pref 1 lookup 1")
	l.Headend.Run("sh", "-ec", `tc -batch - <<-END
		qdisc add dev to-source clsact
		filter add dev to-source ingress pref 1 protocol ip u32 match ip dst 203.0.113.1
	END`)
	return slices.DeleteFunc(kernelState(l.Headend), func(line string) bool { return slices.Contains(before, line) })
}

func TestLeavesOthersAlone(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		foreign := addForeignObjects(l)
		untouched := kernelState(l.Headend)
		policy := newClassed(mode)
		config := "dataplane: {sweep_after: 1s}\n" + policy.config()
		d := l.StartDaemon(mode, config)
		d.Kill()
		d.Start()
		d.AwaitLog(sweptLine)

		wantSplit(t, l.Send(withDSCP(lab.BothFamilies(1000), dscpEF)), policy.class5.split())
		now := kernelState(l.Headend)
		for _, line := range foreign {
			if !slices.Contains(now, line) {
				t.Errorf("this is gone or changed: %s", line)
			}
		}
		d.Stop()
		l.Headend.Run(d.Program, "cleanup")
		check(t, sameState(untouched, kernelState(l.Headend)))
	}, lab.EBPF, lab.EBPFXDP, lab.KernelSRv6, lab.KernelMPLSXDP)
}

func TestRepairsDrift(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		policy := newClassed(mode)
		d := l.StartDaemon(mode, policy.config())
		objects := len(kernelState(l.Headend))

		// XDP may forward without the kernel's objects; the router's own traffic cannot.
		awaitRepair := func(t *testing.T) {
			t.Helper()
			lab.Eventually(t, func() error {
				if now := kernelState(l.Headend); len(now) != objects {
					return errors.New("the kernel has other objects than before:\n" + strings.Join(now, "\n"))
				}
				own, class5 := l.OfferFrom(l.Headend, "", lab.BothFamilies(20)), l.Offer(withDSCP(lab.BothFamilies(400), dscpEF))
				return cmp.Or(own.Follows(policy.class0.split(), 100), own.Intact(),
					class5.Follows(policy.class5.split(), chance(len(class5))), class5.Intact())
			})
			awaitSplit(t, l, policy.class0.split())
		}

		l.Step("a link flaps", func(t *testing.T) {
			l.Headend.IP("link set to-a down")
			awaitSplit(t, l, lab.Split{mode.ViaB().Path: 1})
			l.Headend.IP("link set to-a up")
			l.RestoreRoutes()
			awaitRepair(t)
		})
		l.Step("both links flap faster than pccd looks", func(t *testing.T) {
			d.Signal(syscall.SIGSTOP)
			l.Headend.IP("link set to-a down", "link set to-b down", "link set to-a up", "link set to-b up")
			l.RestoreRoutes()
			d.Signal(syscall.SIGCONT)
			awaitRepair(t)
		})
		l.Step("packets wait for their neighbors", func(t *testing.T) {
			d.Signal(syscall.SIGSTOP)
			defer d.Signal(syscall.SIGCONT)
			l.Headend.FlushNeighbors()
			wantSplit(t, l.Send(lab.BothFamilies(1000)), policy.class0.split())
		})
		l.Step("ip nexthop flush", func(t *testing.T) {
			l.Headend.IP("nexthop flush")
			awaitRepair(t)
		})
		deleteRoutes := func() {
			l.Headend.IP(fmt.Sprint("route del 2001:db8:e::/64 table ", ownTable), fmt.Sprint("route del 198.18.0.0/24 table ", ownTable))
		}
		l.Step("the rules are deleted", func(t *testing.T) {
			l.Headend.IPWith([]string{"-4"}, "rule flush protocol 165")
			l.Headend.IPWith([]string{"-6"}, "rule flush protocol 165")
			awaitRepair(t)
		})
		for _, damage := range []string{"ip link del pccd0", "ip link set pccd0p down", "tc qdisc del dev pccd0 clsact"} {
			l.Step(damage, func(t *testing.T) {
				words := strings.Fields(damage)
				l.Headend.Run(words[0], words[1:]...)
				awaitSplit(t, l, policy.class0.split())
			})
		}
		l.Step("a route is deleted", func(t *testing.T) {
			deleteRoutes()
			awaitRepair(t)
		})
		l.Step("the programs are detached", func(t *testing.T) {
			detachIngress(l.Headend, "to-source")
			l.Headend.IP("link set to-source xdp off")
			awaitRepair(t)
		})
		l.Step("a route is deleted during a netlink overrun", func(t *testing.T) {
			d.Signal(syscall.SIGSTOP)
			overrunNetlink(t, l)
			deleteRoutes()
			d.Signal(syscall.SIGCONT)
			awaitRepair(t)
		})
		l.Step("a fight with another daemon is slow, and logged", func(t *testing.T) {
			_, prefix, _ := net.ParseCIDR("198.18.0.0/24")
			repairs, start := -1, time.Now()
			l.Headend.Do(func() error {
				for ; time.Since(start) < 2*time.Second; time.Sleep(2 * time.Millisecond) {
					if netlink.RouteDel(&netlink.Route{Dst: prefix, Table: ownTable, Scope: netlink.SCOPE_NOWHERE}) == nil {
						repairs++
					}
				}
				return nil
			})
			t.Logf("%d repairs in %v", repairs, time.Since(start))
			if repairs < 0 || repairs > 25 {
				t.Error("want 0 to 25 repairs")
			}
			awaitRepair(t)
			d.AwaitLog("repair")
		})
	}, lab.EBPF, lab.EBPFXDP, lab.KernelSRv6, lab.KernelMPLS, lab.KernelMPLSXDP)
}

// overrunNetlink makes route events until some socket on the headend has lost one.
func overrunNetlink(t *testing.T, l *lab.Lab) {
	t.Helper()
	l.Headend.Do(func() error {
		handle, err := netlink.NewHandle(syscall.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer handle.Close()
		_, prefix, _ := net.ParseCIDR("203.0.113.0/24")
		route := &netlink.Route{Dst: prefix, Gw: net.ParseIP("10.0.11.2")}
		for range 1000 {
			for range 500 {
				if err := cmp.Or(handle.RouteAdd(route), handle.RouteDel(route)); err != nil {
					return err
				}
			}
			sockets, err := os.ReadFile("/proc/thread-self/net/netlink")
			if err != nil {
				return err
			}
			const dropsColumn = 8
			for _, line := range strings.Split(strings.TrimSpace(string(sockets)), "\n")[1:] {
				if strings.Fields(line)[dropsColumn] != "0" {
					return nil
				}
			}
		}
		return errors.New("a million events overran no netlink socket")
	})
}
