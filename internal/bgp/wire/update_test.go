package wire

import (
	"fmt"
	"net/netip"
	"testing"
)

const (
	mandatory   = "400101 00  400200"
	policyNLRI  = "60 01020304 05060708" + hex4b
	reachPolicy = "800e16 000149 04" + hex4a + "00" + policyNLRI
)

func updateHex(withdrawn, attributes, nlri string) string {
	return sized(2, withdrawn) + sized(2, attributes) + nlri
}

func withAttribute(attribute string) string {
	return updateHex("", reachPolicy+attribute+mandatory, "")
}

func withReach(value string) string { return updateHex("", mandatory+"800e"+sized(1, value), "") }

// updateFaults follows RFC 7606 sections 3 to 7.
var updateFaults = []struct{ body, want string }{
	{"0005 0000", "reset malformed attribute list (3/1): the withdrawn routes field has length 5, but 2 bytes remain"},
	{"0000 0001", "reset malformed attribute list (3/1): the path attributes field has length 1, but 0 bytes remain"},
	{withAttribute(reachPolicy), "reset malformed attribute list (3/1): MP_REACH_NLRI appears twice"},
	{withReach("0001"), "reset optional attribute error (3/9): MP_REACH_NLRI is too short to name a family"},
	{updateHex("", "4001ff 00"+reachPolicy, ""), "reset malformed attribute list (3/1): no routes can be found in an UPDATE where ORIGIN has length 255, but 26 bytes remain"},

	{withReach("000149 05 0102030405 00"), "disable ipv4-sr-policy: MP_REACH_NLRI has a next hop that has length 5, not 4 or 16 or 32"},
	{withReach("000201 04" + hex4a + "00"), "disable ipv6-unicast: MP_REACH_NLRI has a next hop that has length 4, not 16 or 32"},
	{withReach("000149 04" + hex4a), "disable ipv4-sr-policy: MP_REACH_NLRI ends with its next hop"},
	{withReach("000149 04" + hex4a + "00 60 0102"), "disable ipv4-sr-policy: an NLRI of 96 bits has only 2 bytes left"},
	{updateHex("", mandatory+"c"+reachPolicy[1:], ""), "disable ipv4-sr-policy: MP_REACH_NLRI is marked optional transitive, not optional non-transitive"},
	{updateHex("21 0102030405", "", ""), "disable ipv4-unicast: prefix length 33 is above 32"},

	{withReach("000249 04" + hex4a + "00" + policyNLRI), "skip: the NLRI has 96 bits, not 192"},

	{updateHex("", reachPolicy+"400200", ""), "withdraw: ORIGIN is missing"},
	{updateHex("", reachPolicy+"40010100", ""), "withdraw: AS_PATH is missing"},
	{updateHex("", mandatory, "08 0a"), "withdraw: NEXT_HOP is missing"},
	{updateHex("", reachPolicy+mandatory+"40", ""), "withdraw: a stray byte ends the attributes"},
	{updateHex("", reachPolicy+mandatory+"d0170009 00", ""), "withdraw: TUNNEL_ENCAPSULATION has length 9, but 1 bytes remain"},
	{withAttribute("400101 03"), "withdraw: ORIGIN has the undefined value 3"},
	{withAttribute("800101 00"), "withdraw: ORIGIN is marked optional non-transitive, not well-known"},
	{withAttribute("400202 0200"), "withdraw: AS_PATH has an empty segment"},
	{withAttribute("400206 0501 00000001"), "withdraw: AS_PATH has a segment of the undefined type 5"},
	{withAttribute("400204 0201 fbf4"), "withdraw: AS_PATH has a segment of 1 AS numbers in 2 bytes"},
	{withAttribute("400206 0201 00000000"), "withdraw: AS_PATH holds AS 0"},
	{withAttribute("400201 02"), "withdraw: AS_PATH ends with a stray byte"},
	{withAttribute("800402 0001"), "withdraw: MULTI_EXIT_DISC has length 2, not 4"},
	{withAttribute("400500"), "withdraw: LOCAL_PREF has length 0, not 4"},
	{withAttribute("c00800"), "withdraw: COMMUNITIES has length 0, not a multiple of 4 above 0"},
	{withAttribute("c01004 01020304"), "withdraw: EXTENDED_COMMUNITIES has length 4, not a multiple of 8 above 0"},
	{withAttribute("801700"), "withdraw: TUNNEL_ENCAPSULATION is marked optional non-transitive, not optional transitive"},
	{withAttribute("c02803 050001"), "withdraw: PREFIX_SID holds TLV 5, which has length 1, but 0 bytes remain"},
	{withAttribute("406300"), "withdraw: attribute 99 is marked well-known, and is not known"},

	{withAttribute("c06301 ff"), "accept"},
	{withAttribute("400601 ff  c00701 ff"), "accept"},
	{updateHex("", reachPolicy+mandatory+"400101 07", ""), "accept"},
}

