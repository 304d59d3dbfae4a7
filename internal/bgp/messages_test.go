package bgp

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"strings"
)

// The tests write their messages in hex, from the RFCs' layouts.

var addr = netip.MustParseAddr

func unhex(text string) []byte {
	decoded, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return decoded
}

func hexOf(address string) string { return hex.EncodeToString(addr(address).AsSlice()) }

// sized puts a length of so many bytes before some hex.
func sized(lengthBytes int, parts ...string) string {
	value := strings.ReplaceAll(strings.Join(parts, ""), " ", "")
	return fmt.Sprintf("%0*x%s", 2*lengthBytes, len(value)/2, value)
}

func message(kind int, body string) []byte {
	return unhex(fmt.Sprintf("%s%04x%02x%s", strings.Repeat("ff", 16), 19+len(unhex(body)), kind, body))
}

const (
	policy4, policy6, unicast4, unicast6 = "000149", "000249", "000101", "000201"

	// Of a repeated attribute the first counts, so others can go before these.
	mandatory   = "400101 00 400200"
	noAdvertise = "c00804 ffffff02"
)

func update(attributes ...string) string { return "0000" + sized(2, attributes...) }

func reach(family, nextHop string, nlri ...string) string {
	return "900e" + sized(2, family, sized(1, hexOf(nextHop)), "00", strings.Join(nlri, ""))
}

func withdraw(family string, nlri ...string) string {
	return update("900f" + sized(2, family, strings.Join(nlri, "")))
}

func endOfRIB(family string) string {
	if family == unicast4 {
		return update()
	}
	return withdraw(family)
}

// policyNLRI has the endpoint 2001:db8::e.
func policyNLRI(color, distinguisher int) string {
	return fmt.Sprintf("c0 %08x %08x %s", distinguisher, color, hexOf("2001:db8::e"))
}

func prefixNLRI(text string) string {
	prefix := netip.MustParsePrefix(text)
	return fmt.Sprintf("%02x%x", prefix.Bits(), prefix.Addr().AsSlice()[:(prefix.Bits()+7)/8])
}

func tunnel(subTLVs ...string) string { return "d017" + sized(2, "000f", sized(2, subTLVs...)) }
func preference(value int) string     { return fmt.Sprintf("0c06 0000 %08x", value) }
func name(text string) string         { return "81" + sized(2, "00", hex.EncodeToString([]byte(text))) }
func segments(inner ...string) string { return "80" + sized(2, "00", strings.Join(inner, "")) }
func weight(value int) string         { return fmt.Sprintf("0906 0000 %08x", value) }
func listID(id int) string            { return fmt.Sprintf("1306 0000 %08x", id) }
func label(value int) string          { return fmt.Sprintf("0106 0000 %05x0ff", value) }

func extended(communities ...string) string { return "c010" + sized(1, communities...) }
func target(address string) string          { return "0102" + hexOf(address) + "0000" }
func color(value, colorOnly int) string     { return fmt.Sprintf("030b %04x %08x", colorOnly<<14, value) }
func localPref(value int) string            { return fmt.Sprintf("400504 %08x", value) }
func med(value int) string                  { return fmt.Sprintf("800404 %08x", value) }

func asPath(numbers ...uint32) string {
	segment := fmt.Sprintf("02%02x", len(numbers))
	for _, number := range numbers {
		segment += fmt.Sprintf("%08x", number)
	}
	return "4002" + sized(1, segment)
}

// bare announces an SR Policy with nothing but what any route must have.
func bare(color, distinguisher int, attributes ...string) string {
	return update(reach(policy6, "2001:db8::9", policyNLRI(color, distinguisher)), strings.Join(attributes, ""), mandatory)
}

// named announces a usable path, with the distinguisher as its preference.
func named(text string, color, distinguisher int, attributes ...string) string {
	return bare(color, distinguisher, strings.Join(attributes, ""), noAdvertise, tunnel(name(text), preference(distinguisher), segments(label(16001))))
}

// colored announces prefixes of one family with the policies' endpoint as next hop.
func colored(attributes string, prefixes ...string) string {
	family, nlri := unicast4, ""
	for _, prefix := range prefixes {
		nlri += prefixNLRI(prefix)
		if strings.Contains(prefix, ":") {
			family = unicast6
		}
	}
	return update(reach(family, "2001:db8::e", nlri), attributes, mandatory)
}

// Capabilities.
const (
	policyFamilies = "0104 00010049 0104 00020049"
	everyFamily    = policyFamilies + "0104 00010001 0104 00020001"
)

// gracefulRestart takes families with their flags, such as policy6+"80".
func gracefulRestart(header int, families ...string) string {
	return "40" + sized(1, fmt.Sprintf("%04x", header), strings.Join(families, ""))
}

func open(asn uint32, holdTime int, routerID string, capabilities ...string) []byte {
	return message(1, fmt.Sprintf("04 5ba0 %04x %s", holdTime, hexOf(routerID))+
		sized(1, "02", sized(1, fmt.Sprintf("4104 %08x", asn), strings.Join(capabilities, ""))))
}
