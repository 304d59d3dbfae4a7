package bgp

import (
	"context"
	"slices"
	"testing"

	"github.com/pccd/pccd/internal/bgp/peering"
	"github.com/pccd/pccd/policy"
)

// forwarding is the whole of what a RIB has from BGP.
func forwarding(rib *policy.RIB) (paths []*policy.CandidatePath, lines []string) {
	rib.Evaluate()
	rib.Publish()
	for _, key := range slices.SortedFunc(rib.Policies(), policy.Key.Compare) {
		state, _ := rib.Policy(key)
		for _, path := range state.Paths {
			paths = append(paths, path.Path)
		}
	}
	return paths, contents(rib)
}

// FuzzUpdates takes UPDATEs from two neighbors through to the RIB. Whatever
// they say, a restart must give the same RIB, and their loss an empty one.
func FuzzUpdates(f *testing.F) {
	seeds := []string{
		named("p", 100, 1, localPref(7), med(1), asPath(1, 2)),
		bare(100, 1, extended(target(ownID), "0103c00002090000"), tunnel("0d06 8000 03e8f000", "1412 4000"+hexOf(sidB),
			segments(weight(3), listID(1), "0d12 8000"+hexOf(sidA)), segments(listID(1), "030a a000 c0000202 00011000"))),
		withdraw(policy6, policyNLRI(100, 1)),
		colored(extended(color(100, 2)), "10.1.0.0/16", "10.2.0.0/15"),
		update(mandatory, "400304 c0000202", extended(color(100, 1))) + prefixNLRI("10.1.0.0/16"),
		endOfRIB(unicast4),
	}
	for i := range seeds {
		f.Add(unhex(seeds[i]), unhex(seeds[(i+1)%len(seeds)]), unhex(seeds[(i+2)%len(seeds)]))
	}
	config := Config{ASN: ownAS, RouterID: addr(ownID), Neighbors: []Neighbor{
		{Address: addr("192.0.2.1"), ASN: ownAS, Steering: Steering{Enabled: true, MaxPrefixes: 20}, MaxPolicies: 20},
		{Address: addr("192.0.2.2"), ASN: 64502, Steering: Steering{Enabled: true, MaxPrefixes: 20}, MaxPolicies: 20, IgnoreUnknownSubTLVs: true},
	}}
	log := quietLog()
	f.Fuzz(func(t *testing.T, first, second, third []byte) {
		store := memoryStore{}
		// The speakers are never started, so they have no sockets or timers.
		boot := func() *Speaker {
			atOnce := func(_ context.Context, work func()) bool { work(); return true }
			s, err := New(config, Headend{RIB: policy.New(openNetwork{}, policy.Options{}), Post: atOnce, Store: store, Log: log})
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(s.Close)
			return s
		}
		s := boot()
		var receivers []*receiver
		for _, settings := range s.config.Neighbors {
			n := s.neighbors[settings.Address]
			n.receiver = newReceiver(n, sessionConfig{config.ASN, config.RouterID, settings}, 0)
			n.receiver.Up(peering.Session{RouterID: settings.Address, Families: allFamilies})
			receivers = append(receivers, n.receiver)
		}
		for i, body := range [][]byte{first, second, third} {
			_ = receivers[i%2].Update(body[:min(len(body), 4077)]) // a refusal would only end the session
		}
		paths, lines := forwarding(s.headend.RIB)
		restoredPaths, restoredLines := forwarding(boot().headend.RIB)
		wantEqual(t, paths, restoredPaths)
		wantEqual(t, lines, restoredLines)

		for _, r := range receivers {
			r.Down(peering.Ending{})
		}
		_, lines = forwarding(s.headend.RIB)
		wantEqual(t, []string(nil), lines)
		wantEqual(t, 0, len(store)+len(s.destinations))
	})
}
