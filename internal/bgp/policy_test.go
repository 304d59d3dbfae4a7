package bgp

import (
	"fmt"
	"testing"

	"github.com/pccd/pccd/policy"
)

const (
	sidA = "2001:1db8:11a1:12b2:13c3:14d4:15e5:16f6"
	sidB = "2001:1db8:21a1:22b2:23c3:24d4:25e5:26f6"
)

func sid(text string) policy.Segment { return policy.SID(addr(text)) }

func labels(values ...uint32) (list []policy.Segment) {
	for _, value := range values {
		list = append(list, policy.Label(value))
	}
	return list
}

func TestEverySubTLVReachesTheRIB(t *testing.T) {
	r := newRig(t, 1).start()
	r.connect(1).send(bare(100, 7, noAdvertise, tunnel(
		preference(200), "0f02 0500", "0e03 0000 02", name("blue"), "82 0003 00 7372",
		"0d06 8000 03e8f000", "1412 4000"+hexOf(sidB), "1412 0000"+hexOf("::"),
		segments(weight(3), listID(0x01020304), "0d12 8000"+hexOf(sidA), "0d12 0000"+hexOf(sidB)),
		segments(label(16001), label(16002)),
	)), bare(101, 1, noAdvertise, tunnel("0e03 0000 09")))

	ref := policy.Ref{Policy: policy.Key{Color: 100, Endpoint: addr("2001:db8::e")}, Origin: 20, ASN: ownAS, Address: addr("192.0.2.1"), Discriminator: 7}
	wantEqual(t, &policy.CandidatePath{
		Ref: ref, Name: "blue", PolicyName: "sr", Source: r.address(1).String(), Preference: 200, Priority: 5, ENLP: policy.ENLPIPv6,
		SpecifiedBindingOnly: true, DropUponInvalid: true,
		Bindings: []policy.Binding{{Plane: policy.MPLS, SID: policy.Label(16015)}, {Plane: policy.SRv6, SID: sid(sidB)}, {Plane: policy.SRv6}},
		Lists: []policy.List{
			{ID: 0x01020304, Weight: 3, Segments: []policy.Segment{sid(sidA), sid(sidB)}, Verify: []policy.Segment{sid(sidA)}},
			{Weight: 1, Segments: labels(16001, 16002)},
		},
	}, r.paths(100)[0].Path)
	ref.Policy.Color, ref.Discriminator = 101, 1
	wantEqual(t, &policy.CandidatePath{Ref: ref, Source: r.address(1).String(), Preference: 100, Priority: 128}, r.paths(101)[0].Path)
}

func TestAcceptance(t *testing.T) {
	r := newRig(t, 1).start()
	n := r.connect(1)
	usable := tunnel(name("new"), segments(label(16001)))
	for _, test := range []struct{ attributes, finding string }{
		{noAdvertise + usable, ""},
		{extended(target("192.0.2.7"), target(ownID)) + usable, ""},
		{noAdvertise + tunnel(name("new"), "0408 030b000000000064", "0606 000000000000"), ""},
		{usable, "treated as withdrawn: it has neither the NO_ADVERTISE community nor a route target in IPv4 address format"},
		{extended("0002 fbf4 00000001") + usable, "treated as withdrawn: it has neither the NO_ADVERTISE community nor a route target in IPv4 address format"},
		{noAdvertise + extended(target("192.0.2.7")) + usable, "not usable: none of its route targets [192.0.2.7] is our router ID 192.0.2.100"},
		{noAdvertise, "treated as withdrawn: there is no TUNNEL_ENCAPSULATION attribute with an SR Policy tunnel"},
		{noAdvertise + "9" + usable[1:], "treated as withdrawn: TUNNEL_ENCAPSULATION is marked optional non-transitive, not optional transitive"},
		{noAdvertise + tunnel(segments("1304 00000001")), "treated as withdrawn: segment list 1: sub-TLV 19 (Segment List ID) has length 4, not 6"},
		{noAdvertise + tunnel("830000"), "not usable: sub-TLV 131 is unknown, and ignore_unknown_sub_tlvs is not set"},
		{noAdvertise + tunnel(segments("1100")), "not usable: sub-TLV 17 of segment list 1 is unknown, and ignore_unknown_sub_tlvs is not set"},
		{noAdvertise + usable + asPath(1, ownAS), "not usable: its AS_PATH holds our own AS 4200000001"},
		{noAdvertise + usable + "800904" + hexOf(ownID), "not usable: its ORIGINATOR_ID is our own router ID 192.0.2.100"},
	} {
		n.send(named("old", 100, 1))
		r.holds("old")
		wantEqual(t, []string{}, r.findings(1))
		n.send(bare(100, 1, test.attributes))
		if test.finding == "" {
			r.holds("new")
		} else {
			r.holds()
			wantEqual(t, []string{test.finding}, r.findings(1))
			wantEqual(t, "color 100 endpoint 2001:db8::e distinguisher 1", r.status(1).Refused[0].Route)
		}
	}
	n.send(withdraw(policy6, policyNLRI(100, 1)))
	wantEqual(t, []string{}, r.findings(1))
	wantEqual(t, uint64(1), r.status(1).Counters.Sessions)
}

