package decode

import (
	"fmt"
	"net/netip"
	"time"
)

// segment is a TCP segment. Its payload is valid as long as its packet's data.
type segment struct {
	time     time.Time
	from, to netip.AddrPort
	seq, ack uint32
	flags    uint8
	payload  []byte
	// missing counts the bytes after payload that the snapshot length cut off.
	missing int
}

const (
	tcpFIN = 0x01
	tcpSYN = 0x02
	tcpRST = 0x04
	tcpACK = 0x10
)

// Link types, from tcpdump.org's list.
const (
	linkNull     = 0
	linkEthernet = 1
	linkRawOld   = 12
	linkRaw      = 101
	linkLoop     = 108
	linkSLL      = 113
	linkIPv4     = 228
	linkIPv6     = 229
	linkSLL2     = 276
)

// tcpSegment digs through VLANs, labels, extension headers and IP in IP.
// It fails only for a link type that it does not know.
func (p packet) tcpSegment() (segment, bool, error) {
	var ip []byte
	switch p.link {
	case linkEthernet:
		ip = afterLinkHeader(p.data, 12, 14)
	case linkSLL:
		ip = afterLinkHeader(p.data, 14, 16)
	case linkSLL2:
		ip = afterLinkHeader(p.data, 0, 20)
	case linkNull, linkLoop:
		ip = p.data[min(4, len(p.data)):]
	case linkRaw, linkRawOld, linkIPv4, linkIPv6:
		ip = p.data
	default:
		return segment{}, false, fmt.Errorf("link type %d is not supported; Ethernet, Linux cooked, loopback and raw IP are", p.link)
	}
	s, ok := parseIP(ip)
	s.time = p.time
	return s, ok, nil
}

// afterLinkHeader returns the IP packet in a frame, or nil.
func afterLinkHeader(b []byte, etherTypeAt, headerLen int) []byte {
	if len(b) < headerLen {
		return nil
	}
	etherType, b := be.Uint16(b[etherTypeAt:]), b[headerLen:]
	for len(b) >= 4 {
		switch etherType {
		case 0x0800, 0x86dd:
			return b
		case 0x8100, 0x88a8: // VLAN tags
			etherType = be.Uint16(b[2:])
		case 0x8847: // MPLS, down to the bottom of the stack
			if b[2]&1 != 0 {
				return b[4:]
			}
		default:
			return nil
		}
		b = b[4:]
	}
	return nil
}

// IP protocol numbers.
const (
	protoHopByHop    = 0
	protoIPv4        = 4
	protoTCP         = 6
	protoIPv6        = 41
	protoRouting     = 43
	protoDestination = 60
)

// parseIP skips fragments, which then show as a gap in their stream.
func parseIP(b []byte) (s segment, ok bool) {
	var from, to netip.Addr
	for next := byte(protoIPv4); len(b) >= 20; {
		var headerLen, total int
		switch isIP := next == protoIPv4 || next == protoIPv6; {
		case isIP && b[0]>>4 == 4 && be.Uint16(b[6:])&0x3fff == 0:
			headerLen, total, next = int(b[0]&0xf)*4, int(be.Uint16(b[2:])), b[9]
			from, to = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
		case isIP && b[0]>>4 == 6 && len(b) >= 40:
			headerLen, next = 40, b[6]
			if be.Uint16(b[4:]) != 0 {
				total = headerLen + int(be.Uint16(b[4:]))
			}
			from, to = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
		case next == protoHopByHop || next == protoRouting || next == protoDestination:
			headerLen, next = 8+int(b[1])*8, b[0]
		case next == protoTCP:
			headerLen = int(b[12]>>4) * 4
			s.from, s.to = netip.AddrPortFrom(from, be.Uint16(b)), netip.AddrPortFrom(to, be.Uint16(b[2:]))
			s.seq, s.ack, s.flags = be.Uint32(b[4:]), be.Uint32(b[8:]), b[13]
			s.payload = b[min(headerLen, len(b)):]
			return s, headerLen >= 20 && headerLen <= len(b)
		}
		// A length of 0 comes from segmentation offload, and means all that was captured.
		if total != 0 {
			s.missing = max(total-len(b), 0)
			b = b[:min(total, len(b))]
		}
		if headerLen == 0 || headerLen > len(b) {
			break
		}
		b = b[headerLen:]
	}
	return s, false
}
