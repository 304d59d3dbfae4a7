package policy_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/pccd/pccd/policy"
)

func randomPath(random *rand.Rand) *policy.CandidatePath {
	path := candidate(1+random.Uint32N(4), 1+random.Uint32N(3))
	if random.IntN(3) == 0 {
		path.Policy.Endpoint = netip.MustParseAddr([]string{"::", "192.0.2.1", "fc00:f::1"}[random.IntN(3)])
	}
	path.DropUponInvalid = random.IntN(8) == 0
	composite := random.IntN(5) == 0
	for range random.IntN(4) {
		list := as(policy.Role(random.IntN(8)%5%3), via(20+random.Uint32N(4), random.Uint32N(4)))
		if composite {
			list = constituent(1+random.Uint32N(4), random.Uint32N(4))
			list.Class, list.HasClass = uint8(random.IntN(2)), true
		}
		path.Lists = append(path.Lists, list)
	}
	return path
}

// Whatever happened on the way, the outcome is that of a fresh RIB given the
// final input, all that is unused has a reason, and observers saw every change.
func TestHistoryDoesNotMatter(t *testing.T) {
	for seed := range uint64(300) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			options := policy.Options{PromoteBackups: seed%2 == 0, Probe: true}
			b := newBench(t, options)
			paths, requests := map[policy.Ref]*policy.CandidatePath{}, map[policy.Destination]policy.Steering{}
			observed, probed := map[policy.Ref]policy.PathState{}, map[policy.ListKey]bool{}
			observe := func() {
				b.settle()
				for i, ref := range b.outcome.Paths {
					if !reflect.DeepEqual(b.outcome.Before[i], observed[ref]) {
						t.Fatalf("%v was %+v, not %+v", ref, observed[ref], b.outcome.Before[i])
					}
					observed[ref], _ = b.State(ref)
				}
				for _, list := range b.outcome.StoppedProbes {
					delete(probed, list)
				}
				for _, probe := range b.outcome.Probes {
					probed[probe.Key] = true
				}
			}
			for range 120 {
				path := randomPath(random)
				target := policy.Destination{Table: random.Uint32N(5)}
				switch random.IntN(9) {
				case 0, 1, 2:
					paths[path.Ref] = path
					must(t, b.Put(path))
				case 3, 4:
					delete(paths, path.Ref)
					b.Delete(path.Ref)
				case 5:
					b.reach(20+random.Uint32N(4), []error{nil, errNoRoute}[random.IntN(2)])
				case 6:
					colors := []policy.Color{{Color: path.Policy.Color, Fallback: policy.Fallback(random.IntN(3))}}
					requests[target] = policy.Steering{Destination: target, Endpoint: endpoint, Colors: colors}
					must(t, b.Steer(requests[target]))
				case 7:
					delete(requests, target)
					b.Unsteer(target, 0)
				case 8:
					observe()
				}
			}
			observe()

			fresh := newBench(t, options)
			fresh.network.unreachable = b.network.unreachable
			for _, request := range requests {
				must(t, fresh.Steer(request))
			}
			for _, path := range paths {
				must(t, fresh.Put(path))
			}
			fresh.settle()
			for name, pair := range map[string][2]any{
				"forwarding": {b.installed, fresh.installed}, "routes": {b.routes, fresh.routes},
				"tracking": {b.network.tracked, fresh.network.tracked}, "usage": {b.Usage(), fresh.Usage()},
				"probes":   {len(probed), len(fresh.outcome.Probes)},
				"policies": {len(slices.Collect(b.Policies())), b.Usage().Policies},
			} {
				if !reflect.DeepEqual(pair[0], pair[1]) {
					t.Errorf("%s: %+v, but from a clean start %+v", name, pair[0], pair[1])
				}
			}
			for ref, path := range paths {
				state := fresh.state(path)
				if !reflect.DeepEqual(observed[ref], state) {
					t.Errorf("observers saw %+v, want %+v", observed[ref], state)
				}
				checkReasons(t, state)
			}
		})
	}
}

func checkReasons(t *testing.T, state policy.PathState) {
	t.Helper()
	if forwards := state.Active && !state.Dropping; forwards == (state.Reason != "") {
		t.Errorf("path forwards: %v, reason %q", forwards, state.Reason)
	}
	for _, list := range state.Lists {
		if (list.Status == policy.ListActive) == (list.Reason != "") {
			t.Errorf("list is %v, reason %q", list.Status, list.Reason)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
