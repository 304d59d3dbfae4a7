package plan

import (
	"hash/fnv"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/nexthop"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/ucmp"
	"github.com/pccd/pccd/policy"
)

// Members returns the members of one of a policy's groups.
func (r *Planner) Members(p *Plan, key GroupKey) ([]nexthop.Member, error) {
	switch key.Purpose {
	case ForDrop:
		return []nexthop.Member{{Target: rtnl.Target{Family: unix.AF_INET6, Blackhole: true}, Weight: 1}}, nil
	case ForTunnel:
		return r.tunnelMembers(p, key.use)
	}
	members := make([]nexthop.Member, 0, len(p.Lists))
	for i := range p.Lists {
		list := &p.Lists[i]
		for j, hop := range list.memberHops {
			members = append(members, nexthop.Member{Target: r.target(list, hop, key.use.Family), Weight: list.weights[j], List: list.Key})
		}
	}
	return members, nil
}

func (r *Planner) target(list *List, hop rtnl.Hop, family uint8) rtnl.Target {
	target := rtnl.Target{Family: unix.AF_INET6, Link: hop.Link}
	switch {
	case list.plane() == policy.SRv6:
		target.Encap = rtnl.Seg6(sidsOf(list.Segments), r.encap.Reduced)
		target.Gateway = gatewayFor(list.Segments)
	default:
		target.Encap = rtnl.MPLS(list.stack(hop, family))
		target.Gateway = hop.Gateway
		if family == unix.AF_INET && !hop.Gateway.Is6() {
			target.Family = unix.AF_INET
		} else if hop.Gateway.Is4() {
			// IPv6 routes cannot use IPv4 nexthops, but MPLS resolves an
			// IPv4-mapped gateway by ARP (RFC 4798).
			target.Gateway = netip.AddrFrom16(hop.Gateway.As16())
		}
	}
	return target
}

// gatewayFor makes up a gateway, which seg6 never uses. Linux records an IPv6 path
// MTU on the first member with the packet's link and gateway, and on none that
// has no gateway. So each list needs its own, or the router's own TCP stalls.
func gatewayFor(segments []policy.Segment) netip.Addr {
	hash := fnv.New64a()
	for _, segment := range segments {
		hash.Write(segment.SID().AsSlice())
	}
	return netip.AddrFrom16([16]byte(hash.Sum([]byte{0xfe, 0x80, 7: 0})))
}

func sidsOf(segments []policy.Segment) []netip.Addr {
	sids := make([]netip.Addr, len(segments))
	for i, segment := range segments {
		sids[i] = segment.SID()
	}
	return sids
}

// tunnelMembers are ready for an empty class 0 whether it is empty or not, since
// the policy's record can change before its routes do.
func (r *Planner) tunnelMembers(p *Plan, use Use) ([]nexthop.Member, error) {
	var vrfTable uint32
	if use.InVRF {
		vrfTable = use.Table
	}
	device, err := r.devices.Link(vrfTable)
	if err != nil {
		return nil, err
	}
	entrance := ebpf.Entrance{Binding: use.Binding}
	if !use.Binding && use.Table <= fwmark.MaxTable {
		entrance.PlainMark = fwmark.Plain(use.Table)
		entrance.OwnTable = use.InVRF || use.Table == rtnl.MainTable
	}
	key, err := r.programs.TunnelKey(p.Key, entrance)
	if err != nil {
		return nil, err
	}
	members := append([]nexthop.Member{nexthop.TunnelMember(device, key)}, r.returnMembers(p, use.Returns)...)
	if len(members) > 1 {
		const heaviest = 256
		members[0].Weight = heaviest
	}
	return members, nil
}

// LabelHops are the hops of a binding label's route. MPLS routes have no
// weights, so hops are repeated, within the page that the kernel allows.
func (p *Plan) LabelHops() (hops []rtnl.Hop) {
	const most = 24
	var wanted []float64
	var distinct []rtnl.Hop
	for i := range p.classZero() {
		list := &p.Lists[i]
		for _, hop := range list.hops {
			if list.plane() == policy.MPLS && len(distinct) < most {
				wanted = append(wanted, float64(list.Weight)/float64(len(list.hops)))
				distinct = append(distinct, rtnl.Hop{Link: hop.Link, Gateway: hop.Gateway, Weight: 1, Labels: list.stack(hop, unix.AF_MPLS)})
			}
		}
	}
	for limit := uint32(most); len(distinct) > 0 && (hops == nil || len(hops) > most); limit-- {
		hops = hops[:0]
		for i, repeats := range ucmp.Scale(wanted, limit) {
			hops = append(hops, slices.Repeat(distinct[i:i+1], int(repeats))...)
		}
	}
	return hops
}
