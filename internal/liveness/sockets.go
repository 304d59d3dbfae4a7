package liveness

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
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
	// expect is called before each probe whose reply the kernel may not deliver.
	expect(etherType uint16) error
	// receive hands over what has arrived, without waiting.
	receive(each func(reply))
	close()
}

// reply is a payload that has come back.
type reply struct {
	payload       []byte
	fromReflector bool
	// left counts the segments that it had yet to visit.
	left int
	age  time.Duration
}

// sockets is the wire of the network namespace in which it was opened.
//
// Probes leave by a packet socket, below routing, so no steering route can
// catch them. They return to a UDP socket, but for the kinds that the kernel
// would drop or send elsewhere. One that still has its SRH (seg6_enabled) has a
// raw socket. Taps see an IPv4 one from our own address (accept_local), one
// that ends in a SID or label of ours, and the reply to a ping that conntrack
// never saw.
type sockets struct {
	out, udp, srh int
	taps          [3]tap
	udpPort       uint16
	neighbors     *neighbors
	data, control []byte
}

// maxReply is the most that is read of a packet.
const maxReply = 4096

func openSockets() (_ *sockets, err error) {
	s := &sockets{
		out: closed, udp: closed, srh: closed,
		taps: [...]tap{{fd: closed, etherType: unix.ETH_P_IP}, {fd: closed, etherType: unix.ETH_P_IPV6}, {fd: closed, etherType: unix.ETH_P_MPLS_UC}},
		data: make([]byte, maxReply), control: make([]byte, unix.CmsgSpace(int(unsafe.Sizeof(unix.Timespec{})))),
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
	for i := range s.taps {
		if err := s.taps[i].open(s.udpPort); err != nil {
			return err
		}
	}
	s.srh, err = openSocket(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ROUTING)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return nil
	}
	if err != nil {
		return err
	}
	const segmentsLeftField = 3
	return filter(s.srh, s.udpPort, 0, bpf.LoadAbsolute{Off: segmentsLeftField, Size: 1})
}

// filter passes the packets in which load finds want, and which end in an echo to our port.
func filter(fd int, port uint16, want uint32, load ...bpf.Instruction) error {
	program, err := bpf.Assemble(append(load,
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: want, SkipTrue: 6},
		bpf.LoadExtension{Num: bpf.ExtLen},
		bpf.ALUOpConstant{Op: bpf.ALUOpSub, Val: udpSize + echoSize},
		bpf.TAX{},
		bpf.LoadIndirect{Off: 2, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(port), SkipTrue: 1},
		bpf.RetConstant{Val: maxReply},
		bpf.RetConstant{Val: 0},
	))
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

func (s *sockets) expect(etherType uint16) error {
	return s.taps[slices.IndexFunc(s.taps[:], func(t tap) bool { return t.etherType == etherType })].want()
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

func (s *sockets) receive(each func(reply)) {
	s.read(s.udp, func(packet []byte, from unix.Sockaddr, age time.Duration) {
		each(reply{payload: packet, fromReflector: portOf(from) == sbfdPort, age: age})
	})
	echoOf := func(packet []byte) []byte { return packet[max(0, len(packet)-echoSize):] }
	if s.srh != closed {
		s.read(s.srh, func(packet []byte, _ unix.Sockaddr, age time.Duration) {
			each(reply{payload: echoOf(packet), age: age})
		})
	}
	for i := range s.taps {
		t := &s.taps[i]
		if t.wanted.IsZero() {
			continue
		}
		s.read(t.fd, func(packet []byte, _ unix.Sockaddr, age time.Duration) {
			if left, ok := segmentsLeft(t.etherType, packet); ok {
				each(reply{payload: echoOf(packet), left: left, age: age})
			}
		})
		t.releaseIfIdle()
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
	fds := []int{s.out, s.udp, s.srh}
	for _, t := range s.taps {
		fds = append(fds, t.fd)
	}
	for _, fd := range fds {
		if fd != closed {
			_ = unix.Close(fd)
		}
	}
}
