package pcc

import (
	"testing"

	"github.com/pccd/pccd/policy"
)

// expectRefused sends a request to a headend that has gold. It must draw the
// answers, be explained in status and the log, and change nothing.
func expectRefused(t *testing.T, open, request string, want []string, tweaks ...tweak) {
	t.Helper()
	inBubble(t, func(t *testing.T, r *rig) {
		r.session(fullOpen).createGold()
		r.restart()
		p := r.open(0, open)
		p.take()
		var before policy.Limits
		var writes, puts int
		r.do(func() { before, writes, puts = r.rib.Usage(), r.network.writes, r.store.puts })
		p.send(request)
		p.check(want[len(want)-1] == closeWith(1), want)
		if status := r.status(0); status.Refused != 1 {
			t.Errorf("status counts %d refusals", status.Refused)
		} else {
			r.expectError(0, status.Errors[0].Reason)
		}
		r.do(func() {
			if r.rib.Usage() != before || r.network.writes != writes || r.store.puts != puts {
				t.Error("the refused request changed something")
			}
		})
	}, tweaks...)
}

type code struct{ kind, value int }

func TestRoutesThatAreRefused(t *testing.T) {
	const node4, adjacency4 = "c0000203", "c0000203 c0000204"
	withBlocks := func(r *rig) {
		r.config.SRGB, r.config.SRLB = policy.LabelRange{First: 16000, Last: 16099}, policy.LabelRange{First: 15000, Last: 15009}
	}
	for name, test := range map[string]struct {
		setup  int
		hops   string
		want   code
		tweaks []tweak
	}{
		"NAI without SID":            {mpls, "24081004" + node4, code{4, 4}, nil},
		"SRv6 NAI without SID":       {srv6, "28182001 0000ffff" + ip(tail6), code{4, 4}, nil},
		"implicit null":              {mpls, labels(16001, 3), code{10, 2}, nil},
		"a reserved label":           {mpls, labels(13), code{10, 2}, nil},
		"seventeen labels":           {mpls, labels(21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37), code{10, 3}, nil},
		"a prefix among labels":      {mpls, labels(16001) + "0108 c0000203 2000", code{10, 5}, nil},
		"neither SID nor NAI":        {mpls, "2404000c", code{10, 6}, nil},
		"length against NT":          {mpls, "24081001 03e81000", code{10, 11}, nil},
		"S with M":                   {mpls, "24081005" + node4, code{10, 11}, nil},
		"C without M":                {mpls, "2408000a 00000001", code{10, 11}, nil},
		"a loose adjacency index":    {mpls, "a4103000 00000001" + adjacency4, code{10, 11}, nil},
		"SRv6 T with S":              {srv6, "28202005 0000ffff" + ip(tail6) + zeros(8), code{10, 11}, nil},
		"an unknown NT":              {mpls, "24089001 03e81000", code{10, 13}, nil},
		"an index without SRGB":      {mpls, "24080008 00000001", code{10, 16}, nil},
		"an index past the SRGB":     {mpls, "24080008 00000064", code{10, 17}, []tweak{withBlocks}},
		"an adjacency without SRLB":  {mpls, "24103000 00000001" + adjacency4, code{10, 18}, nil},
		"an adjacency past the SRLB": {mpls, "24103000 0000000a" + adjacency4, code{10, 19}, []tweak{withBlocks}},
		"a label and an index":       {mpls, labels(16001) + "24080008 00000001", code{10, 20}, []tweak{withBlocks}},
		"a structure over 128 bits":  {srv6, "28200006 0000ffff" + ip(sidA) + "40401000 00000000", code{10, 37}, nil},
		"an IPv4 NAI in SRv6":        {srv6, "281c1000 0000ffff" + ip(sidA) + node4, code{10, 41}, nil},
		"SRv6 without SID or NAI":    {srv6, "28080003 0000ffff", code{10, 42}, nil},
		"a label among SIDs":         {srv6, sids(sidA) + labels(16001), code{10, 43}, nil},
		"SIDs under setup type 1":    {mpls, sids(sidA), code{19, 19}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			fresh, held := mplsLSP(2, "silver", 200), gold
			fresh.setup, held.setup = test.setup, test.setup
			want := []string{refusal(5, test.want.kind, test.want.value)}
			expectRefused(t, fullOpen, fresh.create(5, ero(test.hops)), want, test.tweaks...)
			expectRefused(t, fullOpen, held.update(5, ero(test.hops)), want, test.tweaks...)
		})
	}
}

