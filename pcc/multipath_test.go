package pcc

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/pccd/pccd/policy"
)

var viaC = labels(16003, 16009)

func class(value int) string { return tlv(76, u32(value)) }

const classT = 0x80000000

var asDraft = withPCE(func(p *PCE) { p.Dialect = DialectDraft })

func TestPathsThatAreRefused(t *testing.T) {
	path := func(flags, id int, tlvs ...string) string { return attrib(flags, id, tlvs...) + ero(viaA) }
	constituent := func(id int, tlvs ...string) string { return attrib(0, id, tlvs...) + ero() }
	twoAtMost := func(r *rig) { r.config.Multipath.MaxPaths = 2 }
	for name, test := range map[string]struct {
		paths string
		want  code
		tweak tweak
	}{
		"PATH-ATTRIB without ERO":  {path(0, 1) + attrib(0, 2), code{6, 9}, nil},
		"several bare EROs":        {ero(viaA) + ero(viaB), code{10, 11}, nil},
		"TLV 61 too long":          {path(0, 1, tlv(61, zeros(8))), code{10, 11}, nil},
		"TLV 63 too long":          {path(0, 1, tlv(63, zeros(16))), code{10, 11}, nil},
		"TLV 76 too short":         {constituent(1, color(1), tlv(76, "01")), code{10, 11}, nil},
		"an ID twice":              {path(0, 1) + path(0, 1), code{10, 38}, nil},
		"an ID in both directions": {path(0, 1) + path(reverse, 1), code{10, 38}, nil},
		"a backup, with reject":    {path(0, 1) + path(0, 2, backup(1)), code{19, 20}, func(r *rig) { r.config.Multipath.RejectBackups = true }},
		"an unknown backup":        {path(0, 1, backup(0, 9)), code{19, 20}, nil},
		"a primary as backup":      {path(0, 1, backup(0, 2)) + path(0, 2), code{19, 20}, nil},
		"a backup's backup":        {path(0, 1) + path(0, 2, backup(1, 3)) + path(0, 3, backup(1)), code{19, 20}, nil},
		"a reverse backup":         {path(0, 1) + path(reverse, 2, backup(1)), code{19, 20}, nil},
		"a color with segments":    {path(0, 1, color(1)), code{19, 21}, nil},
		"colors and lists":         {constituent(1, color(1)) + path(0, 2), code{19, 21}, nil},
		"lists and colors":         {path(0, 2) + constituent(1, color(1)), code{19, 21}, nil},
		"color 0":                  {constituent(1, color(0)), code{19, 31}, nil},
		"the parent's color":       {constituent(1, color(100)), code{19, 31}, nil},
		"a color twice":            {constituent(1, color(1)) + constituent(2, color(1)), code{19, 31}, nil},
		"too many paths":           {path(0, 1) + path(0, 2) + path(0, 3), code{19, 36}, twoAtMost},
		"too many reverse paths":   {path(0, 1) + path(reverse, 2) + path(reverse, 3) + path(reverse, 4), code{19, 36}, twoAtMost},
		"a class without T":        {constituent(1, color(1), class(8|5)), code{19, 36}, nil},
		"opposite ID 0":            {path(0, 1, opposite(0, 0)), code{19, 37}, nil},
		"an unknown opposite":      {path(0, 1, opposite(0, 2)), code{19, 37}, nil},
		"a one-sided opposite":     {path(0, 1, opposite(0, 2)) + path(reverse, 2), code{19, 37}, nil},
		"opposites both forward":   {path(0, 1, opposite(0, 2)) + path(0, 2, opposite(0, 1)), code{19, 37}, nil},
		"a reverse path of 256":    {path(0, 1) + attrib(reverse, 2) + ero(strings.Repeat(labels(99), 256)), code{10, 3}, nil},
		"one bad path among good":  {path(0, 1) + attrib(0, 2) + ero(labels(3)), code{10, 2}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			var tweaks []tweak
			if test.tweak != nil {
				tweaks = append(tweaks, test.tweak)
			}
			expectRefused(t, fullOpen, gold.update(5, test.paths), []string{refusal(5, test.want.kind, test.want.value)}, tweaks...)
		})
	}
}

