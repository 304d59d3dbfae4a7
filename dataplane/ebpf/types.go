package ebpf

import (
	"net/netip"

	"github.com/pccd/pccd/policy"
)

// Policy is what the programs know of one policy.
type Policy struct {
	Key policy.Key
	// Members are sorted by class.
	Members []Member
	// Drop discards and counts what a tunnel or blackhole route brings.
	Drop bool
}

// Member is a segment list and how it carries each family.
type Member struct {
	policy.Member
	IPv4, IPv6 Carriage
	// OneWay says that its first SID has one next hop, over Ethernet, which saves work.
	OneWay bool
}

// Carriage says how a member carries packets of one family.
type Carriage struct {
	// Slot is needed on group routes only.
	Slot Slot
	// MTU is the largest packet before encapsulation; 0 is unknown. On a
	// tunnel route it is that route's.
	MTU int
	// OversizeMark is 0 where the kernel answers big packets by itself. On a
	// tunnel route it applies to IPv6 only.
	OversizeMark uint32
	// ExplicitNull adds the family's null label below an MPLS list.
	ExplicitNull bool
}

// Slot is a member's place in its nexthop group, in the group's own weights:
// the sum of those before it, its own, and the sum of all. Adjacent nexthops
// of one member, one for each first hop, make one slot.
type Slot struct {
	Before, Weight, Total uint32
}

// Destination is a prefix in a kernel table, whose real number is Table.
type Destination struct {
	Table  uint32
	Prefix netip.Prefix
}

// RouteKind says what a kernel route points to.
type RouteKind uint8

// The kinds of route.
const (
	// Group is a nexthop group or, for a policy that drops, a blackhole.
	Group RouteKind = iota + 1
	// Tunnel is a nexthop on the tunnel device, or with the program of [Datapath.Tunnel].
	Tunnel
	// TunnelBinding is a Tunnel for an SRv6 binding SID: the program first
	// advances the packet's own SRH (RFC 8986 section 4.13).
	TunnelBinding
	// GroupBinding is a Group of End.B6.Encaps nexthops.
	GroupBinding
	// Foreign is someone else's route inside or ahead of a steered prefix.
	// Unless that is Mirrored, only those with an encapsulation are needed.
	Foreign
)

// Route mirrors one kernel route.
type Route struct {
	Destination
	Kind   RouteKind
	Policy policy.Key
	// ClassMark is set on packets for a member outside class 0, on a group
	// route. On a tunnel route it is set on those of an empty class 0, which
	// are then routed again; if it is 0 they go on to the nexthop's gateway.
	ClassMark uint32
	// Mirrored says that every route and local address inside the prefix is
	// here too, as Foreign if need be. The programs then do not ask the
	// kernel, which is faster, and the route need not exist in the kernel.
	Mirrored bool
}

// Hop is one next hop towards a first SID. For an SRv6 SID that is not pinned only
// their number and the first's Interface matter: the programs ask the main table.
type Hop struct {
	Interface int
	MTU       int
	// Destination is zero while the neighbor is unresolved, and the programs
	// leave the hop out.
	Source, Destination [6]byte
	// Labels replace the first label; none means it is popped.
	Labels []uint32
	// Pinned, on the hops of an SRv6 SID, has the programs use exactly these.
	Pinned bool
	// Bare is set on a link that needs no Destination, such as a GRE tunnel.
	Bare bool
}

// Interface says which programs a link needs.
type Interface struct {
	Index int
	// Ingress attaches the tc program, and XDP if configured. Tables are those
	// that may route the link's traffic, in the order of their rules; at most 4.
	Ingress bool
	Tables  []uint32
	// Underlay marks a link that leads to a first SID: XDP may send on it.
	Underlay bool
	// Egress attaches the program that completes the outer SRv6 header. It is
	// needed on underlay links of seg6 nexthops, for flow label and DSCP, and
	// on those of any first SID with several hops, to spread flows over them.
	Egress bool
}

// Program is a loaded xmit program, for LWT_BPF_PROG_FD and LWT_BPF_PROG_NAME.
//
// Name changes with the program and its maps. A nexthop found with another
// name still forwards by an earlier process's tables: move each route off it
// once that route is steered here, and never replace it in place.
type Program struct {
	FD   int
	Name string
}

// Choice is what the programs would do with a packet.
type Choice struct {
	Class uint8
	// List is 0 when the packet is dropped or follows plain routing.
	List      policy.ListKey
	Dropped   bool
	FlowLabel uint32
}