func TestUnacceptableParametersDrawAnErrorOrAReport(t *testing.T) {
	for name, test := range map[string]struct {
		setup int
		hops  string
	}{
		"an RSVP-TE route":          {mpls, "0108 c0000203 2000"},
		"labels under setup type 3": {srv6, viaA},
		"a multicast SID":           {srv6, sids("ff02::1")},
	} {
		t.Run(name, func(t *testing.T) {
			fresh, held := mplsLSP(2, "silver", 200), gold
			fresh.setup, held.setup = test.setup, test.setup
			expectRefused(t, fullOpen, fresh.create(5, ero(test.hops)), []string{refusal(5, 24, 1)})
			expectRefused(t, fullOpen, held.update(5, ero(test.hops)),
				[]string{gold.reportWith(5, created|isActive, tlv(20, u32(4)), used(viaA))})
		})
	}
}

func TestRequestsThatAreRefused(t *testing.T) {
	silver := mplsLSP(2, "silver", 200)
	// with is a request to create silver, with other associations.
	with := func(associations ...string) string {
		l := silver
		l.srpa = cat(associations...)
		return l.create(5, ero(viaB))
	}
	key, id := policyID(200, tail4), pathID(10, 64500, pceAddress, 1)
	start := srp(5, mpls) + lspObject(0, flagA, name("silver"))
	for name, test := range map[string]struct {
		request string
		want    code
	}{
		"an unknown class with P":      {silver.create(5, ero(viaB), object(99, 0x12, u32(1))), code{3, 1}},
		"an unknown END-POINTS type":   {pcInitiate(start, object(4, 0x70, zeros(8)), ero(viaB), silver.srpa), code{3, 2}},
		"an XRO with P":                {gold.update(5, ero(viaB), object(17, 0x12, u32(0))), code{4, 1}},
		"existing bandwidth with P":    {gold.update(5, ero(viaB), object(5, 0x22, f32(1))), code{4, 2}},
		"no LSP object":                {pcUpd(srp(5, mpls), ero(viaB)), code{6, 8}},
		"a create without ERO":         {silver.create(5), code{6, 9}},
		"an update without ERO":        {gold.update(5), code{6, 9}},
		"no TLV 31":                    {with(association(0, 6, 1, head4, id)), code{6, 21}},
		"no TLV 57":                    {with(association(0, 6, 1, head4, key)), code{6, 21}},
		"no SR Policy association":     {with(), code{6, 22}},
		"leaving the SR Policy":        {gold.update(5, association(1, 6, 1, head4, policyID(100, tail4), id), ero(viaB)), code{6, 22}},
		"an RRO without SID or NAI":    {gold.update(5, ero(viaB), rro("2404000c")), code{10, 7}},
		"the same in SRv6":             {gold.update(5, ero(viaB), rro("28080003 0000ffff")), code{10, 35}},
		"no name":                      {pcInitiate(srp(5, mpls), lspObject(0, flagA), ero(viaB), silver.srpa), code{10, 8}},
		"an empty name":                {pcInitiate(srp(5, mpls), lspObject(0, flagA, name("")), ero(viaB), silver.srpa), code{10, 8}},
		"an update of an unknown LSP":  {silver.update(5, ero(viaB)), code{19, 3}},
		"a delete of an unknown LSP":   {silver.delete(5), code{19, 3}},
		"adopting an unknown LSP":      {silver.adopt(5), code{19, 3}},
		"an update of PLSP-ID 0":       {subject{setup: mpls}.update(5, ero(viaB)), code{19, 3}},
		"a create with a PLSP-ID":      {pcInitiate(srp(5, mpls), lspObject(1, flagA, name("silver")), ero(viaB), silver.srpa), code{19, 8}},
		"another color in an update":   {gold.updateWith(5, color(7), ero(viaB)), code{19, 31}},
		"a trigger not announced":      {pcUpd(srp(5, mpls), lspObject(0, flagS), ero()), code{20, 4}},
		"a multicast endpoint":         {with(association(0, 6, 1, head4, policyID(200, "224.0.0.1"), id)), code{24, 1}},
		"a disjoint association":       {with(silver.srpa, association(0, 2, 1, head4)), code{26, 1}},
		"an RSVP-TE bidirectional one": {with(silver.srpa, association(0, 4, 1, head4)), code{26, 1}},
		"leaving an unknown group":     {gold.update(5, association(1, 8, 7, head4), ero(viaB)), code{26, 4}},
		"two SR Policy associations":   {with(silver.srpa, silver.srpa), code{26, 7}},
		"a reserved association ID":    {with(silver.srpa, association(0, 8, 0, head4)), code{26, 7}},
		"two bidirectional groups":     {with(silver.srpa, association(0, 8, 1, head4), association(0, 8, 2, head4)), code{26, 14}},
		"association ID 2":             {with(association(0, 6, 2, head4, key, id)), code{26, 20}},
		"another headend":              {with(association(0, 6, 1, "192.0.2.77", key, id)), code{26, 20}},
		"color 0":                      {with(association(0, 6, 1, head4, policyID(0, tail4), id)), code{26, 20}},
		"a short TLV 31":               {with(association(0, 6, 1, head4, tlv(31, u32(200)), id)), code{26, 20}},
		"a change of policy":           {gold.update(5, silver.srpa, ero(viaB)), code{26, 20}},
		"a candidate path twice":       {with(gold.srpa), code{26, 21}},
		"a change of candidate path": {
			gold.update(5, association(0, 6, 1, head4, policyID(100, tail4), pathID(10, 64500, pceAddress, 2)), ero(viaB)), code{26, 21}},
	} {
		t.Run(name, func(t *testing.T) {
			expectRefused(t, fullOpen, test.request, []string{refusal(5, test.want.kind, test.want.value)})
		})
	}
}

