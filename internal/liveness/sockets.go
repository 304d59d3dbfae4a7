package liveness

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
)

const (
	// socketBuffer holds some ten thousand probes while the process waits for a CPU.
	socketBuffer = 4 << 20
	// maxReads bounds one reading of a socket, so that a flood cannot stop the probes.
	maxReads = 16384
	closed   = -1
)

// wire is the network as the prober's goroutine sees it.
type wire interface {
	// port is the UDP port that replies come to.
	port() uint16
	// send returns errResolving while it first looks for the neighbor.
	send(hop dataplane.NextHop, etherType uint16, packet []byte, suspect bool) error
	// expectIPv4Echoes is called before each IPv4 probe that is addressed to us.
	expectIPv4Echoes() error
	// receive hands over what has arrived, without waiting.
	receive(each func(payload []byte, fromReflector bool, age time.Duration))
	close()
}

// sockets is the wire of the network namespace in which it was opened.
//
// Probes leave by a packet socket, below routing, so no steering route can
// catch them. They return to a UDP socket, but for two kinds that the kernel
// would drop unless the operator loosened its checks: one that still has its
// SRH (seg6_enabled), and an IPv4 one from our own address (accept_local).
// Each of those has a socket that sees it first.
type sockets struct {
	out, udp, srh, ipv4 int
	udpPort             uint16
	ipv4Bound           bool
	neighbors           *neighbors
	data, control       []byte
}

func openSockets() (_ *sockets, err error) {
	s := &sockets{
		out: closed, udp: closed, srh: closed, ipv4: closed,
		data: make([]byte, 4096), control: make([]byte, unix.CmsgSpace(int(unsafe.Sizeof(unix.Timespec{})))),
	}
	defer func() {
		if err != nil {
			s.close()
		}
	}()
	s.out, err = openSocket(unix.AF_PACKET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return nil, fmt.Errorf("opening a packet socket, which needs CAP_NET_RAW: %w", err)
	}
	if err := s.openUDP(); err != nil {
		return nil, fmt.Errorf("opening a UDP socket: %w", err)
	}
	if err := s.openEarlyReceivers(); err != nil {
		return nil, fmt.Errorf("opening a socket for returning probes: %w", err)
	}
	s.neighbors, err = openNeighbors()
	if err != nil {
		return nil, fmt.Errorf("opening a netlink socket: %w", err)
	}
	return s, nil
}

func openSocket(family, kind, protocol int) (int, error) {
	fd, err := unix.Socket(family, kind|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return closed, err
	}
	for forced, plain := range map[int]int{unix.SO_RCVBUFFORCE: unix.SO_RCVBUF, unix.SO_SNDBUFFORCE: unix.SO_SNDBUF} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, socketBuffer) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, socketBuffer) // as much as the sysctl allows
		}
	}
	return fd, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1)
}

func (s *sockets) openUDP() (err error) {
	var anywhere unix.Sockaddr = &unix.SockaddrInet6{}
	s.udp, err = openSocket(unix.AF_INET6, unix.SOCK_DGRAM, 0)
	switch {
	case errors.Is(err, unix.EAFNOSUPPORT):
		anywhere = &unix.SockaddrInet4{}
		s.udp, err = openSocket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	case err == nil:
		err = unix.SetsockoptInt(s.udp, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0)
	}
	if err != nil {
		return err
	}
	if err := unix.Bind(s.udp, anywhere); err != nil {
		return err
	}
	bound, err := unix.Getsockname(s.udp)
	s.udpPort = portOf(bound)
	if s.udpPort == sbfdPort {
		// RFC 7881 section 2 forbids this one; holding it rules it out.
		defer unix.Close(s.udp)
		return s.openUDP()
	}
	return err
}

func portOf(address unix.Sockaddr) uint16 {
	switch address := address.(type) {
	case *unix.SockaddrInet4:
		return uint16(address.Port)
	case *unix.SockaddrInet6:
		return uint16(address.Port)
	}
	return 0
}

