package rtnl

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

const (
	sizeofNhmsg      = 8
	sizeofNexthopGrp = 8
)

// pccd's nexthop IDs lie far above those that the kernel hands out and that FRR uses.
const (
	FirstNexthopID = 1_650_000_000
	LastNexthopID  = 1_659_999_999
)

// From linux/nexthop.h.
const (
	nhaResilientGroup     = 12
	nhaResilientBuckets   = 1
	nhaResilientIdleTimer = 2
	groupTypeResilient    = 1
)

// Target is where a single nexthop sends packets. It is comparable.
type Target struct {
	Family    uint8
	Blackhole bool
	Link      int
	Gateway   netip.Addr
	Encap     Encap
}

// Weighted is a member of a group. Weights above 256 need Linux 6.12.
type Weighted struct {
	ID     uint32
	Weight uint32
}

// Nexthop is a nexthop object: a hash-threshold group if it has members, and
// otherwise a target.
type Nexthop struct {
	ID       uint32
	Protocol uint8
	Target
	Members []Weighted
	// OneBucket makes a resilient group, whose heaviest member then carries everything.
	OneBucket bool
}

// Create adds the nexthop, and fails if its ID is taken.
func (n Nexthop) Create() Request { return n.write(unix.NLM_F_CREATE | unix.NLM_F_EXCL) }

// Replace changes the nexthop atomically, and fails if it is gone.
func (n Nexthop) Replace() Request { return n.write(unix.NLM_F_REPLACE) }

func (n Nexthop) write(flags uint16) Request {
	b := make([]byte, sizeofNhmsg, 64+len(n.Encap.attrs)+sizeofNexthopGrp*len(n.Members))
	b[0], b[2] = n.Family, n.Protocol
	b = appendUint32(b, unix.NHA_ID, n.ID)
	switch {
	case len(n.Members) > 0:
		group := make([]byte, 0, sizeofNexthopGrp*len(n.Members))
		for _, member := range n.Members {
			stored := member.Weight - 1
			group = append(native.AppendUint32(group, member.ID), byte(stored), byte(stored>>8), 0, 0)
		}
		b = appendAttr(b, unix.NHA_GROUP, group)
		if n.OneBucket {
			b = appendAttr(b, unix.NHA_GROUP_TYPE, native.AppendUint16(nil, groupTypeResilient))
			// With no idle time the bucket returns at once to a member that was gone.
			buckets := appendAttr(nil, nhaResilientBuckets, native.AppendUint16(nil, 1))
			b = appendAttr(b, nhaResilientGroup|unix.NLA_F_NESTED, appendUint32(buckets, nhaResilientIdleTimer, 0))
		}
	case n.Blackhole:
		b = appendAttr(b, unix.NHA_BLACKHOLE, nil)
	default:
		b = appendUint32(b, unix.NHA_OIF, uint32(n.Link))
		if n.Gateway.IsValid() {
			// Without onlink the kernel would look the gateway up, perhaps in a steered prefix.
			if !n.Gateway.Is6() || n.Gateway.Is4In6() || !n.Gateway.IsLinkLocalUnicast() {
				native.PutUint32(b[4:], unix.RTNH_F_ONLINK)
			}
			b = appendAttr(b, unix.NHA_GATEWAY, n.Gateway.AsSlice())
		}
		b = n.Encap.append(b, unix.NHA_ENCAP_TYPE, unix.NHA_ENCAP)
	}
	return Request{unix.RTM_NEWNEXTHOP, flags, b}
}

// DeleteNexthop removes a nexthop, and with it the routes that use it.
func DeleteNexthop(id uint32) Request {
	return Request{unix.RTM_DELNEXTHOP, 0, appendUint32(make([]byte, sizeofNhmsg, 16), unix.NHA_ID, id)}
}

// Nexthop reads a nexthop message.
func (m Message) Nexthop() (n Nexthop, ok bool) {
	if len(m.body) < sizeofNhmsg {
		return n, false
	}
	n.Family, n.Protocol = m.body[0], m.body[2]
	for kind, value := range Attrs(m.body[sizeofNhmsg:]) {
		switch kind {
		case unix.NHA_ID:
			n.ID = asUint32(value)
		case unix.NHA_GROUP:
			for ; len(value) >= sizeofNexthopGrp; value = value[sizeofNexthopGrp:] {
				n.Members = append(n.Members, Weighted{asUint32(value), uint32(value[5])<<8 + uint32(value[4]) + 1})
			}
		case unix.NHA_BLACKHOLE:
			n.Blackhole = true
		case unix.NHA_OIF:
			n.Link = int(asUint32(value))
		case unix.NHA_GATEWAY:
			n.Gateway = asAddr(value)
		case unix.NHA_ENCAP_TYPE:
			n.Encap.kind = asUint16(value)
		case unix.NHA_ENCAP:
			n.Encap.attrs = string(value)
		}
	}
	n.Encap = n.Encap.normalized()
	if n.Blackhole {
		n.Link = 0
	}
	return n, true
}
