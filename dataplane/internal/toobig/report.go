// Package toobig passes "packet too big" errors about SRv6 packets on to the
// senders of the packets inside them (RFC 2473 section 8, RFC 8754 section 5.4).
package toobig

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

const (
	icmpHeaderSize = 8
	minIPv6MTU     = 1280
	// An ICMPv4 error stays within this size (RFC 1812 section 4.3.2.3).
	maxIPv4Error = 576
	dontFragment = 0x4000
	offsetMask   = 0x1fff
)

// Report is an error about an encapsulated packet.
type Report struct {
	// Outer is the source of the outer header; the others are the inner packet's.
	Outer, Source, Destination netip.Addr
	// MTU is the largest inner packet that fits.
	MTU int

	inner []byte
}

// parse reads an ICMPv6 message. It refuses those that the inner sender must
// not hear of, or could do nothing about.
func parse(message []byte) (r Report, ok bool) {
	if len(message) < icmpHeaderSize+ipv6.HeaderLen || message[0] != byte(ipv6.ICMPTypePacketTooBig) {
		return r, false
	}
	mtu, outer := binary.BigEndian.Uint32(message[4:]), message[icmpHeaderSize:]
	next, overhead := outer[6], ipv6.HeaderLen
	if next == unix.IPPROTO_ROUTING && len(outer) >= overhead+2 {
		next, overhead = outer[overhead], overhead+8+8*int(outer[overhead+1])
	}
	size := ipv6.HeaderLen + uint32(binary.BigEndian.Uint16(outer[4:]))
	if overhead >= len(outer) || mtu < minIPv6MTU || mtu >= size {
		return r, false
	}
	r = Report{Outer: netip.AddrFrom16([16]byte(outer[8:])), MTU: int(mtu) - overhead, inner: outer[overhead:]}
	switch inner := r.inner; {
	case next == unix.IPPROTO_IPV6 && len(inner) > ipv6.HeaderLen:
		r.Source, r.Destination = netip.AddrFrom16([16]byte(inner[8:])), netip.AddrFrom16([16]byte(inner[24:]))
		r.MTU = max(r.MTU, minIPv6MTU)
		const firstInformational = 128
		ok = inner[6] != unix.IPPROTO_ICMPV6 || inner[ipv6.HeaderLen] >= firstInformational
		ok = ok && ipv6.HeaderLen+int(binary.BigEndian.Uint16(inner[4:])) > r.MTU
	case next == unix.IPPROTO_IPIP && len(inner) >= ipv4.HeaderLen:
		r.Source, r.Destination = netip.AddrFrom4([4]byte(inner[12:])), netip.AddrFrom4([4]byte(inner[16:]))
		ok = binary.BigEndian.Uint16(inner[6:])&(dontFragment|offsetMask) == dontFragment
	}
	return r, ok && r.Source.IsGlobalUnicast()
}

// message is the error for the inner sender. The kernel sums ICMPv6.
func (r Report) message() ([]byte, error) {
	if r.Source.Is6() {
		quoted := r.inner[:min(len(r.inner), minIPv6MTU-ipv6.HeaderLen-icmpHeaderSize)]
		return (&icmp.Message{Type: ipv6.ICMPTypePacketTooBig, Body: &icmp.PacketTooBig{MTU: r.MTU, Data: quoted}}).Marshal(nil)
	}
	const fragmentationNeeded = 4
	quoted := r.inner[:min(len(r.inner), maxIPv4Error-ipv4.HeaderLen-icmpHeaderSize)]
	body := &icmp.RawBody{Data: append(binary.BigEndian.AppendUint32(nil, uint32(r.MTU)), quoted...)}
	return (&icmp.Message{Type: ipv4.ICMPTypeDestinationUnreachable, Code: fragmentationNeeded, Body: body}).Marshal(nil)
}
