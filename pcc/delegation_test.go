package pcc

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/policy"
)

// configuredPath goes by viaC.
func configuredPath(color uint32, name string) *policy.CandidatePath {
	return &policy.CandidatePath{
		Ref:  policy.Ref{Policy: key4(color), Origin: policy.OriginConfig},
		Name: name, Preference: 100, Priority: policy.DefaultPriority,
		Lists: []policy.List{{Weight: 1, Segments: stack(16003, 16009)}},
	}
}

func delegatedPath() *policy.CandidatePath {
	path := configuredPath(100, "static")
	path.Delegate = true
	return path
}

func shutDown(path *policy.CandidatePath) *policy.CandidatePath {
	path.FaultCode, path.Fault = reason.Shutdown, "shut down in the configuration"
	return path
}

func configuredLSP(id, color int, pathName string) subject {
	return subject{id, fmt.Sprintf("color-%d-%s-%s", color, tail4, pathName), mpls, head4, tail4,
		association(0, 6, 1, head4, policyID(color, tail4), pathID(30, 0, "0.0.0.0", 0), tlv(58, text(pathName)), preference(100))}
}

var static = configuredLSP(1, 100, "static")

const (
	staticForwards = "100: 100%[16003 16009]"
	ours, theirs   = flagA | isActive, flagA | flagD | isActive
)

// takeStatic has the first PCE move the delegated path to viaA.
func (r *rig) takeStatic() *fakePCE {
	r.t.Helper()
	p := r.open(0, fullOpen)
	p.expect(static.report(0, theirs|flagS, used(viaC)), marker)
	p.exchange(static.update(1, ero(viaA)), static.report(1, theirs, used(viaA)))
	r.expectForwarding(goldForwards)
	return p
}

func TestAConfiguredPathIsReportedButNotControlled(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.open(0, fullOpen)
		p.expect(static.report(0, ours|flagS, used(viaC)), marker)
		p.exchange(static.update(1, ero(viaA)), refusal(1, 19, 1, lspObject(1, 0)))
		p.exchange(static.delete(2), refusal(2, 19, 1, lspObject(1, 0)))
		p.exchange(static.adopt(3), refusal(3, 19, 9))
		p.exchange(mplsLSP(2, static.name, 7).create(4, ero(viaA)), refusal(4, 23, 1))
		r.expectForwarding(staticForwards)
	}, withPaths(configuredPath(100, "static")))
}

func TestNamesOfConfiguredPathsArePrintableAndUnique(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		for id, want := range map[uint32]string{1: "Z__rich-a", 2: "Z__rich-a~2"} {
			if got := r.lspStatus(id).Name; got != want {
				t.Errorf("LSP %d is called %q, want %q", id, got, want)
			}
		}
	}, func(r *rig) {
		r.configured = []*policy.CandidatePath{configuredPath(1, "a"), configuredPath(2, "a")}
		r.configured[0].PolicyName, r.configured[1].PolicyName = "Zürich", "Zärich"
	})
}

func TestDelegationAndItsReturn(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.takeStatic()
		p.exchange(static.delete(2), refusal(2, 19, 9))
		p.exchange(static.update(3, ero()), static.report(3, theirs, used(viaC))) // no path: the configured one
		p.exchange(static.update(4, ero(viaA)), static.report(4, theirs, used(viaA)))

		p.exchange(static.handBack(5), static.report(5, ours, used(viaA)))
		p.exchange(static.update(6, ero(viaB)), refusal(6, 19, 1, lspObject(1, 0)))
		r.pass(59 * time.Second)
		p.expect()
		r.pass(time.Second)
		p.expect(static.report(0, ours, used(viaC)))
		r.expectForwarding(staticForwards)

		p.hangUp()
		r.takeStatic()
	}, withPaths(delegatedPath()))
}

