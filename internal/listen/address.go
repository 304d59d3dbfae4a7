package listen

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/internal/linkname"
)

// canonical gives the spellings of one address one value. The kernel heeds the
// zone of a link-local address only.
func canonical(address netip.AddrPort) netip.AddrPort {
	host := address.Addr().Unmap()
	if !host.IsLinkLocalUnicast() {
		host = host.WithZone("")
	}
	return netip.AddrPortFrom(host, address.Port())
}

// covers reports whether a socket bound to one address takes connections to another.
func covers(bound, address netip.Addr) bool {
	if bound.IsUnspecified() {
		return bound.Is6() || address.Is4()
	}
	return bound.WithZone("") == address.WithZone("") && SameLink(bound.Zone(), address.Zone())
}

// SameLink reports whether two zones mean one link, by its name or its index.
func SameLink(a, b string) bool {
	if a == b {
		return true
	}
	indexA, errA := LinkIndex(a)
	indexB, errB := LinkIndex(b)
	return errA == nil && errB == nil && indexA == indexB
}

// overlap reports whether two sockets cannot both listen.
func overlap(a, b netip.AddrPort) bool {
	return a.Port() == b.Port() && a.Port() != 0 && (covers(a.Addr(), b.Addr()) || covers(b.Addr(), a.Addr()))
}

// missingLinkError is a zone that names no link.
type missingLinkError string

func (e missingLinkError) Error() string { return fmt.Sprintf("there is no interface %s", string(e)) }

func isMissingLink(err error) bool { return errors.As(err, new(missingLinkError)) }

// LinkIndex returns the index of the link that a zone names or numbers, and 0
// for no zone. Package net would remember a deleted link's index for a minute.
func LinkIndex(zone string) (uint32, error) {
	if zone == "" {
		return 0, nil
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	request, err := unix.NewIfreq(zone)
	if err != nil {
		return longNameIndex(zone)
	}
	if unix.IoctlIfreq(fd, unix.SIOCGIFINDEX, request) == nil {
		return request.Uint32(), nil
	}
	if index, err := strconv.ParseUint(zone, 10, 31); err == nil {
		request.SetUint32(uint32(index))
		if unix.IoctlIfreq(fd, unix.SIOCGIFNAME, request) == nil {
			return uint32(index), nil
		}
	}
	return 0, missingLinkError(zone)
}

// longNameIndex finds an alternative name that is too long for an ioctl.
func longNameIndex(zone string) (uint32, error) {
	if len(zone) > linkname.LongestAlternative {
		return 0, fmt.Errorf("%q is too long for an interface name", zone)
	}
	index, err := linkname.Index(zone)
	if err != nil {
		return 0, missingLinkError(zone)
	}
	return uint32(index), nil
}

// isBroadcast reports a subnet's broadcast address, which TCP would bind in vain.
// The kernel connects a UDP socket to one only with SO_BROADCAST; nothing is sent.
func isBroadcast(address netip.AddrPort) bool {
	if !address.Addr().Is4() {
		return false
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	to := &unix.SockaddrInet4{Addr: address.Addr().As4(), Port: int(address.Port())}
	if err := unix.Connect(fd, to); !errors.Is(err, unix.EACCES) {
		return false
	}
	// A prohibit route gives the same error, but with the option too.
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BROADCAST, 1); err != nil {
		return false
	}
	return unix.Connect(fd, to) == nil
}

// checkLocal fails unless the host has an address, and may use it.
func checkLocal(address netip.Addr) error {
	link, err := LinkIndex(address.Zone())
	if err != nil {
		return err
	}
	probe, err := newSocket(netip.AddrPortFrom(address, 0), link)
	if err != nil {
		return err
	}
	defer probe.close()
	if err := unix.SetsockoptInt(probe.fd, unix.IPPROTO_IP, unix.IP_BIND_ADDRESS_NO_PORT, 1); err != nil {
		return err
	}
	err = unix.Bind(probe.fd, probe.sockaddr())
	if errors.Is(err, unix.EADDRNOTAVAIL) {
		return errors.New("the address is on no interface, or is still tentative")
	}
	return err
}