func (s *sockets) openEarlyReceivers() (err error) {
	// With no protocol yet, this socket costs forwarded traffic nothing.
	s.ipv4, err = openSocket(unix.AF_PACKET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	if err := s.filter(s.ipv4, bpf.LoadExtension{Num: bpf.ExtLen}, ipv4Size+udpSize+echoSize); err != nil {
		return err
	}
	s.srh, err = openSocket(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ROUTING)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return nil
	}
	if err != nil {
		return err
	}
	const segmentsLeft = 3
	return s.filter(s.srh, bpf.LoadAbsolute{Off: segmentsLeft, Size: 1}, 0)
}

// filter passes the packets in which load finds want, and which end in an echo to our port.
func (s *sockets) filter(fd int, load bpf.Instruction, want uint32) error {
	program, err := bpf.Assemble([]bpf.Instruction{
		load,
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: want, SkipTrue: 6},
		bpf.LoadExtension{Num: bpf.ExtLen},
		bpf.ALUOpConstant{Op: bpf.ALUOpSub, Val: udpSize + echoSize},
		bpf.TAX{},
		bpf.LoadIndirect{Off: 2, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(s.udpPort), SkipTrue: 1},
		bpf.RetConstant{Val: uint32(len(s.data))},
		bpf.RetConstant{Val: 0},
	})
	if err != nil {
		return err
	}
	filters := make([]unix.SockFilter, len(program))
	for i, raw := range program {
		filters[i] = unix.SockFilter{Code: raw.Op, Jt: raw.Jt, Jf: raw.Jf, K: raw.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filters)), Filter: &filters[0]})
}

func networkOrder(n uint16) uint16 { return binary.NativeEndian.Uint16([]byte{byte(n >> 8), byte(n)}) }

func (s *sockets) port() uint16 { return s.udpPort }

func (s *sockets) expectIPv4Echoes() error {
	if s.ipv4Bound {
		return nil
	}
	err := unix.Bind(s.ipv4, &unix.SockaddrLinklayer{Protocol: networkOrder(unix.ETH_P_IP)})
	s.ipv4Bound = err == nil
	return err
}

func (s *sockets) send(hop dataplane.NextHop, etherType uint16, packet []byte, suspect bool) error {
	address, err := s.neighbors.lookUp(neighborKey{hop.Interface, hop.Gateway}, suspect)
	if err != nil {
		return err
	}
	to := unix.SockaddrLinklayer{Protocol: networkOrder(etherType), Ifindex: hop.Interface}
	to.Halen = uint8(copy(to.Addr[:], address))
	return unix.Sendto(s.out, packet, 0, &to)
}

func (s *sockets) receive(each func(payload []byte, fromReflector bool, age time.Duration)) {
	s.read(s.udp, func(packet []byte, from unix.Sockaddr, age time.Duration) {
		each(packet, portOf(from) == sbfdPort, age)
	})
	early := func(packet []byte, _ unix.Sockaddr, age time.Duration) {
		each(packet[max(0, len(packet)-echoSize):], false, age)
	}
	if s.srh != closed {
		s.read(s.srh, early)
	}
	if s.ipv4Bound {
		s.read(s.ipv4, early)
	}
}

func (s *sockets) read(fd int, each func(packet []byte, from unix.Sockaddr, age time.Duration)) {
	for range maxReads {
		size, controlSize, _, from, err := unix.Recvmsg(fd, s.data, s.control, 0)
		switch {
		case errors.Is(err, unix.EAGAIN):
			return
		case err == nil:
			each(s.data[:size], from, ageOf(s.control[:controlSize]))
		}
	}
}

// ageOf says how long ago the kernel stamped a packet, so that our own delay
// in reading it is no part of the round-trip time.
func ageOf(control []byte) time.Duration {
	if len(control) < unix.CmsgLen(int(unsafe.Sizeof(unix.Timespec{}))) {
		return 0
	}
	stamp := (*unix.Timespec)(unsafe.Pointer(&control[unix.CmsgLen(0)]))
	return max(0, time.Since(time.Unix(stamp.Unix())))
}

func (s *sockets) close() {
	if s.neighbors != nil {
		s.neighbors.close()
	}
	for _, fd := range []int{s.out, s.udp, s.srh, s.ipv4} {
		if fd != closed {
			_ = unix.Close(fd)
		}
	}
}
