package lab

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// socket is read without blocking, so that one goroutine can send and then
// collect what came of it.
type socket struct {
	fd     int
	buffer []byte
	close  func()
}

func (n *Node) openSocket(family, kind int, setUp func(fd int) error) *socket {
	n.t.Helper()
	s := &socket{buffer: make([]byte, 1<<16)}
	n.Do(func() (err error) {
		s.fd, err = unix.Socket(family, kind|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return errors.Join(unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 128<<20), setUp(s.fd))
	})
	s.close = sync.OnceFunc(func() { _ = unix.Close(s.fd) })
	n.t.Cleanup(s.close)
	return s
}

// drain hands over all that has arrived. The data is valid during the call.
func (s *socket) drain(each func(data []byte, arrival time.Time)) error {
	control := make([]byte, unix.CmsgSpace(int(unsafe.Sizeof(unix.Timespec{}))))
	for {
		n, controlLength, _, _, err := unix.Recvmsg(s.fd, s.buffer, control, unix.MSG_DONTWAIT)
		switch {
		case errors.Is(err, unix.EAGAIN):
			return nil
		case errors.Is(err, unix.EINTR), errors.Is(err, unix.ENETDOWN):
			continue
		case err != nil:
			return fmt.Errorf("capture: %w", err)
		}
		var arrival time.Time
		if controlLength > 0 {
			arrival = time.Unix((*unix.Timespec)(unsafe.Pointer(&control[unix.CmsgLen(0)])).Unix())
		}
		each(s.buffer[:n], arrival)
	}
}

// Tap captures the frames that arrive on an interface, and can send there.
type Tap struct {
	t      T
	label  string
	socket *socket
}

// Tap starts a capture that lasts until the test ends. Its packets carry label
// as their [Packet.Link].
func (n *Node) Tap(link, label string) *Tap {
	n.t.Helper()
	return &Tap{t: n.t, label: label, socket: n.openSocket(unix.AF_PACKET, unix.SOCK_RAW, func(fd int) error {
		device, err := net.InterfaceByName(link)
		if err != nil {
			return err
		}
		everything := be.Uint16(binary.NativeEndian.AppendUint16(nil, unix.ETH_P_ALL))
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everything, Ifindex: device.Index}))
	})}
}

// Close ends the capture early.
func (t *Tap) Close() { t.socket.close() }

// Packets gives what arrived since the last call.
func (t *Tap) Packets() (packets []Packet) {
	t.t.Helper()
	must(t.t, t.drain(func(p Packet) { packets = append(packets, p) }))
	return packets
}

func (t *Tap) drain(each func(Packet)) error {
	return t.socket.drain(func(frame []byte, arrival time.Time) {
		packet := Parse(bytes.Clone(frame))
		packet.Link = t.label
		packet.Time = arrival
		each(packet)
	})
}

// Write sends a frame out of the interface.
func (t *Tap) Write(frame []byte) error {
	_, err := unix.Write(t.socket.fd, frame)
	if errors.Is(err, unix.ENOBUFS) {
		return nil // The far end of the veth dropped it, which shows as a loss.
	}
	return err
}