func TestBadNLRILeavesItsFellows(t *testing.T) {
	r := newRig(t, 1).start()
	r.connect(1).send(update(reach(policy6, "192.0.2.9", "08ff", policyNLRI(0, 1), policyNLRI(100, 1)), mandatory, noAdvertise, tunnel(name("good"))))
	r.holds("good")
	wantEqual(t, []string{"treated as withdrawn: color 0 is not allowed", "treated as withdrawn: the NLRI has 8 bits, not 192"}, r.findings(1))
}

func TestUnreadableNLRIDisablesTheFamilyThenTheSession(t *testing.T) {
	r := newRig(t, 1).start()
	n := r.dial(1).establish(policyFamilies)
	n.send(named("six", 100, 1), update(reach(policy4, "192.0.2.9", "60 00000001 00000064 c0000202"), mandatory, noAdvertise, tunnel(name("four"))))
	r.holds("four", "six")
	n.send(withdraw(policy6, "c0 00"), named("ignored", 100, 2))
	r.holds("four")
	wantEqual(t, "an NLRI of 192 bits has only 1 bytes left", r.status(1).Families[1].Disabled)
	wantEqual(t, []string{"treated as withdrawn: an NLRI of 192 bits has only 1 bytes left; the family is disabled until the next session"}, r.findings(1))

	n.write(message(2, withdraw(policy4, "60")))
	n.expect(3, "0309")
	r.comesToHold()
	r.connect(1).send(named("again", 100, 1))
	r.holds("again")
}

func TestListsSharingAnIDBothForward(t *testing.T) {
	r := newRig(t, 1).start()
	r.connect(1).send(bare(100, 1, noAdvertise, tunnel(
		segments(listID(0), label(16001)), segments(listID(5), listID(6), label(16002)), segments(listID(5), label(16003)), segments(label(16004)))))
	path := r.paths(100)[0]
	for i, id := range []uint32{0, 5, 0, 0} {
		wantEqual(t, id, path.Path.Lists[i].ID)
		wantEqual(t, 0.25, path.Lists[i].Share)
	}
	wantEqual(t, []string{"used: segment lists 2 and 3 share ID 5; the later one forwards without an ID"}, r.findings(1))
	wantEqual(t, uint64(0), r.status(1).Counters.Refused)
}

