package lab

import (
	"cmp"
	"encoding/binary"
	"net/netip"
)

var be = binary.BigEndian

// Protocol numbers and Ethernet types.
const (
	ProtocolICMP     = 1
	ProtocolIPv4     = 4
	ProtocolTCP      = 6
	ProtocolUDP      = 17
	ProtocolIPv6     = 41
	ProtocolRouting  = 43
	ProtocolFragment = 44
	ProtocolICMPv6   = 58
	ProtocolOptions  = 60

	EtherIPv4 = 0x0800
	EtherVLAN = 0x8100
	EtherIPv6 = 0x86dd
	EtherMPLS = 0x8847
)

// SinkPort is the UDP port where the tail counts what is delivered.
const SinkPort = 9000

// Flow describes UDP packets from the source. Only the addresses and the
// source port need be set.
type Flow struct {
	Source, Destination netip.Addr
	SourcePort          uint16
	// DestinationPort defaults to [SinkPort].
	DestinationPort uint16
	DSCP            uint8
	FlowLabel       uint32
	// TTL defaults to 64.
	TTL uint8
	// Size is that of the IP packet; the default is the least possible.
	Size int
	// MayFragment clears IPv4's DF bit.
	MayFragment bool
	// ID is IPv4's identification.
	ID uint16
	// Labels are put in front of the packet, the top one first.
	Labels []Label
	// VLAN is the whole tag, with its priority; 0 is none.
	VLAN uint16
}

// Flows gives n flows from the source. Up to 50,000 differ in source port
// alone, which is the hardest case for a hash.
func Flows(destination netip.Addr, n int) []Flow {
	const firstPort, ports = 10000, 50000
	source := Source6
	if destination.Is4() {
		source = Source4
	}
	flows := make([]Flow, n)
	for i := range flows {
		if i > 0 && i%ports == 0 {
			source = source.Next()
		}
		flows[i] = Flow{Source: source, Destination: destination, SourcePort: uint16(firstPort + i%ports)}
	}
	return flows
}

// BothFamilies gives n flows, half to each of the two destinations.
func BothFamilies(n int) []Flow {
	return append(Flows(Destination6, n/2), Flows(Destination4, n-n/2)...)
}

// With gives a copy of flows with change applied to each.
func With(flows []Flow, change func(*Flow)) []Flow {
	changed := make([]Flow, len(flows))
	for i, flow := range flows {
		change(&flow)
		changed[i] = flow
	}
	return changed
}

// Frame is the flow's whole Ethernet frame, with tag as the start of its data.
func (f Flow) Frame(tag []byte) []byte { return f.Ethernet(f.IP(ProtocolUDP, f.UDP(tag))) }

// UDP is the flow's datagram, with tag as the start of its data.
func (f Flow) UDP(tag []byte) []byte {
	const header = 8
	ipHeader := 40
	if f.Destination.Is4() {
		ipHeader = 20
	}
	udp := make([]byte, max(header+len(tag), f.Size-ipHeader))
	be.PutUint16(udp, f.SourcePort)
	be.PutUint16(udp[2:], cmp.Or(f.DestinationPort, SinkPort))
	be.PutUint16(udp[4:], uint16(len(udp)))
	for i := header + copy(udp[header:], tag); i < len(udp); i++ {
		udp[i] = byte(i%255 + 1)
	}
	be.PutUint16(udp[6:], cmp.Or(Checksum(f.PseudoHeader(ProtocolUDP, len(udp)), udp), 0xffff))
	return udp
}

// PseudoHeader is what a transport checksum covers of the IP header. The
// IPv4 and IPv6 forms have the same sum but for the addresses.
func (f Flow) PseudoHeader(protocol uint8, length int) []byte {
	header := append(f.Source.AsSlice(), f.Destination.AsSlice()...)
	return be.AppendUint16(append(header, 0, protocol), uint16(length))
}

// IP puts the flow's IP header in front of a payload.
func (f Flow) IP(protocol uint8, payload []byte) []byte {
	var flags uint16
	if !f.MayFragment {
		flags = 0x4000
	}
	return f.ip(protocol, flags, payload)
}

func (f Flow) ip(protocol uint8, fragment uint16, payload []byte) []byte {
	ttl := cmp.Or(f.TTL, 64)
	addresses := append(f.Source.AsSlice(), f.Destination.AsSlice()...)
	var header []byte
	if f.Destination.Is4() {
		header = be.AppendUint16([]byte{0x45, f.DSCP << 2}, uint16(20+len(payload)))
		header = be.AppendUint16(be.AppendUint16(header, f.ID), fragment)
		header = append(append(header, ttl, protocol, 0, 0), addresses...)
		be.PutUint16(header[10:], Checksum(header))
	} else {
		header = be.AppendUint16(be.AppendUint32(nil, 6<<28|uint32(f.DSCP)<<22|f.FlowLabel), uint16(len(payload)))
		header = append(append(header, protocol, ttl), addresses...)
	}
	return append(header, payload...)
}

// Fragment is the IP packet that holds data at an offset of a UDP datagram.
func (f Flow) Fragment(offset int, more bool, data []byte) []byte {
	var flag uint16
	if more {
		flag = 1
	}
	if f.Destination.Is4() {
		return f.ip(ProtocolUDP, flag<<13|uint16(offset/8), data)
	}
	header := be.AppendUint32(be.AppendUint16([]byte{ProtocolUDP, 0}, uint16(offset)|flag), uint32(f.ID))
	return f.IP(ProtocolFragment, append(header, data...))
}

// Ethernet frames a packet for the link from the source to the headend, under
// the flow's VLAN tag and labels.
func (f Flow) Ethernet(packet []byte) []byte {
	frame := []byte{2, 0, 0, 0, 1, 5, 2, 0, 0, 0, 5, 1}
	if f.VLAN != 0 {
		frame = be.AppendUint16(be.AppendUint16(frame, EtherVLAN), f.VLAN)
	}
	switch {
	case len(f.Labels) > 0:
		frame = be.AppendUint16(frame, EtherMPLS)
	case f.Destination.Is4():
		frame = be.AppendUint16(frame, EtherIPv4)
	default:
		frame = be.AppendUint16(frame, EtherIPv6)
	}
	for i, label := range f.Labels {
		entry := label.Value<<12 | uint32(label.TC)<<9 | uint32(cmp.Or(label.TTL, 64))
		if i == len(f.Labels)-1 {
			entry |= 1 << 8
		}
		frame = be.AppendUint32(frame, entry)
	}
	return append(frame, packet...)
}

// Checksum is that of RFC 1071. Only the last part may have an odd length.
func Checksum(parts ...[]byte) uint16 {
	var sum uint32
	for _, part := range parts {
		for i, b := range part {
			sum += uint32(b) << (8 * (1 - i%2))
		}
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
