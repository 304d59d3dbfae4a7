package liveness

import (
	"bytes"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const (
	// tapLinger outlasts the longest interval between probes.
	tapLinger = 2 * time.Minute
	// noTraffic is an EtherType for experiments (IEEE 802), to which a tap is
	// bound for want of a way to unbind it.
	noTraffic = 0x88b5
)

// tap is a packet socket that sees replies before routing and the firewall do.
// While it is bound it costs every packet of its EtherType a filter.
type tap struct {
	fd        int
	etherType uint16
	// wanted is when a probe last needed it, or zero while it is not bound.
	wanted time.Time
}

func (t *tap) open(port uint16) (err error) {
	t.fd, err = openSocket(unix.AF_PACKET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	const udpLengthFromEnd = echoSize + 4
	return filter(t.fd, port, udpSize+echoSize,
		bpf.LoadExtension{Num: bpf.ExtLen}, bpf.ALUOpConstant{Op: bpf.ALUOpSub, Val: udpLengthFromEnd}, bpf.TAX{}, bpf.LoadIndirect{Size: 2})
}

func (t *tap) bind(etherType uint16) error {
	return unix.Bind(t.fd, &unix.SockaddrLinklayer{Protocol: networkOrder(etherType)})
}

func (t *tap) want() error {
	if t.wanted.IsZero() {
		if err := t.bind(t.etherType); err != nil {
			return err
		}
	}
	t.wanted = time.Now()
	return nil
}

func (t *tap) releaseIfIdle() {
	if time.Since(t.wanted) > tapLinger && t.bind(noTraffic) == nil {
		t.wanted = time.Time{}
	}
}

// segmentsLeft counts the segments that a tapped probe has yet to visit. It
// refuses all else that ends in an echo, such as an ICMP error that quotes one.
func segmentsLeft(etherType uint16, packet []byte) (left int, ok bool) {
	const datagram = udpSize + echoSize
	if len(packet) < ipv4Size+datagram {
		return 0, false
	}
	switch etherType {
	case unix.ETH_P_IP:
		protocol, payload := packet[9], packet[ipv4Size:]
		return 0, protocol == unix.IPPROTO_UDP && len(payload) == datagram || protocol == unix.IPPROTO_ICMP && payload[0] == icmpEchoReply
	case unix.ETH_P_IPV6:
		return sidsLeft(packet)
	}
	for bottom := false; !bottom && len(packet) >= labelSize; packet = packet[labelSize:] {
		bottom = packet[2]&1 != 0
		left++
	}
	return left, len(packet) == ipv4Size+datagram || len(packet) == ipv6Size+datagram
}

func sidsLeft(packet []byte) (left int, ok bool) {
	const inner = ipv6Size + udpSize + echoSize
	// What is addressed to the probe's own source has other sockets.
	if len(packet) < inner || bytes.Equal(packet[8:24], packet[24:40]) {
		return 0, false
	}
	payload := packet[ipv6Size:]
	switch packet[6] {
	case unix.IPPROTO_ICMPV6:
		return 0, payload[0] == icmpv6EchoReply
	case unix.IPPROTO_IPV6:
		return 1, len(payload) == inner
	case unix.IPPROTO_ROUTING:
		return int(payload[3]) + 1, len(payload) == 8+8*int(payload[1])+inner
	}
	return 0, false
}
