package wire

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
)

// Attribute flags (RFC 4271 section 4.3).
const (
	optional       = 0x80
	transitive     = 0x40
	extendedLength = 0x10
)

// Attribute type codes.
const (
	attrOrigin              = 1
	attrASPath              = 2
	attrNextHop             = 3
	attrMED                 = 4
	attrLocalPref           = 5
	attrAtomicAggregate     = 6
	attrCommunities         = 8
	attrOriginatorID        = 9
	attrClusterList         = 10
	attrReach               = 14
	attrUnreach             = 15
	attrExtendedCommunities = 16
	attrTunnel              = 23
	attrIPv6Communities     = 25
	attrLargeCommunities    = 32
	attrPrefixSID           = 40
)

// attributeRule is how one attribute is checked (RFC 7606 section 7).
type attributeRule struct {
	name  string
	flags uint8
	// length is the only one allowed, and unit what a list is made of.
	length, unit int
	// internal attributes are discarded when they come from another AS.
	internal bool
}

var attributeRules = map[uint8]attributeRule{
	attrOrigin:              {name: "ORIGIN", flags: transitive, length: 1},
	attrASPath:              {name: "AS_PATH", flags: transitive},
	attrNextHop:             {name: "NEXT_HOP", flags: transitive, length: 4},
	attrMED:                 {name: "MULTI_EXIT_DISC", flags: optional, length: 4},
	attrLocalPref:           {name: "LOCAL_PREF", flags: transitive, length: 4, internal: true},
	attrAtomicAggregate:     {name: "ATOMIC_AGGREGATE", flags: transitive},
	attrCommunities:         {name: "COMMUNITIES", flags: optional | transitive, unit: 4},
	attrOriginatorID:        {name: "ORIGINATOR_ID", flags: optional, length: 4, internal: true},
	attrClusterList:         {name: "CLUSTER_LIST", flags: optional, unit: 4, internal: true},
	attrReach:               {name: "MP_REACH_NLRI", flags: optional},
	attrUnreach:             {name: "MP_UNREACH_NLRI", flags: optional},
	attrExtendedCommunities: {name: "EXTENDED_COMMUNITIES", flags: optional | transitive, unit: 8},
	attrTunnel:              {name: "TUNNEL_ENCAPSULATION", flags: optional | transitive},
	attrIPv6Communities:     {name: "IPV6_EXTENDED_COMMUNITIES", flags: optional | transitive, unit: 20},
	attrLargeCommunities:    {name: "LARGE_COMMUNITIES", flags: optional | transitive, unit: 12},
	attrPrefixSID:           {name: "PREFIX_SID", flags: optional | transitive},
}

// DefaultLocalPref is the preference of a route that states none.
const DefaultLocalPref = 100

// Attributes are what the path attributes of an UPDATE say.
type Attributes struct {
	// Fault is the first reason to treat the routes as withdrawn.
	Fault error

	Origin       uint8
	Path         ASPath
	MED          uint32
	LocalPref    uint32
	OriginatorID netip.Addr
	ClusterHops  int

	NoAdvertise bool
	// Targets are the addresses of the IPv4-format route targets, and
	// OtherTargets counts those in other formats.
	Targets      []netip.Addr
	OtherTargets int
	RouteOrigin  netip.Addr
	Colors       []Color

	// Tunnel is the value of the tunnel encapsulation attribute, or nil.
	Tunnel []byte
	// ServiceSID is set by an SRv6 service TLV (RFC 9252 section 2).
	ServiceSID bool

	nextHop netip.Addr
	all     []attribute
}

// Color is a Color extended community (RFC 9830 section 3).
type Color struct {
	Color uint32
	// ColorOnly holds the two CO bits.
	ColorOnly uint8
}

type attribute struct {
	flags, code uint8
	value       []byte
	// whole is the attribute with its header.
	whole    []byte
	repeated bool
}

func (a attribute) name() string {
	if rule, known := attributeRules[a.code]; known {
		return rule.name
	}
	return fmt.Sprintf("attribute %d", a.code)
}

func (a attribute) checkFlags() error {
	if got, want := a.flags&(optional|transitive), attributeRules[a.code].flags; got != want {
		return fmt.Errorf("is marked %s, not %s", flagWords(got), flagWords(want))
	}
	return nil
}

func flagWords(flags uint8) string {
	return [...]string{"well-known non-transitive", "well-known", "optional non-transitive", "optional transitive"}[flags>>6]
}

