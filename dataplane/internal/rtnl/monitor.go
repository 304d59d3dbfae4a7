package rtnl

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// ErrOverrun means that the kernel dropped notifications.
var ErrOverrun = errors.New("netlink notifications were lost")

// Monitor receives notifications of what others change.
type Monitor struct {
	fd   int
	file *os.File
	in   []byte
}

// Monitor subscribes to links and their settings, addresses, neighbors, nexthops,
// routes, rules and tc. What c itself changes, other than links, is filtered out
// in the kernel, so that a large batch cannot overrun the buffer.
func (c *Conn) Monitor(bufferSize int) (*Monitor, error) {
	fd, err := openSocket(bufferSize)
	if err != nil {
		return nil, err
	}
	const typeOffset, senderOffset = 4, 12
	// Classic BPF loads in network order.
	own := binary.BigEndian.Uint32(native.AppendUint32(nil, c.port))
	typeOf := func(kind uint16) uint32 { return uint32(binary.BigEndian.Uint16(native.AppendUint16(nil, kind))) }
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, K: typeOffset},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: typeOf(unix.RTM_NEWLINK), Jt: 4},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: typeOf(unix.RTM_DELLINK), Jt: 3},
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: senderOffset},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: own, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
		{Code: unix.BPF_RET | unix.BPF_K, K: ^uint32(0)},
	}
	err = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER,
		&unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
	for _, group := range []int{
		unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_TC, unix.RTNLGRP_NEXTHOP,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF,
		unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_MPLS_ROUTE,
		unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE,
	} {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group))
	}
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("subscribing to netlink notifications: %w", err)
	}
	return &Monitor{fd: fd, file: os.NewFile(uintptr(fd), "netlink"), in: make([]byte, receiveSize)}, nil
}

// Wait blocks until Read has something to do, or fails once the monitor is
// closed. It may run beside the other methods.
func (m *Monitor) Wait() error {
	raw, err := m.file.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Read(func(fd uintptr) bool {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		return n > 0 || err != nil
	})
}

// Read visits up to limit waiting notifications, and never blocks.
func (m *Monitor) Read(limit int, visit func(Message)) error {
	var overrun error
	for range limit {
		n, err := unix.Read(m.fd, m.in)
		switch {
		case errors.Is(err, unix.EAGAIN):
			return overrun
		case errors.Is(err, unix.ENOBUFS):
			overrun = ErrOverrun
		case err != nil:
			return fmt.Errorf("reading netlink notifications: %w", err)
		default:
			for message := range messages(m.in[:n]) {
				visit(message)
			}
		}
	}
	return overrun
}

// AskLink has the kernel describe a link, in order with the notifications. It may
// run beside the other methods.
func (m *Monitor) AskLink(index int) error { return m.send(getLink(index, 0)) }

// Ping has the kernel send an NLMSG_ERROR. It may run beside the other methods.
func (m *Monitor) Ping() error { return m.send(Request{kind: unix.NLMSG_NOOP, flags: unix.NLM_F_ACK}) }

func (m *Monitor) send(request Request) error {
	_, err := m.file.Write(request.append(nil, 0, 0))
	return err
}

// Close ends Wait.
func (m *Monitor) Close() error { return m.file.Close() }
