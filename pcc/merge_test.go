package pcc

import (
	"strings"
	"testing"

	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/policy"
)

func (r *rig) expectCause(id uint32, want reason.Code) {
	r.t.Helper()
	if got := r.state(id).Cause; got.Code != want {
		r.t.Fatalf("the cause of LSP %d is %q (%v), want %q", id, got.Code, got, want)
	}
}

func TestShutdownInTheFileRulesOverAPCEsLists(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.takeStatic()
		r.put(shutDown(delegatedPath()))
		p.expect(static.report(0, flagA|flagD, ero(viaA)))
		p.exchange(static.update(2, ero(viaB)), static.report(2, flagA|flagD, ero(viaB)))
		r.expectForwarding("")
		r.expectCause(1, reason.Shutdown)

		r.put(delegatedPath())
		p.expect(static.report(0, theirs, used(viaB)))
		r.expectForwarding("100: 100%[16002 16009]")
	}, withPaths(delegatedPath()))
}

func TestShutdownInTheFileRulesOverARestart(t *testing.T) {
	dynamic := func() *policy.CandidatePath {
		var r rig
		withDynamic(nil)(&r)
		return r.configured[0]
	}
	for name, test := range map[string]struct {
		path func() *policy.CandidatePath
		set  func(*rig)
	}{
		"updated":  {delegatedPath, func(r *rig) { r.takeStatic() }},
		"computed": {dynamic, func(r *rig) { r.asked().send(pcRep(rp(1), ero(viaA))) }},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, r *rig) {
				test.set(r)
				r.do(func() { clear(r.network.installed) })
				for range 2 {
					r.configured = []*policy.CandidatePath{shutDown(test.path())}
					r.restart()
					r.expectCause(1, reason.Shutdown)
					r.expectForwarding("") // not even for a moment
				}
				r.configured = []*policy.CandidatePath{test.path()}
				r.restart()
				r.expectForwarding(goldForwards)
			}, withPaths(test.path()))
		})
	}
}

func TestAPreferenceThatThePCELeavesOutIsTheConfiguredOne(t *testing.T) {
	path, other := delegatedPath(), configuredPath(100, "other")
	path.Preference = 200
	other.Preference, other.Discriminator = 150, 1
	at := func(tlv string) subject {
		l := static
		l.srpa = association(0, 6, 1, head4, policyID(100, tail4), pathID(30, 0, "0.0.0.0", 0), tlvPathName, tlv)
		return l
	}
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.open(0, fullOpen)
		p.take()
		p.exchange(static.update(1, at("").srpa, ero(viaA)), at(preference(200)).report(1, theirs, used(viaA)))
		r.expectForwarding(goldForwards)

		p.send(static.update(2, at(preference(0)).srpa, ero(viaA)))
		r.restart()
		r.expectForwarding(staticForwards)
		p = r.open(0, fullOpen)
		p.send(static.update(3, at("").srpa, ero(viaA)))
		r.expectForwarding(goldForwards)
	}, withPaths(path, other))
}

var tlvPathName = tlv(58, text("static"))

func TestAReloadTakesEffectThoughThePCERepeatedTheOldValue(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, path, l := r.takeStatic(), delegatedPath(), static
		p.exchange(static.update(2, static.srpa, ero(viaA)), static.report(2, theirs, used(viaA)))
		path.Preference, l.srpa = 7, strings.Replace(l.srpa, preference(100), preference(7), 1)
		r.put(path)
		p.expect(l.report(0, theirs, used(viaA)))
	}, withPaths(delegatedPath()))
}

func TestAnLSPsOwnMultipathCapDoesNotStick(t *testing.T) {
	// The Open allows weights, and the LSP object none.
	own, answered := multipathCap(4, 0x04), multipathCap(64, 0x04)
	weighted := attrib(0, 1, weight(2)) + ero(viaA)
	reported := func(tlvs string) string {
		return cat(attrib(active, 1, tlvs), ero(viaA), attrib(active, 1, tlvs), rro(viaA))
	}
	create := func(r *rig, open string) *fakePCE {
		p := r.open(0, open)
		p.take()
		p.send(pcInitiate(gold.creation(1, own, attrib(0, 1), ero(viaA))))
		if got := p.one(); !strings.Contains(got, answered) || !strings.HasSuffix(got, reported("")) {
			r.t.Fatalf("the answer is %s", got)
		}
		return p
	}
	t.Run("to later messages", func(t *testing.T) {
		inBubble(t, func(t *testing.T, r *rig) {
			p := create(r, fullOpen)
			p.exchange(gold.updateWith(2, own, weighted), refusal(2, 19, 36))
			p.exchange(gold.update(3, weighted), gold.report(3, created|isActive, reported(weight(2))))
			if got := r.lspStatus(1).Multipath; got != nil {
				t.Errorf("status has %+v", got)
			}
		})
	})
	t.Run("to other PCEs", func(t *testing.T) {
		inBubble(t, func(_ *testing.T, r *rig) {
			create(r, fullOpen)
			r.open(1, fullOpen).expect(gold.report(0, flagC|flagA|flagS|isActive, reported(weight(1))), marker)
		}, withSecondPCE)
	})
	for name, end := range map[string]func(*rig, *fakePCE){
		"to later sessions": func(_ *rig, p *fakePCE) { p.hangUp() },
		"over a restart":    func(r *rig, _ *fakePCE) { r.restart() },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				end(r, create(r, versionedOpen(0)))
				r.open(0, versionedOpen(2)).expect(
					gold.reportWith(0, created|flagS|isActive, dbVersion(3), reported(weight(1))), versionedMarker(3))
			}, withSyncAvoidance)
		})
	}
}

func TestAPathThatAPCELeavesDownHasItsCause(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.asked()
		p.send(pcRep(rp(1), object(3, 0x10, u32(0))))
		p.send(mplsLSP(2, "empty", 200).create(1, ero()))
		p.send(mplsLSP(3, "down", 300).create(2, ero(viaA)), pcUpd(srp(3, mpls), lspObject(3, flagD), ero(viaA)))
		for range 2 {
			r.expectCause(1, reason.NoPath)
			r.expectCause(2, reason.NoPath)
			r.expectCause(3, reason.AdminDown)
			r.restart()
		}
	}, withDynamic(nil), withPCE(func(p *PCE) { p.AdminDown = true }))
}
