package pcc

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/pccd/pccd/policy"
)

// The examples of RFC 10066 Appendix A, and the backup one of its drafts. The
// RFC leaves out the SRP, the RROs and some associations that a report needs.

func bgpPath(color uint32, originator string, discriminator, preference uint32, lists ...policy.List) *policy.CandidatePath {
	return &policy.CandidatePath{
		Ref: policy.Ref{
			Policy: key4(color), Origin: policy.OriginBGP, ASN: 100, Address: netip.MustParseAddr(originator), Discriminator: discriminator,
		},
		Preference: preference, Priority: policy.DefaultPriority, Lists: lists,
	}
}

func bgpLSP(id, color int, originator string, discriminator, rank int) subject {
	return subject{id, fmt.Sprintf("color-%d-%s-bgp-%d", color, tail4, discriminator), mpls, head4, tail4,
		association(0, 6, 1, head4, policyID(color, tail4), pathID(20, 100, originator, discriminator), preference(rank))}
}

func TestExampleOfWeightedPathsMadeByBGP(t *testing.T) {
	list := func(id, weight, label uint32) policy.List {
		return policy.List{ID: id, Weight: weight, Segments: stack(label)}
	}
	paths := func(route func(...string) string, state, w1, first, w2, second int) string {
		return cat(attrib(state, 1, weight(w1)), route(labels(first)), attrib(state, 2, weight(w2)), route(labels(second)))
	}
	inBubble(t, func(_ *testing.T, r *rig) {
		cp1, cp2 := bgpLSP(1, 1, "192.0.2.1", 1, 200), bgpLSP(2, 1, "198.51.100.1", 2, 100)
		p := r.open(0, fullOpen)
		p.expect(
			cp1.report(0, flagA|flagS|isActive, paths(ero, active, 3, 101, 1, 102), paths(rro, active, 3, 101, 1, 102)),
			cp2.report(0, flagA|flagS|isUp, paths(ero, up, 5, 103, 7, 104), paths(rro, up, 5, 103, 7, 104)), marker)
		p.exchange(cp1.update(1, ero(viaA)), refusal(1, 19, 1, lspObject(1, 0)))

		r.do(func() { r.rib.Delete(r.configured[0].Ref) })
		p.expect(cp1.gone(0), cp2.report(0, flagA|isActive, paths(ero, active, 5, 103, 7, 104), paths(rro, active, 5, 103, 7, 104)))
	}, withPaths(
		bgpPath(1, "192.0.2.1", 1, 200, list(1, 3, 101), list(2, 1, 102)),
		bgpPath(1, "198.51.100.1", 2, 100, list(1, 5, 103), list(2, 7, 104))))
}

func TestWhatBGPAllowsAndPCEPDoesNot(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		r.open(0, fullOpen).expect(bgpLSP(1, 1, pceAddress, 1, 100).report(0, flagA|flagS|isActive,
			attrib(active, 0x01020304, weight(1)), ero(labels(101)), attrib(active, 0, weight(1)), ero(labels(102)), attrib(down, 3, weight(1)), ero(),
			attrib(active, 0x01020304, weight(1)), rro(labels(101)), attrib(active, 0, weight(1)), rro(labels(102))), marker)
	}, withPaths(bgpPath(1, pceAddress, 1, 100,
		policy.List{ID: 0x01020304, Weight: 1, Segments: stack(101)}, policy.List{ID: 0x01020304, Weight: 1, Segments: stack(102)},
		policy.List{ID: 3, Weight: 1, Segments: append(stack(103), policy.SID(netip.MustParseAddr(sidA)))})))
}

func TestExampleOfACompositeInEitherOrder(t *testing.T) {
	both := fmt.Sprintf("1: 100%%[%s]; 2: 100%%[%s]; ", sidA, sidB)
	for _, test := range []struct {
		vector        string
		srpID, color  int
		first, second string
		forwarding    string
	}{
		{"composite", 3, 300, weight(2) + color(1), weight(5) + color(2), fmt.Sprintf("300: 29%%[%s] 71%%[%s]", sidA, sidB)},
		{"per-flow", 4, 400, weight(1) + color(1) + class(classT), weight(1) + color(2) + class(classT|5),
			fmt.Sprintf("400: 100%%[%s] class 5 100%%[%s]", sidA, sidB)},
	} {
		paths := func(first, second int) string {
			return cat(attrib(first, 1, test.first), ero(), attrib(second, 2, test.second), ero())
		}
		parent := func(id int) subject { return srv6LSP(id, fmt.Sprintf("c%d-d1", test.color), test.color) }
		request := capture(t, "multipath_pcinitiate_"+test.vector)
		t.Run(test.vector+" first", func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				p, one, two := r.session(fullOpen), srv6LSP(2, "one", 1), srv6LSP(3, "two", 2)
				p.exchange(request, parent(1).report(test.srpID, created, paths(down, down)))
				p.exchange(one.create(8, ero(sids(sidA))), one.report(8, created|isActive, used(sids(sidA))),
					parent(1).report(0, created|isActive, paths(active, down)))
				p.exchange(two.create(9, ero(sids(sidB))), two.report(9, created|isActive, used(sids(sidB))),
					parent(1).report(0, created|isActive, paths(active, active)))
				r.expectForwarding(both + test.forwarding)
			})
		})
		t.Run(test.vector+" last", func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				p := r.session(fullOpen)
				p.send(srv6LSP(1, "one", 1).create(1, ero(sids(sidA))), srv6LSP(2, "two", 2).create(2, ero(sids(sidB))))
				p.take()
				p.exchange(request, parent(3).report(test.srpID, created|isActive, paths(active, active)))
				r.expectForwarding(both + test.forwarding)
			})
		})
	}
}

