package pcc

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/policy"
)

var withSyncAvoidance = withPCE(func(p *PCE) { p.SyncAvoidance = true })

func versionedOpen(version int) string {
	if version == 0 {
		return openWith(stateful(7), bothPlanes, srPolicies, multipathCap(0, 0x1d))
	}
	return openWith(stateful(7), bothPlanes, srPolicies, multipathCap(0, 0x1d), dbVersion(version))
}

func versionedMarker(version int) string {
	return pcRpt(lspObject(0, 0, tlv(18, zeros(16)), dbVersion(version)), ero())
}

func trigger(srpID, id int) string { return pcUpd(bareSRP(0, srpID), lspObject(id, flagS), ero()) }

func (p *fakePCE) expectOffer(version int) {
	p.rig.t.Helper()
	if offers := strings.Contains(p.pccOpen, "00170008"); offers != (version != 0) || offers && !strings.HasSuffix(p.pccOpen, dbVersion(version)) {
		p.rig.t.Fatalf("our Open %s should offer version %d", p.pccOpen, version)
	}
}

// versionedGold leaves a PCE with gold at version 2.
func (r *rig) versionedGold() *fakePCE {
	r.t.Helper()
	p := r.open(0, versionedOpen(1)) // from some earlier database, so it must not match
	p.expectOffer(0)
	p.expect(versionedMarker(1))
	p.exchange(gold.create(1, ero(viaA)), gold.reportWith(1, created|isActive, dbVersion(2), used(viaA)))
	return p
}

func TestSynchronisationIsSkippedOnlyAtEqualVersions(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.versionedGold().hangUp()
		p := r.open(0, versionedOpen(2))
		p.expectOffer(2)
		p.expect()
		if !r.status(0).Synchronized {
			t.Error("status does not say synchronized")
		}
		p.exchange(gold.update(2, ero(viaA)), gold.reportWith(2, created|isActive, dbVersion(2), used(viaA))) // no change
		p.hangUp()

		r.setReachable(policy.Label(16001), false)
		p = r.open(0, versionedOpen(2))
		p.expectOffer(3)
		p.expect(gold.reportWith(0, created|flagS, dbVersion(3), ero(viaA)), versionedMarker(3))
		p.hangUp()

		r.pass(30 * time.Second) // 4 for the redelegation timeout, 5 for the orphan, 6 for its return
		r.open(0, versionedOpen(3)).expect(gold.reportWith(0, created|flagS, dbVersion(6), ero(viaA)), versionedMarker(6))
	}, withSyncAvoidance)
}

func TestAChangeDuringTheOpensIsNotLostBySkipping(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		r.versionedGold().hangUp()
		p := r.accept(0)
		r.setReachable(policy.Label(16001), false)
		p.handshake(versionedOpen(2))
		p.expect(gold.reportWith(0, created, dbVersion(3), ero(viaA)))
	}, withSyncAvoidance)
}

func TestOnlyTheLastOfSeveralReportsHasTheCurrentVersion(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, silver := r.versionedGold(), mplsLSP(2, "silver", 200)
		p.exchange(silver.create(2, ero(viaB))+gold.update(3, ero(viaB)),
			silver.reportWith(2, created|isActive, dbVersion(3), used(viaB)), gold.reportWith(3, created|isActive, dbVersion(4), used(viaB)))
		r.setReachable(policy.Label(16002), false)
		got := p.take()
		if len(got) != 2 || !strings.Contains(got[0], dbVersion(5)) || !strings.Contains(got[1], dbVersion(6)) {
			t.Errorf("got %v, want versions 5 and 6", got)
		}
	}, withSyncAvoidance)
}

func TestTheVersionSurvivesARestartUnlessAReportWouldDiffer(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		r.versionedGold()
		r.restart()
		p := r.open(0, versionedOpen(2))
		p.expectOffer(2)
		p.expect()

		r.do(func() { r.network.unreachable[policy.Label(16001)] = true })
		r.restart()
		r.open(0, versionedOpen(2)).expect(gold.reportWith(0, created|flagS, dbVersion(3), ero(viaA)), versionedMarker(3))

		r.config.PCEs[0].Multipath = false // the same version would now read differently
		r.restart()
		r.open(0, versionedOpen(3)).expectOffer(0)
	}, withSyncAvoidance)
}

