package pcc

import (
	"encoding/hex"
	"fmt"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// The tests write messages as hex, straight from the layouts in the RFCs, and
// share no code with the codec.

func cat(parts ...string) string { return strings.ReplaceAll(strings.Join(parts, ""), " ", "") }
func u16(n int) string           { return fmt.Sprintf("%04x", n) }
func u32(n int) string           { return fmt.Sprintf("%08x", n) }
func f32(f float32) string       { return u32(int(math.Float32bits(f))) }
func text(s string) string       { return hex.EncodeToString([]byte(s)) }
func ip(s string) string         { return hex.EncodeToString(netip.MustParseAddr(s).AsSlice()) }
func zeros(n int) string         { return strings.Repeat("00", n) }

func message(kind int, objects ...string) string {
	body := cat(objects...)
	return fmt.Sprintf("20%02x%04x%s", kind, 4+len(body)/2, body)
}

// object takes the second byte whole: the type is its high half, and P is 0x02.
func object(class, typeAndFlags int, parts ...string) string {
	body := cat(parts...)
	return fmt.Sprintf("%02x%02x%04x%s", class, typeAndFlags, 4+len(body)/2, body)
}

func tlv(kind int, parts ...string) string {
	value := cat(parts...)
	return u16(kind) + u16(len(value)/2) + value + zeros(-len(value)/2&3)
}

func family(address string) int {
	if strings.Contains(address, ":") {
		return 0x20
	}
	return 0x10
}

const keepalive = "20020004"

func pcRep(objects ...string) string      { return message(4, objects...) }
func pcRpt(objects ...string) string      { return message(10, objects...) }
func pcUpd(objects ...string) string      { return message(11, objects...) }
func pcInitiate(objects ...string) string { return message(12, objects...) }
func closeWith(reason int) string         { return message(7, object(15, 0x10, u32(reason))) }
func errorObject(kind, value int) string  { return object(13, 0x10, u32(kind<<8|value)) }
func pcErr(kind, value int) string        { return message(6, errorObject(kind, value)) }

// refusal is the PCErr for the request with an SRP-ID.
func refusal(id, kind, value int, after ...string) string {
	return message(6, object(33, 0x10, u32(0), u32(id)), errorObject(kind, value), cat(after...))
}

func openObject(keepalive, dead int, tlvs ...string) string {
	return object(1, 0x10, fmt.Sprintf("20%02x%02x01", keepalive, dead), cat(tlvs...))
}

// openWith has no timers, so that time may pass without the PCE's saying anything.
func openWith(tlvs ...string) string { return message(1, openObject(0, 0, tlvs...)) }

func stateful(flags int) string            { return tlv(16, u32(flags)) }
func multipathCap(count, flags int) string { return tlv(60, u16(count), u16(flags)) }
func dbVersion(n int) string               { return tlv(23, u32(0), u32(n)) }

var (
	bothPlanes = tlv(34, "00000002 01030000", tlv(26, u32(0)), tlv(27, u32(0)))
	mplsOnly   = tlv(34, "00000001 01000000", tlv(26, u32(0)))
	srPolicies = tlv(35, "0006 0008") + tlv(71, u32(0x17))
	fullOpen   = openWith(stateful(5), bothPlanes, srPolicies, multipathCap(0, 0x1d))
	// singlePathOpen lacks multipath, and oldOpen lacks RFC 9862 too.
	singlePathOpen = openWith(stateful(5), bothPlanes, srPolicies)
	oldOpen        = openWith(stateful(5), bothPlanes)
)

// Setup types, and the flags of the LSP object with its states.
const (
	mpls, srv6 = 1, 3

	flagD, flagS, flagR, flagA, flagC = 0x01, 0x02, 0x04, 0x08, 0x80
	isUp, isActive                    = 0x10, 0x20

	created = flagC | flagD | flagA
)

// The O field and R flag of PATH-ATTRIB.
const down, up, active, reverse = 0, 1, 2, 8

func srp(id, setup int) string     { return object(33, 0x10, u32(0), u32(id), tlv(28, u32(setup))) }
func bareSRP(flags, id int) string { return object(33, 0x10, u32(flags), u32(id)) }
func name(s string) string         { return tlv(17, text(s)) }

func lspObject(id, flags int, tlvs ...string) string {
	return object(32, 0x10, u32(id<<12|flags), cat(tlvs...))
}

func endPoints(source, destination string) string {
	return object(4, family(source), ip(source), ip(destination))
}

func identifiers(id int, source, destination string) string {
	return tlv(17+family(source)>>4, ip(source), u16(id>>16), u16(id&0xffff), ip(source), ip(destination))
}

func ero(hops ...string) string { return object(7, 0x10, hops...) }
func rro(hops ...string) string { return object(8, 0x10, hops...) }

func labels(values ...int) (hops string) {
	for _, label := range values {
		hops += "24080009" + u32(label<<12)
	}
	return hops
}

func sids(values ...string) (hops string) {
	for _, sid := range values {
		hops += "281800020000ffff" + ip(sid)
	}
	return hops
}

func attrib(flags, id int, tlvs ...string) string {
	return object(45, 0x10, u32(flags), u32(id), cat(tlvs...))
}

func weight(n int) string                        { return tlv(61, u32(n)) }
func color(n int) string                         { return tlv(67, u32(n)) }
func opposite(flags, id int) string              { return tlv(63, u32(flags), u32(id)) }
func preference(n int) string                    { return tlv(59, u32(n)) }
func policyID(color int, endpoint string) string { return tlv(31, u32(color), ip(endpoint)) }

func backup(flags int, ids ...int) string {
	value := u16(len(ids)) + u16(flags)
	for _, id := range ids {
		value += u32(id)
	}
	return tlv(62, value)
}

func pathIDValue(origin, asn int, originator string, discriminator int) string {
	address := ip(originator)
	return cat(u32(origin<<24), u32(asn), zeros(16-len(address)/2), address, u32(discriminator))
}

func pathID(origin, asn int, originator string, discriminator int) string {
	return tlv(57, pathIDValue(origin, asn, originator, discriminator))
}

func association(flags, kind, id int, source string, tlvs ...string) string {
	return object(40, family(source), u32(flags), u16(kind), u16(id), ip(source), cat(tlvs...))
}

func bindingLabel(flags, label int) string {
	return tlv(55, fmt.Sprintf("00%02x0000%06x", flags, label<<4))
}

// The network of most tests. The headend has both addresses.
const (
	head4, tail4 = "192.0.2.1", "192.0.2.2"
	head6, tail6 = "2001:db8:11::1", "2001:db8:ee::1"
	pceAddress   = "192.0.2.9"
	sidA, sidB   = "2001:db8:11a1:2b2:3c3:4d4:5e5:6f6", "2001:db8:21a1:2b2:3c3:4d4:5e5:6f6"
	sidC         = "2001:db8:31a1:2b2:3c3:4d4:5e5:6f6"
)

// subject is an LSP, from which tests make requests and the reports they expect.
type subject struct {
	id         int
	name       string
	setup      int
	head, tail string
	// srpa is its SR Policy association.
	srpa string
}

// mplsLSP is one that a PCE creates in the policy of a colour.
func mplsLSP(id int, name string, color int) subject {
	return subject{id, name, mpls, head4, tail4,
		association(0, 6, 1, head4, policyID(color, tail4), pathID(10, 64500, pceAddress, 1), preference(100))}
}

func srv6LSP(id int, name string, color int) subject {
	return subject{id, name, srv6, head6, tail6,
		association(0, 6, 1, head6, policyID(color, tail6), pathID(10, 64500, pceAddress, 1), preference(100))}
}

// creation is the objects of a request to create the LSP; tlvs go in its LSP object.
func (s subject) creation(srpID int, tlvs string, paths ...string) string {
	return cat(srp(srpID, s.setup), lspObject(0, flagD|flagA, name(s.name), tlvs), endPoints(s.head, s.tail), cat(paths...), s.srpa)
}

func (s subject) create(srpID int, paths ...string) string {
	return pcInitiate(s.creation(srpID, "", paths...))
}

func (s subject) updateWith(srpID int, tlvs string, paths ...string) string {
	return pcUpd(srp(srpID, s.setup), lspObject(s.id, flagD|flagA, tlvs), cat(paths...))
}

func (s subject) update(srpID int, paths ...string) string { return s.updateWith(srpID, "", paths...) }
func (s subject) delete(srpID int) string                  { return pcInitiate(bareSRP(1, srpID), lspObject(s.id, 0)) }
func (s subject) adopt(srpID int) string                   { return pcInitiate(bareSRP(0, srpID), lspObject(s.id, 0)) }
func (s subject) handBack(srpID int) string {
	return pcUpd(srp(srpID, s.setup), lspObject(s.id, flagA), ero())
}

func (s subject) lsp(flags int, tlvs ...string) string {
	return lspObject(s.id, flags, name(s.name), identifiers(s.id, s.head, s.tail), cat(tlvs...))
}

func (s subject) reportWith(srpID, flags int, tlvs string, rest ...string) string {
	return pcRpt(srp(srpID, s.setup), s.lsp(flags, tlvs), s.srpa, cat(rest...))
}

func (s subject) report(srpID, flags int, rest ...string) string {
	return s.reportWith(srpID, flags, "", rest...)
}

// deleted answers a delete, and gone tells any other PCE.
func (s subject) deleted(srpID int) string {
	return pcRpt(object(33, 0x10, u32(1), u32(srpID), tlv(28, u32(s.setup))), s.lsp(flagC|flagD|flagR), s.srpa, ero())
}

func (s subject) gone(flags int) string { return s.report(0, flags|flagR, ero()) }

// used is the ERO and RRO of a single path that works.
func used(hops string) string { return ero(hops) + rro(hops) }

var (
	marker = pcRpt(lspObject(0, 0, tlv(18, zeros(16))), ero())

	viaA, viaB = labels(16001, 16009), labels(16002, 16009)
)

// capture reads a message that another implementation sent.
func capture(t testing.TB, file string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join("..", "pcep", "testdata", file+".hex"))
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimSpace(string(content))
}
