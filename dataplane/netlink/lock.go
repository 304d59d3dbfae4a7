package netlink

import (
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// Every release must use these, or two could run in one namespace.
const (
	lockGroup = 0xccd0
	// lockProtocol is no EtherType in either byte order, so no frame matches it.
	lockProtocol = 0x0505
)

// lockNamespace takes the only place in a packet fanout group, which exists
// once in each network namespace and goes with the process however that ends.
// Unlike an abstract socket's name, no unprivileged user can take it first.
func lockNamespace() (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, lockProtocol)
	if err != nil {
		return 0, fmt.Errorf("locking the network namespace, which needs root or CAP_NET_RAW (see pccd doctor): %w", err)
	}
	// struct fanout_args: the group with its type, then the most members.
	args := binary.NativeEndian.AppendUint32(nil, lockGroup|unix.PACKET_FANOUT_HASH<<16)
	args = binary.NativeEndian.AppendUint32(args, 1)
	err = unix.SetsockoptString(fd, unix.SOL_PACKET, unix.PACKET_FANOUT, string(args))
	if err == nil {
		return fd, nil
	}
	unix.Close(fd)
	if errors.Is(err, unix.ENOSPC) {
		return 0, errors.New("another pccd is already running in this network namespace")
	}
	return 0, fmt.Errorf("locking the network namespace with packet fanout group %d, which another program may be using: %w", lockGroup, err)
}
