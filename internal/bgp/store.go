package bgp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"unique"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/bgp/wire"
)

// storeTable has a record for each route held. Its layout is part of the
// store's format; a field in brackets comes after a byte with its length.
//
//	key:   [neighbor] AFI:16 SAFI:8 table:32 [VRF] NLRI as on the wire
//	value: [neighbor's router ID] [next hop] path attributes as on the wire
const storeTable = "bgp"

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
	family, place := key.nlri.Family, key.place.Value()
	b := appendAddress(make([]byte, 0, 56), neighbor)
	b = append(binary.BigEndian.AppendUint16(b, family.AFI), family.SAFI)
	b = appendField(binary.BigEndian.AppendUint32(b, place.table), []byte(place.vrf))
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
	return neighbor, routeKey{routes[0], unique.Make(place{table, string(vrf)})}, true
}

func (a announcement) record() []byte {
	var scratch [wire.MaxMessageLength]byte
	return bytes.Clone(a.attributes.AppendPath(appendAddress(appendAddress(scratch[:0], a.routerID), a.nextHop)))
}

// judgeRecord gives a stored route the verdict that it would get now.
func (t *terms) judgeRecord(family wire.Family, record []byte) (verdict, bool) {
	routerID, rest, hasID := cutAddress(record)
	nextHop, rest, hasNextHop := cutAddress(rest)
	attributes := wire.ParseAttributes(bytes.Clone(rest), t.external())
	return t.judge(announcement{family, routerID, nextHop, &attributes}), hasID && hasNextHop && attributes.Fault == nil
}

var (
	errUnreadable = errors.New("unreadable record")
	errUnwanted   = errors.New("ruled out by the configuration")
)

// restore brings back the routes of the last process, so that the RIB makes
// the same choices as before while the neighbours return.
func (s *Speaker) restore() error {
	var obsolete [][]byte
	unreadable := 0
	// Coloured routes mostly share their attributes, and so share them again.
	judged := map[*table]map[string]verdict{}
	err := s.headend.Store.Load(storeTable, func(key, record []byte) error {
		if err := s.restoreRoute(key, record, judged); err != nil {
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

func (s *Speaker) restoreRoute(storedKey, record []byte, judged map[*table]map[string]verdict) error {
	address, key, ok := parseStoreKey(storedKey)
	if !ok {
		return errUnreadable
	}
	n, family := s.neighbors[address], key.nlri.Family
	if n == nil || !slices.Contains(n.settings.families(), family) {
		return errUnwanted
	}
	t := n.table(family)
	v, known := judged[t][string(record)]
	if !known {
		terms := terms{asn: s.config.ASN, routerID: s.config.RouterID, neighbor: n.settings}
		if v, ok = terms.judgeRecord(family, record); !ok {
			return errUnreadable
		}
		if judged[t] == nil {
			judged[t] = map[string]verdict{}
		}
		judged[t][string(record)] = v
	}
	if v = v.forRoute(key.nlri); v.accepted == nil {
		return errUnwanted
	}
	t.hold(t.find(key), key, v.accepted)
	return nil
}