func TestRefusalsThatDependOnTheOpens(t *testing.T) {
	silver, closed := mplsLSP(2, "silver", 200), closeWith(1)
	plain := func(tlvs string, rest ...string) string {
		return pcInitiate(srp(5, mpls), lspObject(0, flagA, name("silver"), tlvs), cat(rest...), ero(viaB))
	}
	for name, test := range map[string]struct {
		open, request string
		want          []string
	}{
		"no SRP":           {fullOpen, pcUpd(lspObject(1, flagD), ero(viaB)), []string{pcErr(6, 10)}},
		"no I flag":        {openWith(stateful(1), bothPlanes, srPolicies), silver.create(5, ero(viaB)), []string{refusal(5, 2, 0)}},
		"no U flag":        {openWith(stateful(4), bothPlanes, srPolicies), gold.update(5, ero(viaB)), []string{refusal(5, 19, 1, lspObject(1, 0))}},
		"not stateful":     {openWith(bothPlanes), gold.update(5, ero(viaB)), []string{refusal(5, 19, 2), closed}},
		"no TLV 71":        {openWith(stateful(5), bothPlanes, tlv(35, "0006")), silver.create(5, ero(viaB)), []string{refusal(5, 10, 44), closed}},
		"no multipath":     {singlePathOpen, gold.update(5, attrib(0, 1), ero(viaB)), []string{refusal(5, 10, 45)}},
		"no SRv6":          {openWith(stateful(5), mplsOnly, srPolicies), srv6LSP(2, "v6", 1).create(5, ero(sids(sidA))), []string{refusal(5, 19, 19)}},
		"no setup type":    {fullOpen, pcUpd(bareSRP(0, 5), lspObject(1, flagD), ero(viaB)), []string{refusal(5, 21, 1), closed}},
		"setup type 2":     {fullOpen, pcUpd(srp(5, 2), lspObject(1, flagD), ero(viaB)), []string{refusal(5, 21, 1), closed}},
		"no color":         {oldOpen, plain("", endPoints(head4, tail4)), []string{refusal(5, 24, 1)}},
		"color 0":          {oldOpen, plain(color(0), endPoints(head4, tail4)), []string{refusal(5, 19, 31)}},
		"no endpoint":      {oldOpen, plain(color(7)), []string{refusal(5, 6, 3)}},
		"no bidirectional": {openWith(stateful(5), bothPlanes, tlv(35, "0006"), tlv(71, u32(0))), gold.update(5, association(0, 8, 1, head4), ero(viaB)), []string{refusal(5, 26, 1)}},
		"P with a binding": {fullOpen, pcUpd(srp(5, mpls), lspObject(1, 0x800|flagD, bindingLabel(0, 99)), ero(viaB)), []string{refusal(5, 19, 16), closed}},
	} {
		t.Run(name, func(t *testing.T) { expectRefused(t, test.open, test.request, test.want) })
	}
}

func TestOneBadRequestLeavesTheOthersInItsMessage(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		silver := mplsLSP(2, "silver", 200)
		r.session(fullOpen).exchange(
			pcInitiate(gold.creation(1, "", ero(viaA)), mplsLSP(0, "gold", 300).creation(2, "", ero(viaA)), silver.creation(3, "", ero(viaB))),
			gold.report(1, created|isActive, used(viaA)), refusal(2, 23, 1), silver.report(3, created|isActive, used(viaB)))
	})
}
