package netlink

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

const inOwnTable = " table 0x730000fe"

func TestDriftIsRepaired(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		h.apply(steerBoth(viaA, inClass(5, viaB)))
		intended := h.snapshot()
		for _, damage := range []string{
			"nexthop flush",
			"route del " + prefix4 + inOwnTable,
			"route del " + prefix6 + inOwnTable,
			"route replace " + prefix4 + inOwnTable + " metric 1 via 10.0.1.2 proto 165",
			"rule flush protocol 165",
			"link del pccd0",
			"link set pccd0 down",
			"link set dev a-far down\nlink set dev a-far up\nneighbour replace fd00:1::2 lladdr 02:00:00:00:00:0a dev a",
		} {
			h.ip(damage)
			h.await("repair after "+damage, func() bool { return h.snapshot() == intended })
		}
		if h.counter(countRepairs) == 0 {
			t.Error("no repair was counted")
		}
	})
}

func TestDetachedProgramIsAttachedAgain(t *testing.T) {
	h := newHeadend(t, dataplane.EncapAuto)
	h.apply(steerBoth(viaA))
	h.quiesce()
	in, _ := h.mirror.View().LinkNamed("in")
	tcx := hook.TCX{Link: in.Index, Direction: hook.Ingress}
	tc := func(args ...string) string {
		out, err := exec.Command("tc", args...).CombinedOutput()
		h.check(err)
		return string(out)
	}
	// The kernel announces the loss of a filter, but not of a tcx program.
	programs, hasTCX, err := tcx.Programs()
	h.check(err)
	if hasTCX {
		h.check(tcx.Remove(programs[0]))
	} else {
		tc("qdisc", "del", "dev", "in", "clsact")
	}
	h.await("the repair", func() bool { return h.counter(countRepairs) > 0 })
	programs, _, err = tcx.Programs()
	h.check(err)
	if filters := tc("filter", "show", "dev", "in", "ingress"); len(programs) == 0 && !strings.Contains(filters, "bpf") {
		t.Errorf("no program on the interface: %q", filters)
	}
}

func TestOverrunIsRepaired(t *testing.T) {
	defer func(size int) { monitorBuffer = size }(monitorBuffer)
	monitorBuffer = 4096
	h := newHeadend(t, dataplane.EncapAuto)
	h.apply(steerBoth(viaA, viaB))
	var flood strings.Builder
	for i := range 200 {
		fmt.Fprintf(&flood, "route add 10.9.%d.0/24 via 10.0.1.2\n", i)
	}
	h.ip(flood.String() + "route del " + prefix4 + inOwnTable + "\nroute del fc00:b::/32")
	h.await("the lost changes", func() bool {
		return h.reachable[viaB.Segments[0]] != nil && strings.Contains(h.snapshot(), prefix4)
	})
	if h.counter(countOverruns) == 0 {
		t.Error("no overrun was counted")
	}
}

func TestRepairsAreLimitedInRate(t *testing.T) {
	h := newHeadend(t, dataplane.EncapAuto)
	h.apply(steerBoth(viaA))
	const rounds = audit.Burst + 3
	start := time.Now()
	for range rounds {
		h.ip("route del " + prefix4 + inOwnTable)
		h.await("the route", func() bool { return strings.Contains(h.snapshot(), prefix4) })
	}
	if took, least := time.Since(start), (rounds-audit.Burst-1)*audit.Interval; took < least {
		t.Errorf("%d repairs took %v, want at least %v", rounds, took, least)
	}
}

func TestLinkFailureIsRepairedInOnePoll(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		h.ip("route add fc00:a::/32 via fd00:2::2 metric 2000")
		h.apply(steerBoth(viaA))
		h.ip("link set dev a-far down")
		h.await("the link to be seen down", func() bool { link, _ := h.mirror.View().LinkNamed("a"); return !link.Up })
		h.shows("route get 198.51.100.7", deviceOf(encap, "b"))
		if hops, _ := h.NextHops(viaA.Segments[0]); len(hops) != 1 || hops[0].Gateway.String() != "fd00:2::2" {
			t.Errorf("the hops are %v", hops)
		}
		// seg6 alone would keep to the route whose link has no carrier.
		if encap == dataplane.EncapKernel {
			h.shows("route get fc00:a::1", "via fd00:2::2")
		}
		if err := h.reachable[viaA.Segments[0]]; err != nil {
			t.Errorf("the SID has a second route, but: %v", err)
		}
	})
}

func TestNeighborThatDoesNotAnswer(t *testing.T) {
	h := newHeadend(t, dataplane.EncapAuto)
	h.sysctl("net/ipv6/neigh/a/retrans_time_ms", "50")
	h.ip("neighbour del fd00:1::2 dev a")
	first := viaA.Segments[0]
	h.check(h.Track(first))
	h.await("the neighbor to fail", func() bool { return h.reachable[first] != nil })
	h.ip("neighbour replace fd00:1::2 lladdr 02:00:00:00:00:0a dev a")
	h.await("the neighbor to return", func() bool { return h.reachable[first] == nil })
}

