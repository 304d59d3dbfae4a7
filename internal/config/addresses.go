package config

import (
	"encoding/binary"
	"net/netip"
	"strings"

	"github.com/pccd/pccd/internal/yamlfile"
	"github.com/pccd/pccd/policy"
)

// address returns the zero Addr when the value is absent or wrong.
func (v value) address() netip.Addr {
	address := v.zonedAddress()
	if address.Zone() != "" {
		v.fail("%s takes no zone here; remove the %% and what follows", yamlfile.Quote(address.String()))
		return netip.Addr{}
	}
	return address
}

// zonedAddress reads an address that may have a zone (RFC 4007 section 11).
func (v value) zonedAddress() netip.Addr {
	text, ok := v.scalar()
	if !ok {
		return netip.Addr{}
	}
	address, err := netip.ParseAddr(text)
	host, _, zoned := strings.Cut(text, "%")
	switch {
	case err == nil && (!zoned || !address.Is4In6()):
		return address.Unmap()
	case yamlfile.Mangled(text) != "":
		v.reject(text, "an IP address")
	case zoned && parses(netip.ParseAddr(host)):
		v.reject(text, "an IP address; a zone is for a link-local IPv6 address, as in fe80::1%eth0")
	case strings.Contains(text, "/"):
		v.reject(text, "an IP address; remove the prefix length")
	case parses(netip.ParseAddrPort(text)):
		v.reject(text, "an IP address; a port has its own key")
	case strings.Contains(err.Error(), "leading zero"):
		v.reject(text, "an IP address; remove the leading zeros, which some read as octal")
	default:
		v.reject(text, "an IP address")
	}
	return netip.Addr{}
}

func parses[T any](_ T, err error) bool { return err == nil }

// unicast reads the address of one node.
func (v value) unicast() netip.Addr { return v.checkUnicast(v.address()) }

func (v value) checkUnicast(address netip.Addr) netip.Addr {
	if address.IsUnspecified() || address.IsMulticast() {
		v.fail("%s is not a unicast address", yamlfile.Quote(address.String()))
	}
	return address
}

func (v value) checkFamily(address, other netip.Addr) netip.Addr {
	if address.IsValid() && other.IsValid() && address.Is4() != other.Is4() {
		v.fail("is not of the same family as %s", other.WithZone(""))
	}
	return address
}

// prefix takes a bare address for a host route.
func (v value) prefix() netip.Prefix {
	text, ok := v.scalar()
	if !ok {
		return netip.Prefix{}
	}
	prefix, err := netip.ParsePrefix(text)
	if host, hostErr := netip.ParseAddr(text); hostErr == nil && host.Zone() == "" {
		prefix, err = netip.PrefixFrom(host, host.BitLen()), nil
	}
	switch {
	case err != nil || prefix.Addr().Is4In6():
		v.reject(text, "a prefix, such as 192.0.2.0/24 or 2001:db8::/32")
	case prefix != prefix.Masked():
		v.fail("%s has bits set beyond its length; did you mean %s?", prefix, prefix.Masked())
	default:
		return prefix
	}
	return netip.Prefix{}
}

// labelRange reads {first, last}.
func (v value) labelRange() policy.LabelRange {
	if !v.present() {
		return policy.LabelRange{}
	}
	s := v.section()
	defer s.close()
	first := number[uint32](s.need("first"), policy.FirstUnreservedLabel, policy.MaxLabel, policy.FirstUnreservedLabel)
	return policy.LabelRange{First: first, Last: number(s.need("last"), first, policy.MaxLabel, policy.MaxLabel)}
}

// sid reads a label or an SRv6 SID.
func (v value) sid() policy.Segment {
	text, ok := v.scalar()
	if !ok {
		return policy.Segment{}
	}
	if !strings.Contains(text, ":") {
		if label, err := yamlfile.ParseUint(text); err == nil && label <= policy.MaxLabel {
			return policy.Label(uint32(label))
		}
	} else if sid, err := policy.ParseSegment(text); err == nil && !sid.SID().IsUnspecified() && !sid.SID().IsMulticast() {
		return sid
	}
	v.reject(text, "an MPLS label from 0 to 1048575 or an SRv6 SID")
	return policy.Segment{}
}

// identifier reads 32 bits that are not 0, as a number or a dotted quad.
func (v value) identifier() uint32 {
	if !v.present() || !strings.Contains(v.node.Value, ".") {
		return v.uint32(1, 0)
	}
	address := v.address()
	if !address.IsValid() {
		return 0
	}
	if !address.Is4() || address.IsUnspecified() {
		v.reject(v.node.Value, "a number or dotted quad above 0")
		return 0
	}
	return binary.BigEndian.Uint32(address.AsSlice())
}
