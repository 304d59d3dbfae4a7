package ebpf

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/arena"
	"github.com/pccd/pccd/policy"
	"github.com/pccd/pccd/test/lab"
)

// lists gives each weight a list with a key and segments of its own.
func lists(firstKey policy.ListKey, weights ...uint64) (members []Member) {
	for i, weight := range weights {
		members = append(members, member(firstKey+policy.ListKey(i), weight, "fc00:a::1", fmt.Sprintf("fc00:e::%x", i)))
	}
	return members
}

// choices asks the programs for each flow's list, as its place among keys that count from a multiple of 1000.
func (r *rig) choices(flows []lab.Flow) (places []int) {
	for _, flow := range flows {
		places = append(places, int(r.choose(flow).List%1000))
	}
	return places
}

func differences(a, b []int) (count int) {
	for i := range a {
		count += int(flag[uint8](a[i] != b[i]))
	}
	return count
}

func TestFlowsStayOnTheirLists(t *testing.T) {
	t.Parallel()
	r := newTables(t, testConfig())
	flows := lab.BothFamilies(2000)
	if lab.InGuest() {
		flows = flows[:400]
	}
	r.set(lists(1000, 1, 1, 1, 1)...)
	last := r.choices(flows)
	for _, step := range []struct {
		what    string
		members []Member
		fewest  float64
	}{
		{"new weights", lists(1000, 5, 1, 1, 1), 5./8 - 1./4},
		{"another path with the same segments", lists(2000, 5, 1, 1, 1), 0},
		{"a list less", lists(2000, 5, 1, 1), 1. / 8},
		{"another path with a list more", lists(3000, 5, 1, 1, 7), 1. / 2},
	} {
		r.set(step.members...)
		now := r.choices(flows)
		moved := float64(differences(last, now)) / float64(len(flows))
		if math.Abs(moved-step.fewest) > 3*math.Sqrt(step.fewest*(1-step.fewest)/float64(len(flows))) {
			t.Errorf("%s moved %.3f of the flows, where %.3f must", step.what, moved, step.fewest)
		}
		last = now
	}

	config := r.config
	config.HashSeed++
	must(t, r.Reconfigure(config))
	// Two independent draws from shares of 5, 1, 1 and 7 differ 61 times in 100.
	if moved := differences(last, r.choices(flows)); moved < len(flows)*53/100 || moved > len(flows)*69/100 {
		t.Errorf("another seed moved %d of %d flows", moved, len(flows))
	}
}

func TestSharesFollowWeightsWhicheverFieldVaries(t *testing.T) {
	t.Parallel()
	r := newTables(t, testConfig())
	random, count := rand.New(rand.NewPCG(1, 2)), 20000
	if lab.InGuest() {
		count = 1000
	}
	weights, total := make([]uint64, 64), 0.0
	for i := range weights {
		weights[i] = 1<<30 + random.Uint64N(3<<30)
		total += float64(weights[i])
	}
	r.set(lists(1000, weights...)...)
	for field, vary := range map[string]func(*lab.Flow, int){
		"port": func(f *lab.Flow, i int) { f.SourcePort = uint16(i) },
		"IPv4 source": func(f *lab.Flow, i int) {
			*f = flow4
			f.Source = netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})
		},
		"IPv6 host":   func(f *lab.Flow, i int) { f.Destination = netip.MustParseAddr(fmt.Sprintf("2001:db8:e::%x", i)) },
		"IPv6 subnet": func(f *lab.Flow, i int) { f.Source = netip.MustParseAddr(fmt.Sprintf("2001:db8:5:%x::1", i)) },
	} {
		seen, chiSquared := make([]float64, len(weights)), 0.0
		for i := range count {
			flow := flow6
			vary(&flow, i)
			seen[r.choose(flow).List-1000]++
		}
		for i, weight := range weights {
			want := float64(weight) / total * float64(count)
			chiSquared += (seen[i] - want) * (seen[i] - want) / want
		}
		// A fair draw over 64 lists passes this 9,999 times in 10,000.
		if chiSquared > 114 {
			t.Errorf("flows that differ in %s spread with chi-squared %.0f: %v", field, chiSquared, seen)
		}
	}
}

func TestABadPolicyChangesNothing(t *testing.T) {
	t.Parallel()
	r := newTables(t, testConfig())
	r.set(member(1, 1, "fc00:a::1"))
	for reason, members := range map[string][]Member{
		"empty":        {member(2, 1)},
		"weight 0":     {member(2, 0, "16")},
		"2^48":         {member(2, 1<<47, "16"), member(3, 1<<47, "17")},
		"class 8":      {member(2, 1, "16").inClass(8)},
		"out of order": {member(2, 1, "16").inClass(1), member(3, 1, "17")},
		"801 segment":  make([]Member, maxMembers+1),
	} {
		if err := r.SetPolicy(Policy{Key: testKey, Members: members}); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("want an error about %q, got %v", reason, err)
		}
		if counters := r.Counters(testKey); len(counters.Members) != 1 || counters.Members[1].Share != 1 {
			t.Errorf("%s left %+v", reason, counters)
		}
	}
}

func TestFullTablesRefuseTheExcessAndRecover(t *testing.T) {
	t.Parallel()
	config := testConfig()
	config.Limits = policy.Limits{Policies: 2, Routes: 3}
	r := newTables(t, config)
	var routes []Route
	var destinations []Destination
	for i := range 5 {
		key := policy.Key{Color: uint32(i + 1), Endpoint: lab.Headend4}
		if err := r.SetPolicy(Policy{Key: key, Drop: true}); (i == 4) != (err != nil) {
			t.Errorf("policy %d: %v", i, err)
		}
		destinations = append(destinations, Destination{254, netip.PrefixFrom(lab.Destination6, 60+i)})
		routes = append(routes, Route{Destination: destinations[i], Kind: Tunnel, Policy: policy.Key{Color: 1, Endpoint: lab.Headend4}})
	}
	var filler []Route
	for i := range r.Tables()[1].Limit - 3 {
		filler = append(filler, Route{Destination: Destination{uint32(1000 + i), steered[0]}, Kind: Foreign})
		destinations = append(destinations, filler[i].Destination)
	}
	must(t, errors.Join(r.Steer(filler)...))
	errs := r.Steer(routes)
	if len(errs) != 5 || errors.Join(errs[:3]...) != nil || errs[3] == nil || !strings.Contains(errs[4].Error(), "is full") {
		t.Errorf("five routes with room for three: %v", errs)
	}
	must(t, r.Unsteer(destinations[1:5]))
	must(t, errors.Join(r.Steer(routes[3:])...))
	r.RemovePolicy(policy.Key{Color: 2, Endpoint: lab.Headend4})
	r.set(member(1, 1, "16"))

	must(t, r.Unsteer(destinations))
	for key := range r.policies.byKey {
		r.RemovePolicy(key)
	}
	for _, table := range r.Tables() {
		if table.Used != 0 {
			t.Errorf("%+v is not empty", table)
		}
	}
}

func TestEndlessUpdatesNeedNoMoreMemory(t *testing.T) {
	t.Parallel()
	r := newTables(t, dataplane.Config{})
	members := lists(0, 1, 2, 3, 4)
	for i := range 4000 {
		members[i%4].Key, members[i%4].Weight = policy.ListKey(i+10), uint64(1+i%7)
		r.set(members...)
	}
	if size := r.arena.Size(); size != arena.ChunkSize {
		t.Errorf("one policy came to take %d bytes", size)
	}
}
