package pcep_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/pccd/pccd/pcep"
)

const (
	hexSRP   = "2110000c 00000000 01020304 "
	hexLSP   = "20100008 00001009 "
	hexLabel = "24080009 03e82000 "
	hexSID   = "28180002 0000ffff" + hexA6 + " "
	hexERO   = "0710000c " + hexLabel
	hexPath  = "2d10000c 00000000 00000001 "
	// hexPrefix is an RSVP-TE hop.
	hexPrefix = "0108" + hexA4 + "2000 "
)

func TestBrokenFramingIsAnError(t *testing.T) {
	for hex, want := range map[string]string{
		"2002":                       "too few",
		"40020004":                   "version 2",
		"20020003":                   "less than a header",
		"20020008":                   "says 8 bytes, found 4",
		"200b0006 2110":              "2 stray bytes",
		"200b0008 21100000":          "SRP object has length 0",
		"200b000c 21100006 00000000": "not a positive multiple of 4",
		"200b000c 2110000c 00000000": "only 8 bytes remain",
	} {
		_, err := pcep.Parse(unhex(t, hex))
		if !errors.Is(err, pcep.ErrFraming) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want a framing error with %q", hex, err, want)
		}
		equal(t, want == "version 2", errors.Is(err, pcep.ErrUnsupportedVersion))
	}
}

