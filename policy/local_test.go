package policy_test

import (
	"maps"
	"slices"
	"testing"

	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/policy"
)

// router is a network with SIDs of its own. Labels stand in for them.
type router struct {
	*network
	local map[uint32]policy.LocalSID
}

func (r router) LocalSID(tracked policy.Segment) (policy.LocalSID, bool) {
	local, ok := r.local[tracked.Label()]
	return local, ok
}

const nodeSID, adjacencySID, nodeCarrier, adjacencyCarrier, endlessCarrier = 1, 2, 3, 4, 5

func newRouter(t *testing.T) (*bench, router) {
	b := newBench(t, policy.Options{})
	r := router{b.network, map[uint32]policy.LocalSID{
		nodeSID:          {},
		adjacencySID:     {Adjacency: true},
		nodeCarrier:      {Rest: policy.Label(adjacencyCarrier)},
		adjacencyCarrier: {Adjacency: true, Rest: policy.Label(20)},
		endlessCarrier:   {Rest: policy.Label(endlessCarrier)},
	}}
	b.RIB = policy.New(r, policy.Options{Probe: true})
	return b, r
}

func pathOf(segments ...uint32) *policy.CandidatePath {
	return candidate(1, 100, policy.List{Weight: 1, Segments: labels(segments...)})
}

func (b *bench) wantStart(via policy.Segment, pushed ...uint32) {
	b.t.Helper()
	members, probes := b.installed[key(1)].Members, b.outcome.Probes
	if len(members) != 1 || members[0].Via != via || !slices.Equal(members[0].Segments, labels(pushed...)) {
		b.t.Fatalf("installed %+v, want %v via %q", members, pushed, via)
	}
	if len(probes) != 1 || probes[0].Via != via || !slices.Equal(probes[0].Segments, labels(pushed...)) {
		b.t.Fatalf("probed %+v, want %v via %q", probes, pushed, via)
	}
}

func TestLocalSIDsAreConsumed(t *testing.T) {
	for _, c := range []struct {
		given, pushed []uint32
		via           policy.Segment
	}{
		{given: []uint32{20, nodeSID}, pushed: []uint32{20, nodeSID}},
		{given: []uint32{nodeSID, nodeSID, 20, 21, 22, 23}, pushed: []uint32{20, 21, 22, 23}},
		{given: []uint32{nodeSID, adjacencySID, nodeSID}, pushed: []uint32{nodeSID}, via: policy.Label(adjacencySID)},
		{given: []uint32{nodeCarrier}, pushed: []uint32{20}, via: policy.Label(adjacencyCarrier)},
		{given: []uint32{nodeSID, nodeCarrier, 21}, pushed: []uint32{20, 21}, via: policy.Label(adjacencyCarrier)},
	} {
		b, _ := newRouter(t)
		path := pathOf(c.given...)
		b.put(path)
		b.wantStart(c.via, c.pushed...)
		if got := b.state(path).Path.Lists[0].Segments; !slices.Equal(got, labels(c.given...)) {
			t.Errorf("observers see %v for %v", got, c.given)
		}
		b.Delete(path.Ref)
		b.settle()
		if len(b.network.tracked) > 0 {
			t.Errorf("%v left %v tracked", c.given, b.network.tracked)
		}
	}
}

func TestListsThatNeverLeave(t *testing.T) {
	for want, lists := range map[reason.Code][][]uint32{
		reason.OnlyLocalSIDs: {{nodeSID}, {adjacencySID}, {nodeSID, adjacencySID}},
		reason.Unsupported:   {{endlessCarrier, 20}},
	} {
		for _, given := range lists {
			b, _ := newRouter(t)
			path := pathOf(given...)
			b.put(path)
			if got := b.state(path).Lists[0]; got.Status != policy.ListDown || got.Cause.Code != want {
				t.Errorf("%v is %+v, want %v", given, got, want)
			}
		}
	}
}

func TestListFollowsTheSIDThatIsReallyFirst(t *testing.T) {
	b, r := newRouter(t)
	path := pathOf(nodeSID, 20, 21)
	b.put(path)
	b.reach(20, errNoRoute)
	b.settle()
	wantText(t, b.state(path).Lists[0].Reason, "first SID 20 does not resolve")
	b.reach(20, nil)
	b.settle()
	b.wantStart(policy.Segment{}, 20, 21)

	r.local[20] = policy.LocalSID{Adjacency: true}
	b.reach(20, nil)
	b.settle()
	b.wantStart(policy.Label(20), 21)

	delete(r.local, nodeSID)
	b.reach(nodeSID, nil)
	b.settle()
	b.wantStart(policy.Segment{}, nodeSID, 20, 21)
	if want := map[policy.Segment]int{policy.Label(nodeSID): 1}; !maps.Equal(b.network.tracked, want) {
		t.Errorf("tracked %v, want %v", b.network.tracked, want)
	}
}
