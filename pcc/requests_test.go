package pcc

import (
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/policy"
)

func withDynamic(change func(*policy.CandidatePath)) tweak {
	return func(r *rig) {
		path := configuredPath(100, "static")
		path.Lists = nil
		path.Dynamic = &policy.Constraints{
			Plane: policy.MPLS, Bandwidth: 1e6, Metrics: []policy.Metric{{Type: 2}, {Type: 12, Bound: true, Value: 5000}},
		}
		if change != nil {
			change(path)
		}
		r.configured = []*policy.CandidatePath{path}
	}
}

var staticConstraints = cat(object(5, 0x12, f32(1e6)), object(6, 0x12, "00000002", f32(0)), object(6, 0x12, "0000010c", f32(5000)))

func rp(id int) string     { return object(2, 0x12, u32(0), u32(id), tlv(28, u32(mpls))) }
func bareRP(id int) string { return object(2, 0x10, u32(0), u32(id)) }
func notify(kind, value int, tlvs ...string) string {
	return object(12, 0x10, u32(kind<<8|value), cat(tlvs...))
}

func pcReq(id int, tlvs string, rest ...string) string {
	return message(3, rp(id), object(4, 0x12, ip(head4), ip(tail4)), lspObject(1, flagA, name(static.name), tlvs),
		staticConstraints, static.srpa, cat(rest...))
}

// asked brings up the first PCE, which is then asked for the dynamic path.
func (r *rig) asked() *fakePCE {
	r.t.Helper()
	p := r.open(0, fullOpen)
	p.expect(static.report(0, flagA|flagS, ero(), staticConstraints), marker, pcReq(1, ""))
	return p
}

func TestADynamicPathIsRequestedAndKept(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.asked()
		p.exchange(pcRep(rp(1), ero(viaA), ero(viaB)), static.report(0, ours, used(viaA), staticConstraints))
		p.exchange(pcRep(rp(1), ero(viaB)), message(6, bareRP(1), errorObject(8, 0)))
		p.hangUp()
		r.pass(time.Hour)
		r.restart()
		r.pass(time.Hour)
		r.expectForwarding(goldForwards)
		r.open(0, fullOpen).expect(static.report(0, ours|flagS, used(viaA), staticConstraints), marker, pcReq(1, ""))
	}, withDynamic(nil))
}

func TestComputedListsExpireOnceThePathIsExplicit(t *testing.T) {
	for name, reconfigure := range map[string]func(*rig){
		"by a reload": func(r *rig) { r.put(delegatedPath()) },
		"over a restart": func(r *rig) {
			r.configured = []*policy.CandidatePath{delegatedPath()}
			r.restart()
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				p := r.asked()
				p.exchange(pcRep(rp(1), ero(viaA)), static.report(0, ours, used(viaA), staticConstraints))
				p.hangUp()
				reconfigure(r)
				r.pass(r.config.StateTimeout - time.Second)
				r.expectForwarding(goldForwards)
				r.pass(time.Second)
				r.expectForwarding(staticForwards)
			}, withDynamic(nil))
		})
	}
}

func TestNoPathIsShownAndNotAskedAgain(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.asked()
		p.exchange(pcRep(rp(1), object(3, 0x10, u32(0), tlv(1, u32(2)))), static.report(0, flagA, ero(), staticConstraints))
		if got, want := r.state(1).Reason, "the PCE answered NO-PATH: it does not know the destination"; got != want {
			t.Errorf("the reason is %q, want %q", got, want)
		}
		r.reconfigure(func(*Config) {})
		r.pass(time.Hour)
		p.expect()

		path := *r.configured[0]
		path.Dynamic = &policy.Constraints{Plane: policy.MPLS}
		r.put(&path)
		p.expect(static.report(0, flagA, ero()),
			message(3, rp(2), object(4, 0x12, ip(head4), ip(tail4)), lspObject(1, flagA, name(static.name)), static.srpa))
	}, withDynamic(nil))
}

func TestADelegatedDynamicPathIsNeverRequested(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, own := r.open(0, fullOpen), multipathCap(64, 0x1d)
		p.expect(static.reportWith(0, flagA|flagD|flagS, own, ero(), staticConstraints), marker)
		p.exchange(static.update(1, ero(viaA)), static.reportWith(1, theirs, own, used(viaA), staticConstraints))
		p.exchange(static.update(2, ero()), static.reportWith(2, flagA|flagD, own, ero(), staticConstraints))
		r.pass(time.Hour)
		p.expect()
	}, withDynamic(func(path *policy.CandidatePath) { path.Delegate, path.Dynamic.Reverse = true, true }))
}

