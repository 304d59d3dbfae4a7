package integration

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// Half a point is too close to chance to leave the hash to it.
const fixedSeed = "dataplane: {hash_seed: 20260101}\n"

func TestWeights(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		d := l.StartDaemon(mode, fixedSeed+steered(policyOf(100, aToB(mode, 3, 1))))
		set := func(lists members) { d.Reload(fixedSeed + steered(policyOf(100, lists))) }

		l.Step("a configured policy forwards with no PCE, and is counted", func(t *testing.T) {
			flows := withSize(lab.BothFamilies(someFlows), 333)
			result := l.Send(flows)
			wantSplit(t, result, aToB(mode, 3, 1).split())
			wantCounted(t, d, aToB(mode, 3, 1), result, 333)

			// The list through a stays, and keeps its count.
			next := members{onA(mode, 1, 1), onB(mode, 2, 1)}
			set(next)
			wantCounted(t, d, next, append(result, l.Send(flows)...), 333)
		})
		l.Step("a change moves few flows", func(t *testing.T) {
			flows := lab.BothFamilies(someFlows)
			var before lab.Result
			for _, lists := range []members{
				{onA(mode, 1, 1), onA(mode, 2, 1), onB(mode, 1, 1), onB(mode, 2, 1)},
				{onA(mode, 1, 3), onA(mode, 2, 1), onB(mode, 1, 1), onB(mode, 2, 1)},
				{onA(mode, 1, 3), onB(mode, 1, 1), onB(mode, 2, 1)},
				{onB(mode, 2, 1), onA(mode, 3, 2), onB(mode, 1, 1), onA(mode, 1, 3)},
				{onB(mode, 2, 4), onA(mode, 3, 0), onB(mode, 1, 1), onA(mode, 1, 1)},
			} {
				set(lists)
				after := l.Send(flows)
				wantSplit(t, after, lists.split())
				if before != nil {
					moved, fewest := after.Moved(before), fewestMoves(before, after)
					t.Logf("moved %d flows; the fewest possible is %d", moved, fewest)
					if float64(moved) > 1.1*float64(fewest) {
						t.Errorf("going to %v moved %d flows, where %d would do", lists.split(), moved, fewest)
					}
				}
				before = after
			}
		})
		l.Step("64 lists with 32-bit weights", func(t *testing.T) {
			random := rand.New(rand.NewPCG(1, 2))
			lists := members{onA(mode, 1, math.MaxUint32), onB(mode, 1, 1)}
			for n := 2; n <= 32; n++ {
				lists = append(lists, onA(mode, n, random.Uint32()), onB(mode, n, random.Uint32()>>random.IntN(8)))
			}
			set(lists)
			result := l.Send(lab.BothFamilies(16000))
			t.Logf("the worst list is %.2f points off", result.Stray(lists.split()))
			check(t, result.Follows(lists.split(), 0.5))
			if tiny := d.Policy(100).Active().List(101); tiny.State != "active" || tiny.Share <= 0 {
				t.Errorf("the list of weight 1 is rounded to nothing: %+v", tiny)
			}
		})
		l.Step("a ratio that 8 bits cannot hold", func(t *testing.T) {
			lists := aToB(mode, 4_000_000_000, 60_000_001)
			set(lists)
			result := l.Send(lab.BothFamilies(8000))
			t.Logf("%v gave %v", lists.split(), result.Split())
			check(t, result.Follows(lists.split(), 0.5))
		})
	})
}

// With no interfaces named there is no tc program, and the group alone shares load.
func TestWeightsWithoutHooks(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		lists := aToB(mode, 3_000_000_000, 1_000_000_000)
		l.StartDaemon(mode, "dataplane: {interfaces: []}\n"+steered(policyOf(100, lists)))
		flows := lab.BothFamilies(someFlows)
		first := l.Send(flows)
		wantSplit(t, first, lists.split())
		wantUnmoved(t, l.Send(flows), first)
	}, withoutXDP...)
}

// fewestMoves is how many flows must move to turn one distribution into the other.
func fewestMoves(before, after lab.Result) (moves int) {
	had := before.Counts()
	for path, has := range after.Counts() {
		moves += max(0, has-had[path])
	}
	return moves
}

// wantCounted holds the lists' counters against all that the wire carried on them.
func wantCounted(t *testing.T, d *lab.Daemon, lists members, result lab.Result, size uint64) {
	t.Helper()
	path, seen := d.Policy(100).Active(), result.Counts()
	for _, m := range lists {
		if list, want := path.List(m.id), uint64(seen[m.Path]); list.Packets != want || list.Bytes != want*size {
			t.Errorf("list %d counts %d packets and %d bytes; the wire saw %d and %d", m.id, list.Packets, list.Bytes, want, want*size)
		}
	}
}
