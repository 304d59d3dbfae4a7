package wire

import (
	"errors"
	"fmt"
	"net/netip"
)

// Update is an UPDATE, with its faults sorted as RFC 7606 asks. Its slices
// point into the message.
type Update struct {
	Withdrawn, Announced []Routes
	Attributes           Attributes
	// EndOfRIB is the family that the message marks the end of, if it does.
	EndOfRIB Family
}

// Routes are those of one field or attribute of an UPDATE.
type Routes struct {
	Family  Family
	NextHop netip.Addr
	// NLRI is empty for a family that is neither SR Policy nor unicast.
	NLRI    []NLRI
	Skipped []Skipped
	// Err is why the routes cannot be made out, which disables the family.
	Err error
}

// ParseUpdate reads the body of an UPDATE. From an external neighbor the
// attributes that are internal to an AS are discarded.
func ParseUpdate(body []byte, external bool) (*Update, *SessionError) {
	rest := cursor(body)
	withdrawn, err := rest.counted(2)
	if err != nil {
		return nil, MalformedAttributeList.Because("the withdrawn routes field %v", err)
	}
	attributes, err := rest.counted(2)
	if err != nil {
		return nil, MalformedAttributeList.Because("the path attributes field %v", err)
	}
	update := &Update{Attributes: ParseAttributes(attributes, external)}
	if len(withdrawn) > 0 {
		update.Withdrawn = append(update.Withdrawn, parseRoutes(IPv4Unicast, netip.Addr{}, withdrawn))
	}
	if err := update.addMultiprotocol(); err != nil {
		return nil, err
	}
	if len(rest) > 0 {
		update.Announced = append(update.Announced, parseRoutes(IPv4Unicast, update.Attributes.nextHop, rest))
		update.Attributes.require(attrNextHop)
	}

	all := update.Attributes.all
	onlyUnreach := len(all) == 1 && all[0].code == attrUnreach && update.Attributes.Fault == nil
	switch {
	case len(update.Announced) > 0:
		update.Attributes.require(attrOrigin, attrASPath)
	case update.Attributes.Fault != nil:
		// RFC 7606 section 5.2: the routes may lie hidden behind the fault.
		return nil, MalformedAttributeList.Because("no routes can be found in an UPDATE where %v", update.Attributes.Fault)
	case len(withdrawn) == 0 && len(all) == 0:
		update.EndOfRIB = IPv4Unicast
	case len(withdrawn) == 0 && onlyUnreach && len(all[0].value) == 3:
		update.EndOfRIB = update.Withdrawn[0].Family
		update.Withdrawn = nil
	}
	return update, nil
}

func (u *Update) addMultiprotocol() *SessionError {
	for _, attribute := range u.Attributes.all {
		if attribute.code != attrReach && attribute.code != attrUnreach {
			continue
		}
		list := &u.Withdrawn
		if attribute.code == attrReach {
			list = &u.Announced
		}
		switch {
		case attribute.repeated:
			return MalformedAttributeList.Because("%s appears twice", attribute.name())
		case len(attribute.value) < 3:
			return OptionalAttributeError.Because("%s is too short to name a family", attribute.name())
		}
		*list = append(*list, parseMultiprotocol(attribute))
	}
	return nil
}

// parseMultiprotocol reads MP_REACH_NLRI or MP_UNREACH_NLRI (RFC 4760).
func parseMultiprotocol(attribute attribute) Routes {
	value := cursor(attribute.value)
	routes := Routes{Family: value.family()}
	if !routes.Family.IsSRPolicy() && !routes.Family.IsUnicast() {
		return routes
	}
	err := attribute.checkFlags()
	if err == nil && attribute.code == attrReach {
		routes.NextHop, err = parseNextHop(routes.Family, &value)
	}
	if err != nil {
		routes.Err = fmt.Errorf("%s %w", attribute.name(), err)
		return routes
	}
	return parseRoutes(routes.Family, routes.NextHop, value)
}

// parseNextHop leaves value at the NLRI. Of a global and a link-local address
// it returns the first, unless that is ::, as from a neighbor with no global one.
func parseNextHop(family Family, value *cursor) (netip.Addr, error) {
	lengths := []int{4, 16, 32}
	if family == IPv6Unicast {
		lengths = []int{16, 32}
	}
	field, err := value.counted(1)
	if err == nil {
		err = checkLength(field, lengths...)
	}
	if err != nil {
		return netip.Addr{}, fmt.Errorf("has a next hop that %w", err)
	}
	if len(*value) == 0 {
		return netip.Addr{}, errors.New("ends with its next hop")
	}
	value.take(1)
	address, _ := netip.AddrFromSlice(field[:min(len(field), 16)])
	if address.IsUnspecified() && len(field) == 32 {
		address = netip.AddrFrom16([16]byte(field[16:]))
	}
	return address.Unmap(), nil
}

func parseRoutes(family Family, nextHop netip.Addr, field []byte) Routes {
	routes := Routes{Family: family, NextHop: nextHop}
	routes.NLRI, routes.Skipped, routes.Err = ParseNLRI(family, field)
	return routes
}

// EndOfRIB is the body of the UPDATE that ends a family's initial routes
// (RFC 4724 section 2).
func EndOfRIB(family Family) []byte {
	if family == IPv4Unicast {
		return []byte{0, 0, 0, 0}
	}
	return append(order.AppendUint16([]byte{0, 0, 0, 6, optional, attrUnreach, 3}, family.AFI), family.SAFI)
}