func TestDelegationFollowsPrecedence(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		second := r.open(1, fullOpen)
		second.expect(static.report(0, theirs|flagS, used(viaC)), marker)
		first := r.takeStatic()
		second.expect(static.report(0, ours, used(viaC)), static.report(0, ours, used(viaA)))
		second.exchange(static.update(1, ero(viaB)), refusal(1, 19, 1, lspObject(1, 0)))

		first.hangUp()
		r.pass(29 * time.Second)
		second.expect()
		r.pass(time.Second)
		second.expect(static.report(0, theirs, used(viaA)))
		r.pass(time.Hour)
		r.expectForwarding(goldForwards)

		first = r.open(0, fullOpen)
		first.expect(static.report(0, theirs|flagS, used(viaA)), marker)
		first.exchange(static.handBack(1), static.report(1, ours, used(viaA)))
		second.expect(static.report(0, ours, used(viaA)), static.report(0, theirs, used(viaA)))
	}, withSecondPCE, withPaths(delegatedPath()))
}

func TestALostPCEsPathRevertsAtTheStateTimeout(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		r.takeStatic().hangUp()
		r.pass(59 * time.Second)
		r.expectForwarding(goldForwards)
		r.pass(time.Second)
		r.expectForwarding(staticForwards)
	}, withPaths(delegatedPath()))
}

func TestReloadingADelegatedPath(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.takeStatic()
		r.put(delegatedPath())
		p.expect()

		path, l := delegatedPath(), static
		path.Preference, l.srpa = 7, strings.Replace(l.srpa, preference(100), preference(7), 1)
		r.put(path)
		p.expect(l.report(0, theirs, used(viaA)))

		r.put(configuredPath(100, "static"))
		p.expect(static.report(0, ours, used(viaC)))
		r.do(func() { r.rib.Delete(path.Ref) })
		p.expect(static.gone(0))
	}, withPaths(delegatedPath()))
}

func TestAPCEIsToldOnlyOfDataPlanesThatItKnows(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.session(openWith(stateful(5), tlv(34, "00000001 03000000", tlv(27, u32(0))), srPolicies))
		if status := r.lspStatus(1); status.DelegatedTo != "" || !strings.Contains(status.Problem, "not reported to first") {
			t.Errorf("status is %+v", status)
		}
	}, withPaths(delegatedPath()))
}

func TestAReturningPCERegainsItsLSPsWithoutAChangeInForwarding(t *testing.T) {
	for _, away := range []time.Duration{5 * time.Second, 45 * time.Second} {
		t.Run(away.String(), func(t *testing.T) {
			inBubble(t, func(t *testing.T, r *rig) {
				p := r.session(fullOpen)
				p.createGold()
				p.hangUp()
				r.pass(away)
				p = r.open(0, fullOpen)
				p.expect(gold.report(0, created|flagS|isActive, used(viaA)), marker)
				p.exchange(gold.adopt(7), gold.report(7, created|isActive, used(viaA)))
				p.createGold()
				p.exchange(gold.create(2, ero(viaA)), refusal(2, 23, 1))
				r.pass(time.Hour)
				p.expect()
				r.do(func() {
					if r.network.writes != 1 {
						t.Errorf("forwarding was written %d times", r.network.writes)
					}
				})
			})
		})
	}
}

func TestOrphansAreAdoptedOrExpire(t *testing.T) {
	const seen = flagC | flagA | isActive
	inBubble(t, func(t *testing.T, r *rig) {
		first, silver, bronze := r.session(fullOpen), mplsLSP(2, "silver", 200), mplsLSP(3, "bronze", 300)
		first.send(gold.create(1, ero(viaA)), silver.create(2, ero(viaB)), bronze.create(3, ero(viaC)))
		second := r.open(1, fullOpen)
		second.take()
		second.exchange(gold.create(1, ero(viaA)), refusal(1, 23, 1))
		first.hangUp()
		lost := time.Now()
		second.exchange(gold.adopt(2), refusal(2, 19, 1, lspObject(1, 0)))

		r.pass(30 * time.Second)
		second.expect(gold.report(0, seen, used(viaA)), silver.report(0, seen, used(viaB)), bronze.report(0, seen, used(viaC)))
		if status := r.lspStatus(3); !status.Orphan || status.Expires.Sub(lost) != time.Minute {
			t.Errorf("status is %+v", status)
		}
		second.exchange(gold.delete(3), refusal(3, 19, 1, lspObject(1, 0)))
		second.exchange(gold.adopt(4), gold.report(4, seen|flagD, used(viaA)))
		second.exchange(silver.create(5, ero(viaA)), silver.report(5, seen|flagD, used(viaA)))

		r.pass(30 * time.Second)
		second.expect(bronze.gone(flagC))
		r.expectForwarding(goldForwards + "; 200: 100%[16001 16009]")
		r.open(0, fullOpen).expect(gold.report(0, seen|flagS, used(viaA)), silver.report(0, seen|flagS, used(viaA)), marker)
	}, withSecondPCE)
}

