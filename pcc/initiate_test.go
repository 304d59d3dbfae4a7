package pcc

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/policy"
)

var gold = mplsLSP(1, "gold", 100)

// goldForwards is what the dataplane holds after createGold.
const goldForwards = "100: 100%[16001 16009]"

func (p *fakePCE) createGold() {
	p.rig.t.Helper()
	p.exchange(gold.create(1, ero(viaA)), gold.report(1, created|isActive, used(viaA)))
}

func TestWeightedPolicyIsCreatedUpdatedAndDeleted(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, l := r.session(fullOpen), srv6LSP(1, "c100-d1", 100)
		first, second := sids(sidA, sidB), sids(sidC)
		p.exchange(l.create(7, attrib(0, 1, weight(3)), ero(first), attrib(0, 2), ero(second)),
			l.report(7, created|isActive,
				attrib(active, 1, weight(3)), ero(first), attrib(active, 2, weight(1)), ero(second),
				attrib(active, 1, weight(3)), rro(first), attrib(active, 2, weight(1)), rro(second)))
		r.expectForwarding(fmt.Sprintf("100: 75%%[%s %s] 25%%[%s]", sidA, sidB, sidC))

		p.exchange(l.update(8, attrib(0, 1, weight(1)), ero(first), attrib(0, 2, weight(4)), ero(second)),
			l.report(8, created|isActive,
				attrib(active, 1, weight(1)), ero(first), attrib(active, 2, weight(4)), ero(second),
				attrib(active, 1, weight(1)), rro(first), attrib(active, 2, weight(4)), rro(second)))
		r.expectForwarding(fmt.Sprintf("100: 20%%[%s %s] 80%%[%s]", sidA, sidB, sidC))

		p.exchange(l.delete(9), l.deleted(9))
		r.expectForwarding("")
	})
}

func TestMessagesMaySplitAtAnyByte(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, request := r.session(fullOpen), gold.create(1, ero(viaA))
		for i := 0; i < len(request); i += 2 {
			p.expect()
			p.send(request[i : i+2])
		}
		p.expect(gold.report(1, created|isActive, used(viaA)))
	})
}

func TestThousandsOfRequestsInOneWriteAreAnsweredInOrder(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		var requests, want, packed []string
		for i := 1; i <= 2400; i++ {
			l := mplsLSP(i, fmt.Sprint("lsp", i), i)
			want = append(want, l.report(i, created|isActive, used(viaA)))
			if i <= 2000 {
				requests = append(requests, l.create(i, ero(viaA)))
			} else {
				packed = append(packed, l.creation(i, "", ero(viaA)))
			}
		}
		r.session(fullOpen).exchange(cat(requests...)+pcInitiate(packed...), want...)
	})
}

func TestEachRequestForOneLSPShowsItsOwnOutcome(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		again := mplsLSP(2, "gold", 100)
		r.session(fullOpen).exchange(
			gold.create(1, ero(viaA))+gold.update(2, ero(viaB))+gold.update(3, ero())+gold.delete(4)+again.create(5, ero(viaB)),
			gold.report(1, created|isActive, used(viaA)), gold.report(2, created|isActive, used(viaB)),
			gold.report(3, created, ero()), gold.deleted(4), again.report(5, created|isActive, used(viaB)))
	})
}

func TestDeletingPLSPIDZeroRemovesOnlyThatPCEsLSPs(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, other := r.session(fullOpen), r.open(1, fullOpen)
		other.send(mplsLSP(1, "theirs", 1).create(1, ero(viaB)))
		other.take()
		var want []string
		for i := 2; i < 2*reviewsPerVisit; i++ {
			l := mplsLSP(i, fmt.Sprint("lsp", i), i)
			p.send(l.create(i, ero(viaA)))
			want = append(want, l.deleted(5000))
		}
		p.take()
		p.exchange(subject{}.delete(5000), want...)
		p.exchange(subject{}.delete(5001), refusal(5001, 19, 3))
		r.expectForwarding("1: 100%[16002 16009]")
	}, withSecondPCE)
}

