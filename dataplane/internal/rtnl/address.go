package rtnl

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// Address is an IP address of a link.
type Address struct {
	Link  int
	Local netip.Addr
	// Network is what the address reaches directly: its subnet, or its peer's.
	Network netip.Prefix
	// Scope is an RT_SCOPE_ value, and Flags are the first eight IFA_F_ bits.
	Scope, Flags uint8
}

// IsSecondary reports whether an IPv4 address stands behind another of its subnet.
func (a Address) IsSecondary() bool { return a.Local.Is4() && a.Flags&unix.IFA_F_SECONDARY != 0 }

// Address reads an address message. It refuses other families than IPv4 and IPv6.
func (m Message) Address() (a Address, ok bool) {
	b := m.body
	if len(b) < unix.SizeofIfAddrmsg || b[0] != unix.AF_INET && b[0] != unix.AF_INET6 {
		return a, false
	}
	a = Address{Link: int(native.Uint32(b[4:])), Flags: b[2], Scope: b[3]}
	reached := asAddr(FindAttr(b[unix.SizeofIfAddrmsg:], unix.IFA_ADDRESS))
	a.Local = asAddr(FindAttr(b[unix.SizeofIfAddrmsg:], unix.IFA_LOCAL))
	if !a.Local.IsValid() {
		a.Local = reached
	}
	a.Network = netip.PrefixFrom(reached, int(b[1])).Masked()
	return a, a.Local.IsValid()
}
