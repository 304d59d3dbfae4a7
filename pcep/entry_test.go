package pcep_test

import (
	"testing"

	"github.com/pccd/pccd/pcep"
)

const (
	hexRP          = "0210000c 00000000 00000009 "
	hexEndPoints   = "0410000c" + hexA4 + hexB4 + " "
	hexAssociation = "28100010 00000000 00080001" + hexA4 + " "
	hexRRO         = "0810000c " + hexLabel
	hexLSPA        = "09100014 00000000 00000000 00000000 07070000 "
	hexBandwidth1  = "05100008 3f800000 "
	hexBandwidth2  = "05100008 40000000 "
	hexMetric1     = "0610000c 00000001 3f800000 "
	hexMetric2     = "0610000c 00000001 40000000 "
)

func TestGrammars(t *testing.T) {
	var (
		srp, rp      = &pcep.SRP{ID: 0x01020304}, &pcep.RP{RequestID: 9}
		lsp          = &pcep.LSP{ID: 1, Flags: pcep.LSPDelegate | pcep.LSPAdminUp}
		ends         = &pcep.EndPoints{Source: a4, Destination: b4}
		associations = []*pcep.Association{{Type: 8, ID: 1, Source: a4}}
		attrib       = &pcep.PathAttrib{ID: 1}
		ero, rro     = labels(16002), &pcep.RRO{Hops: labels(16002).Hops}
		lspa         = &pcep.LSPA{SetupPriority: 7, HoldPriority: 7}
	)
	attributes := func(v float32, lspa *pcep.LSPA) pcep.Attributes {
		return pcep.Attributes{LSPA: lspa, Bandwidth: &pcep.Bandwidth{BytesPerSecond: v}, Metrics: []*pcep.Metric{{Type: pcep.MetricIGP, Value: v}}}
	}
	for name, c := range map[string]struct {
		typ  pcep.MessageType
		hex  string
		want []pcep.Entry
	}{
		"a report has actual and intended attributes": {
			pcep.MsgReport,
			framed("200a", hexSRP+hexLSP+hexAssociation+hexPath+hexERO+hexBandwidth1+hexMetric1+hexPath+hexRRO+hexLSPA+hexBandwidth2+hexMetric2),
			[]pcep.Entry{{
				SRP: srp, LSP: lsp, Associations: associations, Paths: []pcep.Path{{Attrib: attrib, ERO: ero}},
				Actual: attributes(1, nil), Recorded: []pcep.RecordedPath{{Attrib: attrib, RRO: rro}}, Attributes: attributes(2, lspa),
			}},
		},
		"reports need no SRP": {
			pcep.MsgReport, framed("200a", hexLSP+hexERO+hexSRP+hexLSP+hexERO+hexLSP+hexERO),
			[]pcep.Entry{{LSP: lsp, Paths: []pcep.Path{{ERO: ero}}}, {SRP: srp, LSP: lsp, Paths: []pcep.Path{{ERO: ero}}}, {LSP: lsp, Paths: []pcep.Path{{ERO: ero}}}},
		},
		"a create has its association last, and a delete may follow": {
			pcep.MsgInitiate, framed("200c", hexSRP+hexLSP+hexEndPoints+hexERO+hexAssociation+hexBandwidth1+hexMetric1+hexSRP+hexLSP),
			[]pcep.Entry{{SRP: srp, LSP: lsp, EndPoints: ends, Paths: []pcep.Path{{ERO: ero}}, Associations: associations, Attributes: attributes(1, nil)}, {SRP: srp, LSP: lsp}},
		},
		"requests": {
			pcep.MsgRequest,
			framed("2003", "0b10000c 00000001 00000009"+hexRP+hexEndPoints+hexLSP+hexLSPA+hexBandwidth1+hexMetric1+hexAssociation+
				hexRRO+hexBandwidth2+"0e10000c 00000004 3f800000"+hexRP+hexEndPoints),
			[]pcep.Entry{{
				RP: rp, EndPoints: ends, LSP: lsp, Attributes: attributes(1, lspa), Associations: associations,
				Recorded:      []pcep.RecordedPath{{RRO: rro, Bandwidth: &pcep.Bandwidth{BytesPerSecond: 2}}},
				LoadBalancing: &pcep.LoadBalancing{MaxPaths: 4, MinBandwidth: 1}, Other: []pcep.Object{&pcep.SVEC{Flags: 1, RequestIDs: []uint32{9}}},
			}, {RP: rp, EndPoints: ends}},
		},
		"replies have attributes per path, and bare EROs": {
			pcep.MsgReply,
			framed("2004", hexRP+hexLSP+hexERO+hexBandwidth1+hexMetric1+hexERO+hexBandwidth2+hexMetric2+hexRP+"03100008 00000000"+hexBandwidth1+hexMetric1),
			[]pcep.Entry{
				{RP: rp, LSP: lsp, Paths: []pcep.Path{{ERO: ero, Attributes: new(attributes(1, nil))}, {ERO: ero, Attributes: new(attributes(2, nil))}}},
				{RP: rp, NoPath: &pcep.NoPath{}, Attributes: attributes(1, nil)},
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := unhex(t, c.hex)
			equal(t, c.want, parse(t, b).Entries())
			equal(t, b, encode(t, pcep.NewMessage(c.typ, c.want...)))
		})
	}
}

func TestAssociationsMayStandOnEitherSideOfThePath(t *testing.T) {
	for _, head := range []string{"200b", "200c"} {
		equal(t, parse(t, unhex(t, framed(head, hexSRP+hexLSP+hexAssociation+hexERO))).Entries(),
			parse(t, unhex(t, framed(head, hexSRP+hexLSP+hexERO+hexAssociation))).Entries())
	}
}

func TestOnlyTheFirstEndPointsCount(t *testing.T) {
	e := parse(t, unhex(t, framed("200c", hexSRP+hexLSP+hexEndPoints+"0410000c"+hexB4+hexA4+hexERO))).Entries()[0]
	equal(t, &pcep.EndPoints{Source: a4, Destination: b4}, e.EndPoints)
	equal(t, []pcep.Object{&pcep.EndPoints{Source: b4, Destination: a4}}, e.Other)
}

func TestMissingObjects(t *testing.T) {
	for _, c := range []struct {
		head, body string
		want       []string
	}{
		{"200b", "", []string{"6/10"}},
		{"200a", "", []string{"6/8"}},
		{"200c", hexLSP + hexERO, []string{"6/10"}},
		{"200b", hexSRP + hexLSP + hexERO + hexLSP + hexERO, []string{"", "6/10"}},
		{"200b", hexSRP + hexSRP + hexLSP + hexERO, []string{"6/8", ""}},
		{"200b", "21100008 00000000" + hexLSP + hexERO + hexSRP + hexLSP + hexERO, []string{"10/11", ""}},
		{"2004", hexERO, []string{"6/1"}},
		{"2003", hexRP, []string{"6/3"}},
		{"2002", "", nil},
	} {
		var got []string
		for _, e := range parse(t, unhex(t, framed(c.head, c.body))).Entries() {
			got = append(got, codeOf(e.Err))
		}
		equal(t, c.want, got)
	}
}
