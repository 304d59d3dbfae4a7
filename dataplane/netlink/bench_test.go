package netlink

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

func newLargeHeadend(b *testing.B, encap dataplane.Encap) *headend {
	h := newNamespace(b, encap)
	h.settings.Limits = policy.Limits{}
	h.open()
	return h
}

func numberedPrefix(i int) netip.Prefix {
	return netip.MustParsePrefix(fmt.Sprintf("2001:db8:%x:%x::/64", i>>16, i&0xffff))
}

// manyPolicies have four lists each, all different, and one route.
func manyPolicies(n int) (changes policy.Changes) {
	for i := range n {
		f := policy.Forwarding{Policy: color(uint32(i + 1))}
		for j, first := range []string{"fc00:a::1", "fc00:a::2", "fc00:b::1", "fc00:b::2"} {
			f.Members = append(f.Members, member(policy.ListKey(4*i+j+1), uint64(j+1), first, fmt.Sprintf("fc00:c::%x", i), "fc00:e::1"))
		}
		changes.Set = append(changes.Set, f)
		changes.Steer = append(changes.Steer, policy.Route{Destination: policy.Destination{Prefix: numberedPrefix(i)}, Policy: f.Policy})
	}
	return changes
}

func (h *headend) timeApply(changes policy.Changes) time.Duration {
	start := time.Now()
	failures := h.Apply(changes)
	took := time.Since(start)
	if len(failures)+len(h.routes.failed) > 0 {
		h.t.Fatalf("failures: %v, %q", failures[:min(1, len(failures))], h.Status().Problems)
	}
	return took
}

// Each of these benchmarks measures once, and reports a ratio: use -benchtime 1x.

func BenchmarkInstallAgainstIPBatch(b *testing.B) {
	changes := manyPolicies(10000)
	var nexthops, groups strings.Builder // iproute2 wants a family for the first, and none for groups
	for i, f := range changes.Set {
		id := 5*i + 1
		for j, m := range f.Members {
			fmt.Fprintf(&nexthops, "nexthop add id %d encap seg6 mode encap segs %s,%s,%s dev %c\n", id+j, m.Segments[0], m.Segments[1], m.Segments[2], "aabb"[j])
		}
		fmt.Fprintf(&groups, "nexthop add id %d group %d,1/%d,2/%d,3/%d,4\nroute add %s nhid %[1]d\n", id+4, id, id+1, id+2, id+3, numberedPrefix(i))
	}
	h := newLargeHeadend(b, dataplane.EncapKernel)
	own := h.timeApply(changes)
	h.check(h.Close(false))
	b.Run("baseline", func(b *testing.B) {
		h := newNamespace(b, dataplane.EncapKernel)
		start := time.Now()
		h.ip(nexthops.String(), "-6")
		h.ip(groups.String())
		b.ReportMetric(own.Seconds(), "pccd-s")
		b.ReportMetric(float64(own)/float64(time.Since(start)), "x-ip-batch")
	})
}

func BenchmarkUpdateAmongManyPolicies(b *testing.B) {
	h := newLargeHeadend(b, dataplane.EncapAuto)
	median := func(installed int) time.Duration {
		changes := manyPolicies(installed)
		b.Logf("%d policies applied in %v", installed, h.timeApply(changes))
		times := make([]time.Duration, 500)
		for i := range times {
			f := changes.Set[i%10]
			f.Members = slices.Clone(f.Members)
			f.Members[0] = member(policy.ListKey(1<<32+i), uint64(i+1), "fc00:a::1", fmt.Sprintf("fc00:d::%x", i))
			times[i] = h.timeApply(policy.Changes{Set: []policy.Forwarding{f}})
		}
		slices.Sort(times)
		return times[len(times)/2]
	}
	few, many := median(10), median(10000)
	b.ReportMetric(float64(few.Microseconds()), "us-among-10")
	b.ReportMetric(float64(many)/float64(few), "x-among-10000")
}

func BenchmarkRoutesLoadInLinearTime(b *testing.B) {
	h := newLargeHeadend(b, dataplane.EncapAuto)
	h.apply(policy.Changes{Set: steerBoth(viaA, viaB).Set})
	perRoute := func(n int) float64 {
		var add, remove policy.Changes
		for i := range n {
			destination := policy.Destination{Prefix: numberedPrefix(i)}
			add.Steer = append(add.Steer, policy.Route{Destination: destination, Policy: color(1)})
			remove.Unsteer = append(remove.Unsteer, destination)
		}
		took := h.timeApply(add)
		b.Logf("%d routes added in %v, removed in %v", n, took, h.timeApply(remove))
		return float64(took.Microseconds()) / float64(n)
	}
	few, many := perRoute(10000), perRoute(100000)
	b.ReportMetric(few, "us/route-of-10000")
	b.ReportMetric(many/few, "x-of-100000")
}