func TestAFaultLeavesTheRequestAndItsNeighborsReadable(t *testing.T) {
	ero := func(hops string) string { return hexSRP + hexLSP + framed("0710", hops) }
	rro := func(hops string) string { return hexSRP + hexLSP + hexERO + framed("0810", hops) }
	inLSP := func(tlv string) string { return hexSRP + framed("2010", "00001009"+tlv) + hexERO }
	inPath := func(tlv string) string { return hexSRP + hexLSP + framed("2d10", "00000000 00000001"+tlv) + hexERO }
	after := func(object string) string { return hexSRP + hexLSP + hexERO + object }
	for name, c := range map[string]struct{ request, want string }{
		"nothing wrong":                   {ero(hexLabel), ""},
		"empty ERO":                       {ero(""), ""},
		"only RSVP-TE hops":               {ero(hexPrefix), ""},
		"SR: neither SID nor NAI":         {ero("2404000c"), "10/6"},
		"SR: the same in an RRO":          {rro("2404000c"), "10/7"},
		"SR: NAI type 7":                  {ero("24087001 03e82000"), "10/13"},
		"SR: no NAI type but no F":        {ero("24080001 03e82000"), "10/11"},
		"SR: NAI type with F":             {ero("24081009 03e82000"), "10/11"},
		"SR: too long":                    {ero("240c0009 03e82000 00000000"), "10/11"},
		"SR: too short for its NAI":       {ero("24081001 03e82000"), "10/11"},
		"SR: shorter than its header":     {ero("2402 2402"), "10/11"},
		"SR: S with M":                    {ero("24081005" + hexA4), "10/11"},
		"SR: S with C":                    {ero("24081006" + hexA4), "10/11"},
		"SR: C without M":                 {ero("2408000a 03e82000"), "10/11"},
		"SR: loose adjacency index":       {ero("a4103000 00000001" + hexA4 + hexB4), "10/11"},
		"SR: loose node index":            {ero("a40c1000 00000001" + hexA4), ""},
		"SR: label and index":             {ero(hexLabel + "24080008 00000001"), "10/20"},
		"SR: index and no SID":            {ero("24080008 00000001 24081004" + hexA4), "10/20"},
		"SR: with a prefix":               {ero(hexPrefix + hexLabel), "10/5"},
		"SR: with a prefix in an RRO":     {rro(hexLabel + hexPrefix), "10/10"},
		"SR: then SRv6":                   {ero(hexLabel + hexSID), "10/5"},
		"SRv6: then SR":                   {ero(hexSID + hexLabel), "10/43"},
		"SRv6: with a prefix in an RRO":   {rro(hexSID + hexPrefix), "10/36"},
		"SRv6: neither SID nor NAI":       {ero("28080003 0000ffff"), "10/42"},
		"SRv6: the same in an RRO":        {rro("28080003 0000ffff"), "10/35"},
		"SRv6: IPv4 NAI":                  {ero("281c1000 0000ffff" + hexA6 + hexA4), "10/41"},
		"SRv6: NAI type 8":                {ero("28188000 0000ffff" + hexA6), "10/41"},
		"SRv6: no NAI type but no F":      {ero("28180000 0000ffff" + hexA6), "10/11"},
		"SRv6: T without room":            {ero("28180006 0000ffff" + hexA6), "10/11"},
		"SRv6: T with S":                  {ero("28202005 0000ffff" + hexA6 + "20101000 00000000"), "10/11"},
		"SRv6: structure of 129 bits":     {ero("28200006 0000ffff" + hexA6 + "40202001 00000000"), "10/37"},
		"SRv6: structure of 128 bits":     {ero("28200006 0000ffff" + hexA6 + "40202000 00000000"), ""},
		"SRv6: structure that wraps":      {ero("28200006 0000ffff" + hexA6 + "80808080 00000000"), "10/37"},
		"subobject of length 0":           {ero(hexLabel + "24000009"), "10/11"},
		"subobject past its object":       {ero("240c0009 03e82000"), "10/11"},
		"TLV past the SRP":                {"21100014 00000000 01020304 001c0008 00000001" + hexLSP + hexERO, "10/11"},
		"unknown TLV past its object":     {inLSP("12340005 00000000"), "10/11"},
		"short MULTIPATH-CAP":             {inLSP("003c0002 00100000"), "10/11"},
		"binding of the wrong length":     {inLSP("00370008 02000000 00000000"), "10/11"},
		"binding structure of 129 bits":   {inLSP("0037001c 03000000" + hexA6 + "0000000e 40202001"), "10/37"},
		"long weight":                     {inPath("003d0008 00000000 00000003"), "10/11"},
		"opposite path of the old length": {inPath("003f0010 00000000 00000003 00000000 00000000"), "10/11"},
		"empty forward class":             {inPath("004c0000"), "10/11"},
		"backup count too high":           {inPath("003e0008 00020000 00000003"), "10/11"},
		"policy ID without an endpoint":   {after("28100018 00000000 00060001" + hexA4 + "001f0004 00000064"), "26/20"},
		"short association":               {after("28200010 00000000 00060001" + hexA4), "10/11"},
		"long END-POINTS":                 {after("04100010" + hexA4 + hexB4 + hexB4), "10/11"},
		"LSP with no body":                {hexSRP + "20100004" + hexERO, "10/11"},
		"unknown class, optional":         {after("c8100004"), ""},
		"unknown class, mandatory":        {after("c8120004"), "3/1"},
		"unknown type, optional":          {after("06200004"), ""},
		"unknown type, mandatory":         {after("06220004"), "3/2"},
		"unknown type of END-POINTS":      {after("04300004"), "3/2"},
		"no LSP":                          {hexSRP + hexERO, "6/8"},
		"PATH-ATTRIB last":                {after(hexPath), "6/9"},
		"PATH-ATTRIB twice":               {hexSRP + hexLSP + hexPath + hexPath + hexERO, "6/9"},
		"PATH-ATTRIB apart from its ERO":  {hexSRP + hexLSP + hexPath + "05100008 00000000" + hexERO, "6/9"},
		"two bare EROs":                   {after(hexERO), "10/11"},
		"a bare ERO ends the paths":       {hexSRP + hexLSP + hexPath + hexERO + hexERO, "10/11"},
	} {
		t.Run(name, func(t *testing.T) {
			const good = "2110000c 00000000 00000007" + hexLSP + hexERO
			b := unhex(t, framed("200b", good+c.request+good))
			m := parse(t, b)
			var got []string
			for _, e := range m.Entries() {
				got = append(got, fmt.Sprintf("%x %s", e.SRP.ID, codeOf(e.Err)))
			}
			equal(t, []string{"7 ", "1020304 " + c.want, "7 "}, got)
			equal(t, b, encode(t, m))
		})
	}
}