func TestEachTLVNeedsItsFlagFromBothSides(t *testing.T) {
	for name, test := range map[string]struct {
		flag  int
		clear func(*Multipath)
		paths string
	}{
		"W": {0x01, func(m *Multipath) { m.Weights = false }, attrib(0, 1, weight(2)) + ero(viaB)},
		"O": {0x04, func(m *Multipath) { m.OppositeDirection = false },
			attrib(0, 1, opposite(0, 2)) + ero(viaB) + attrib(reverse, 2, opposite(0, 1)) + ero(viaC)},
		"F": {0x08, func(m *Multipath) { m.ForwardClass = false }, attrib(0, 1, color(1), class(classT)) + ero()},
		"C": {0x10, func(m *Multipath) { m.Composite = false }, attrib(0, 1, color(1)) + ero()},
	} {
		t.Run(name, func(t *testing.T) {
			want, ours := []string{refusal(5, 19, 36)}, func(r *rig) { test.clear(&r.config.Multipath) }
			expectRefused(t, openWith(stateful(5), bothPlanes, srPolicies, multipathCap(0, 0x1d&^test.flag)), gold.update(5, test.paths), want)
			expectRefused(t, fullOpen, gold.update(5, test.paths), want, ours)
			expectRefused(t, fullOpen, gold.updateWith(5, multipathCap(0, 0x1d), test.paths), want, ours)
			expectRefused(t, fullOpen, gold.updateWith(5, multipathCap(0, 0x1d&^test.flag), test.paths), want)
		})
	}
	expectRefused(t, fullOpen, gold.update(5, attrib(0, 1), ero(viaB)), []string{refusal(5, 10, 45)}, withPCE(func(p *PCE) { p.Multipath = false }))
}

func TestCapabilityOfOneLSP(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.session(openWith(stateful(5), bothPlanes, srPolicies, multipathCap(1, 0)))
		paths := func(state int) string {
			return cat(attrib(state, 1, weight(2)), ero(viaA), attrib(state, 2, weight(2)), ero(viaB))
		}
		p.exchange(pcInitiate(gold.creation(1, multipathCap(16, 0x05), paths(0))),
			gold.reportWith(1, created|isActive, multipathCap(2, 0x05), paths(active),
				attrib(active, 1, weight(2)), rro(viaA), attrib(active, 2, weight(2)), rro(viaB)))
		if got := r.lspStatus(1).Multipath; got == nil || got.MaxPaths != 2 || strings.Join(got.Flags, " ") != "weight opposite-direction" {
			t.Errorf("status has %+v", got)
		}
		p.exchange(gold.updateWith(2, multipathCap(16, 0x05), paths(0), attrib(0, 3), ero(viaC)), refusal(2, 19, 36))
	}, func(r *rig) { r.config.Multipath.MaxPaths = 2 })
}

func TestOnlyForwardPrimariesAreCountedAndInstalled(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		r.session(fullOpen).exchange(
			gold.create(1, attrib(0, 0), ero(viaA), attrib(reverse, 0), ero(viaB), attrib(0, 0, backup(1)), ero(viaC)),
			gold.report(1, created|isActive, attrib(active, 0, weight(1)), ero(viaA), attrib(reverse|up, 0), ero(viaB),
				attrib(up, 0, weight(1), backup(1)), ero(viaC), attrib(active, 0, weight(1)), rro(viaA)))
		r.expectForwarding(goldForwards)
	}, func(r *rig) { r.config.Multipath.MaxPaths = 1 })
}

func TestWeightZeroDrains(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(fullOpen)
		p.exchange(gold.create(1, attrib(0, 1, weight(0xffffffff), weight(0)), ero(viaA), attrib(0, 2, weight(0)), ero(viaB)),
			gold.report(1, created|isActive, attrib(active, 1, weight(0xffffffff)), ero(viaA), attrib(down, 2, weight(0)), ero(viaB),
				attrib(active, 1, weight(0xffffffff)), rro(viaA)))
		r.expectForwarding(goldForwards)
		drained := cat(attrib(0, 1, weight(0)), ero(viaA), attrib(0, 2, weight(0)), ero(viaB))
		p.exchange(gold.update(2, drained), gold.report(2, created, drained))
		r.expectForwarding("")
	})
}

