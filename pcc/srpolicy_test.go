package pcc

import (
	"testing"

	"github.com/pccd/pccd/policy"
)

func TestPreferenceAndNamesMayChange(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p, renamed := r.session(fullOpen), gold
		key, id := policyID(100, tail4), pathID(10, 64500, pceAddress, 1)
		names := func(rest ...string) string {
			return association(0, 6, 1, head4, key, tlv(56, text("west")), id, tlv(58, text("fast")), cat(rest...))
		}
		p.createGold()
		renamed.srpa = names(preference(7))
		p.exchange(gold.update(2, names(preference(7), preference(8)), ero(viaA)), renamed.report(2, created|isActive, used(viaA)))
		p.exchange(gold.update(3, ero(viaB)), renamed.report(3, created|isActive, used(viaB)))
		if path := r.state(1).Path; path.Name != "fast" || path.PolicyName != "west" || path.Preference != 7 || path.Source != "first" {
			t.Errorf("the path is %+v", path)
		}
		renamed.srpa = names(preference(100))
		p.exchange(gold.update(4, ero(viaB), association(0, 6, 1, head4, key, id)), renamed.report(4, created|isActive, used(viaB)))
	})
}

func TestAPCECannotClaimAnotherOrigin(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, impostor := r.open(0, fullOpen), mplsLSP(2, "impostor", 100)
		p.take()
		impostor.srpa = association(0, 6, 1, head4, policyID(100, tail4), pathID(30, 0, "0.0.0.0", 0), preference(100))
		p.exchange(impostor.create(1, ero(viaA)), impostor.report(1, created|isUp, used(viaA)))
		r.expectForwarding(staticForwards)
	}, withPaths(configuredPath(100, "static")))
}

func TestWhereTheDestinationComesFrom(t *testing.T) {
	colorOnly := association(0, 6, 1, head4, policyID(100, "0.0.0.0"), pathID(10, 1, pceAddress, 1), preference(100))
	for from, test := range map[string]struct{ tlvs, objects, want string }{
		"END-POINTS":      {identifiers(0, head4, "192.0.2.4"), endPoints("0.0.0.0", "192.0.2.3") + endPoints(head4, "192.0.2.5"), "192.0.2.3"},
		"LSP identifiers": {identifiers(0, head4, "192.0.2.4"), "", "192.0.2.4"},
		"TLV 31":          {"", "", "0.0.0.0"},
	} {
		t.Run(from, func(t *testing.T) {
			inBubble(t, func(t *testing.T, r *rig) {
				l := subject{1, "gold", mpls, head4, test.want, colorOnly}
				r.session(fullOpen).exchange(pcInitiate(srp(1, mpls), lspObject(0, 0, name("gold"), test.tlvs), colorOnly, test.objects, ero(viaA)),
					l.report(1, created|isActive, used(viaA)))
				if key := r.state(1).Path.Policy; !key.Endpoint.IsUnspecified() {
					t.Errorf("the policy is %v", key)
				}
			})
		})
	}
}

func TestPriorityExplicitNullAndDropNeedTheirFlags(t *testing.T) {
	priority, enlp, drop := tlv(68, u32(7<<24)), tlv(69, u32(2<<24)), tlv(70, "00010000")
	for flags, want := range map[int]string{0: "", 1: priority, 2: enlp, 4: drop, 7: priority + enlp + drop} {
		inBubble(t, func(t *testing.T, r *rig) {
			p := r.session(openWith(stateful(5), bothPlanes, tlv(35, "0006"), tlv(71, u32(flags))))
			asked := cat(priority, tlv(68, u32(0)), enlp, tlv(70, "01010000"))
			p.exchange(pcInitiate(gold.creation(1, asked, ero(viaA))), gold.reportWith(1, created|isActive, want, used(viaA)))
			if path := r.state(1).Path; (path.Priority == 7) != (flags&1 != 0) || (path.ENLP == policy.ENLPIPv6) != (flags&2 != 0) ||
				path.DropUponInvalid != (flags&4 != 0) {
				t.Errorf("with flags %d the path is %+v", flags, path)
			}
			p.exchange(gold.updateWith(2, tlv(69, u32(5<<24)), ero(viaA)), gold.report(2, created|isActive, used(viaA)))
		})
	}
}

func TestExplicitNullIsForLabelsAndYieldsToTheConfiguration(t *testing.T) {
	enlp := func(value int) string { return tlv(69, u32(value<<24)) }
	path := delegatedPath()
	path.ENLP = policy.ENLPNone
	inBubble(t, func(_ *testing.T, r *rig) {
		p, l := r.open(0, fullOpen), srv6LSP(2, "v6", 200)
		p.take()
		p.exchange(static.updateWith(1, enlp(1), ero(viaA)), static.reportWith(1, theirs, enlp(4), used(viaA)))
		p.exchange(pcInitiate(l.creation(2, enlp(1), ero(sids(sidA)))), l.report(2, created|isActive, used(sids(sidA))))
	}, withPaths(path))
}

