package policy

import (
	"fmt"
	"net/netip"
	"strconv"
)

// Plane is the data plane that a segment belongs to.
type Plane uint8

// The data planes of Segment Routing.
const (
	MPLS Plane = iota + 1
	SRv6
)

func (p Plane) String() string {
	switch p {
	case MPLS:
		return "mpls"
	case SRv6:
		return "srv6"
	}
	return "none"
}

// MPLS labels with a fixed meaning (RFC 3032 section 2.1).
const (
	IPv4ExplicitNull     = 0
	IPv6ExplicitNull     = 2
	ImplicitNull         = 3
	FirstUnreservedLabel = 16
	MaxLabel             = 1<<20 - 1
)

// Segment is an MPLS label or an SRv6 SID. It is comparable, and its zero
// value is no segment.
type Segment struct {
	sid   [16]byte
	label uint32
	plane Plane
}

// Label returns the segment for the low 20 bits of an MPLS label.
func Label(label uint32) Segment {
	return Segment{plane: MPLS, label: label & MaxLabel}
}

// SID returns the segment for an SRv6 SID.
func SID(sid netip.Addr) Segment {
	return Segment{plane: SRv6, sid: sid.As16()}
}

// ParseSegment reads a decimal label or an IPv6 address.
func ParseSegment(text string) (Segment, error) {
	if label, err := strconv.ParseUint(text, 10, 64); err == nil {
		if label > MaxLabel {
			return Segment{}, fmt.Errorf("label %d is above %d", label, MaxLabel)
		}
		return Label(uint32(label)), nil
	}
	sid, err := netip.ParseAddr(text)
	if err != nil || !sid.Is6() || sid.Is4In6() || sid.Zone() != "" {
		return Segment{}, fmt.Errorf("%q is neither an MPLS label nor an SRv6 SID", text)
	}
	return SID(sid), nil
}

// Plane is 0 for the zero Segment.
func (s Segment) Plane() Plane { return s.plane }

// IsValid reports whether s is a label or a SID.
func (s Segment) IsValid() bool { return s.plane != 0 }

// Label is the value of an MPLS segment.
func (s Segment) Label() uint32 { return s.label }

// SID is the value of an SRv6 segment.
func (s Segment) SID() netip.Addr { return netip.AddrFrom16(s.sid) }

func (s Segment) String() string {
	switch s.plane {
	case MPLS:
		return strconv.FormatUint(uint64(s.label), 10)
	case SRv6:
		return s.SID().String()
	}
	return ""
}

// MarshalText gives the form that [ParseSegment] reads.
func (s Segment) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads what [Segment.MarshalText] wrote.
func (s *Segment) UnmarshalText(text []byte) (err error) {
	*s = Segment{}
	if len(text) > 0 {
		*s, err = ParseSegment(string(text))
	}
	return err
}