func TestEachPathHasItsOwnStateAndOtherPCEsGetWhatTheyCanRead(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, single := r.session(fullOpen), r.open(1, singlePathOpen)
		single.expect(marker)
		p.send(gold.create(1, attrib(0, 1, weight(1)), ero(viaA), attrib(0, 2, weight(3)), ero(viaB)))
		p.take()
		single.expect(gold.report(0, flagC|flagA|isActive, used(viaB)))

		r.setReachable(policy.Label(16002), false)
		p.expect(gold.report(0, created|isActive, attrib(active, 1, weight(1)), ero(viaA), attrib(down, 2, weight(3)), ero(viaB),
			attrib(active, 1, weight(1)), rro(viaA)))
		single.expect(gold.report(0, flagC|flagA|isActive, used(viaA)))
		single.hangUp()

		r.open(1, openWith(stateful(5), bothPlanes, srPolicies, multipathCap(1, 0))).expect(
			gold.report(0, flagC|flagA|flagS|isActive, attrib(active, 1), ero(viaA), attrib(down, 2), ero(viaB), attrib(active, 1), rro(viaA)), marker)
	}, withSecondPCE)
}

func TestAnOperatorsWeightShowsInTheRRO(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(fullOpen)
		r.do(func() {
			r.rib.SetListSetting(policy.ListSelector{Policy: key4(100), Path: "gold", ID: 1}, policy.ListSetting{Weight: 9})
		})
		p.exchange(gold.create(1, attrib(0, 1, weight(2)), ero(viaA)),
			gold.report(1, created|isActive, attrib(active, 1, weight(2)), ero(viaA), attrib(active, 1, weight(9)), rro(viaA)))
	})
}

func TestOppositesMapManyToMany(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		deep := labels(21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37) // not ours to push
		both, back := opposite(1, 3)+opposite(2, 4), func(flags int) string { return opposite(flags, 1) + opposite(flags, 2) }
		r.session(fullOpen).exchange(
			gold.create(1, attrib(0, 1, both), ero(viaA), attrib(0, 2, both), ero(viaB),
				attrib(reverse, 3, back(1)), ero(viaC), attrib(reverse, 4, back(2)), ero(deep)),
			gold.report(1, created|isActive, attrib(active, 1, weight(1), both), ero(viaA), attrib(active, 2, weight(1), both), ero(viaB),
				attrib(reverse|up, 3, back(1)), ero(viaC), attrib(reverse|up, 4, back(2)), ero(deep),
				attrib(active, 1, weight(1)), rro(viaA), attrib(active, 2, weight(1)), rro(viaB)))
		r.expectForwarding("100: 50%[16001 16009] 50%[16002 16009]")
	})
}

func TestDraftDialect(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.session(openWith(stateful(5), bothPlanes, srPolicies, multipathCap(255, 0x1f)))
		if got := r.status(0).Theirs.Multipath.MaxPaths; got != 0 {
			t.Errorf("count 255 shows as %d, want no limit", got)
		}
		p.exchange(gold.create(1, attrib(0, 1, opposite(0, 0)), ero(viaA)),
			gold.report(1, created|isActive, attrib(active, 1, weight(1)), ero(viaA), attrib(active, 1, weight(1)), rro(viaA)))
		parent := mplsLSP(2, "parent", 400)
		p.exchange(parent.create(2, attrib(0, 1, color(100), class(8|5)), ero()),
			parent.report(2, created|isActive, attrib(active, 1, weight(1), color(100), class(8|5)), ero()))
		r.expectForwarding(goldForwards + "; 400: class 5 100%[16001 16009]")
	}, asDraft)
}

func TestRepeatedAndMisplacedTLVs(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p, parent := r.session(fullOpen), mplsLSP(2, "parent", 400)
		p.exchange(gold.create(1, attrib(0, 1, class(classT|3), tlv(999, "01")), ero(viaA)),
			gold.report(1, created|isActive, attrib(active, 1, weight(1)), ero(viaA), attrib(active, 1, weight(1)), rro(viaA)))
		p.send(gold.update(2, attrib(0, 1, class(classT|3)), ero(viaA)))
		p.take()
		if n := strings.Count(r.logText(), "tolerating"); n != 1 {
			t.Errorf("the deviation is logged %d times", n)
		}
		p.exchange(parent.create(3, attrib(0, 1, color(100), color(7), class(classT|2), class(classT|3)), ero()),
			parent.report(3, created|isActive, attrib(active, 1, weight(1), color(100), class(classT|2)), ero()))
	})
}