func TestTriggeredInitialSynchronisation(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.open(0, openWith(stateful(0x25), bothPlanes, srPolicies))
		r.put(configuredPath(200, "later"))
		p.expect()
		r.do(func() {
			if r.client.Converged() {
				t.Error("converged before the synchronisation")
			}
		})
		p.exchange(trigger(4, 0), static.report(4, ours|flagS, used(viaC)), configuredLSP(2, 200, "later").report(4, ours|flagS, used(viaC)),
			pcRpt(bareSRP(0, 4), marker[8:]))
		r.do(func() {
			if !r.client.Converged() {
				t.Error("not converged after the synchronisation")
			}
		})
		p.exchange(trigger(5, 0), refusal(5, 20, 4))
	}, withPaths(configuredPath(100, "static")), withPCE(func(p *PCE) { p.TriggeredInitialSync = true }))
}

func TestTriggeredResynchronisation(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(openWith(stateful(0x0d), bothPlanes, srPolicies))
		p.createGold()
		p.exchange(trigger(2, 0), gold.report(2, created|flagS|isActive, used(viaA)), pcRpt(bareSRP(0, 2), marker[8:]))
		p.exchange(pcUpd(srp(3, mpls), lspObject(1, flagS), ero(labels(3))), gold.report(3, created|isActive, used(viaA)))
		p.exchange(trigger(4, 9), pcRpt(srp(4, mpls), lspObject(9, flagR, tlv(18, zeros(16))), ero()))
	}, withPCE(func(p *PCE) { p.TriggeredResync = true }))
}

func manyConfigured(n int) tweak {
	return func(r *rig) {
		for i := 1; i <= n; i++ {
			path := configuredPath(uint32(i), "static")
			path.Delegate = true
			r.configured = append(r.configured, path)
		}
	}
}

func TestALongSynchronisationIsCompleteAndFollowedByWhatChanged(t *testing.T) {
	const n = 4000
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.accept(0)
		p.take()
		p.exchange(fullOpen, keepalive)
		p.stopReading()
		p.send(keepalive)
		r.do(func() {
			if r.feed(0).IsSynchronized() {
				t.Error("the synchronization ended though nothing was read")
			}
			r.rib.Delete(r.configured[0].Ref)
			r.rib.Delete(r.configured[n-1].Ref)
		})
		p.resumeReading()
		var want []string
		for i := 1; i < n; i++ {
			want = append(want, configuredLSP(i, i, "static").report(0, theirs|flagS, used(viaC)))
		}
		p.expect(append(want, marker, configuredLSP(1, 1, "static").gone(flagD))...)
	}, manyConfigured(n))
}

func TestPLSPIDsGoRoundAndPassThoseInUse(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(fullOpen)
		p.createGold()
		r.do(func() { r.client.lsps.ContinueAfter(0xffffd) })
		for _, id := range []int{0xffffe, 2} {
			l := mplsLSP(id, fmt.Sprint("lsp", id), id)
			p.exchange(l.create(id, ero(viaA)), l.report(id, created|isActive, used(viaA)))
		}
	})
}

func TestChangesAcrossARestartDoNotCancelOut(t *testing.T) {
	for first := range uint32(8) {
		a, b := configuredPath(1, "static"), configuredPath(2, "static")
		a.Lists[0].Segments, b.Lists[0].Segments = stack(100+first), stack(200)
		inBubble(t, func(_ *testing.T, r *rig) {
			r.open(0, versionedOpen(0)).take()
			r.do(func() { r.network.unreachable = map[policy.Segment]bool{policy.Label(200): true} })
			r.restart()
			r.open(0, versionedOpen(1)).expectOffer(2)
		}, withSyncAvoidance, withPaths(a, b), func(r *rig) { r.network.unreachable[policy.Label(100+first)] = true })
	}
}

func TestAnLSPShownAheadOfTheSynchronisationIsReportedGone(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.open(0, openWith(stateful(0x2d), bothPlanes, srPolicies))
		p.exchange(trigger(3, 1), static.report(3, ours, used(viaC)))
		r.do(func() { r.rib.Delete(r.configured[0].Ref) })
		p.exchange(trigger(4, 0), pcRpt(bareSRP(0, 4), marker[8:]), static.gone(0))
	}, withPaths(configuredPath(100, "static")), withPCE(func(p *PCE) { p.TriggeredInitialSync, p.TriggeredResync = true, true }))
}

func TestAPLSPIDIsNotReusedBeforeItsRemovalIsReported(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, silver := r.session(fullOpen), mplsLSP(2, "silver", 200)
		p.createGold()
		r.do(func() { r.client.lsps.ContinueAfter(0xffffe) })
		p.exchange(gold.delete(2)+silver.create(3, ero(viaB)), gold.deleted(2), silver.report(3, created|isActive, used(viaB)))
	})
}
