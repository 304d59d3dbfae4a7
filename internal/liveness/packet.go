package liveness

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/policy"
)

const (
	ipv4Size  = 20
	ipv6Size  = 40
	udpSize   = 8
	labelSize = 4
	// echoSize is the payload that returns as it left: the token, the probe's
	// number and the time it was sent.
	echoSize = 32
	maxHops  = 255
	// maxSIDs is what the length field of an SRH can count.
	maxSIDs = 127
)

// The types of ICMP echo messages (RFC 792 and RFC 4443).
const (
	icmpEcho        = 8
	icmpEchoReply   = 0
	icmpv6Echo      = 128
	icmpv6EchoReply = 129
)

var order = binary.BigEndian

// The destinations of S-BFD under labels (RFC 7881 section 5.1).
var (
	labelledTarget4 = netip.MustParseAddr("127.0.0.1")
	labelledTarget6 = netip.MustParseAddr("::ffff:127.0.0.1")
)

// echo is the payload of a loopback or routed probe.
type echo struct {
	token  token
	number uint64
	sent   instant
}

func (e echo) append(b []byte) []byte {
	return order.AppendUint64(order.AppendUint64(append(b, e.token[:]...), e.number), uint64(e.sent))
}

func parseEcho(b []byte) echo {
	return echo{token: token(b), number: order.Uint64(b[16:]), sent: instant(order.Uint64(b[24:]))}
}

// appendProbe builds a whole probe around payload, and gives its EtherType.
// outLabels replace the first label of an MPLS list, and port is the prober's.
func (p *plan) appendProbe(b []byte, outLabels []uint32, port uint16, payload []byte) ([]byte, uint16) {
	etherType := uint16(unix.ETH_P_IPV6)
	switch start := len(b); {
	case !p.isSRv6():
		b = p.appendLabels(b, outLabels)
		if len(b) > start {
			etherType = unix.ETH_P_MPLS_UC
		} else if p.source.Is4() {
			etherType = unix.ETH_P_IP
		}
	case !p.ping:
		b = p.appendSRv6(b, ipv6Size+udpSize+len(payload))
	}
	if p.ping {
		return p.appendPing(b, port, payload), etherType
	}
	return p.appendDatagram(b, port, payload), etherType
}

// appendLabels writes the stack of RFC 3032 section 2.1, which may be empty.
func (p *plan) appendLabels(b []byte, outLabels []uint32) []byte {
	labels := append(make([]uint32, 0, 32), outLabels...)
	for _, segment := range p.segments[1:] {
		labels = append(labels, segment.Label())
	}
	labels = slices.DeleteFunc(labels, func(label uint32) bool { return label == policy.ImplicitNull })
	if p.ping {
		labels = append(labels, policy.IPv4ExplicitNull)
	}
	if len(labels) == 0 {
		return b
	}
	entry := func(label, ttl uint32) uint32 { return label<<12 | uint32(p.config.DSCP>>3)<<9 | ttl }
	for _, label := range labels[:len(labels)-1] {
		b = order.AppendUint32(b, entry(label, maxHops))
	}
	bottom, ttl := labels[len(labels)-1], uint32(maxHops)
	if bottom == policy.IPv4ExplicitNull || bottom == policy.IPv6ExplicitNull {
		bottom = p.explicitNull()
	}
	if p.ping {
		ttl = 2 // which leaves 1 for the packet, where popping copies it
	}
	const bottomOfStack = 1 << 8
	return order.AppendUint32(b, entry(bottom, ttl)|bottomOfStack)
}

func (p *plan) explicitNull() uint32 {
	if p.source.Is4() {
		return policy.IPv4ExplicitNull
	}
	return policy.IPv6ExplicitNull
}

// appendSRv6 writes the outer header and the SRH of RFC 8754 section 2.
func (p *plan) appendSRv6(b []byte, innerSize int) []byte {
	const routingType = 4
	depth, first := len(p.segments), p.segments[0].SID()
	listed := depth
	if p.config.Reduced {
		listed--
	}
	if listed == 0 {
		return p.appendIPv6(b, first, unix.IPPROTO_IPV6, maxHops, innerSize)
	}
	b = p.appendIPv6(b, first, unix.IPPROTO_ROUTING, maxHops, 8+16*listed+innerSize)
	b = append(b, unix.IPPROTO_IPV6, byte(2*listed), routingType, byte(depth-1), byte(listed-1), 0, 0, 0)
	for i := range listed {
		sid := p.segments[depth-1-i].SID().As16()
		b = append(b, sid[:]...)
	}
	return b
}