func TestAFaultReadsAsWords(t *testing.T) {
	m := parse(t, unhex(t, framed("200b", hexSRP+hexLSP+framed("0710", hexLabel+"2408000a 03e82000"))))
	equal(t, "ERO: hop 2: malformed object (10/11): C flag without the M flag", m.Entries()[0].Err.Error())
	equal(t, "unknown PLSP-ID (19/3)", pcep.ErrUnknownPLSPID.Error())
	equal(t, "invalid operation (19/200)", pcep.ErrorCode(19<<8|200).Error())
	equal(t, "unknown error (200/1)", pcep.ErrorCode(200<<8|1).Error())
}

func TestFaultsInAnOpen(t *testing.T) {
	for name, c := range map[string]struct{ body, want string }{
		"version 2":                           {"401e7801", "1/8"},
		"no setup types":                      {"201e7801 00220004 00000000", "10/11"},
		"more setup types than bytes":         {"201e7801 00220005 00000002 01000000", "10/11"},
		"sub-TLV past its parent":             {"201e7801 0022000c 00000001 01000000 001a0004", "10/11"},
		"half a sub-TLV header":               {"201e7801 0022000a 00000001 01000000 001a0000", "10/11"},
		"short sub-TLV of a listed type":      {"201e7801 0022000c 00000001 01000000 001a0000", "10/11"},
		"short sub-TLV of another type":       {"201e7801 0022000c 00000001 01000000 001b0000", ""},
		"half an MSD":                         {"201e7801 00220011 00000001 03000000 001b0005 00000000 2c000000", "10/11"},
		"half an association type":            {"201e7801 00230001 06000000", "10/11"},
		"SR capability at the top, as of old": {"201e7801 001a0004 0000000a", ""},
	} {
		t.Run(name, func(t *testing.T) {
			equal(t, c.want, codeOf(parse(t, unhex(t, framed("2001", framed("0110", c.body)))).Err()))
		})
	}
}

func TestWhatCannotBeEncodedIsRefused(t *testing.T) {
	route := func(hop pcep.Subobject) pcep.Object { return &pcep.ERO{Hops: []pcep.Subobject{hop}} }
	for want, o := range map[string]pcep.Object{
		"does not fit 20 bits":            &pcep.LSP{ID: 1 << 20},
		"label 1048576":                   &pcep.LSP{TLVs: tlvs(pcep.Binding{Label: pcep.MaxLabel + 1})},
		"192.1.2.3 is of the wrong":       &pcep.EndPoints{Source: a4, Destination: b6},
		"ASSOCIATION object: address is":  &pcep.Association{},
		"hop 1: address 192.1.2.3":        route(pcep.SIDHop(a4)),
		"NAI type 9":                      route(&pcep.SRHop{NAI: pcep.NAI{Type: 9}}),
		"over the limit of 255":           route(&pcep.UnknownSubobject{Body: make([]byte, 254)}),
		"length 9 is not a multiple of 4": &pcep.VendorInformation{Data: []byte{1}},
		"nil subobject":                   route(nil),
		"nil TLV":                         &pcep.SRP{TLVs: tlvs(nil)},
		"nil object":                      nil,
	} {
		b, err := inReport(o).AppendBinary([]byte("kept"))
		if err == nil || !strings.Contains(err.Error(), want) || string(b) != "kept" {
			t.Errorf("got %q, %v; want the old bytes and an error with %q", b, err, want)
		}
	}
}

func TestTheLongestMessage(t *testing.T) {
	withName := func(n int) pcep.Message {
		return inReport(&pcep.LSP{TLVs: tlvs(pcep.SymbolicName(strings.Repeat("n", n)))})
	}
	const headers, longest = 16, 65532
	b := encode(t, withName(longest-headers))
	equal(t, longest, len(b))
	equal(t, withName(longest-headers), parse(t, b))
	// The second length would wrap round to a small one in 16 bits.
	for _, n := range []int{longest - headers + 1, 1<<16 + 4} {
		if _, err := withName(n).MarshalBinary(); !errors.Is(err, pcep.ErrTooLong) || !strings.Contains(err.Error(), "limit is 65535") {
			t.Errorf("name of %d bytes: got %v", n, err)
		}
	}
}
