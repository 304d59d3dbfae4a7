package listen

import (
	"errors"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

// socket is one TCP socket, from before it is bound until it is closed.
type socket struct {
	file  *os.File
	fd    int
	inode uint64
	// address has the port that the kernel chose, once the socket is bound.
	address netip.AddrPort
	link    uint32
	md5Keys map[netip.Addr]string
}

func newSocket(address netip.AddrPort, link uint32) (*socket, error) {
	family := unix.AF_INET6
	if address.Addr().Is4() {
		family = unix.AF_INET
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, unix.IPPROTO_TCP)
	if errors.Is(err, unix.EAFNOSUPPORT) && address.Addr() == netip.IPv6Unspecified() {
		return newSocket(netip.AddrPortFrom(netip.IPv4Unspecified(), address.Port()), 0)
	}
	if err != nil {
		return nil, err
	}
	return &socket{file: os.NewFile(uintptr(fd), "tcp"), fd: fd, address: address, link: link}, nil
}

// bindSocket returns a socket that holds its port and refuses connections.
func bindSocket(settings Settings, link uint32) (*socket, error) {
	host := settings.Address.Addr()
	if host.Is6() && host.IsLinkLocalUnicast() && link == 0 {
		return nil, errors.New("a link-local address needs a zone, as in fe80::1%eth0")
	}
	s, err := newSocket(settings.Address, link)
	if err != nil {
		return nil, err
	}
	err = s.setMD5Keys(settings.MD5Keys)
	if err == nil {
		err = s.bind()
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *socket) bind() error {
	// With IP_FREEBIND the port is ours before the address comes, and serves the moment it does.
	if err := unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_FREEBIND, 1); err != nil {
		return err
	}
	if s.address.Addr().Is6() {
		if err := unix.SetsockoptInt(s.fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0); err != nil {
			return err
		}
	}
	if err := s.reuseAddress(1); err != nil {
		return err
	}
	if err := unix.Bind(s.fd, s.sockaddr()); err != nil {
		return err
	}
	if err := s.identify(); err != nil {
		return err
	}
	return s.reuseAddress(0)
}

// reuseAddress is on to bind and to listen, as old connections may linger on the
// port. In between it is off, or another socket could start to listen there.
func (s *socket) reuseAddress(on int) error {
	return unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, on)
}

// identify learns the port and the inode.
func (s *socket) identify() error {
	name, err := unix.Getsockname(s.fd)
	if err != nil {
		return err
	}
	switch name := name.(type) {
	case *unix.SockaddrInet4:
		s.address = netip.AddrPortFrom(s.address.Addr(), uint16(name.Port))
	case *unix.SockaddrInet6:
		s.address = netip.AddrPortFrom(s.address.Addr(), uint16(name.Port))
	}
	var stat unix.Stat_t
	err = unix.Fstat(s.fd, &stat)
	s.inode = stat.Ino
	return err
}

func (s *socket) sockaddr() unix.Sockaddr {
	host, port := s.address.Addr(), int(s.address.Port())
	if host.Is4() {
		return &unix.SockaddrInet4{Addr: host.As4(), Port: port}
	}
	return &unix.SockaddrInet6{Addr: host.As16(), Port: port, ZoneId: s.link}
}

// listen returns a second handle on the socket, which must be closed too.
func (s *socket) listen() (net.Listener, error) {
	if err := s.reuseAddress(1); err != nil {
		return nil, err
	}
	if err := unix.Listen(s.fd, unix.SOMAXCONN); err != nil {
		return nil, err
	}
	return net.FileListener(s.file)
}

// close does nothing to a nil socket.
func (s *socket) close() {
	if s != nil {
		s.file.Close()
	}
}
