package install

import (
	"errors"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/binding"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/nexthop"
	"github.com/pccd/pccd/dataplane/internal/plan"
	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
	"github.com/pccd/pccd/policy"
)

var (
	gold       = policy.Key{Color: 1, Endpoint: netip.MustParseAddr("fc00:e::1")}
	sidA, sidB = policy.SID(netip.MustParseAddr("fc00:a::1")), policy.SID(netip.MustParseAddr("fc00:b::1"))
	use        = plan.Use{Table: rtnl.MainTable, Family: unix.AF_INET6}
)

// rig is the policies, and stands in for the resolver, the kernel and the BPF programs.
type rig struct {
	*Policies
	t     *testing.T
	held  set.Of[policy.Segment]
	down  policy.Segment
	full  error
	calls []string
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, held: set.Of[policy.Segment]{}}
	view := network.NewView(rtnl.Link{Index: 1, MTU: 1500})
	encap := features.Encap{Kernel: features.Kernel{Seg6: true, MaxWeight: 256}, Source: netip.MustParseAddr("fc00::1")}
	r.Policies = New(r, nexthop.NewTable(r, view), binding.NewTable(), r, r)
	r.Configure(plan.NewPlanner(encap, view, r, nil, nil))
	return r
}

func (r *rig) Hold(sid policy.Segment)              { r.held.Add(sid) }
func (r *rig) Release(sid policy.Segment)           { delete(r.held, sid) }
func (r *rig) ReleaseTunnelKey(policy.Key)          {}
func (r *rig) AdoptedGroups(rtnl.RouteKey) []uint32 { return nil }
func (r *rig) Narrow(ebpf.Policy)                   { r.calls = append(r.calls, "narrow") }

func (r *rig) SetPolicy(ebpf.Policy) error {
	r.calls = append(r.calls, "set")
	return r.full
}

func (r *rig) Resolution(sid policy.Segment) (resolver.Resolution, bool) {
	if sid == r.down {
		return resolver.Resolution{Err: errors.New("no route")}, true
	}
	return resolver.Resolution{MTU: 1500, Hops: []rtnl.Hop{{Link: 1}}}, true
}

func (r *rig) Batch(requests []rtnl.Request) []error {
	for _, request := range requests {
		if request.Message().Flags&unix.NLM_F_REPLACE != 0 {
			r.calls = append(r.calls, "replace")
		} else {
			r.calls = append(r.calls, "create")
		}
	}
	return make([]error, len(requests))
}

func (r *rig) want(calls ...string) {
	r.t.Helper()
	if !slices.Equal(r.calls, calls) {
		r.t.Errorf("calls = %q, want %q", r.calls, calls)
	}
	r.calls = nil
}

func via(sids ...policy.Segment) []policy.Forwarding {
	f := policy.Forwarding{Policy: gold}
	for i, sid := range sids {
		f.Members = append(f.Members, policy.Member{Key: policy.ListKey(i + 1), Weight: 1, Segments: []policy.Segment{sid}})
	}
	return []policy.Forwarding{f}
}

func TestTrafficMovesOnlyAtCommit(t *testing.T) {
	r := newRig(t)
	first := r.Stage(via(sidA))
	if outcome := r.Commit(first); first.IsLive() || !slices.Equal(outcome.Moved, []policy.Key{gold}) {
		t.Errorf("live = %v, outcome = %+v", first.IsLive(), outcome)
	}
	r.want("create", "create", "set")
	group := r.Target(gold, use).Group

	update := r.Stage(via(sidB))
	r.want("create")
	if !update.IsLive() || len(r.held) != 2 {
		t.Errorf("live = %v, held = %v", update.IsLive(), r.held)
	}
	outcome := r.Commit(update)
	r.want("narrow", "replace", "set")
	if len(outcome.Moved) > 0 || r.Target(gold, use).Group != group || r.held.Has(sidA) {
		t.Errorf("outcome = %+v, held = %v", outcome, r.held)
	}
	r.Remove(gold)
	if r.Len()+len(r.held) != 0 {
		t.Errorf("left: %d records, and %v", r.Len(), r.held)
	}
}

func TestHalfSwitchedPolicyGoesBack(t *testing.T) {
	r := newRig(t)
	r.Commit(r.Stage(via(sidA)))
	r.full = errors.New("the table is full")
	failures := r.Commit(r.Stage(via(sidB))).Failures
	if len(failures) != 1 || !errors.Is(failures[0].Err, r.full) || r.held.Has(sidB) {
		t.Fatalf("failures = %v, held = %v", failures, r.held)
	}
	r.full = nil
	r.calls = nil
	r.Commit(r.Restage(r.TakeStaleOf(failures, nil)))
	r.want("narrow", "replace", "set")
}

func TestListLeavesWithItsFirstSID(t *testing.T) {
	r := newRig(t)
	r.Commit(r.Stage(via(sidA, sidB)))
	r.InvalidateUsers([]policy.Segment{policy.Label(100)})
	if r.Stale() != 0 {
		t.Error("another first SID made the policy stale")
	}
	r.down = sidA
	r.InvalidateUsers([]policy.Segment{sidA})
	r.Commit(r.Restage(r.TakeStale(BatchSize)))
	if shares, _ := r.Shares(gold); len(shares) != 1 || shares[2] != 1 || r.HasFailures() {
		t.Errorf("shares = %v, failures = %v", shares, r.TakeFailures())
	}
}