func TestStateFollowsTheNetworkAndSelection(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, spare := r.session(fullOpen), mplsLSP(2, "spare", 100)
		spare.srpa = association(0, 6, 1, head4, policyID(100, tail4), pathID(10, 64500, pceAddress, 2), preference(50))
		r.setReachable(policy.Label(16001), false)
		p.exchange(gold.create(1, ero(viaA)), gold.report(1, created, ero(viaA)))
		p.exchange(spare.create(2, ero(viaB)), spare.report(2, created|isActive, used(viaB)))

		r.setReachable(policy.Label(16001), true)
		p.expect(gold.report(0, created|isActive, used(viaA)), spare.report(0, created|isUp, used(viaB)))
		r.expectForwarding(goldForwards)
	})
}

func TestRequestsThatTheDataplaneRefusesAreUndone(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p, other := r.session(fullOpen), r.open(1, fullOpen)
		p.createGold()
		other.take()
		r.do(func() { r.network.refused[policy.Label(16002)] = true })

		p.exchange(mplsLSP(2, "silver", 200).create(2, ero(viaB)), refusal(2, 24, 3))
		r.expectError(0, "the table is full")
		r.do(func() { r.network.removals = 0 })
		p.exchange(gold.update(3, ero(viaB)), gold.reportWith(3, created|isActive, tlv(20, u32(5)), used(viaA)))
		r.expectForwarding(goldForwards)
		r.do(func() {
			if r.network.removals > 0 {
				t.Error("the policy left the dataplane before its former version returned")
			}
		})
		other.expect()
	}, withSecondPCE)
}

func TestLimits(t *testing.T) {
	silver := mplsLSP(2, "silver", 200)
	for name, test := range map[string]struct {
		limit         tweak
		request, want string
		words         string
	}{
		"LSPs": {func(r *rig) { r.config.MaxInitiated = 1 }, silver.create(2, ero(viaB)), refusal(2, 19, 6), "the limit is 1"},
		"rate": {func(r *rig) { r.config.MaxInitiateRate = 1 }, silver.create(2, ero(viaB)), refusal(2, 19, 10), "1 a minute"},
		"policies of the RIB": {func(r *rig) { r.options.Limits.Policies = 1 },
			silver.create(2, ero(viaB)), refusal(2, 19, 6), "1 policies"},
		"lists of the RIB": {func(r *rig) { r.options.Limits.Lists = 1 },
			gold.update(2, attrib(0, 1), ero(viaA), attrib(0, 2), ero(viaB)),
			gold.reportWith(2, created|isActive, tlv(20, u32(2)), used(viaA)), "1 segment lists"},
		"labels": {func(r *rig) { r.config.MaxLabels = 2 }, gold.update(2, ero(labels(16, 17, 18))), refusal(2, 10, 3), "the limit is 2"},
		"SIDs": {func(r *rig) { r.config.MaxSIDs = 2 },
			srv6LSP(2, "v6", 1).create(2, ero(sids(sidA, sidB, sidC))), refusal(2, 10, 40), "the limit is 2"},
		"a name": {func(*rig) {}, mplsLSP(2, strings.Repeat("n", 1025), 200).create(2, ero(viaB)), refusal(2, 24, 1), "1025 bytes"},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				p := r.session(fullOpen)
				p.createGold()
				p.exchange(test.request, test.want)
				r.expectError(0, test.words)
				r.expectForwarding(goldForwards)
			}, test.limit)
		})
	}
}

func TestRateLimitRecovers(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, silver := r.session(fullOpen), mplsLSP(2, "silver", 200)
		p.createGold()
		r.pass(time.Minute)
		p.exchange(silver.create(2, ero(viaB)), silver.report(2, created|isActive, used(viaB)))
	}, func(r *rig) { r.config.MaxInitiateRate = 1 })
}

func TestDeepestListIsInstalledWhole(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		var stack []int
		for label := range 16 {
			stack = append(stack, 100+label)
		}
		r.session(fullOpen).exchange(gold.create(1, ero(labels(stack...))), gold.report(1, created|isActive, used(labels(stack...))))
		r.expectForwarding(fmt.Sprint("100: 100%", stack))
	})
}