func outcome(body []byte, external bool) string {
	update, refusal := ParseUpdate(body, external)
	if refusal != nil {
		return fmt.Sprintf("reset %s: %s", refusal.Notification, refusal.Reason)
	}
	for _, routes := range append(update.Withdrawn, update.Announced...) {
		if routes.Err != nil {
			return fmt.Sprintf("disable %s: %v", routes.Family, routes.Err)
		}
		if len(routes.Skipped) > 0 {
			return "skip: " + routes.Skipped[0].Reason
		}
	}
	if update.Attributes.Fault != nil {
		return fmt.Sprintf("withdraw: %v", update.Attributes.Fault)
	}
	return "accept"
}

func TestUpdateFaults(t *testing.T) {
	for _, test := range updateFaults {
		wantEqual(t, test.want, outcome(unhex(t, test.body), false))
	}
}

func TestInternalAttributesFromAnotherASAreDiscarded(t *testing.T) {
	update, _ := ParseUpdate(unhex(t, withAttribute("400504 00000007  800901 ff  800a04"+hex4a)), true)
	if a := update.Attributes; a.Fault != nil || a.LocalPref != 100 || a.OriginatorID.IsValid() || a.ClusterHops != 0 {
		t.Errorf("got %+v", a)
	}
}

func TestRoutesOfEveryField(t *testing.T) {
	update, refusal := ParseUpdate(unhex(t, updateHex("00 090aff",
		mandatory+"400304"+hex4a+"800f"+sized(1, "000149", policyNLRI)+
			"800e"+sized(1, "000201 20", hex6a, hex6b, "00 21 20011db8ff"), "20"+hex4b)), false)
	if refusal != nil {
		t.Fatal(refusal)
	}
	prefix := func(family Family, text string) NLRI {
		p := netip.MustParsePrefix(text)
		return NLRI{Family: family, Address: p.Addr(), Bits: uint8(p.Bits())}
	}
	wantEqual(t, []Routes{
		{Family: IPv4Unicast, NLRI: []NLRI{prefix(IPv4Unicast, "0.0.0.0/0"), prefix(IPv4Unicast, "10.128.0.0/9")}},
		{Family: IPv4SRPolicy, NLRI: []NLRI{{Family: IPv4SRPolicy, Distinguisher: 0x01020304, Color: 0x05060708, Address: v4b}}},
	}, update.Withdrawn)
	wantEqual(t, []Routes{
		{Family: IPv6Unicast, NextHop: v6a, NLRI: []NLRI{prefix(IPv6Unicast, "2001:1db8:8000::/33")}},
		{Family: IPv4Unicast, NextHop: v4a, NLRI: []NLRI{prefix(IPv4Unicast, "198.51.100.2/32")}},
	}, update.Announced)
}

func TestEndOfRIB(t *testing.T) {
	for body, family := range map[string]Family{
		"0000 0000":                                   IPv4Unicast,
		"0000 0006 800f03 000249":                     IPv6SRPolicy,
		"0000 0007 900f0003 000201":                   IPv6Unicast,
		updateHex("", "800f10 000149"+policyNLRI, ""): {},
		"0001 00 0000":                                {},
	} {
		update, _ := ParseUpdate(unhex(t, body), false)
		wantEqual(t, family, update.EndOfRIB)
	}
	wantEqual(t, unhex(t, "0000 0000"), EndOfRIB(IPv4Unicast))
	wantEqual(t, unhex(t, "0000 0006 800f03 000249"), EndOfRIB(IPv6SRPolicy))
}

func TestASPath(t *testing.T) {
	path, err := parseASPath(unhex(t, "0301 00000009  0202 00000001 fa56ea01  0102 00000003 00000004"))
	neighbor, origin := path.Ends()
	wantEqual(t, "(9) 1 4200000001 {3 4}: 3 from 1 to 4200000001, <nil>", fmt.Sprintf("%s: %d from %d to %d, %v", path, path.Length(), neighbor, origin, err))
}
