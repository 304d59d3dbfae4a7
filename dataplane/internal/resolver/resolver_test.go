package resolver

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	logtest "github.com/sirupsen/logrus/hooks/test"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/binding"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

const loopback, linkA, linkB, linkDown = 1, 2, 3, 4

var (
	sid       = policy.SID(netip.MustParseAddr("fc00:a::1"))
	viaA      = hop(linkA, "fd00:1::2")
	viaB      = hop(linkB, "fd00:2::2")
	viaDown   = hop(linkDown, "fd00:3::2")
	neighborA = rtnl.Adjacency{Link: linkA, Address: viaA.Gateway}
)

func hop(link int, gateway string) rtnl.Hop {
	return rtnl.Hop{Link: link, Gateway: netip.MustParseAddr(gateway), Weight: 1}
}

func route(prefix string, metric uint32, hops ...rtnl.Hop) rtnl.Route {
	key := rtnl.RouteKey{Table: rtnl.MainTable, Prefix: netip.MustParsePrefix(prefix)}
	if len(hops) == 0 {
		return rtnl.Route{RouteKey: key, Type: unix.RTN_BLACKHOLE, Metric: metric}
	}
	return rtnl.Route{RouteKey: key, Type: unix.RTN_UNICAST, Metric: metric, Hops: hops}
}

// rig is a resolver, and stands in for the kernel and the BPF programs.
type rig struct {
	*Resolver
	network  *network.View
	bound    *binding.Table
	hops     map[policy.Segment][]ebpf.Hop
	full     error
	solicits []rtnl.Adjacency
}

func newRig(routes ...rtnl.Route) *rig {
	log, _ := logtest.NewNullLogger()
	r := &rig{bound: binding.NewTable(), hops: map[policy.Segment][]ebpf.Hop{}, network: network.NewView(
		rtnl.Link{Index: loopback, Name: "lo", MTU: 65536, Up: true, Loopback: true},
		rtnl.Link{Index: linkA, Name: "a", MTU: 1500, Up: true, Resolves: true},
		rtnl.Link{Index: linkB, Name: "b", MTU: 9000, Up: true, Resolves: true},
		rtnl.Link{Index: linkDown, Name: "down", MTU: 1500, Resolves: true},
	)}
	for _, route := range routes {
		r.network.AddRoute(route, unix.NLM_F_APPEND)
	}
	r.Resolver = New(r.network, r.bound, features.Kernel{}, log)
	return r
}

func (r *rig) Batch(requests []rtnl.Request) []error {
	for _, request := range requests {
		entry, _ := request.Message().Neighbor()
		r.solicits = append(r.solicits, entry.Adjacency)
	}
	return make([]error, len(requests))
}

func (r *rig) SetHops(first policy.Segment, hops []ebpf.Hop) error {
	if len(hops) > 0 && r.full != nil {
		return r.full
	}
	r.hops[first] = hops
	return nil
}

func (r *rig) add(route rtnl.Route) {
	r.network.AddRoute(route, unix.NLM_F_REPLACE)
	r.Notice(network.Changes{Routes: []network.RouteChange{{Route: route}}})
}

func (r *rig) hear(state uint16, byKernel bool) {
	r.Notice(network.Changes{Neighbors: []network.NeighborChange{{Neighbor: rtnl.Neighbor{Adjacency: neighborA, State: state}, ByKernel: byKernel}}})
	r.Resolve()
}

func describe(r Resolution) string {
	if r.Err != nil {
		return r.Err.Error()
	}
	var text strings.Builder
	for _, hop := range r.Hops {
		fmt.Fprint(&text, hop.Gateway, hop.Labels, " ")
	}
	return fmt.Sprint(text.String(), "mtu ", r.MTU, " degraded ", r.Degraded)
}