// ParseAttributes reads the path attributes field of an UPDATE.
func ParseAttributes(field []byte, external bool) Attributes {
	a := Attributes{LocalPref: DefaultLocalPref, all: make([]attribute, 0, 8)}
	var seen [256]bool
	for rest := cursor(field); len(rest) > 0; {
		start := rest
		if len(rest) < 2 {
			a.fail(errors.New("a stray byte ends the attributes"))
			break
		}
		next := attribute{flags: rest.uint8(), code: rest.uint8()}
		var err error
		next.value, err = rest.counted(1 + int(next.flags&extendedLength>>4))
		if err != nil {
			a.fail(fmt.Errorf("%s %w", next.name(), err))
			break
		}
		next.whole = start[:len(start)-len(rest)]
		next.repeated = seen[next.code]
		seen[next.code] = true
		a.all = append(a.all, next)
		if err := a.add(next, external); err != nil {
			a.fail(fmt.Errorf("%s %w", next.name(), err))
		}
	}
	return a
}

// AppendPath appends the attributes that [ParseAttributes] takes a meaning
// from, without the routes, so that they can be kept and read again.
func (a *Attributes) AppendPath(b []byte) []byte {
	for _, attribute := range a.all {
		switch attribute.code {
		case attrOrigin, attrASPath, attrMED, attrLocalPref, attrCommunities, attrOriginatorID,
			attrClusterList, attrExtendedCommunities, attrTunnel, attrPrefixSID:
			if !attribute.repeated {
				b = append(b, attribute.whole...)
			}
		}
	}
	return b
}

func (a *Attributes) fail(err error) {
	if a.Fault == nil {
		a.Fault = err
	}
}

func (a *Attributes) require(codes ...uint8) {
	for _, code := range codes {
		if !slices.ContainsFunc(a.all, func(present attribute) bool { return present.code == code }) {
			a.fail(fmt.Errorf("%s is missing", attributeRules[code].name))
		}
	}
}

func (a *Attributes) add(next attribute, external bool) error {
	rule, known := attributeRules[next.code]
	switch {
	case next.repeated, rule.internal && external, next.code == attrReach, next.code == attrUnreach:
		return nil
	case !known && next.flags&optional == 0:
		return errors.New("is marked well-known, and is not known")
	case !known:
		return nil
	case rule.length != 0 && len(next.value) != rule.length:
		return checkLength(next.value, rule.length)
	case rule.unit != 0 && (len(next.value) == 0 || len(next.value)%rule.unit != 0):
		return fmt.Errorf("has length %d, not a multiple of %d above 0", len(next.value), rule.unit)
	}
	if err := next.checkFlags(); err != nil {
		return err
	}
	return a.read(next.code, next.value)
}

func (a *Attributes) read(code uint8, value cursor) (err error) {
	switch code {
	case attrOrigin:
		a.Origin = value.uint8()
		if a.Origin > 2 {
			err = fmt.Errorf("has the undefined value %d", a.Origin)
		}
	case attrASPath:
		a.Path, err = parseASPath(value)
	case attrNextHop:
		a.nextHop = value.address(4)
	case attrMED:
		a.MED = value.uint32()
	case attrLocalPref:
		a.LocalPref = value.uint32()
	case attrOriginatorID:
		a.OriginatorID = value.address(4)
	case attrClusterList:
		a.ClusterHops = len(value) / 4
	case attrCommunities:
		for len(value) > 0 {
			a.NoAdvertise = value.uint32() == noAdvertise || a.NoAdvertise
		}
	case attrExtendedCommunities:
		for len(value) > 0 {
			a.addExtendedCommunity(value.uint16(), value.take(6))
		}
	case attrTunnel:
		a.Tunnel = value
	case attrPrefixSID:
		a.ServiceSID, err = hasServiceSID(value)
	}
	return err
}

const noAdvertise = 0xffffff02

// Extended communities, as type and subtype (RFC 4360, RFC 5668, RFC 9012).
const (
	targetTwoOctetAS  = 0x0002
	targetIPv4        = 0x0102
	routeOriginIPv4   = 0x0103
	targetFourOctetAS = 0x0202
	colorCommunity    = 0x030b
)

func (a *Attributes) addExtendedCommunity(kind uint16, value cursor) {
	switch kind {
	case targetIPv4:
		a.Targets = append(a.Targets, value.address(4))
	case targetTwoOctetAS, targetFourOctetAS:
		a.OtherTargets++
	case routeOriginIPv4:
		if !a.RouteOrigin.IsValid() {
			a.RouteOrigin = value.address(4)
		}
	case colorCommunity:
		a.Colors = append(a.Colors, Color{ColorOnly: uint8(value.uint16() >> 14), Color: value.uint32()})
	}
}

// TLVs of the Prefix-SID attribute (RFC 9252 section 2).
const (
	srv6L3Service = 5
	srv6L2Service = 6
)

func hasServiceSID(value cursor) (found bool, err error) {
	for len(value) > 0 {
		kind := value.uint8()
		if _, err := value.counted(2); err != nil {
			return false, fmt.Errorf("holds TLV %d, which %w", kind, err)
		}
		found = found || kind == srv6L3Service || kind == srv6L2Service
	}
	return found, nil
}