func (p *plan) appendIPv6(b []byte, to netip.Addr, next, hops uint8, payloadSize int) []byte {
	// One flow label for each list keeps its probes on one path, and in order.
	flow := uint32(p.probe.Key) & 0xfffff
	b = order.AppendUint32(b, 6<<28|uint32(p.config.DSCP)<<22|flow)
	b = append(order.AppendUint16(b, uint16(payloadSize)), next, hops)
	source, destination := p.source.As16(), to.As16()
	return append(append(b, source[:]...), destination[:]...)
}

func (p *plan) appendIPv4(b []byte, to netip.Addr, protocol, hops uint8, payloadSize int) []byte {
	const dontFragment = 0x40
	start, source, destination := len(b), p.source.As4(), to.As4()
	b = order.AppendUint16(append(b, 0x45, p.config.DSCP<<2), uint16(ipv4Size+payloadSize))
	b = append(b, 0, 0, dontFragment, 0, hops, protocol, 0, 0)
	b = append(append(b, source[:]...), destination[:]...)
	order.PutUint16(b[start+10:], checksum(0, b[start:]))
	return b
}

// target is where the innermost packet goes: back to us, or to the reflector.
func (p *plan) target(port uint16) (to netip.AddrPort, hops uint8) {
	endpoint := p.probe.Path.Policy.Endpoint
	switch {
	case p.mode != SBFD:
		return netip.AddrPortFrom(p.source, port), maxHops
	case !p.isSRv6() && p.source.Is4():
		return netip.AddrPortFrom(labelledTarget4, sbfdPort), 1
	case !p.isSRv6():
		return netip.AddrPortFrom(labelledTarget6, sbfdPort), 1
	case endpoint.Is4() || endpoint.IsUnspecified():
		endpoint = p.lastSegment().SID()
	}
	return netip.AddrPortFrom(endpoint, sbfdPort), maxHops
}

func (p *plan) appendDatagram(b []byte, port uint16, payload []byte) []byte {
	to, hops := p.target(port)
	size := udpSize + len(payload)
	if p.source.Is4() {
		b = p.appendIPv4(b, to.Addr(), unix.IPPROTO_UDP, hops, size)
	} else {
		b = p.appendIPv6(b, to.Addr(), unix.IPPROTO_UDP, hops, size)
	}
	// Both headers end in the two addresses, which the UDP checksum covers.
	addresses, udp := len(b)-2*p.source.BitLen()/8, len(b)
	b = order.AppendUint16(order.AppendUint16(order.AppendUint16(b, port), to.Port()), uint16(size))
	b = append(append(b, 0, 0), payload...)
	sum := checksum(unix.IPPROTO_UDP+uint32(size), b[addresses:])
	if sum == 0 {
		sum = 0xffff
	}
	order.PutUint16(b[udp+6:], sum)
	return b
}

// appendPing writes an echo request to the endpoint. Its data looks like a
// datagram to our port, so that one filter finds every kind of reply.
func (p *plan) appendPing(b []byte, port uint16, payload []byte) []byte {
	const icmpSize = 8
	to, hops := p.probe.Path.Policy.Endpoint, uint8(maxHops)
	if !p.isSRv6() {
		hops = 1
	}
	size := icmpSize + udpSize + len(payload)
	var covered int
	var pseudo uint32
	if p.source.Is4() {
		b = p.appendIPv4(b, to, unix.IPPROTO_ICMP, hops, size)
		covered = len(b)
		b = append(b, icmpEcho)
	} else {
		b = p.appendIPv6(b, to, unix.IPPROTO_ICMPV6, hops, size)
		covered = len(b) - 2*p.source.BitLen()/8
		pseudo = unix.IPPROTO_ICMPV6 + uint32(size)
		b = append(b, icmpv6Echo)
	}
	sumAt := len(b) + 1
	b = append(b, 0, 0, 0)
	for _, word := range []uint16{port, 0, port, port, uint16(udpSize + len(payload)), 0} {
		b = order.AppendUint16(b, word)
	}
	b = append(b, payload...)
	order.PutUint16(b[sumAt:], checksum(pseudo, b[covered:]))
	return b
}

// checksum is that of RFC 1071, over an even number of bytes.
func checksum(sum uint32, b []byte) uint16 {
	for ; len(b) >= 2; b = b[2:] {
		sum += uint32(order.Uint16(b))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
