package pcep

import (
	"errors"
	"fmt"
	"net/netip"
)

const (
	ipv4Len = 4
	ipv6Len = 16
)

var errNoAddress = errors.New("address is not set")

// addrFrom reads an address from exactly 4 or 16 bytes.
func addrFrom(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b)
	return a
}

// appendAddrs appends addresses that must each take size bytes.
func appendAddrs(b []byte, size int, addrs ...netip.Addr) ([]byte, error) {
	for _, a := range addrs {
		switch {
		case !a.IsValid():
			return b, errNoAddress
		case a.BitLen() != size*8:
			return b, fmt.Errorf("address %v is of the wrong family", a)
		}
		full := a.As16()
		b = append(b, full[ipv6Len-size:]...)
	}
	return b, nil
}

func addrLen(a netip.Addr) int { return a.BitLen() / 8 }

// familyType is the object type of classes that have one per address family.
func familyType(a netip.Addr) uint8 {
	if a.Is6() {
		return 2
	}
	return 1
}