func TestDropUponInvalid(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, asked := r.session(fullOpen), tlv(70, "00010000")
		p.exchange(pcInitiate(gold.creation(1, asked, ero())), gold.reportWith(1, created|isUp, tlv(70, "01010000"), ero()))
		r.expectForwarding("100: drop")
		p.exchange(gold.updateWith(2, asked, ero(viaA)), gold.reportWith(2, created|isActive, asked, used(viaA)))
	})
}

func TestWhereTheColorComesFrom(t *testing.T) {
	plain := subject{1, "gold", mpls, head4, tail4, ""}
	withColorFlag := openWith(stateful(0x805), bothPlanes)
	for name, test := range map[string]struct {
		open, request, want, color string
	}{
		"the COLOR TLV": {withColorFlag, pcInitiate(plain.creation(1, color(7)+color(8), ero(viaA))),
			plain.reportWith(1, created|isActive, color(7), used(viaA)), "7"},
		"the association, over the TLV": {openWith(stateful(0x805), bothPlanes, srPolicies), pcInitiate(gold.creation(1, color(7), ero(viaA))),
			gold.report(1, created|isActive, used(viaA)), "100"},
		"the default": {oldOpen, plain.create(1, ero(viaA)), plain.report(1, created|isActive, used(viaA)), "42"},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				r.session(test.open).exchange(test.request, test.want)
				r.expectForwarding(test.color + ": 100%[16001 16009]")
			}, withPCE(func(p *PCE) { p.DefaultColor = 42 }))
		})
	}
}

func TestTheAFlagCountsOnlyIfAllowed(t *testing.T) {
	shutDown := pcUpd(srp(2, mpls), lspObject(1, flagD), ero(viaA))
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(fullOpen)
		p.createGold()
		p.exchange(shutDown, gold.report(2, created|isActive, used(viaA)))
		r.reconfigure(func(c *Config) { c.PCEs[0].AdminDown = true })
		p.exchange(shutDown, gold.reportWith(2, flagC|flagD, tlv(20, u32(6)), ero(viaA)))
		r.expectForwarding("")
		p.exchange(gold.update(3, ero(viaA)), gold.report(3, created|isActive, used(viaA)))
	})
}

func TestSegmentsAreReportedAsTheyWereGiven(t *testing.T) {
	for name, test := range map[string]struct{ asked, intended, actual, stack string }{
		"indexes":             {"24080008 00000063 24103000 00000009 c0000203 c0000204", "", "", "[16099 15009]"},
		"a label with an NAI": {"a40c1001 03e81000 c0000203", "", "240c1001 03e81000 c0000203", "[16001]"},
		"TC, S and TTL":       {"2408000b 03e81f00", labels(16001), labels(16001), "[16001]"},
		"explicit null":       {labels(16001, 2), "", "", "[16001 2]"},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				orAsked := func(hops string) string {
					if hops == "" {
						return test.asked
					}
					return hops
				}
				r.session(fullOpen).exchange(gold.create(1, ero(test.asked)),
					gold.report(1, created|isActive, ero(orAsked(test.intended)), rro(orAsked(test.actual))))
				r.expectForwarding("100: 100%" + test.stack)
			}, func(r *rig) {
				r.config.SRGB, r.config.SRLB = policy.LabelRange{First: 16000, Last: 16099}, policy.LabelRange{First: 15000, Last: 15009}
			})
		})
	}
}

func TestAttributesAreReportedAndOptionalObjectsSkipped(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(fullOpen)
		attributes := cat(object(9, 0x10, u32(1), u32(2), u32(4), "07070100"), object(5, 0x10, f32(1e6)), object(6, 0x10, u32(2), f32(30)))
		p.exchange(gold.create(1, ero(viaA), attributes, object(99, 0x10, u32(1)), object(17, 0x10, u32(0))),
			gold.report(1, created|isActive, used(viaA), attributes))
		p.exchange(pcUpd(srp(2, mpls), lspObject(1, 0x800|flagD), ero(viaA)), gold.report(2, created|isActive, used(viaA))) // P alone means nothing
	})
}

func TestAFailedVerificationIsReported(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, l, hops := r.session(fullOpen), srv6LSP(1, "v6", 100), sids(sidA)+"2818000a 0000ffff"+ip(sidB)
		second, _ := policy.ParseSegment(sidB)
		r.setReachable(second, false)
		p.exchange(l.create(1, ero(hops)), l.reportWith(1, created, tlv(20, u32(10)), ero(hops)))
		r.setReachable(second, true)
		p.expect(l.report(0, created|isActive, used(hops)))
	})
}

func TestAnOriginatorIsReportedAsItCame(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		l := gold
		l.srpa = association(0, 6, 1, head4, policyID(100, tail4), pathID(10, 1, "::ffff:192.0.2.9", 1), preference(100))
		r.session(fullOpen).exchange(l.create(1, ero(viaA)), l.report(1, created|isActive, used(viaA)))
	})
}
