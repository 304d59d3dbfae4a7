package plan

import (
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

var (
	sidA, sidBoth, sidSmall, sidDown = sid("fc00:a::1"), sid("fc00:c::1"), sid("fc00:d::1"), sid("fc00:f::1")

	kernelMode = features.Encap{
		Kernel: features.Kernel{Seg6: true, MPLS: true, MaxWeight: 256},
		Source: netip.MustParseAddr("fc00::1"), Ingress: true,
	}
)

func sid(text string) policy.Segment { return policy.SID(netip.MustParseAddr(text)) }

type firstSIDs map[policy.Segment]resolver.Resolution

func (f firstSIDs) Resolution(segment policy.Segment) (resolver.Resolution, bool) {
	return f[segment], true
}

func newPlanner(encap features.Encap) *Planner {
	view := network.NewView(rtnl.Link{Index: 1, MTU: 1500}, rtnl.Link{Index: 2, MTU: 1500})
	return NewPlanner(encap, view, firstSIDs{
		sidA:              {MTU: 1500, Hops: []rtnl.Hop{{Link: 1}}},
		sidBoth:           {MTU: 1500, Hops: []rtnl.Hop{{Link: 1}, {Link: 2}}},
		sidSmall:          {MTU: 600, Hops: []rtnl.Hop{{Link: 1}}},
		policy.Label(100): {MTU: 1500, Hops: []rtnl.Hop{{Link: 1, Gateway: netip.MustParseAddr("10.0.1.2"), Labels: []uint32{101}}}},
	}, nil, nil)
}

func list(key policy.ListKey, weight uint64, class uint8, segments ...policy.Segment) policy.Member {
	return policy.Member{Key: key, Weight: weight, Class: class, Segments: segments}
}

func mustPlan(t *testing.T, encap features.Encap, members ...policy.Member) *Plan {
	t.Helper()
	p, failure := newPlanner(encap).Plan(policy.Forwarding{Policy: policy.Key{Endpoint: netip.MustParseAddr("192.0.2.5")}, Members: members}, nil)
	if failure != nil {
		t.Fatal(failure.Err)
	}
	return p
}

func TestHopsShareTheirListsWeight(t *testing.T) {
	p := mustPlan(t, kernelMode, list(1, 30, 0, sidA), list(2, 50, 0, sidDown), list(3, 20, 0, sidBoth))
	key := p.Group(Use{Family: unix.AF_INET})
	members, err := newPlanner(kernelMode).Members(p, key)
	var got [][3]int
	for _, m := range members {
		got = append(got, [3]int{int(m.List), m.Target.Link, int(m.Weight)})
	}
	if want := [][3]int{{1, 1, 3}, {3, 1, 1}, {3, 2, 1}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("list, link and weight = %v, %v; want %v", got, err, want)
	}
}

// An outer IPv6 header is 40 bytes, an SRH 8 and 16 for each SID (RFC 8754), and a label 4.
func TestMTUs(t *testing.T) {
	reduced := kernelMode
	reduced.Reduced = true
	for _, c := range []struct {
		encap      features.Encap
		segments   []policy.Segment
		ipv4, ipv6 int
	}{
		{kernelMode, []policy.Segment{sidA, sidBoth}, 1420, 1420},
		{reduced, []policy.Segment{sidA, sidBoth}, 1436, 1436},
		{reduced, []policy.Segment{sidA}, 1460, 1460},
		// IPv6 towards an IPv4 endpoint gets an explicit null.
		{kernelMode, []policy.Segment{policy.Label(100), policy.Label(900)}, 1492, 1488},
	} {
		got := mustPlan(t, c.encap, list(1, 1, 0, c.segments...)).Lists[0]
		if got.IPv4.MTU != c.ipv4 || got.IPv6.MTU != c.ipv6 {
			t.Errorf("%v: MTUs %d and %d, want %d and %d", c.segments, got.IPv4.MTU, got.IPv6.MTU, c.ipv4, c.ipv6)
		}
	}
}

func TestListWithNoRoomIsNamed(t *testing.T) {
	_, failure := newPlanner(kernelMode).Plan(policy.Forwarding{Members: []policy.Member{list(1, 1, 0, sidA), list(2, 1, 0, sidSmall)}}, nil)
	if failure == nil || failure.List != 2 {
		t.Errorf("failure = %+v, want list 2", failure)
	}
}

// Eleven SIDs leave 1276 of 1500 bytes.
func TestListTooNarrowForIPv6IsRefusedOnlyForIPv6(t *testing.T) {
	f := policy.Forwarding{Members: []policy.Member{list(1, 1, 0, sidA), list(2, 1, 0, slices.Repeat([]policy.Segment{sidA}, 11)...)}}
	if _, failure := newPlanner(kernelMode).Plan(f, []Use{{Family: unix.AF_INET}}); failure != nil {
		t.Errorf("for IPv4: %v", failure.Err)
	}
	if _, failure := newPlanner(kernelMode).Plan(f, []Use{{Family: unix.AF_INET}, BindingUse()}); failure == nil || failure.List != 2 {
		t.Errorf("failure = %+v, want list 2", failure)
	}
}

func TestWhenTheTunnelDeviceIsNeeded(t *testing.T) {
	noHooks, noSeg6, diverted, onlyKernel := kernelMode, kernelMode, kernelMode, kernelMode
	noHooks.Ingress = false
	noSeg6.Seg6 = false
	diverted.Diverted = true
	onlyKernel.Wanted = dataplane.EncapKernel
	zero, five, labels := list(1, 1, 0, sidA), list(2, 1, 5, sidBoth), list(3, 1, 0, policy.Label(100))
	shape := func(encap features.Encap, use Use, members ...policy.Member) Shape {
		p, failure := newPlanner(encap).Plan(policy.Forwarding{Members: members}, []Use{use})
		if failure != nil {
			t.Fatal(failure.Err)
		}
		return p.Shape
	}
	strict, tunnel := Use{Returns: ReturnsBy([]rtnl.Hop{{Link: 2}})}, Shape{Tunnel: true, RouteMTU: 1436}
	for name, c := range map[string]struct {
		got, want Shape
	}{
		"one class":              {shape(kernelMode, Use{}, zero), Shape{Seg6: true}},
		"no interfaces":          {shape(noHooks, Use{}, zero), Shape{Seg6: true, Unaided: true}},
		"no seg6":                {shape(noSeg6, Use{}, zero), tunnel},
		"a firewall":             {shape(diverted, Use{}, zero), tunnel},
		"labels and a firewall":  {shape(diverted, Use{}, labels), Shape{Labelled: true}},
		"classes":                {shape(kernelMode, Use{}, zero, five), tunnel},
		"an empty class 0":       {shape(kernelMode, Use{}, five), Shape{Plain: true, Tunnel: true, RouteMTU: 1436}},
		"a VRF":                  {shape(onlyKernel, Use{InVRF: true}, zero), tunnel},
		"a binding SID":          {shape(kernelMode, BindingUse(), zero), Shape{Seg6: true, RouteMTU: 1436}},
		"rp_filter":              {shape(kernelMode, strict, zero), tunnel},
		"rp_filter, kernel only": {shape(onlyKernel, strict, zero), Shape{Seg6: true, Filtered: true}},
		"rp_filter, no route":    {shape(kernelMode, Use{Returns: PolicyReturns}, zero), Shape{Seg6: true}},
	} {
		if c.got != c.want {
			t.Errorf("%s: %+v, want %+v", name, c.got, c.want)
		}
	}
}
