package toobig

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"

	"golang.org/x/net/bpf"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// Offsets in the IPv6 header.
const (
	payloadLengthOffset = 4
	nextHeaderOffset    = 6
	sourceOffset        = 8
	destinationOffset   = 24
)

// SetTapping chooses whether errors are taken from the links, ahead of netfilter.
// Conntrack has not seen the outer packet, so to a firewall the error about it is
// invalid. A tap runs a short filter on each IPv6 packet, so it is not the default.
func (r *Relay) SetTapping(on bool) error {
	if on == (r.tap != nil) {
		return nil
	}
	if !on {
		if err := r.receiveFromStack(true); err != nil {
			return err
		}
		// Closing waits for the kernel's readers, for milliseconds.
		tap := r.tap
		r.tap = nil
		r.receivers.Go(func() { tap.Close() })
		return nil
	}
	tap, err := openTap()
	if err != nil {
		return err
	}
	r.tap = tap
	r.receivers.Go(func() {
		buffer := make([]byte, minIPv6MTU)
		for {
			n, err := tap.Read(buffer)
			if errors.Is(err, os.ErrClosed) {
				return
			}
			r.offer(messageOf(buffer[:n]))
		}
	})
	return r.receiveFromStack(false)
}

func openTap() (*os.File, error) {
	code, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: nextHeaderOffset, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_ICMPV6, SkipTrue: 5},
		bpf.LoadAbsolute{Off: ipv6.HeaderLen, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(ipv6.ICMPTypePacketTooBig), SkipTrue: 3},
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.PACKET_HOST, SkipTrue: 1},
		bpf.RetConstant{Val: minIPv6MTU},
		bpf.RetConstant{Val: 0},
	})
	if err != nil {
		return nil, err
	}
	filter := make([]unix.SockFilter, len(code))
	for i, c := range code {
		filter[i] = unix.SockFilter{Code: c.Op, Jt: c.Jt, Jf: c.Jf, K: c.K}
	}
	// With no protocol it receives nothing until it has its filter.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	err = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
	if err == nil {
		protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IPV6))
		err = unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: protocol})
	}
	if err != nil {
		unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), "packet"), nil
}

// messageOf returns the ICMPv6 error in a packet, after the checks that the stack
// would have made: it is whole, and is for the sender of the packet that it quotes.
func messageOf(packet []byte) []byte {
	if len(packet) < ipv6.HeaderLen {
		return nil
	}
	header, message := packet[:ipv6.HeaderLen], packet[ipv6.HeaderLen:]
	size := int(binary.BigEndian.Uint16(header[payloadLengthOffset:]))
	if size > len(message) || size < icmpHeaderSize+ipv6.HeaderLen {
		return nil
	}
	message = message[:size]
	if !bytes.Equal(header[destinationOffset:], message[icmpHeaderSize:][sourceOffset:destinationOffset]) {
		return nil
	}
	// RFC 4443 section 2.3. A ones' complement sum is a remainder modulo 0xffff.
	if (sum(header[sourceOffset:])+size+unix.IPPROTO_ICMPV6+sum(message))%0xffff != 0 {
		return nil
	}
	return message
}

// sum adds up 16-bit words.
func sum(data []byte) (total int) {
	for i, b := range data {
		total += int(b) << (8 * (1 - i%2))
	}
	return total
}
