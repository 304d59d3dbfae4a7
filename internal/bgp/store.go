package bgp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"unique"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/bgp/wire"
	"github.com/pccd/pccd/internal/tagged"
)

// storeTable has a tagged record for each route held. In its key, a field in
// brackets comes after a byte with its length:
//
//	[neighbor] AFI:16 SAFI:8 table:32 [VRF] NLRI as on the wire
const storeTable = "bgp-routes"

var storedRoutes = tagged.Table{Name: storeTable, Format1: "bgp", Convert: convertRoute, Describe: describeRoute}

const (
	tagRouterID   = 1 // the neighbor's
	tagNextHop    = 2
	tagAttributes = 3 // path attributes as on the wire
)

func appendField(b, field []byte) []byte { return append(append(b, uint8(len(field))), field...) }

func appendAddress(b []byte, address netip.Addr) []byte {
	start := len(b)
	b, _ = address.AppendBinary(append(b, 0))
	b[start] = uint8(len(b) - start - 1)
	return b
}

func cutField(b []byte) (field, rest []byte, ok bool) {
	if len(b) == 0 || len(b) <= int(b[0]) {
		return nil, nil, false
	}
	return b[1 : 1+int(b[0])], b[1+int(b[0]):], true
}

func cutAddress(b []byte) (address netip.Addr, rest []byte, ok bool) {
	field, rest, ok := cutField(b)
	ok = ok && address.UnmarshalBinary(field) == nil && address.IsValid()
	return address, rest, ok
}

func storeKey(neighbor netip.Addr, key routeKey) []byte {
	family, fib := key.nlri.Family, key.fib.Value()
	b := appendAddress(make([]byte, 0, 56), neighbor)
	b = append(binary.BigEndian.AppendUint16(b, family.AFI), family.SAFI)
	b = appendField(binary.BigEndian.AppendUint32(b, fib.table), []byte(fib.vrf))
	return key.nlri.Append(b)
}

func parseStoreKey(b []byte) (neighbor netip.Addr, key routeKey, ok bool) {
	neighbor, b, ok = cutAddress(b)
	if !ok || len(b) < 7 {
		return neighbor, key, false
	}
	family, table := wire.Family{AFI: binary.BigEndian.Uint16(b), SAFI: b[2]}, binary.BigEndian.Uint32(b[3:])
	vrf, b, ok := cutField(b[7:])
	if !ok || !slices.Contains(allFamilies, family) {
		return neighbor, key, false
	}
	routes, _, err := wire.ParseNLRI(family, b)
	if err != nil || len(routes) != 1 {
		return neighbor, key, false
	}
	return neighbor, routeKey{routes[0], unique.Make(fib{table, string(vrf)})}, true
}

func (a announcement) record() []byte {
	var scratch [wire.MaxMessageLength]byte
	return routeRecord(a.routerID, a.nextHop, a.attributes.AppendPath(scratch[:0]))
}

func routeRecord(routerID, nextHop netip.Addr, attributes []byte) []byte {
	const otherFields = 28 // two addresses, three tags and their lengths
	w := make(tagged.Writer, 0, otherFields+len(attributes))
	w.Address(tagRouterID, routerID)
	w.Address(tagNextHop, nextHop)
	w.Bytes(tagAttributes, attributes)
	return w
}

// convertRoute reads format 1's value: [router ID] [next hop] path attributes.
// One that it cannot read becomes an empty record, which restore reports.
func convertRoute(key, value []byte) (newKey, newValue []byte, err error) {
	routerID, rest, hasID := cutAddress(value)
	nextHop, attributes, hasNextHop := cutAddress(rest)
	if !hasID || !hasNextHop {
		return key, nil, nil
	}
	return key, routeRecord(routerID, nextHop, attributes), nil
}

func describeRoute(storedKey, _ []byte) string {
	neighbor, key, ok := parseStoreKey(storedKey)
	if !ok {
		return ""
	}
	return fmt.Sprintf("the BGP route for %s from %s", key.nlri, neighbor)
}

// validateRecord gives a stored route the verdict that it would get now.
func (c *sessionConfig) validateRecord(family wire.Family, record []byte) (verdict, bool) {
	a := announcement{family: family}
	var encoded []byte
	r := tagged.NewReader(record)
	for tag := range r.Fields() {
		switch tag {
		case tagRouterID:
			a.routerID = r.Address()
		case tagNextHop:
			a.nextHop = r.Address()
		case tagAttributes:
			encoded = r.Bytes()
		}
	}
	attributes := wire.ParseAttributes(encoded, c.external())
	if r.Err() != nil || !a.routerID.IsValid() || !a.nextHop.IsValid() || attributes.Fault != nil {
		return verdict{}, false
	}
	a.attributes = &attributes
	return c.validate(a), true
}

var (
	errUnreadable = errors.New("unreadable record")
	errUnwanted   = errors.New("ruled out by the configuration")
)

// restore brings back the routes of the last process, so that the RIB makes
// the same choices as before while the neighbors return.
func (s *Speaker) restore() error {
	var obsolete [][]byte
	unreadable := 0
	// Colored routes mostly share their attributes, and so share them again.
	verdicts := map[*table]map[string]verdict{}
	err := storedRoutes.Load(s.headend.Store, func(key, record []byte) error {
		if err := s.restoreRoute(key, record, verdicts); err != nil {
			obsolete = append(obsolete, bytes.Clone(key))
			if errors.Is(err, errUnreadable) {
				unreadable++
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, key := range obsolete {
		s.headend.Store.Delete(storeTable, key)
	}
	if unreadable > 0 {
		s.headend.Log.WithFields(logrus.Fields{"event": "bgp.error", "routes": unreadable}).
			Warn("stored BGP routes are unreadable, and are missing until their neighbors send them again")
	}
	return nil
}

func (s *Speaker) restoreRoute(storedKey, record []byte, verdicts map[*table]map[string]verdict) error {
	address, key, ok := parseStoreKey(storedKey)
	if !ok {
		return errUnreadable
	}
	n, family := s.neighbors[address], key.nlri.Family
	if n == nil || !slices.Contains(n.settings.families(), family) {
		return errUnwanted
	}
	t := n.table(family)
	v, known := verdicts[t][string(record)]
	if !known {
		session := sessionConfig{asn: s.config.ASN, routerID: s.config.RouterID, neighbor: n.settings}
		v, ok = session.validateRecord(family, record)
		if !ok {
			return errUnreadable
		}
		if verdicts[t] == nil {
			verdicts[t] = map[string]verdict{}
		}
		verdicts[t][string(record)] = v
	}
	v = v.forRoute(key.nlri)
	if v.accepted == nil {
		return errUnwanted
	}
	t.hold(t.find(key), key, v.accepted)
	return nil
}
