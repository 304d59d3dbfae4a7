package plan

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/nexthop"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/ucmp"
	"github.com/pccd/pccd/policy"
)

// Members returns the members of one of a policy's groups.
func (r *Planner) Members(p *Plan, key GroupKey) ([]nexthop.Member, error) {
	lists := p.Lists[:p.classZero()]
	switch key.Purpose {
	case ForDrop:
		return []nexthop.Member{{Target: rtnl.Target{Family: unix.AF_INET6, Blackhole: true}, Weight: 1}}, nil
	case ForTunnel:
		return r.tunnelMembers(p, key.table)
	case ForOtherClasses:
		lists = p.Lists[len(lists):]
	}
	members := make([]nexthop.Member, 0, len(lists))
	for i := range lists {
		list := &lists[i]
		if key.Purpose == ForBinding && list.plane() != policy.SRv6 {
			return nil, errors.New("an SRv6 binding SID cannot lead to both MPLS and long SRv6 lists")
		}
		for j, hop := range list.memberHops {
			members = append(members, nexthop.Member{Target: r.target(list, hop, key), Weight: list.weights[j], List: list.Key})
		}
	}
	return members, nil
}

func (r *Planner) target(list *List, hop rtnl.Hop, key GroupKey) rtnl.Target {
	target := rtnl.Target{Family: unix.AF_INET6, Link: hop.Link}
	switch {
	case key.Purpose == ForBinding:
		target.Encap = rtnl.B6Encaps(sidsOf(list.Segments))
	case list.plane() == policy.SRv6:
		target.Encap = rtnl.Seg6(sidsOf(list.Segments), r.encap.Reduced)
	default:
		target.Encap = rtnl.MPLS(list.stack(hop, key.family))
		target.Gateway = hop.Gateway
		if key.family == unix.AF_INET && !hop.Gateway.Is6() {
			target.Family = unix.AF_INET
		} else if hop.Gateway.Is4() {
			// IPv6 routes cannot use IPv4 nexthops, but MPLS resolves an
			// IPv4-mapped gateway by ARP (RFC 4798).
			target.Gateway = netip.AddrFrom16(hop.Gateway.As16())
		}
	}
	return target
}

func sidsOf(segments []policy.Segment) []netip.Addr {
	sids := make([]netip.Addr, len(segments))
	for i, segment := range segments {
		sids[i] = segment.SID()
	}
	return sids
}

// tunnelLinks are the policy's links on which headroom can bring the MTU down
// to the policy's. The link of a tunnel nexthop gives only its MTU and VRF.
func (r *Planner) tunnelLinks(p *Plan) []int {
	return slices.DeleteFunc(p.links(), func(link int) bool { return r.view.Link(link).MTU-p.MTU > ebpf.MaxOverhead })
}

func (p *Plan) links() (links []int) {
	for i := range p.Lists {
		for _, hop := range p.Lists[i].hops {
			links = append(links, hop.Link)
		}
	}
	slices.Sort(links)
	return slices.Compact(links)
}

func (r *Planner) tunnelMembers(p *Plan, table uint32) (members []nexthop.Member, err error) {
	if !r.encap.BPFTunnels {
		return nil, features.ErrNoTunnels
	}
	program, err := r.tunnels.Tunnel(table)
	if err != nil {
		return nil, err
	}
	links := r.tunnelLinks(p)
	if p.RouteMTU != 0 {
		links = p.links()
	}
	for _, link := range links[:min(len(links), nexthop.MaxTunnelLinks)] {
		headroom := 0
		if p.RouteMTU == 0 {
			headroom = r.view.Link(link).MTU - p.MTU
		}
		members = append(members, nexthop.TunnelMember(program, link, headroom))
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