func TestAConstituentMayNotBeComposite(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p, parent, grandparent := r.session(fullOpen), mplsLSP(2, "parent", 300), mplsLSP(3, "grandparent", 400)
		p.createGold()
		p.exchange(parent.create(2, attrib(0, 1, color(100)), ero()), parent.report(2, created|isActive, attrib(active, 1, weight(1), color(100)), ero()))
		p.exchange(grandparent.create(3, attrib(0, 1, color(300)), ero()), grandparent.report(3, created, attrib(down, 1, weight(1), color(300)), ero()))
		if reason := r.state(3).Reason; !strings.Contains(reason, "composite") {
			t.Errorf("the reason is %q", reason)
		}
		r.open(1, singlePathOpen).expect(gold.report(0, flagC|flagA|flagS|isActive, used(viaA)),
			parent.report(0, flagC|flagA|flagS|isActive, ero()), grandparent.report(0, flagC|flagA|flagS, ero()), marker)
	}, withSecondPCE)
}

func TestBidirectionalAssociation(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.session(fullOpen)
		group := func(flags, id, direction int) string {
			return association(flags, 8, id, pceAddress, tlv(54, u32(direction)))
		}
		p.exchange(gold.create(1, ero(viaA), group(0, 7, 2)), gold.report(1, created|isActive, group(0, 7, 2), used(viaA)))
		if got := r.lspStatus(1).Bidirectional; got != "association 7 of 192.0.2.9" {
			t.Errorf("status has %q", got)
		}
		p.exchange(mplsLSP(2, "silver", 200).create(2, ero(viaB), group(0, 7, 2)), refusal(2, 26, 17))
		p.exchange(gold.update(3, group(0, 8, 2), ero(viaA)), refusal(3, 26, 14))
		p.exchange(gold.update(4, ero(viaB)), gold.report(4, created|isActive, group(0, 7, 2), used(viaB)))

		p.exchange(gold.update(5, group(0, 8, 3), group(1, 7, 2), ero(viaB)),
			gold.report(5, created|isActive, group(1, 7, 2), group(0, 8, 2), used(viaB)))
		r.expectError(0, "reverse flag")
		p.send(gold.update(6, attrib(0, 1, opposite(0, 2)), ero(viaA), attrib(reverse, 2, opposite(0, 1)), ero(viaB)))
		p.take()
		r.expectError(0, "disagree on co-routing")
		p.exchange(gold.update(7, association(1, 8, 0xffff, pceAddress), ero(viaA)), gold.report(7, created|isActive, group(1, 8, 2), used(viaA)))
		p.exchange(gold.update(8, ero(viaA)), gold.report(8, created|isActive, used(viaA)))
	})
}

func key4(color uint32) policy.Key {
	return policy.Key{Color: color, Endpoint: netip.MustParseAddr(tail4)}
}

func stack(values ...uint32) (segments []policy.Segment) {
	for _, label := range values {
		segments = append(segments, policy.Label(label))
	}
	return segments
}

// hugeLists need more than 65535 bytes in a report.
func hugeLists() (lists []policy.List) {
	for i := range 64 {
		segments := make([]policy.Segment, 43)
		for j := range segments {
			segments[j] = policy.SID(netip.MustParseAddr(sidA))
		}
		lists = append(lists, policy.List{ID: uint32(i + 1), Weight: 1, Segments: segments})
	}
	return lists
}

func TestPoliciesNearTheSizeOfAMessage(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p, l := r.session(fullOpen), srv6LSP(1, "large", 100)
		// paths are 64 lists of the given depth, and the last is deeper by extra.
		paths := func(depth, extra int, attribOf func(id int) string) (all string) {
			for id := 1; id <= 64; id++ {
				all += attribOf(id) + ero(strings.Repeat(sids(sidA), depth+id/64*extra))
			}
			return all
		}
		asked, reported := func(id int) string { return attrib(0, id) }, func(id int) string { return attrib(active, id, weight(1)) }
		p.exchange(l.create(1, paths(41, 40, asked)), refusal(1, 24, 1))
		r.expectError(0, "could not be reported")
		p.exchange(l.create(2, paths(41, 0, asked)), l.report(2, created|isActive, paths(41, 0, reported))) // no room for RROs

		huge := configuredPath(200, "huge")
		huge.Lists = hugeLists()
		r.put(huge)
		other := configuredLSP(2, 200, "huge")
		other.setup = srv6
		p.expect(other.reportWith(0, flagA|isActive, tlv(20, u32(5)), ero()))
		if problem := r.lspStatus(2).Problem; !strings.Contains(problem, "the limit is 65535") {
			t.Errorf("the problem is %q", problem)
		}
		r.put(configuredPath(200, "huge"))
		if problem := r.lspStatus(2).Problem; problem != "" {
			t.Errorf("once it fits, the problem is %q", problem)
		}
	}, func(r *rig) { r.config.MaxSIDs = 100 })
}