func TestOthersObjectsAreLeftAlone(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		h.ip(fmt.Sprintf(`nexthop add id %d via fd00:1::2 dev a
			nexthop add id 7 via fd00:2::2 dev b
			nexthop add id 8 group %[1]d/7
			route add fc00:c::/32 nhid 8
			route add %s via 10.0.1.2
			route add %s via fd00:1::2`, rtnl.FirstNexthopID, prefix4, prefix6))
		const others = "nexthop show\nroute show\nroute show " + prefix6 + " table all\nrule show"
		before := h.ip(others)
		h.apply(steerBoth(member(1, 1, "fc00:c::1")))
		if hops, err := h.NextHops(segment("fc00:c::1")); len(hops) != 2 {
			t.Errorf("NextHops = %v, %v; want both members of the group", hops, err)
		}
		h.shows("route get 198.51.100.7", "encap")
		h.shows("route get 2001:db8:e::7", "encap")

		h.ip(fmt.Sprintf("route del %s via 10.0.1.2 proto boot\nroute prepend %[1]s via 10.0.1.2", prefix4))
		h.quiesce()
		h.shows("route get 198.51.100.7", "encap")
		repairs := h.counter(countRepairs)
		h.ip("route append " + prefix4 + " via 10.0.2.2")
		h.quiesce()
		if h.counter(countRepairs) != repairs {
			t.Error("a route that went behind pccd's was taken for drift")
		}
		h.ip("route del " + prefix4 + " via 10.0.2.2 proto boot")
		h.check(h.Close(true))
		if diff := cmp.Diff(before, h.ip(others)); diff != "" {
			t.Error(diff)
		}
	})
}

func TestRestartAdoptsAndSweeps(t *testing.T) {
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		h := newHeadend(t, encap)
		kept := steerBoth(viaA, inClass(5, viaB))
		h.apply(kept)
		withoutStale := h.snapshot()
		h.apply(policy.Changes{
			Set:   []policy.Forwarding{{Policy: color(2), Members: []policy.Member{member(7, 1, "fc00:b::7")}}},
			Steer: []policy.Route{{Destination: to("fc00:b::/48"), Policy: color(2)}},
		})
		const steered = "route show table all " + prefix4 + "\nroute get fc00:b::9 fibmatch\nroute get fc00:b::7"
		before, withStale := h.ip(steered), h.snapshot()

		h.restart()
		h.apply(kept)
		h.quiesce()
		if diff := cmp.Diff(before, h.ip(steered)) + cmp.Diff(withStale, h.snapshot()); diff != "" {
			t.Errorf("the restart changed the kernel: %s", diff)
		}
		h.check(h.Sweep())
		if diff := cmp.Diff(withoutStale, h.snapshot()); diff != "" {
			t.Errorf("after Sweep: %s", diff)
		}
	})
}

func TestPolicyThatIsDownAfterARestartLosesItsRoutes(t *testing.T) {
	h := newHeadend(t, dataplane.EncapAuto)
	h.apply(steerBoth(viaA))
	h.restart()
	h.apply(policy.Changes{Remove: []policy.Key{color(1)}})
	if left := h.snapshot(); strings.Contains(left, prefix4) || strings.Contains(left, prefix6) || len(h.programs.Adopted()) > 0 {
		t.Errorf("left in the kernel:\n%s\nand in the BPF tables: %v", left, h.programs.Adopted())
	}
}

func TestOneInstanceInEachNamespace(t *testing.T) {
	h := newHeadend(t, dataplane.EncapAuto)
	h.apply(steerBoth(viaA))
	before := h.snapshot()
	if _, err := Open(h.settings, h.logger()); err == nil || !strings.Contains(err.Error(), "already running") {
		t.Errorf("a second Open: %v", err)
	}
	if err := Cleanup(h.logger()); err == nil {
		t.Error("Cleanup ran beside an instance")
	}
	t.Run("another namespace", func(t *testing.T) { newHeadend(t, dataplane.EncapAuto).apply(steerBoth(viaB)) })
	if h.snapshot() != before {
		t.Error("the kernel changed")
	}
	h.check(h.Close(false))
	h.check(Cleanup(h.logger()))
	if left := h.snapshot(); left != "" {
		t.Errorf("Cleanup left:\n%s", left)
	}
}

func TestUnrelatedChangesNeedNoAudit(t *testing.T) {
	h := newHeadend(t, dataplane.EncapAuto)
	h.apply(steerBoth(viaA))
	h.quiesce()
	h.ip("link set dev in down\nnexthop add id 7 via fd00:2::2 dev b\nnexthop del id 7")
	h.parts.follow()
	if h.parts.auditor.IsScheduled() {
		t.Error("an audit is due")
	}
}

func TestNothingIsScheduledAtRest(t *testing.T) {
	h := newHeadend(t, dataplane.EncapAuto)
	h.apply(steerBoth(viaA))
	h.ip("nexthop flush")
	h.await("rest", func() bool {
		return h.counter(countRepairs) > 0 && !h.parts.isBusy() && h.parts.auditor.Next().IsZero() && h.parts.fib.NextFlush().IsZero()
	})
	if h.waker.timer.Stop() {
		t.Error("a timer was running")
	}
}
