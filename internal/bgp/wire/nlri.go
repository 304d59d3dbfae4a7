package wire

import (
	"fmt"
	"net/netip"
)

const (
	afiIPv4      = 1
	afiIPv6      = 2
	safiUnicast  = 1
	safiLabeled  = 4
	safiSRPolicy = 73
	safiVPN      = 128
)

// Family is an address family (RFC 4760).
type Family struct {
	AFI  uint16
	SAFI uint8
}

// The families whose routes this package reads.
var (
	IPv4SRPolicy = Family{afiIPv4, safiSRPolicy}
	IPv6SRPolicy = Family{afiIPv6, safiSRPolicy}
	IPv4Unicast  = Family{afiIPv4, safiUnicast}
	IPv6Unicast  = Family{afiIPv6, safiUnicast}
)

func (f Family) String() string {
	version := map[uint16]string{afiIPv4: "ipv4", afiIPv6: "ipv6"}[f.AFI]
	kind := map[uint8]string{safiUnicast: "unicast", safiLabeled: "labeled-unicast", safiSRPolicy: "sr-policy", safiVPN: "vpn"}[f.SAFI]
	if version == "" || kind == "" {
		return fmt.Sprintf("afi-%d-safi-%d", f.AFI, f.SAFI)
	}
	return version + "-" + kind
}

// IsSRPolicy reports whether the family's routes are candidate paths.
func (f Family) IsSRPolicy() bool { return f == IPv4SRPolicy || f == IPv6SRPolicy }

// IsUnicast reports whether the family's routes are plain prefixes.
func (f Family) IsUnicast() bool { return f == IPv4Unicast || f == IPv6Unicast }

// IsLabeled reports whether each of the family's routes has a service label.
func (f Family) IsLabeled() bool { return f.SAFI == safiLabeled || f.SAFI == safiVPN }

func (f Family) addressLength() int {
	if f.AFI == afiIPv4 {
		return 4
	}
	return 16
}

func (c *cursor) family() Family { return Family{c.uint16(), c.uint8()} }

func (c *cursor) address(length int) netip.Addr {
	address, _ := netip.AddrFromSlice(c.take(length))
	return address
}

// NLRI names a route: an SR Policy (RFC 9830 section 2.1) or a unicast prefix.
type NLRI struct {
	// Address is the policy's endpoint, or the prefix's first address.
	Address              netip.Addr
	Color, Distinguisher uint32
	Family               Family
	// Bits is the length of a prefix.
	Bits uint8
}

// Prefix is the destination of a unicast route.
func (n NLRI) Prefix() netip.Prefix { return netip.PrefixFrom(n.Address, int(n.Bits)) }

func (n NLRI) String() string {
	if n.Family.IsSRPolicy() {
		return fmt.Sprintf("color %d endpoint %s distinguisher %d", n.Color, n.Address, n.Distinguisher)
	}
	return n.Prefix().String()
}

// Append encodes the NLRI as [ParseNLRI] reads it.
func (n NLRI) Append(b []byte) []byte {
	address := n.Address.AsSlice()
	if !n.Family.IsSRPolicy() {
		return append(append(b, n.Bits), address[:(int(n.Bits)+7)/8]...)
	}
	b = append(b, uint8(64+8*len(address)))
	return append(order.AppendUint32(order.AppendUint32(b, n.Distinguisher), n.Color), address...)
}

// Skipped is a malformed NLRI that does not hinder reading the next.
type Skipped struct {
	Bytes  []byte
	Reason string
}

// ParseNLRI reads a field of routes of an SR Policy or unicast family. An error
// means that the routes cannot be told apart (RFC 7606 section 5.3).
func ParseNLRI(family Family, field []byte) (routes []NLRI, skipped []Skipped, err error) {
	size := family.addressLength()
	for rest := cursor(field); len(rest) > 0; {
		bits := int(rest.uint8())
		if (bits+7)/8 > len(rest) {
			return nil, nil, fmt.Errorf("an NLRI of %d bits has only %d bytes left", bits, len(rest))
		}
		value := cursor(rest.take((bits + 7) / 8))
		switch {
		case family.IsSRPolicy() && bits != 64+8*size:
			skipped = append(skipped, Skipped{value, fmt.Sprintf("the NLRI has %d bits, not %d", bits, 64+8*size)})
		case family.IsSRPolicy():
			routes = append(routes, NLRI{Family: family, Distinguisher: value.uint32(), Color: value.uint32(), Address: value.address(size)})
		case bits > 8*size:
			return nil, nil, fmt.Errorf("prefix length %d is above %d", bits, 8*size)
		default:
			var padded [16]byte
			copy(padded[:], value)
			address, _ := netip.AddrFromSlice(padded[:size])
			// Bits past the length are irrelevant (RFC 4271 section 4.3).
			routes = append(routes, NLRI{Family: family, Address: netip.PrefixFrom(address, bits).Masked().Addr(), Bits: uint8(bits)})
		}
	}
	return routes, skipped, nil
}
