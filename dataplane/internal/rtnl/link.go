package rtnl

import (
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Link is a network interface. It is comparable.
type Link struct {
	Index int
	Name  string
	// AltNames are the alternative names, each ended by a zero byte.
	AltNames string
	// Kind is the type of a virtual link, such as "veth", and Alias its description.
	Kind, Alias string
	// MTU6 is the MTU for IPv6, which a sysctl or a router advertisement can
	// lower. It is 0 on a link that has no IPv6 settings.
	MTU, MTU6 int
	// IPv6Off is set by disable_ipv6, and by an MTU too small for IPv6.
	IPv6Off bool
	// These are the sysctls use_tempaddr and use_oif_addrs_only.
	PrefersTemporary, OwnSourcesOnly bool
	Enabled                          bool
	// Up means enabled and with a carrier, as nexthop objects need.
	Up       bool
	Loopback bool
	Ethernet bool
	// Resolves is set if the link finds its neighbors by ARP and ND.
	Resolves bool
	Address  [6]byte
	Master   int
	// VLANParent is the link that a VLAN lies on, if that is in this namespace.
	VLANParent int
	// Table is set if the link is a VRF.
	Table uint32
	// XDP is the ID of the attached program, or 0.
	XDP uint32
}

// Names returns the link's name and its alternative names.
func (l Link) Names() []string {
	names := strings.Split(l.Name+"\x00"+l.AltNames, "\x00")
	return names[:len(names)-1]
}

// HasName reports whether a name is the link's, or one of its alternative names.
func (l Link) HasName(name string) bool {
	return l.Name == name || l.AltNames != "" && slices.Contains(l.Names(), name)
}

// IsTunnelDevice reports whether the link is named as an end of one of pccd's
// tunnel devices, such as pccd0 and pccd0p.
func (l Link) IsTunnelDevice() bool {
	number, ok := strings.CutPrefix(strings.TrimSuffix(l.Name, "p"), "pccd")
	return ok && number != "" && strings.Trim(number, "0123456789") == ""
}

// getLink asks for one link, or with index 0 and NLM_F_DUMP for all. Statistics
// are left out, since they are summed over every processor.
func getLink(index int, flags uint16) Request {
	const skipStatistics = 1 << 3 // RTEXT_FILTER_SKIP_STATS
	b := make([]byte, unix.SizeofIfInfomsg)
	native.PutUint32(b[4:], uint32(index))
	return Request{unix.RTM_GETLINK, flags, appendUint32(b, unix.IFLA_EXT_MASK, skipStatistics)}
}

// Link reads a link message. It refuses those about bridge ports.
func (m Message) Link() (l Link, ok bool) {
	if len(m.body) < unix.SizeofIfInfomsg || m.body[0] != unix.AF_UNSPEC {
		return l, false
	}
	flags := native.Uint32(m.body[8:])
	l = Link{
		IPv6Off:  true,
		Index:    int(native.Uint32(m.body[4:])),
		Enabled:  flags&unix.IFF_UP != 0,
		Up:       flags&unix.IFF_UP != 0 && flags&unix.IFF_LOWER_UP != 0,
		Loopback: flags&unix.IFF_LOOPBACK != 0,
		Ethernet: native.Uint16(m.body[2:]) == unix.ARPHRD_ETHER,
		Resolves: flags&(unix.IFF_NOARP|unix.IFF_LOOPBACK|unix.IFF_POINTOPOINT) == 0,
	}
	for kind, value := range Attrs(m.body[unix.SizeofIfInfomsg:]) {
		switch kind {
		case unix.IFLA_IFNAME:
			l.Name = asString(value)
		case unix.IFLA_PROP_LIST:
			for property, name := range Attrs(value) {
				if property == unix.IFLA_ALT_IFNAME {
					l.AltNames += asString(name) + "\x00"
				}
			}
		case unix.IFLA_IFALIAS:
			l.Alias = asString(value)
		case unix.IFLA_AF_SPEC:
			l.readIPv6Settings(FindAttr(FindAttr(value, unix.AF_INET6), unix.IFLA_INET6_CONF))
		case unix.IFLA_MTU:
			l.MTU = int(asUint32(value))
		case unix.IFLA_ADDRESS:
			copy(l.Address[:], value)
		case unix.IFLA_MASTER:
			l.Master = int(asUint32(value))
		case unix.IFLA_XDP:
			l.XDP = asUint32(FindAttr(value, unix.IFLA_XDP_PROG_ID))
		case unix.IFLA_LINKINFO:
			l.Kind = asString(FindAttr(value, unix.IFLA_INFO_KIND))
			if l.Kind == "vrf" {
				l.Table = asUint32(FindAttr(FindAttr(value, unix.IFLA_INFO_DATA), unix.IFLA_VRF_TABLE))
			}
		}
	}
	if all := m.body[unix.SizeofIfInfomsg:]; l.Kind == "vlan" && FindAttr(all, unix.IFLA_LINK_NETNSID) == nil {
		l.VLANParent = int(asUint32(FindAttr(all, unix.IFLA_LINK)))
	}
	return l, true
}

func (l *Link) readIPv6Settings(settings []byte) {
	const mtu, useTempaddr, disableIPv6, useOifAddrsOnly = 2, 10, 26, 37 // DEVCONF_ of linux/ipv6.h
	setting := func(i int) int { return int(int32(asUint32(settings[min(4*i, len(settings)):]))) }
	l.MTU6 = setting(mtu)
	l.IPv6Off = l.MTU6 == 0 || setting(disableIPv6) != 0
	l.PrefersTemporary = setting(useTempaddr) >= 2
	l.OwnSourcesOnly = setting(useOifAddrsOnly) != 0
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
	n.Address = asAddr(FindAttr(b[unix.SizeofNdMsg:], unix.NDA_DST))
	copy(n.Hardware[:], FindAttr(b[unix.SizeofNdMsg:], unix.NDA_LLADDR))
	if protocol := FindAttr(b[unix.SizeofNdMsg:], ndaProtocol); len(protocol) > 0 {
		n.Protocol = protocol[0]
	}
	const extendedFlags, managed = 15, 1 // NDA_FLAGS_EXT, NTF_EXT_MANAGED
	n.Managed = b[10]&unix.NTF_EXT_LEARNED != 0 || asUint32(FindAttr(b[unix.SizeofNdMsg:], extendedFlags))&managed != 0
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
