package policy_test

import (
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/pccd/pccd/policy"
)

var (
	endpoint   = netip.MustParseAddr("fc00:e::1")
	errNoRoute = errors.New("no route")
)

// network resolves everything but the segments in unreachable.
type network struct {
	unreachable   map[policy.Segment]error
	foreign       map[policy.Segment]error
	tracked       map[policy.Segment]int
	bindingChecks int
}

func (n *network) Track(first policy.Segment) error {
	n.tracked[first]++
	return n.unreachable[first]
}

func (n *network) Untrack(first policy.Segment) {
	n.tracked[first]--
	if n.tracked[first] == 0 {
		delete(n.tracked, first)
	}
}

func (n *network) CheckList(segments []policy.Segment) error {
	if len(segments) > 4 {
		return errors.New("too deep")
	}
	return nil
}

func (n *network) CheckBinding(sid policy.Segment) error {
	n.bindingChecks++
	return n.foreign[sid]
}

type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

// bench is a RIB with a dataplane that holds it to the contract of Changes.
type bench struct {
	*policy.RIB
	t         fataler
	network   *network
	installed map[policy.Key]policy.Forwarding
	routes    map[policy.Destination]policy.Key
	changes   policy.Changes
	outcome   policy.Outcome
}

func newBench(t fataler, options policy.Options) *bench {
	n := &network{unreachable: map[policy.Segment]error{}, foreign: map[policy.Segment]error{}, tracked: map[policy.Segment]int{}}
	return &bench{
		RIB: policy.New(n, options), t: t, network: n,
		installed: map[policy.Key]policy.Forwarding{}, routes: map[policy.Destination]policy.Key{},
	}
}

func (b *bench) settle() {
	b.t.Helper()
	for b.apply(); !b.Settled(); {
		b.apply()
	}
	b.outcome = b.Publish()
}

func (b *bench) apply() {
	b.t.Helper()
	b.changes = b.Evaluate()
	for _, forwarding := range b.changes.Set {
		b.installed[forwarding.Policy] = forwarding
	}
	for _, route := range b.changes.Steer {
		b.routes[route.Destination] = route.Policy
	}
	for _, destination := range b.changes.Unsteer {
		delete(b.routes, destination)
	}
	for _, key := range b.changes.Remove {
		delete(b.installed, key)
	}
	for destination, key := range b.routes {
		if _, installed := b.installed[key]; !installed {
			b.t.Fatalf("%v leads to %v, which is not installed", destination, key)
		}
	}
}

func (b *bench) put(paths ...*policy.CandidatePath) {
	b.t.Helper()
	for _, path := range paths {
		if err := b.Put(path); err != nil {
			b.t.Fatalf("Put: %v", err)
		}
	}
	b.settle()
}

func (b *bench) reach(label uint32, err error) {
	b.network.unreachable[policy.Label(label)] = err
	b.SetReachable(policy.Label(label), err)
}

func (b *bench) state(path *policy.CandidatePath) policy.PathState {
	b.t.Helper()
	state, found := b.State(path.Ref)
	if !found {
		b.t.Fatalf("%v has no state", path.Ref)
	}
	return state
}

// wantSplit checks each first label's share of its class, in percent. A label
// of class c is written c*1000+label.
func (b *bench) wantSplit(color uint32, want map[uint32]float64) {
	b.t.Helper()
	var totals [policy.Classes]float64
	members := b.installed[key(color)].Members
	for _, member := range members {
		totals[member.Class] += float64(member.Weight)
	}
	got := map[uint32]float64{}
	for _, member := range members {
		got[uint32(member.Class)*1000+member.Segments[0].Label()] += 100 * float64(member.Weight) / totals[member.Class]
	}
	for label, share := range want {
		if diff := got[label] - share; diff > 1e-6 || diff < -1e-6 {
			b.t.Fatalf("split of color %d is %v, want %v", color, got, want)
		}
	}
	if len(got) != len(want) {
		b.t.Fatalf("split of color %d is %v, want %v", color, got, want)
	}
}

func key(color uint32) policy.Key { return policy.Key{Color: color, Endpoint: endpoint} }

func candidate(color, preference uint32, lists ...policy.List) *policy.CandidatePath {
	return &policy.CandidatePath{
		Ref:        policy.Ref{Policy: key(color), Origin: policy.OriginConfig, Discriminator: preference},
		Preference: preference, Lists: lists,
	}
}

func labels(values ...uint32) (segments []policy.Segment) {
	for _, value := range values {
		segments = append(segments, policy.Label(value))
	}
	return segments
}

// via is a list whose ID is its first label.
func via(label, weight uint32) policy.List {
	return policy.List{ID: label, Weight: weight, Segments: labels(label, 999)}
}

func as(role policy.Role, list policy.List) policy.List {
	list.Role = role
	return list
}

func constituent(color, weight uint32) policy.List { return policy.List{Color: color, Weight: weight} }

func wantText(t *testing.T, got, part string) {
	t.Helper()
	if !strings.Contains(got, part) {
		t.Errorf("got %q, want it to contain %q", got, part)
	}
}
