package lab

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// Label is an MPLS label stack entry (RFC 3032 section 2.1).
type Label struct {
	Value   uint32
	TC, TTL uint8
}

// Header is what IPv4 and IPv6 headers have in common.
type Header struct {
	Source, Destination netip.Addr
	DSCP, TTL, Protocol uint8
	FlowLabel           uint32
}

// Packet is a captured frame, taken apart.
type Packet struct {
	// Link names the tap: "a" and "b" are the links from the headend to those nodes.
	Link string
	// Time is when the kernel saw it.
	Time  time.Time
	Frame []byte

	// Labels are the MPLS stack, the top one first.
	Labels []Label
	// Outer and SRH are set on an SRv6 packet; a reduced one may have no SRH.
	Outer *Header
	SRH   []byte
	// Inner is the packet that is carried, or all of a plain IP packet.
	Inner []byte
}

const ipv6Header = 40

// Parse takes one layer of MPLS or SRv6 off an Ethernet frame.
func Parse(frame []byte) Packet {
	p := Packet{Frame: frame}
	if len(frame) < 14 {
		return p
	}
	etherType, rest := be.Uint16(frame[12:]), frame[14:]
	if etherType == EtherVLAN && len(rest) >= 4 {
		etherType = be.Uint16(rest[2:])
		rest = rest[4:]
	}
	switch etherType {
	case EtherIPv4:
		p.Inner = rest
	case EtherIPv6:
		p.parseIPv6(rest)
	case EtherMPLS:
		for bottom := false; !bottom && len(rest) >= 4; rest = rest[4:] {
			entry := be.Uint32(rest)
			p.Labels = append(p.Labels, Label{Value: entry >> 12, TC: uint8(entry >> 9 & 7), TTL: uint8(entry)})
			bottom = entry&(1<<8) != 0
		}
		p.Inner = rest
	}
	return p
}

func (p *Packet) parseIPv6(packet []byte) {
	p.Inner = packet
	outer, rest := ParseHeader(packet)
	next := outer.Protocol
	var srh []byte
	const segmentRouting = 4
	if next == ProtocolRouting && len(rest) >= 8 && rest[2] == segmentRouting {
		length := min(8+8*int(rest[1]), len(rest))
		next = rest[0]
		srh = rest[:length]
		rest = rest[length:]
	}
	if next == ProtocolIPv4 || next == ProtocolIPv6 {
		p.Outer = &outer
		p.SRH = srh
		p.Inner = rest
	}
}

// ParseHeader splits an IP packet. Anything else gives the zero Header.
func ParseHeader(packet []byte) (header Header, payload []byte) {
	switch {
	case len(packet) >= ipv6Header && packet[0]>>4 == 6:
		first := be.Uint32(packet)
		return Header{
			Source: netip.AddrFrom16([16]byte(packet[8:])), Destination: netip.AddrFrom16([16]byte(packet[24:])),
			DSCP: uint8(first >> 22 & 63), FlowLabel: first & 0xfffff, Protocol: packet[6], TTL: packet[7],
		}, packet[ipv6Header:]
	case len(packet) >= 20 && packet[0]>>4 == 4:
		return Header{
			Source: netip.AddrFrom4([4]byte(packet[12:])), Destination: netip.AddrFrom4([4]byte(packet[16:])),
			DSCP: packet[1] >> 2, TTL: packet[8], Protocol: packet[9],
		}, packet[min(4*int(packet[0]&15), len(packet)):]
	}
	return Header{}, nil
}

// Segments are the labels, or the SIDs still to visit, in order of travel.
func (p Packet) Segments() (segments []string) {
	for _, label := range p.Labels {
		segments = append(segments, fmt.Sprint(label.Value))
	}
	if p.Outer == nil {
		return segments
	}
	// RFC 8754 section 2: the list is stored backwards, and the destination
	// address is the entry at Segments Left.
	if p.SRH != nil {
		for left, list := p.SRH[3], p.SRH[8:]; left > 0 && len(list) >= 16; left, list = left-1, list[16:] {
			segments = append(segments, netip.AddrFrom16([16]byte(list)).String())
		}
	}
	segments = append(segments, p.Outer.Destination.String())
	slices.Reverse(segments)
	return segments
}

// Path names the link and the segments, as in "a fc00:a::1,fc00:e::1".
func (p Packet) Path() string {
	return strings.TrimSpace(p.Link + " " + strings.Join(p.Segments(), ","))
}

// TooBig is the MTU in an ICMP "packet too big" or "fragmentation needed" with
// a correct checksum, or 0.
func (p Packet) TooBig() int {
	header, icmp := ParseHeader(p.Inner)
	pseudo := Flow{Source: header.Source, Destination: header.Destination}.PseudoHeader(ProtocolICMPv6, len(icmp))
	if len(icmp) < 8 {
		return 0
	}
	switch {
	case header.Protocol == ProtocolICMPv6 && icmp[0] == 2 && Checksum(pseudo, icmp) == 0:
		return int(be.Uint32(icmp[4:]))
	case header.Protocol == ProtocolICMP && icmp[0] == 3 && icmp[1] == 4 && Checksum(icmp) == 0:
		return int(be.Uint16(icmp[6:]))
	}
	return 0
}
