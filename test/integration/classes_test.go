package integration

import (
	"slices"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

const (
	dscpEF   = 46 // class 5
	dscpAF11 = 10 // class 1
	dscpAF21 = 18 // class 2, which no policy of these tests has

	forwardingClasses = `
forwarding_classes:
  - {class: 5, dscp: [46], mpls_tc: [6]}
  - {class: 1, dscp: [10]}
  - {class: 2, dscp: [18]}
`
)

// classed is a per-flow policy of color 100, whose classes have lists of their own.
type classed struct{ class0, class1, class5 members }

func newClassed(mode lab.Mode) classed {
	return classed{
		class0: aToB(mode, 1, 1),
		class1: members{onB(mode, 3, 1)},
		class5: members{onA(mode, 2, 3), onB(mode, 2, 1)},
	}
}

// config takes further keys of the candidate path.
func (c classed) config(keys ...any) string {
	return forwardingClasses + steered(
		policyOf(100, append(keys, "constituents: [{color: 10, class: 0}, {color: 11, class: 1}, {color: 15, class: 5}]")...),
		policyOf(10, c.class0), policyOf(11, c.class1), policyOf(15, c.class5))
}

func TestClasses(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		policy := newClassed(mode)
		d := l.StartDaemon(mode, policy.config())
		flows, few := lab.BothFamilies(1000), lab.BothFamilies(100)

		l.Step("DSCP picks the constituent, and each class is counted", func(t *testing.T) {
			wantSplit(t, l.Send(withSize(withDSCP(flows, dscpEF), 105)), policy.class5.split())
			wantSplit(t, l.Send(withSize(withDSCP(few, dscpAF11), 101)), policy.class1.split())
			wantSplit(t, l.Send(withSize(flows, 100)), policy.class0.split())
			want := []lab.Class{{Class: 0, Packets: 1000, Bytes: 100_000}, {Class: 1, Packets: 100, Bytes: 10_100}, {Class: 5, Packets: 1000, Bytes: 105_000}}
			if got := d.Policy(100).Classes; !slices.Equal(got, want) {
				t.Errorf("the classes count %+v, want %+v", got, want)
			}
		})
		l.Step("an unlisted DSCP and an unset class are class 0", func(t *testing.T) {
			class0 := l.Send(few)
			wantUnmoved(t, l.Send(withDSCP(few, 63)), class0)
			wantUnmoved(t, l.Send(withDSCP(few, dscpAF21)), class0)
		})
		l.Step("the router's own traffic stays in its class", func(t *testing.T) {
			result := l.OfferFrom(l.Headend, "", lab.BothFamilies(200))
			check(t, result.Intact())
			wantSplit(t, result, policy.class0.split())

			// Where no program sees it, it is class 0 whatever its DSCP.
			result = l.OfferFrom(l.Headend, "", withDSCP(few, dscpEF))
			check(t, result.Intact())
			if result.Follows(policy.class0.split(), 100) != nil {
				check(t, result.Follows(policy.class5.split(), 100))
			}
		})
		l.Step("an invalid class is class 0", func(t *testing.T) {
			broken := policy
			broken.class5 = unreachable(mode)
			d.Reload(broken.config())
			wantSplit(t, l.Send(withDSCP(flows, dscpEF)), policy.class0.split())
		})
		l.Step("an invalid class 0 is routed as without the policy", func(t *testing.T) {
			broken := policy
			broken.class0 = unreachable(mode)
			d.Reload(broken.config())
			wantPath(t, l.Send(few), lab.Plain)
			wantPath(t, l.Send(withSize(few, 1500)), lab.Plain)
			own := l.OfferFrom(l.Headend, "", few)
			check(t, own.Intact())
			wantPath(t, own, lab.Plain)
			wantSplit(t, l.Send(withDSCP(flows, dscpEF)), policy.class5.split())
		})

		composite := func(first, second members) string {
			return steered(policyOf(100, "constituents: [{color: 1, weight: 3}, {color: 2, weight: 1}]"), policyOf(1, first), policyOf(2, second))
		}
		a1, b1, a2, b2 := mode.ViaA().Path, mode.ViaB().Path, mode.Via("a", 2).Path, mode.Via("b", 2).Path
		second := members{onA(mode, 2, 100), onB(mode, 2, 100)}
		l.Step("a composite splits by constituent and then by list", func(t *testing.T) {
			d.Reload(composite(aToB(mode, 2, 1), second))
			wantSplit(t, l.Send(lab.BothFamilies(someFlows)), lab.Split{a1: 4, b1: 2, a2: 1, b2: 1})
		})
		l.Step("a composite follows its constituents", func(t *testing.T) {
			d.Reload(composite(aToB(mode, 1, 5), second))
			wantSplit(t, l.Send(lab.BothFamilies(someFlows)), lab.Split{a1: 1, b1: 5, a2: 1, b2: 1})
			removeFirstSID(l, mode, "a")
			defer l.RestoreRoutes()
			awaitSplit(t, l, lab.Split{b1: 3, b2: 1})
			d.Reload(composite(unreachable(mode), second))
			wantPath(t, l.Send(few), b2)
		})
	})
}

// unreachable is a list whose first SID has no route.
func unreachable(mode lab.Mode) members {
	if mode.MPLS {
		return only("16999", "16009")
	}
	return only("fc00:dead::1", "fc00:e::1")
}