func TestAnOrphansNameMayGoToAnotherPolicy(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, successor := r.session(fullOpen), mplsLSP(2, "gold", 200)
		p.createGold()
		p.exchange(gold.handBack(2), gold.report(2, flagC|flagA|isActive, used(viaA)))
		r.do(func() { r.network.refused[policy.Label(16003)] = true })
		p.exchange(successor.create(9, ero(viaC)), refusal(9, 24, 3))
		r.expectForwarding(goldForwards)
		successor.id++
		p.exchange(successor.create(3, ero(viaB)), gold.gone(flagC), successor.report(3, created|isActive, used(viaB)))
		r.expectForwarding("200: 100%[16002 16009]")
	})
}

func TestAnLSPThatIsHandedBackIsNotOfferedAgain(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(fullOpen)
		p.createGold()
		p.exchange(gold.handBack(2), gold.report(2, flagC|flagA|isActive, used(viaA)))
		p.hangUp()
		p = r.open(0, fullOpen)
		p.expect(gold.report(0, flagC|flagA|flagS|isActive, used(viaA)), marker)
		r.pass(time.Minute)
		p.expect(gold.gone(flagC))
	})
}

func TestStateMayLastForever(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(fullOpen)
		p.createGold()
		p.hangUp()
		r.pass(1000 * time.Hour)
		r.expectForwarding(goldForwards)
	}, func(r *rig) { r.config.StateTimeout = Forever })
}

func TestManyOrphansExpireInParts(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(fullOpen)
		for i := 1; i < 3*reviewsPerVisit; i++ {
			p.send(mplsLSP(i, fmt.Sprint("lsp", i), i).create(i, ero(viaA)))
		}
		p.hangUp()
		r.pass(time.Minute)
		r.expectForwarding("")
	})
}

func TestAnEmptyFirstUpdateOnlyAcknowledgesTheDelegation(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		silver := mplsLSP(2, "silver", 200)
		r.takeStatic().exchange(silver.create(2, ero(viaB)), silver.report(2, created|isActive, used(viaB)))
		r.restart()
		p := r.open(0, fullOpen)
		p.take()
		p.exchange(static.update(1, ero()), static.report(1, theirs, used(viaA)))
		p.exchange(silver.update(2, ero()), silver.report(2, created|isActive, used(viaB)))
		p.exchange(silver.update(3, ero()), silver.report(3, created, ero()))
	}, withPaths(delegatedPath()))
}

func TestAPCEWithoutTheUFlagKeepsWhatItCreates(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(openWith(stateful(4), bothPlanes, srPolicies))
		p.createGold()
		r.pass(time.Hour)
		p.exchange(gold.delete(2), gold.deleted(2))
	})
}

func TestAnLSPThatMovesToAnUnknownDataPlaneIsReportedGone(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, path := r.open(0, openWith(stateful(5), mplsOnly, srPolicies)), configuredPath(100, "static")
		p.take()
		sid, _ := policy.ParseSegment(sidA)
		path.Lists = []policy.List{{Segments: stack(16001)}, {Weight: 1, Segments: []policy.Segment{sid}}}
		r.put(path)
		p.expect(pcRpt(srp(0, mpls), lspObject(1, flagR, tlv(18, zeros(16))), ero()))
		r.setReachable(sid, false)
		p.expect()
		r.put(configuredPath(100, "static"))
		p.expect(static.report(0, ours, used(viaC)))
	}, withPaths(configuredPath(100, "static")))
}
