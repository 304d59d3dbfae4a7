package policy_test

import (
	"errors"
	"net/netip"
	"slices"
	"testing"

	"github.com/pccd/pccd/policy"
)

// bound asks for a label, or with 0 for any.
func bound(color, label uint32) *policy.CandidatePath {
	path := candidate(color, 100, via(20, 1))
	path.Bindings = []policy.Binding{{Plane: policy.MPLS}}
	if label != 0 {
		path.Bindings[0].SID = policy.Label(label)
	}
	return path
}

func (b *bench) wantBindings(color uint32, want ...policy.Segment) {
	b.t.Helper()
	if got, up := b.installed[key(color)]; !up || !slices.Equal(got.BindingSIDs, want) {
		b.t.Fatalf("color %d is installed: %v, with binding SIDs %v; want %v", color, up, got.BindingSIDs, want)
	}
}

func TestBindingSIDIsNeverShared(t *testing.T) {
	first, second, strict := bound(1, 500), bound(2, 500), bound(3, 500)
	strict.SpecifiedBindingOnly = true
	b := newBench(t, policy.Options{})
	b.put(first, second, strict)
	b.wantBindings(1, policy.Label(500))
	b.wantBindings(2)
	wantText(t, b.state(second).BindingFault, "500 belongs to color 1")
	wantText(t, b.state(strict).Reason, "500 belongs to color 1")

	b.Delete(first.Ref)
	b.settle()
	b.wantBindings(2, policy.Label(500))
	b.Delete(second.Ref)
	b.settle()
	b.wantBindings(3, policy.Label(500))
}

func TestCheckBindingNamesTheFault(t *testing.T) {
	b := newBench(t, policy.Options{})
	b.network.foreign[policy.Label(600)] = errors.New("another daemon's")
	b.put(bound(1, 500))
	for sid, want := range map[policy.Segment]error{
		policy.Label(501):                   nil,
		policy.Label(15):                    policy.ErrBindingInvalid,
		policy.SID(netip.IPv6Unspecified()): policy.ErrBindingInvalid,
		policy.Label(500):                   policy.ErrBindingUnavailable,
		policy.Label(600):                   policy.ErrBindingUnavailable,
		{}:                                  policy.ErrBindingExhausted,
	} {
		if err := b.CheckBinding(key(2), policy.Binding{Plane: policy.MPLS, SID: sid}); !errors.Is(err, want) {
			t.Errorf("%v: got %v, want %v", sid, err, want)
		}
	}
}

func TestAllocationSkipsWhatIsTakenAndWaitsForRoom(t *testing.T) {
	b := newBench(t, policy.Options{BindingLabels: policy.LabelRange{First: 500, Last: 502}})
	b.network.foreign[policy.Label(501)] = errors.New("another daemon's")
	specified, late := bound(1, 500), bound(3, 0)
	b.put(specified, bound(2, 0), late)
	b.wantBindings(2, policy.Label(502))
	wantText(t, b.state(late).BindingFault, "used up")

	b.Delete(specified.Ref)
	b.Retry()
	b.settle()
	b.wantBindings(3, policy.Label(500))
}

func TestAllocatedSIDOutlivesAChangeOfPath(t *testing.T) {
	b := newBench(t, policy.Options{BindingSIDs: netip.MustParsePrefix("fc00:0:b::/48")})
	path := candidate(1, 100, via(20, 1))
	path.Bindings = []policy.Binding{{Plane: policy.SRv6}}
	b.put(path)
	b.put(candidate(1, 200, via(21, 1)))
	b.wantBindings(1, policy.SID(netip.MustParseAddr("fc00:0:b::1")))
}

func TestRestoredBindingsReturnToTheirPolicies(t *testing.T) {
	b := newBench(t, policy.Options{BindingLabels: policy.LabelRange{First: 500, Last: 509}})
	b.RestoreBinding(policy.BindingHolder{SID: policy.Label(500), Policy: key(2), Allocated: true})
	b.RestoreBinding(policy.BindingHolder{SID: policy.Label(700), Policy: key(9)})
	b.put(bound(1, 0), candidate(2, 50, via(21, 1)), bound(2, 0), bound(3, 700))
	b.EndRestore()
	b.settle()
	b.wantBindings(1, policy.Label(501))
	b.wantBindings(2, policy.Label(500))
	b.wantBindings(3, policy.Label(700))
}

func TestReleasedSIDIsTheLastToBeUsedAgain(t *testing.T) {
	b := newBench(t, policy.Options{BindingLabels: policy.LabelRange{First: 500, Last: 509}})
	b.put(bound(1, 0))
	b.Delete(bound(1, 0).Ref)
	b.put(bound(2, 0))
	b.wantBindings(2, policy.Label(501))
}

func TestFullRangeIsSearchedOnceATurn(t *testing.T) {
	b := newBench(t, policy.Options{BindingLabels: policy.LabelRange{First: 500, Last: 509}})
	for label := range uint32(10) {
		b.network.foreign[policy.Label(500+label)] = errors.New("another daemon's")
	}
	var paths []*policy.CandidatePath
	for color := range uint32(50) {
		paths = append(paths, bound(color+1, 0))
	}
	b.put(paths...)
	if b.network.bindingChecks != 10 {
		t.Errorf("%d checks of 10 labels", b.network.bindingChecks)
	}
	delete(b.network.foreign, policy.Label(505))
	must(t, b.CheckBinding(key(99), policy.Binding{Plane: policy.MPLS}))
}

func TestBindingSIDTakenByAnotherProgramIsGivenUp(t *testing.T) {
	b := newBench(t, policy.Options{BindingLabels: policy.LabelRange{First: 500, Last: 509}})
	specified := bound(2, 700)
	b.put(bound(1, 0), specified, bound(3, 701))
	b.network.foreign[policy.Label(500)] = errors.New("another daemon's")
	b.network.foreign[policy.Label(700)] = errors.New("another daemon's")
	for _, label := range []uint32{500, 700, 701, 702} {
		b.RecheckBinding(policy.Label(label))
	}
	b.settle()
	b.wantBindings(1, policy.Label(501))
	b.wantBindings(2)
	b.wantBindings(3, policy.Label(701))
	wantText(t, b.state(specified).BindingFault, "another daemon's")

	clear(b.network.foreign)
	b.Retry()
	b.settle()
	b.wantBindings(1, policy.Label(501))
	b.wantBindings(2, policy.Label(700))
}

func TestHandingOnABindingSIDTouchesFewOfThoseThatWantIt(t *testing.T) {
	const policies = 200
	b := newBench(t, policy.Options{})
	for color := range uint32(policies) {
		b.put(bound(color+1, 500))
	}
	for color := range uint32(policies - 1) {
		b.Delete(bound(color+1, 500).Ref)
		b.settle()
		if len(b.outcome.Paths) > 20 {
			t.Fatalf("deleting color %d changed %d paths", color+1, len(b.outcome.Paths))
		}
	}
	b.Retry()
	b.settle()
	b.wantBindings(policies, policy.Label(500))
}