func TestSeveralPathsShareOneBandwidth(t *testing.T) {
	three := withDynamic(func(path *policy.CandidatePath) { path.Dynamic.MaxPaths = 3 })
	const split = "100: 75%[16001 16009] 25%[16002 16009]"
	t.Run("by multipath, above the Open's count", func(t *testing.T) {
		inBubble(t, func(_ *testing.T, r *rig) {
			p, own := r.open(0, fullOpen), multipathCap(3, 0x19)
			p.expect(static.reportWith(0, flagA|flagS, own, ero(), staticConstraints), marker, pcReq(1, own))
			p.send(pcRep(rp(1), attrib(0, 1, weight(3)), ero(viaA), attrib(0, 2), ero(viaB)))
			r.expectForwarding(split)
		}, three, func(r *rig) { r.config.Multipath.MaxPaths = 1 })
	})
	t.Run("by LOAD-BALANCING", func(t *testing.T) {
		inBubble(t, func(_ *testing.T, r *rig) {
			p := r.open(0, singlePathOpen)
			p.expect(static.report(0, flagA|flagS, ero(), staticConstraints), marker, pcReq(1, "", object(14, 0x10, u32(3), f32(0))))
			p.exchange(pcRep(rp(1), ero(viaA), object(5, 0x10, f32(75e4)), ero(viaB), object(5, 0x10, f32(25e4))),
				static.report(0, ours, used(viaA), staticConstraints))
			r.expectForwarding(split)
		}, three)
	})
}

func TestWhoIsAsked(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		noL := r.open(0, openWith(stateful(5), bothPlanes, tlv(35, "0006"), tlv(71, u32(0))))
		noL.expect(static.report(0, flagA|flagS, ero(), staticConstraints), marker)
		if problem := r.lspStatus(1).Problem; !strings.Contains(problem, "no PCE") {
			t.Errorf("the problem is %q", problem)
		}
		stateless := r.open(1, openWith(bothPlanes))
		stateless.expect(message(3, rp(1), object(4, 0x12, ip(head4), ip(tail4)), staticConstraints))
		stateless.exchange(pcRep(rp(1), ero(viaA)))
		r.expectForwarding(goldForwards)
	}, withDynamic(nil), withSecondPCE)
}

func TestAnUnansweredRequestIsShownResentAndMoved(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p, began := r.asked(), time.Now()
		r.pass(2 * time.Minute)
		p.expect(pcReq(1, ""), pcReq(1, ""), pcReq(1, ""), pcReq(1, ""))
		r.expectError(0, "no reply for 30s")
		if status := r.status(0); status.Unanswered != 1 || status.Requests[0] != (PendingRequest{1, static.name, began, 5}) {
			t.Errorf("status is %+v", status)
		}
		second := r.open(1, fullOpen)
		second.take()
		r.pass(30 * time.Second)
		p.expect(message(5, bareRP(1), notify(1, 1)))
		second.expect(pcReq(1, ""))
	}, withDynamic(nil), withSecondPCE)
}

func TestARequestThatFailsGoesToTheNextPCE(t *testing.T) {
	for name, test := range map[string]struct {
		send string
		want []string
	}{
		"a PCErr":          {message(6, bareRP(1), errorObject(4, 1)), nil},
		"a cancellation":   {message(5, bareRP(1), notify(1, 2)), nil},
		"a bad label":      {pcRep(rp(1), ero(labels(3))), []string{message(6, bareRP(1), errorObject(10, 2))}},
		"no ERO":           {pcRep(rp(1)), []string{message(6, bareRP(1), errorObject(6, 9))}},
		"P clear":          {pcRep(object(2, 0x10, u32(0), u32(1), tlv(28, u32(mpls))), ero(viaA)), []string{message(6, bareRP(1), errorObject(10, 1))}},
		"other setup type": {pcRep(object(2, 0x12, u32(0), u32(1)), ero(viaA)), []string{message(6, bareRP(1), errorObject(21, 2)), closeWith(1)}},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				p, second := r.asked(), r.open(1, fullOpen)
				second.take()
				p.send(test.send)
				p.check(len(test.want) == 2, test.want)
				second.expect(pcReq(1, ""))
				r.expectForwarding("")
			}, withDynamic(nil), withSecondPCE)
		})
	}
}

func TestAnOverloadedPCEIsLeftAlone(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.asked()
		p.exchange(message(5, notify(2, 1, tlv(2, u32(100)))))
		r.pass(99 * time.Second)
		p.expect()
		if !r.status(0).Overloaded {
			t.Error("status does not show the overload")
		}
		r.pass(21 * time.Second)
		p.expect(pcReq(1, ""))

		p.exchange(message(5, notify(2, 1)))
		r.pass(time.Hour)
		p.exchange(message(5, notify(2, 2)))
		r.pass(30 * time.Second)
		p.expect(pcReq(1, ""))
	}, withDynamic(nil))
}

func TestRemovingAPathCancelsItsRequest(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.asked()
		r.do(func() { r.rib.Delete(r.configured[0].Ref) })
		p.expect(message(5, bareRP(1), notify(1, 1)), static.gone(0))
		p.exchange(pcRep(rp(0), ero(viaA)), message(6, bareRP(0), errorObject(8, 0)))
		p.exchange(pcRep(ero(viaA)), pcErr(6, 1))
	}, withDynamic(nil))
}
