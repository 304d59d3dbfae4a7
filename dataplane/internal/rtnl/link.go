package rtnl

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// Link is a network interface.
type Link struct {
	Index   int
	Name    string
	MTU     int
	Enabled bool
	// Up means enabled and with a carrier, as nexthop objects need.
	Up       bool
	Loopback bool
	Ethernet bool
	// Resolves is set if the link finds its neighbors by ARP and ND.
	Resolves bool
	Address  [6]byte
	Master   int
	// Table is set if the link is a VRF.
	Table uint32
	// XDP is the ID of the attached program, or 0.
	XDP uint32
}

// Link reads a link message. It refuses those about bridge ports.
func (m Message) Link() (l Link, ok bool) {
	if len(m.body) < unix.SizeofIfInfomsg || m.body[0] != unix.AF_UNSPEC {
		return l, false
	}
	flags := native.Uint32(m.body[8:])
	l = Link{
		Index:    int(native.Uint32(m.body[4:])),
		Enabled:  flags&unix.IFF_UP != 0,
		Up:       flags&unix.IFF_UP != 0 && flags&unix.IFF_LOWER_UP != 0,
		Loopback: flags&unix.IFF_LOOPBACK != 0,
		Ethernet: native.Uint16(m.body[2:]) == unix.ARPHRD_ETHER,
		Resolves: flags&(unix.IFF_NOARP|unix.IFF_LOOPBACK|unix.IFF_POINTOPOINT) == 0,
	}
	for kind, value := range attrs(m.body[unix.SizeofIfInfomsg:]) {
		switch kind {
		case unix.IFLA_IFNAME:
			l.Name = asString(value)
		case unix.IFLA_MTU:
			l.MTU = int(asUint32(value))
		case unix.IFLA_ADDRESS:
			copy(l.Address[:], value)
		case unix.IFLA_MASTER:
			l.Master = int(asUint32(value))
		case unix.IFLA_XDP:
			l.XDP = asUint32(findAttr(value, unix.IFLA_XDP_PROG_ID))
		case unix.IFLA_LINKINFO:
			if asString(findAttr(value, unix.IFLA_INFO_KIND)) == "vrf" {
				l.Table = asUint32(findAttr(findAttr(value, unix.IFLA_INFO_DATA), unix.IFLA_VRF_TABLE))
			}
		}
	}
	return l, true
}

// Adjacency is an address on a link.
type Adjacency struct {
	Link    int
	Address netip.Addr
}

const ndaProtocol = 12 // NDA_PROTOCOL

// Neighbor is an entry of the ARP or ND table.
type Neighbor struct {
	Adjacency
	State    uint16
	Hardware [6]byte
	Protocol uint8
	// Managed is set if someone else maintains the entry.
	Managed bool
}

const (
	settledStates  = unix.NUD_PERMANENT | unix.NUD_NOARP | unix.NUD_REACHABLE
	resolvedStates = settledStates | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE
)

// IsResolved reports whether the entry has a hardware address that the kernel uses.
func (n Neighbor) IsResolved() bool { return n.State&resolvedStates != 0 }

// IsSettled reports whether the entry needs no soliciting.
func (n Neighbor) IsSettled() bool { return n.State&settledStates != 0 || n.Managed }

// Neighbor reads a neighbor message. It refuses proxies and bridge entries.
func (m Message) Neighbor() (n Neighbor, ok bool) {
	b := m.body
	if len(b) < unix.SizeofNdMsg || b[0] != unix.AF_INET && b[0] != unix.AF_INET6 || b[10]&unix.NTF_PROXY != 0 {
		return n, false
	}
	n.Link, n.State = int(native.Uint32(b[4:])), native.Uint16(b[8:])
	n.Address = asAddr(findAttr(b[unix.SizeofNdMsg:], unix.NDA_DST))
	copy(n.Hardware[:], findAttr(b[unix.SizeofNdMsg:], unix.NDA_LLADDR))
	if protocol := findAttr(b[unix.SizeofNdMsg:], ndaProtocol); len(protocol) > 0 {
		n.Protocol = protocol[0]
	}
	const extendedFlags, managed = 15, 1 // NDA_FLAGS_EXT, NTF_EXT_MANAGED
	n.Managed = b[10]&unix.NTF_EXT_LEARNED != 0 || asUint32(findAttr(b[unix.SizeofNdMsg:], extendedFlags))&managed != 0
	return n, n.Address.IsValid()
}

// Solicit makes the kernel resolve the address, as a packet for it would. It
// must not be used on a permanent or managed entry, which it would make an ordinary one.
func (a Adjacency) Solicit() Request {
	return Request{unix.RTM_NEWNEIGH, unix.NLM_F_CREATE, a.encode(0, unix.NTF_USE)}
}

// Delete removes the address's entry.
func (a Adjacency) Delete() Request { return Request{unix.RTM_DELNEIGH, 0, a.encode(0, 0)} }

// Replace writes the entry, whether there is one or not.
func (n Neighbor) Replace() Request {
	b := appendAttr(n.encode(n.State, 0), unix.NDA_LLADDR, n.Hardware[:])
	return Request{unix.RTM_NEWNEIGH, unix.NLM_F_CREATE | unix.NLM_F_REPLACE, appendAttr(b, ndaProtocol, []byte{n.Protocol})}
}

func (a Adjacency) encode(state uint16, flags uint8) []byte {
	b := make([]byte, unix.SizeofNdMsg)
	b[0], b[10] = Family(a.Address), flags
	native.PutUint32(b[4:], uint32(a.Link))
	native.PutUint16(b[8:], state)
	return appendAttr(b, unix.NDA_DST, a.Address.AsSlice())
}