func TestExampleOfBackups(t *testing.T) {
	l := mplsLSP(1, "c200-d1", 200)
	paths := func(first, spare int) string {
		return cat(attrib(first, 1, weight(1), backup(0, 3)), ero(viaA), attrib(active, 2, weight(1), backup(0, 3)), ero(viaB),
			attrib(spare, 3, weight(1), backup(1)), ero(viaC))
	}
	recorded := func(id int, hops string) string { return attrib(active, id, weight(1)) + rro(hops) }
	for mode, test := range map[string]struct {
		promote            bool
		report, forwarding string
	}{
		"keep":    {false, paths(down, up) + recorded(2, viaB), "200: 100%[16002 16009]"},
		"promote": {true, paths(down, active) + recorded(2, viaB) + recorded(3, viaC), "200: 50%[16002 16009] 50%[16003 16009]"},
	} {
		t.Run(mode, func(t *testing.T) {
			inBubble(t, func(t *testing.T, r *rig) {
				p := r.session(capture(t, "multipath_open"))
				p.exchange(capture(t, "multipath_pcinitiate_backup"), l.report(2, created|isActive, paths(active, up), recorded(1, viaA), recorded(2, viaB)))
				r.expectForwarding("200: 50%[16001 16009] 50%[16002 16009]")
				r.setReachable(policy.Label(16001), false)
				p.expect(l.report(0, created|isActive, test.report))
				r.expectForwarding(test.forwarding)
			}, func(r *rig) { r.options.PromoteBackups = test.promote })
		})
	}
}

func TestExampleOfOppositeDirections(t *testing.T) {
	// H1 is label 100, E1 is 200, and M1 to M8 are 101 to 108.
	type cell struct {
		flags    int
		hops     []int
		opposite int
	}
	out, back := func(m int) []int { return []int{100, m, m + 1, 200} }, func(m int) []int { return []int{200, m + 1, m, 100} }
	for pol, test := range map[string]struct {
		cps        [2][]cell
		forwarding string
	}{
		"POL1": {[2][]cell{
			{{0, out(101), 3}, {0, out(103), 4}, {reverse, back(101), 1}, {reverse, back(103), 2}},
			{{0, out(105), 3}, {0, out(107), 0}, {reverse, back(105), 1}},
		}, "1: 50%[100 101 102 200] 50%[100 103 104 200]"},
		"POL2": {[2][]cell{
			{{0, back(101), 3}, {0, back(103), 4}, {reverse, out(101), 1}, {reverse, out(103), 2}},
			{{0, back(105), 3}, {reverse, out(107), 0}, {reverse, out(105), 1}},
		}, "1: 50%[200 102 101 100] 50%[200 104 103 100]"},
	} {
		t.Run(pol, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				p := r.session(fullOpen)
				for i, cells := range test.cps {
					l, state := mplsLSP(i+1, fmt.Sprint("CP", i+1), 1), active-i
					l.srpa = association(0, 6, 1, head4, policyID(1, tail4), pathID(10, 100, pceAddress, i+1), preference(200-100*i)) +
						association(0, 8, i+1, pceAddress)
					var asked, intended, actual string
					for j, c := range cells {
						id, hops, link := j+1, labels(c.hops...), ""
						if c.opposite != 0 {
							link = opposite(0, c.opposite)
						}
						asked += attrib(c.flags, id, link) + ero(hops)
						if c.flags == reverse {
							intended += attrib(reverse|up, id, link) + ero(hops)
						} else {
							intended += attrib(state, id, weight(1), link) + ero(hops)
							actual += attrib(state, id, weight(1)) + rro(hops)
						}
					}
					p.exchange(l.create(i+1, asked), l.report(i+1, created|state<<4, intended, actual))
				}
				r.expectForwarding(test.forwarding)
			})
		})
	}
}

func TestVectorsFromAnotherEncoder(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.session(capture(t, "multipath_open"))
		p.send(capture(t, "multipath_pcinitiate_weighted"))
		p.take()
		r.expectForwarding(fmt.Sprintf("100: 75%%[%s %s] 25%%[%s]", sidA, sidB, sidC))

		l := mplsLSP(100, "hundredth", 7)
		r.do(func() { r.client.lsps.ContinueAfter(99) })
		p.exchange(l.create(2, ero(viaA)), l.report(2, created|isActive, used(viaA)))
		first, second := labels(16005, 16006), labels(16007, 16008)
		p.exchange(capture(t, "multipath_pcupd_opposite"), l.report(5, created|isActive,
			attrib(active, 1, weight(1), opposite(2, 3)), ero(first), attrib(active, 2, weight(1)), ero(second),
			attrib(reverse|up, 3, opposite(2, 1)), ero(labels(16006, 16005)),
			attrib(active, 1, weight(1)), rro(first), attrib(active, 2, weight(1)), rro(second)))
	})
}

func TestANewBestPathInBGPInheritsTheName(t *testing.T) {
	list := policy.List{Weight: 1, Segments: stack(16001, 16009)}
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.open(0, fullOpen)
		p.take()
		r.do(func() {
			if err := r.rib.Put(bgpPath(1, "198.51.100.1", 1, 100, list)); err != nil {
				t.Error(err)
			}
			r.rib.Delete(r.configured[0].Ref)
		})
		p.expect(bgpLSP(1, 1, pceAddress, 1, 100).gone(0), bgpLSP(2, 1, "198.51.100.1", 1, 100).report(0, ours, used(viaA)))
	}, withPaths(bgpPath(1, pceAddress, 1, 100, list)))
}