func TestWhereASIDLeads(t *testing.T) {
	for want, routes := range map[string][]rtnl.Route{
		"no route to fc00:a::1":                             {route("fc00:b::/32", 1, viaB)},
		"no route to fc00:a::1: fc00:a::/32 discards it":    {route("::/0", 1, viaB), route("fc00:a::/32", 1)},
		"fc00:a::1 ends at this headend":                    {route("::/0", 1, rtnl.Hop{Link: loopback})},
		"interface down towards fc00:a::1 is down":          {route("::/0", 1, viaB), route("fc00:a::/32", 1, viaDown)},
		"fd00:1::2 [] mtu 1500 degraded false":              {route("::/0", 1, viaB), route("fc00:a::/32", 9, viaA)},
		"fd00:2::2 [] mtu 9000 degraded false":              {route("fc00:a::/32", 9, viaA), route("fc00:a::/32", 5, viaB)},
		"fd00:2::2 [] mtu 9000 degraded true":               {route("fc00:a::/32", 5, viaDown), route("fc00:a::/32", 9, viaB)},
		"fd00:1::2 [] fd00:2::2 [] mtu 1500 degraded false": {route("fc00:a::/32", 1, viaB, viaA)},
	} {
		if got := describe(newRig(routes...).Lookup(sid)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestConfiguredLabelComesBeforeTheKernels(t *testing.T) {
	swapped := hop(linkB, "10.0.2.2")
	swapped.Labels = []uint32{777}
	r := newRig(
		rtnl.Route{RouteKey: rtnl.RouteKey{Label: 100}, Type: unix.RTN_UNICAST, Hops: []rtnl.Hop{swapped}},
		route("10.0.1.0/24", 0, rtnl.Hop{Link: linkA, Weight: 1}))
	for _, step := range []struct {
		via  []dataplane.LabelHop
		want string
	}{
		{nil, "10.0.2.2 [777] mtu 9000 degraded false"},
		{[]dataplane.LabelHop{{Gateway: netip.MustParseAddr("10.0.1.2"), Out: 101}}, "10.0.1.2 [101] mtu 1500 degraded false"},
		{[]dataplane.LabelHop{{Gateway: netip.MustParseAddr("10.0.1.2"), Out: policy.ImplicitNull}}, "10.0.1.2 [] mtu 1500 degraded false"},
		{[]dataplane.LabelHop{{Gateway: netip.MustParseAddr("10.9.9.9")}}, "label 100: gateway 10.9.9.9 is on no connected network"},
	} {
		if step.via != nil {
			r.Configure([]dataplane.LabelRoute{{Label: 100, Via: step.via}})
		}
		if got := describe(r.Lookup(policy.Label(100))); got != step.want {
			t.Errorf("got %q, want %q", got, step.want)
		}
	}
}

func TestOnlyARouteThatCoversASIDMovesIt(t *testing.T) {
	r := newRig()
	if r.Track(sid) == nil || r.HasReachable() {
		t.Fatal("Track must refuse a SID without a route, and leave nothing to tell")
	}
	r.TakeChanges()
	r.add(route("fc00:b::/32", 1, viaB))
	if r.IsStale() {
		t.Error("an unrelated route made work")
	}
	r.add(route("fc00:a::/32", 1, viaA))
	r.Resolve()
	if err, told := r.TakeReachable()[sid]; !told || err != nil {
		t.Errorf("told = %v, err = %v", told, err)
	}
	r.TakeChanges()
	r.add(route("fc00:a::/32", 1, viaB))
	r.Resolve()
	changes := r.TakeChanges()
	if r.HasReachable() || !slices.Equal(changes.Moved, []policy.Segment{sid}) || !changes.Links || !slices.Equal(r.Links(), []int{linkB}) {
		t.Errorf("after a move: %+v, links %v, reachable %v", changes, r.Links(), r.TakeReachable())
	}
}

func TestNeighborFailsOnlyByTheKernelsWord(t *testing.T) {
	r := newRig(route("fc00:a::/32", 1, viaA))
	if err := r.Track(sid); err != nil {
		t.Fatal(err)
	}
	r.hear(unix.NUD_FAILED, false)
	if r.HasReachable() {
		t.Error("a flush counted as a failure")
	}
	r.hear(unix.NUD_FAILED, true)
	if r.TakeReachable()[sid] == nil {
		t.Error("the failure was not told")
	}
	r.hear(unix.NUD_INCOMPLETE, true)
	if r.HasReachable() {
		t.Error("a solicitation counted as an answer")
	}
	r.hear(unix.NUD_REACHABLE, true)
	if err, told := r.TakeReachable()[sid]; !told || err != nil {
		t.Errorf("told = %v, err = %v", told, err)
	}
}

func TestNothingIsWrittenBeforeStart(t *testing.T) {
	r := newRig(route("fc00:a::/32", 1, viaA))
	if err := r.Track(sid); err != nil || len(r.solicits)+len(r.hops) > 0 {
		t.Fatalf("err = %v, solicits = %v, hops = %v", err, r.solicits, r.hops)
	}
	r.Start(r, r, nil)
	r.Resolve()
	if !slices.Equal(r.solicits, []rtnl.Adjacency{neighborA}) || len(r.hops[sid]) != 1 {
		t.Errorf("solicits = %v, hops = %v", r.solicits, r.hops)
	}
}

func TestSIDStaysWhileTrackedOrHeld(t *testing.T) {
	r := newRig(route("fc00:a::/32", 1, viaA))
	r.Start(r, r, nil)
	if err := r.Track(sid); err != nil {
		t.Fatal(err)
	}
	r.Hold(sid)
	r.Untrack(sid)
	if len(r.hops[sid]) != 1 {
		t.Error("an installed policy lost its first SID")
	}
	r.Release(sid)
	if r.Len()+r.Addresses()+len(r.Links())+len(r.hops[sid]) != 0 {
		t.Errorf("left: %d records, links %v, hops %v", r.Len(), r.Links(), r.hops)
	}
}

func TestSIDThatCannotBeUsed(t *testing.T) {
	r := newRig(route("fc00:a::/32", 1, viaA))
	r.Start(r, r, nil)
	r.full = errors.New("the table is full")
	if err := r.Track(sid); !errors.Is(err, r.full) || !r.TakeChanges().Audit.Retry {
		t.Errorf("with a full table: %v, or no retry", err)
	}
	r.full = nil
	r.bound.Rebind(policy.Key{Color: 1}, nil, []policy.Segment{sid})
	r.Invalidate(sid)
	r.Resolve()
	if err := r.TakeReachable()[sid]; err == nil || !strings.Contains(err.Error(), "binding SID") {
		t.Errorf("as a binding SID: %v", err)
	}
}

func TestHopsArePinnedWhileTheKernelCouldTakeADeadOne(t *testing.T) {
	r := newRig(route("fc00:a::/32", 1, viaA, viaB))
	r.Start(r, r, nil)
	if err := r.Track(sid); err != nil || len(r.hops[sid]) != 2 || r.hops[sid][0].Pinned {
		t.Fatalf("with both hops working: %v, %+v", err, r.hops[sid])
	}
	r.hear(unix.NUD_FAILED, true)
	if hops := r.hops[sid]; len(hops) != 1 || hops[0].Interface != linkB || !hops[0].Pinned {
		t.Errorf("with one hop dead: %+v", hops)
	}
}

func TestLabelOnALinkInUseIsTold(t *testing.T) {
	r := newRig(route("fc00:a::/32", 1, viaA), rtnl.Route{RouteKey: rtnl.RouteKey{Label: 100}, Type: unix.RTN_UNICAST, Hops: []rtnl.Hop{viaA}})
	r.Hold(sid)
	r.TakeChanges()
	r.Hold(policy.Label(100))
	if !r.TakeChanges().Links || !slices.Equal(r.LabelLinks(), []int{linkA}) {
		t.Errorf("not told, or the links are %v", r.LabelLinks())
	}
	r.Release(policy.Label(100))
	if !r.TakeChanges().Links || len(r.LabelLinks()) > 0 {
		t.Errorf("not told, or the links are still %v", r.LabelLinks())
	}
}