func TestASegmentInDoubtInvalidatesItsListAlone(t *testing.T) {
	r := newRig(t, 1)
	r.config.Neighbors[0].IgnoreUnknownSubTLVs = true
	r.config.SIDs = []SIDEntry{
		{Node: addr("192.0.2.2"), SID: policy.Label(16002)},
		{Node: addr("192.0.2.2"), Algorithm: 128, SID: policy.Label(16128)},
		{Node: addr("192.0.2.2"), Interface: 7, SID: policy.Label(15007)},
		{Node: addr(sidA), Remote: addr(sidB), SID: policy.Label(15008)},
		{Node: addr(sidA), SID: sid(sidB)},
	}
	n := r.start().connect(1)
	node, link := hexOf("192.0.2.2"), hexOf(sidA)+hexOf(sidB)
	for segment, want := range map[string]string{
		"0306 0080" + node:                                           "[16002]",
		"0306 4080" + node:                                           "[16128]",
		"030a 2000" + node + "00011000":                              "[17]",
		"030a a000" + node + "03e82000":                              "[16002]",
		"050a 0000 00000007" + node:                                  "[15007]",
		"0822 0000" + link:                                           "[15008]",
		"0e12 0000" + hexOf(sidA):                                    "[" + sidB + "]",
		"072a 0000 00000003" + link[:32] + "00000004" + link[32:]:    "[15008]",
		"0e2a 1000" + hexOf(sidA) + hexOf("::") + "0001000020101000": "[" + sidB + "]",

		"0306 4001" + node:                             "unknown_segment: segment 1 (type C) has no SID, and bgp.sids has no entry for node 192.0.2.2 algorithm 1",
		"050a 0000 00000008" + node:                    "unknown_segment: segment 1 (type E) has no SID, and bgp.sids has no entry for node 192.0.2.2 interface 8",
		"1022 0000" + link:                             "unknown_segment: segment 1 (type K) has no SID, and bgp.sids has no entry for link " + sidA + " to " + sidB,
		"030a a000" + node + "00011000":                "sid_mismatch: segment 1 (type C) fails verification: the SID of node 192.0.2.2 is 16002, not 17",
		"030a a000 c0000203 00011000":                  "unknown_segment: segment 1 (type C) cannot be verified: bgp.sids has no entry for node 192.0.2.3",
		"0d12 0000" + hexOf("::"):                      "invalid_segment: segment 1 (type B) has the SID ::",
		label(16001) + "0212 0000" + hexOf(sidA):       "unknown_segment: its sub-TLV 2 is unknown and may be a segment",
		label(16001) + "0d12 0000" + hexOf(sidA):       "mixed_planes: the segment list mixes MPLS and SRv6",
		"0d1a 1000" + hexOf(sidA) + "0001000040400100": "invalid_segment: segment 1 (type B) has a SID structure of 129 bits",
		weight(0) + label(16001):                       "zero_weight: its weight is 0",
		"":                                             "empty_list: the segment list is empty",
	} {
		n.send(bare(100, 1, noAdvertise, tunnel("830000", segments(segment), segments(label(16009)))))
		path := r.paths(100)[0]
		got := fmt.Sprint(path.Path.Lists[0].Segments)
		if list := path.Lists[0]; list.Reason != "" {
			got = fmt.Sprintf("%s: %s", list.Cause.Code, list.Reason)
		}
		wantEqual(t, want, got)
		wantEqual(t, policy.ListActive, path.Lists[1].Status)
	}

	n.send(bare(100, 1, noAdvertise, tunnel(segments("0306 0000"+node))))
	r.config.SIDs[0].SID = policy.Label(16022)
	r.must(r.reconfigure())
	await(t, labels(16022), func() []policy.Segment { return r.paths(100)[0].Path.Lists[0].Segments })
	wantEqual(t, uint64(1), r.status(1).Counters.Sessions)
}

func TestOriginator(t *testing.T) {
	r := newRig(t, 1).start()
	n := r.connect(1)
	reflected := "800904" + hexOf("192.0.2.50")
	for attributes, want := range map[string]string{
		"":                   "bgp/4200000001/192.0.2.1/1",
		asPath(64500, 64501): "bgp/64501/192.0.2.1/1",
		reflected:            "bgp/4200000001/192.0.2.50/1",
		reflected + extended("0103"+hexOf("192.0.2.60")+"0000"): "bgp/4200000001/192.0.2.60/1",
	} {
		n.send(named("only", 100, 1, attributes))
		r.holds("only")
		wantEqual(t, want, r.paths(100)[0].Path.PathID())
	}
}

