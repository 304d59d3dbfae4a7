package policy_test

import (
	"math"
	"testing"

	"github.com/pccd/pccd/policy"
)

func TestCompositeFollowsItsConstituents(t *testing.T) {
	one, two := candidate(1, 100, via(20, 3), via(21, 1)), candidate(2, 100, via(22, 9))
	parent := candidate(3, 100, constituent(1, 4), constituent(2, 1))
	for _, order := range [][]*policy.CandidatePath{{one, two, parent}, {parent, one, two}, {two, parent, one}} {
		b := newBench(t, policy.Options{})
		for _, path := range order {
			b.put(path)
		}
		b.wantSplit(3, map[uint32]float64{20: 60, 21: 20, 22: 20})
		b.reach(20, errNoRoute)
		b.settle()
		b.wantSplit(3, map[uint32]float64{21: 80, 22: 20})
		b.Delete(one.Ref)
		b.settle()
		b.wantSplit(3, map[uint32]float64{22: 100})
		wantText(t, b.state(parent).Lists[0].Reason, "no policy of color 1")
	}
}

func TestPerFlowSharesWithinEachClass(t *testing.T) {
	voice := constituent(2, 7)
	voice.Class, voice.HasClass = 5, true
	b := newBench(t, policy.Options{})
	b.put(candidate(3, 100, voice, constituent(1, 1)), candidate(1, 100, via(20, 3), via(21, 1)), candidate(2, 100, via(22, 1)))
	b.wantSplit(3, map[uint32]float64{20: 75, 21: 25, 5022: 100})
	if members := b.installed[key(3)].Members; members[2].Class != 5 {
		t.Errorf("members are not sorted by class: %+v", members)
	}
}

// RFC 9256 section 2.2.
func TestCompositeConstraints(t *testing.T) {
	for reason, lists := range map[string][]policy.List{
		"the policy's own":         {constituent(1, 1), constituent(3, 1)},
		"appears twice":            {constituent(1, 1), constituent(1, 2)},
		"mixes constituent":        {constituent(1, 1), via(20, 1)},
		"composite candidate path": {constituent(2, 1)},
	} {
		b := newBench(t, policy.Options{})
		parent := candidate(3, 100, lists...)
		b.put(candidate(1, 100, via(20, 1)), candidate(2, 100, constituent(1, 1)), parent)
		b.wantSplit(3, nil)
		wantText(t, b.state(parent).Reason, reason)
	}
}

func TestExtremeWeightsLeaveNoListWithNothing(t *testing.T) {
	b := newBench(t, policy.Options{})
	b.put(candidate(1, 100, via(20, math.MaxUint32), via(21, 1)), candidate(2, 100, via(22, 1)),
		candidate(3, 100, constituent(1, 1), constituent(2, math.MaxUint32)))
	var sum uint64
	for _, member := range b.installed[key(3)].Members {
		sum += member.Weight
		if member.Weight == 0 {
			t.Errorf("%v has no weight", member.Segments)
		}
	}
	if sum == 0 || sum >= 1<<48 {
		t.Errorf("the weights add up to %d", sum)
	}
}
