package policy_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/pccd/pccd/policy"
)

var destination = policy.Destination{Prefix: netip.MustParsePrefix("198.51.100.0/24")}

func (b *bench) steer(origin policy.Origin, colors ...policy.Color) {
	b.t.Helper()
	if err := b.Steer(policy.Steering{Destination: destination, Origin: origin, Endpoint: endpoint, Colors: colors}); err != nil {
		b.t.Fatalf("Steer: %v", err)
	}
	b.settle()
}

// RFC 9256 sections 8.8.1 and 8.8.2: policies are taken away best first.
func TestColorOnlyFallbackOrder(t *testing.T) {
	var paths []*policy.CandidatePath
	for _, address := range []string{"fc00:e::1", "::", "0.0.0.0", "fc00:1::1", "fc00:f::1", "192.0.2.1"} {
		path := candidate(20, 100, via(20, 1))
		path.Policy.Endpoint = netip.MustParseAddr(address)
		paths = append(paths, path)
	}
	for fallback, reach := range []int{1, 3, 6, 1} {
		b := newBench(t, policy.Options{})
		b.steer(policy.OriginBGP, policy.Color{Color: 10}, policy.Color{Color: 20, Fallback: policy.Fallback(fallback)})
		b.put(candidate(10, 100, via(20, 1)))
		b.put(paths...)
		for i, path := range paths {
			want := key(10)
			if i < reach {
				want = path.Policy
			}
			if got := b.routes[destination]; got != want {
				t.Errorf("CO %d, step %d: enters %v, want %v", fallback, i, got, want)
			}
			b.Delete(path.Ref)
			b.settle()
		}
	}
}

func TestConfiguredSteeringBeatsBGPWhileItsPolicyIsUp(t *testing.T) {
	b := newBench(t, policy.Options{})
	b.put(candidate(1, 100, via(20, 1)), candidate(2, 100, via(21, 1)))
	b.steer(policy.OriginConfig, policy.Color{Color: 1})
	b.steer(policy.OriginBGP, policy.Color{Color: 2})
	states := slices.Collect(b.Steerings())
	wantText(t, states[1].Reason, "config takes precedence")
	if b.routes[destination] != key(1) || b.SteeredCount(key(1)) != 1 || b.SteeredCount(key(2)) != 0 {
		t.Errorf("enters %v", b.routes[destination])
	}

	b.reach(20, errNoRoute)
	b.settle()
	wantText(t, slices.Collect(b.Steerings())[0].Reason, "color 1 endpoint fc00:e::1 is down")
	if b.routes[destination] != key(2) {
		t.Errorf("enters %v", b.routes[destination])
	}
	b.Unsteer(destination, policy.OriginBGP)
	b.settle()
	if len(b.routes) != 0 {
		t.Errorf("routes left: %v", b.routes)
	}
}

func TestRouteStaysUntilABetterPolicyIsInstalled(t *testing.T) {
	b := newBench(t, policy.Options{})
	target := policy.Destination{Table: 7}
	must(t, b.Steer(policy.Steering{Destination: target, Endpoint: endpoint, Colors: []policy.Color{{Color: 1}, {Color: 2}}}))
	b.put(candidate(1, 100, via(20, 1)))
	must(t, b.Put(candidate(2, 100, via(21, 1))))
	for attempt := range 2 {
		b.apply()
		if b.routes[target] != key(1) {
			t.Fatalf("attempt %d moved the route to a policy that may be refused", attempt)
		}
		b.Fail(key(2), 0, errNoRoute)
		b.settle()
		b.Retry()
	}
	b.settle()
	if b.routes[target] != key(2) {
		t.Errorf("the route enters %v", b.routes[target])
	}
}
