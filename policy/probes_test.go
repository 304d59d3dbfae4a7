package policy_test

import (
	"slices"
	"testing"

	"github.com/pccd/pccd/policy"
)

func TestDeadListLeavesTheSplitAndStaysProbed(t *testing.T) {
	forward := via(20, 1)
	forward.Opposites = []policy.Opposite{{ID: 40}}
	back := as(policy.Reverse, via(40, 1))
	back.Opposites = []policy.Opposite{{ID: 20}}
	best, next := candidate(1, 200, forward, via(21, 1), back), candidate(1, 100, via(22, 1))
	b := newBench(t, policy.Options{Probe: true})
	b.put(best, next)

	probes := map[uint32]policy.Probe{}
	for _, probe := range b.outcome.Probes {
		probes[probe.ID] = probe
	}
	if len(probes) != 3 || !slices.Equal(probes[20].Reverse, back.Segments) || probes[21].Reverse != nil {
		t.Fatalf("probes are %+v", probes)
	}
	for _, step := range []struct {
		id     uint32
		reason string
		want   map[uint32]float64
	}{
		{20, "silent", map[uint32]float64{21: 100}},
		{21, "silent", map[uint32]float64{22: 100}},
		{20, "", map[uint32]float64{20: 100}},
	} {
		b.SetDead(key(1), probes[step.id].Key, step.reason)
		b.settle()
		b.wantSplit(1, step.want)
		if len(b.outcome.Probes)+len(b.outcome.StoppedProbes) != 0 {
			t.Errorf("probes changed: %+v", b.outcome)
		}
	}

	// A change of weight is the same list, and so still dead.
	b.put(candidate(1, 200, forward, via(21, 5), back))
	b.wantSplit(1, map[uint32]float64{20: 100})
	b.Delete(next.Ref)
	b.settle()
	if !slices.Equal(b.outcome.StoppedProbes, []policy.ListKey{probes[22].Key}) {
		t.Errorf("stopped %v", b.outcome.StoppedProbes)
	}
}
