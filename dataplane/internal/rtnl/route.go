package rtnl

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

const rtaNexthopID = 30 // RTA_NH_ID

// RouteKey is where a route sits: a prefix in a table, or with no prefix a label
// in the MPLS table.
type RouteKey struct {
	Prefix netip.Prefix
	Table  uint32
	Label  uint32
	// Backup tells a second route at a prefix from the first. The kernel does not hear of it.
	Backup bool
	// Hidden marks a route of pccd's among a routing daemon's. In the kernel it has
	// the protocol "redirect", which zebra ignores, and is known by its nexthop's ID.
	Hidden bool
}

// MainTable is the number of the main routing table.
const MainTable = unix.RT_TABLE_MAIN

// HostKey returns the key of the route to one address.
func HostKey(table uint32, addr netip.Addr) RouteKey {
	return RouteKey{Table: table, Prefix: Host(addr)}
}

// Host returns the prefix of one address.
func Host(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// IsLabel reports whether the key is in the MPLS table.
func (p RouteKey) IsLabel() bool { return !p.Prefix.IsValid() }

func (p RouteKey) family() uint8 {
	if p.IsLabel() {
		return unix.AF_MPLS
	}
	return Family(p.Prefix.Addr())
}

// Hop is one next hop written out in a route.
type Hop struct {
	Link    int
	Gateway netip.Addr
	// Weight is 1 or more.
	Weight uint32
	// Labels replace the label of an MPLS route; none pops it.
	Labels []uint32
	Encap  Encap
}

// SameNextHop reports whether two hops differ at most in weight.
func (h Hop) SameNextHop(other Hop) bool {
	return h.Link == other.Link && h.Gateway == other.Gateway && h.Encap == other.Encap && slices.Equal(h.Labels, other.Labels)
}

// Encapsulates reports whether the hop has a tunnel.
func (h Hop) Encapsulates() bool { return !h.Encap.IsZero() }

// Equal reports whether two hops are the same.
func (h Hop) Equal(other Hop) bool { return h.Weight == other.Weight && h.SameNextHop(other) }

// Route is an IPv4, IPv6 or MPLS route. It has a nexthop ID or hops, never both.
type Route struct {
	RouteKey
	Type, Protocol uint8
	// MTUUnlocked is set for an IPv6 MTU that forwarding ignores. It is never written.
	MTUUnlocked bool
	Metric      uint32
	MTU         uint32
	Nexthop     uint32
	Options     Options
	// Source is the preferred source address.
	Source netip.Addr
	Hops   []Hop
}

// IsZero reports whether there is no route.
func (r Route) IsZero() bool { return r.Type == 0 }

// Equal reports whether two routes are the same.
func (r Route) Equal(other Route) bool {
	return r.RouteKey == other.RouteKey && r.Type == other.Type && r.Protocol == other.Protocol &&
		r.Metric == other.Metric && r.MTU == other.MTU && r.Options == other.Options && r.Nexthop == other.Nexthop &&
		r.Source == other.Source && slices.EqualFunc(r.Hops, other.Hops, Hop.Equal)
}

// Create adds the route, and fails if another has its key and metric.
func (r Route) Create() Request { return r.write(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_EXCL) }

// Prepend adds an IPv4 route ahead of those with its key and metric.
func (r Route) Prepend() Request { return r.write(unix.RTM_NEWROUTE, unix.NLM_F_CREATE) }

// Replace atomically takes the place of the first route with its metric.
func (r Route) Replace() Request {
	return r.write(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_REPLACE)
}

// Delete removes the route. In IP tables it spares those of other protocols.
func (r Route) Delete() Request {
	return Route{RouteKey: r.RouteKey, Type: r.Type, Protocol: r.Protocol, Metric: r.Metric, Nexthop: r.Nexthop}.write(unix.RTM_DELROUTE, 0)
}

func (r Route) write(kind, flags uint16) Request {
	b := make([]byte, unix.SizeofRtMsg, 64)
	family := r.family()
	b[0], b[5], b[7] = family, r.Protocol, r.Type
	if r.Hidden {
		b[5] = unix.RTPROT_REDIRECT
	}
	if r.IsLabel() {
		b[1], b[4] = 20, unix.RT_TABLE_MAIN
		b = appendAttr(b, unix.RTA_DST, encodeLabels([]uint32{r.Label}))
	} else {
		b[1] = byte(r.Prefix.Bits())
		if kind == unix.RTM_DELROUTE {
			b[6] = unix.RT_SCOPE_NOWHERE
		}
		b = appendAttr(b, unix.RTA_DST, r.Prefix.Addr().AsSlice())
		b = appendUint32(b, unix.RTA_TABLE, r.Table)
		b = appendUint32(b, unix.RTA_PRIORITY, r.Metric)
	}
	if metrics := encodeMetrics(family, r.MTU, r.Options); len(metrics) > 0 {
		b = appendAttr(b, unix.RTA_METRICS, metrics)
	}
	if r.Source.IsValid() {
		b = appendAttr(b, unix.RTA_PREFSRC, r.Source.AsSlice())
	}
	switch {
	case r.Nexthop != 0:
		b = appendUint32(b, rtaNexthopID, r.Nexthop)
	case len(r.Hops) == 1:
		native.PutUint32(b[8:], uint32(r.Hops[0].flags(family)))
		b = r.Hops[0].append(appendUint32(b, unix.RTA_OIF, uint32(r.Hops[0].Link)), family)
	case len(r.Hops) > 1:
		var all []byte
		for _, hop := range r.Hops {
			inner := hop.append(nil, family)
			all = native.AppendUint16(all, uint16(unix.SizeofRtNexthop+len(inner)))
			all = append(all, hop.flags(family), byte(hop.Weight-1))
			all = append(native.AppendUint32(all, uint32(hop.Link)), inner...)
		}
		b = appendAttr(b, unix.RTA_MULTIPATH, all)
	}
	return Request{kind, flags, b}
}

// flags keep the kernel from looking the gateway up, perhaps in a steered prefix.
func (h Hop) flags(family uint8) uint8 {
	if family == unix.AF_MPLS || !h.Gateway.IsValid() || h.Gateway.Is6() && h.Gateway.IsLinkLocalUnicast() {
		return 0
	}
	return unix.RTNH_F_ONLINK
}

func (h Hop) append(b []byte, family uint8) []byte {
	if h.Gateway.IsValid() && Family(h.Gateway) == family {
		b = appendAttr(b, unix.RTA_GATEWAY, h.Gateway.AsSlice())
	} else if h.Gateway.IsValid() {
		via := native.AppendUint16(nil, uint16(Family(h.Gateway)))
		b = appendAttr(b, unix.RTA_VIA, append(via, h.Gateway.AsSlice()...))
	}
	if len(h.Labels) > 0 {
		b = appendAttr(b, unix.RTA_NEWDST, encodeLabels(h.Labels))
	}
	return h.Encap.append(b, unix.RTA_ENCAP_TYPE, unix.RTA_ENCAP)
}

func (h *Hop) read(kind uint16, value []byte) {
	switch kind {
	case unix.RTA_OIF:
		h.Link = int(asUint32(value))
	case unix.RTA_GATEWAY:
		h.Gateway = asAddr(value)
	case unix.RTA_VIA:
		if family := asUint16(value); family == unix.AF_INET || family == unix.AF_INET6 {
			h.Gateway = asAddr(value[2:])
		}
	case unix.RTA_NEWDST:
		h.Labels = decodeLabels(value)
	case unix.RTA_ENCAP_TYPE:
		h.Encap.kind = asUint16(value)
	case unix.RTA_ENCAP:
		h.Encap.attrs = string(value)
	}
}

// Route reads a route message. It refuses cached routes, those that depend on
// the source or TOS, and other families.
func (m Message) Route() (r Route, ok bool) {
	b := m.body
	if len(b) < unix.SizeofRtMsg || b[2] != 0 || b[3] != 0 || native.Uint32(b[8:])&unix.RTM_F_CLONED != 0 {
		return r, false
	}
	r.Table, r.Protocol, r.Type = uint32(b[4]), b[5], b[7]
	var destination []byte
	single := Hop{Weight: 1}
	for kind, value := range Attrs(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_DST:
			destination = value
		case unix.RTA_TABLE:
			r.Table = asUint32(value)
		case unix.RTA_PRIORITY:
			r.Metric = asUint32(value)
		case unix.RTA_PREFSRC:
			r.Source = asAddr(value)
		case unix.RTA_METRICS:
			r.readMetrics(b[0], value)
		case rtaNexthopID:
			r.Nexthop = asUint32(value)
		case unix.RTA_MULTIPATH:
			r.Hops = readHops(value)
		default:
			single.read(kind, value)
		}
	}
	switch {
	case r.Nexthop != 0:
		// The kernel reports the type that the nexthop gives the route for now.
		r.Hops = nil
		if r.Protocol == unix.RTPROT_REDIRECT && r.Nexthop >= FirstNexthopID && r.Nexthop <= LastNexthopID {
			r.Protocol = Protocol
			r.Hidden = true
		}
		if r.Type == unix.RTN_BLACKHOLE {
			r.Type = unix.RTN_UNICAST
		}
	case r.Hops == nil && single.Link != 0 && r.Type == unix.RTN_UNICAST:
		r.Hops = []Hop{single}
	}
	switch b[0] {
	case unix.AF_INET, unix.AF_INET6:
		var addr [16]byte
		copy(addr[:], destination)
		r.Prefix = netip.PrefixFrom(netip.AddrFrom16(addr), int(b[1]))
		if b[0] == unix.AF_INET {
			r.Prefix = netip.PrefixFrom(netip.AddrFrom4([4]byte(addr[:])), int(b[1]))
		}
		return r, r.Prefix.IsValid()
	case unix.AF_MPLS:
		if labels := decodeLabels(destination); len(labels) == 1 {
			r.RouteKey = RouteKey{Label: labels[0]}
			return r, true
		}
	}
	return r, false
}

func readHops(b []byte) (hops []Hop) {
	for len(b) >= unix.SizeofRtNexthop {
		size := int(native.Uint16(b))
		if size < unix.SizeofRtNexthop || size > len(b) {
			break
		}
		hop := Hop{Weight: uint32(b[3]) + 1, Link: int(native.Uint32(b[4:]))}
		for kind, value := range Attrs(b[unix.SizeofRtNexthop:size]) {
			hop.read(kind, value)
		}
		hops = append(hops, hop)
		b = b[min(align(size), len(b)):]
	}
	return hops
}