func TestBestPathAcrossNeighbors(t *testing.T) {
	r := newRig(t, 3)
	r.config.Neighbors[2].ASN = 64503
	r.start()
	neighbors := []*remote{r.connect(1), r.connect(2), r.connect(3)}
	const absent = "-"
	reflected := "800904" + hexOf("192.0.2.50")
	for rule, test := range map[string]struct {
		attributes [3]string
		want       string
	}{
		"router ID":            {[3]string{"", "", absent}, "1"},
		"local preference":     {[3]string{"", localPref(101) + asPath(1), absent}, "2"},
		"external's is unread": {[3]string{"", absent, localPref(200) + asPath(64503)}, "1"},
		"path length":          {[3]string{asPath(1, 2), asPath(1) + "400101 02", absent}, "2"},
		"origin":               {[3]string{"400101 01", med(9), absent}, "2"},
		"MED":                  {[3]string{med(2), med(1), absent}, "2"},
		"MED of another AS":    {[3]string{asPath(1) + med(2), asPath(2) + med(1), absent}, "1"},
		"MED rules out":        {[3]string{asPath(1), asPath(64503) + med(1), asPath(64503) + med(2)}, "1"},
		"external":             {[3]string{asPath(1), absent, asPath(64503)}, "3"},
		"originator ID":        {[3]string{reflected, "", absent}, "2"},
		"cluster list":         {[3]string{reflected + "800a08 0000000100000002", reflected + "800a04 00000003", absent}, "2"},
		"neighbor address":     {[3]string{reflected, reflected, absent}, "1"},
	} {
		for _, order := range [][]int{{0, 1, 2}, {2, 1, 0}} {
			for _, i := range order {
				if test.attributes[i] != absent {
					neighbors[i].send(named(fmt.Sprint(i+1), 100, 1, test.attributes[i]))
				}
			}
			wantEqual(t, rule+" ["+test.want+"]", fmt.Sprint(rule, " ", r.contents()))
			for _, n := range neighbors {
				n.send(withdraw(policy6, policyNLRI(100, 1)))
			}
		}
	}
}

func TestWithdrawalAndLossPromoteTheNext(t *testing.T) {
	r := newRig(t, 2).start()
	first, second := r.connect(1), r.connect(2)
	first.send(named("top", 100, 30), named("first's", 100, 20))
	second.send(named("second's", 100, 20), named("last", 100, 10))
	active := func() string { return r.paths(100)[0].Path.Name }
	wantEqual(t, "top", active())
	first.send(withdraw(policy6, policyNLRI(100, 30)))
	wantEqual(t, "first's", active())
	first.hangUp()
	r.holds("last", "second's")
	wantEqual(t, FamilyStatus{Name: "ipv6-sr-policy", Negotiated: true, Routes: 2, Best: 2, Limit: DefaultMaxPolicies}, r.status(2).Families[1])
}

func TestLimits(t *testing.T) {
	r := newRig(t, 1)
	r.config.Neighbors[0].MaxPolicies = 2
	r.limits.Policies = 1
	n := r.start().connect(1)
	n.send(named("one", 1, 1), named("two", 2, 1), named("three", 3, 1), named("one again", 1, 1))
	r.holds("one again")
	wantEqual(t, []string{
		"over limit: the neighbor's limit of 2 routes of this kind is reached", "waiting for room: limit reached: 1 policies",
	}, r.findings(1))
	n.send(withdraw(policy6, policyNLRI(1, 1), policyNLRI(3, 1)))
	r.comesToHold("two")
	wantEqual(t, []string{}, r.findings(1))
}

func TestFindingsAreBounded(t *testing.T) {
	r := newRig(t, 1).start()
	var updates []string
	for i := range 300 {
		updates = append(updates, bare(100, i))
	}
	r.connect(1).send(updates...)
	status := r.status(1)
	wantEqual(t, "300 refused, 256 listed, the first color 100 endpoint 2001:db8::e distinguisher 299",
		fmt.Sprintf("%d refused, %d listed, the first %s", status.Counters.Refused, len(status.Refused), status.Refused[0].Route))
}
