package netlink

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// maxTunnelLinks is enough for a tunnel's group to survive the loss of links.
const maxTunnelLinks = 4

// legs returns the entries of one of a policy's groups.
func (k *Dataplane) legs(p *plan, v variant) ([]leg, error) {
	ways := p.ways[:p.classZero()]
	switch v.purpose {
	case forDrop:
		return []leg{{target: rtnl.Target{Family: unix.AF_INET6, Blackhole: true}, weight: 1}}, nil
	case forTunnel:
		return k.tunnelLegs(p, v.table)
	case forOtherClasses:
		ways = p.ways[len(ways):]
	}
	legs := make([]leg, 0, len(ways))
	for i := range ways {
		w := &ways[i]
		for j, hop := range w.legs {
			target := rtnl.Target{Family: unix.AF_INET6, Link: hop.Link}
			switch {
			case v.purpose == forBinding && w.plane() != policy.SRv6:
				return nil, errors.New("an SRv6 binding SID cannot lead to both MPLS and long SRv6 lists")
			case v.purpose == forBinding:
				target.Encap = rtnl.B6Encaps(sidsOf(w.Segments))
			case w.plane() == policy.SRv6:
				target.Encap = rtnl.Seg6(sidsOf(w.Segments), k.config.Reduced)
			default:
				target.Encap, target.Gateway = rtnl.MPLS(w.stack(hop, v.family)), hop.Gateway
				if v.family == unix.AF_INET && !hop.Gateway.Is6() {
					target.Family = unix.AF_INET
				} else if hop.Gateway.Is4() {
					// IPv6 routes cannot use IPv4 nexthops, but MPLS
					// resolves a mapped gateway by ARP (RFC 4798).
					target.Gateway = netip.AddrFrom16(hop.Gateway.As16())
				}
			}
			legs = append(legs, leg{target: target, weight: w.weights[j], list: w.Key})
		}
	}
	return legs, nil
}

// tunnelLinks are the policy's links on which headroom can bring the MTU down
// to the policy's. The link of a tunnel nexthop gives only its MTU and VRF.
func (k *Dataplane) tunnelLinks(p *plan) []int {
	return slices.DeleteFunc(p.links(), func(link int) bool { return k.view.Links[link].MTU-p.mtu > ebpf.MaxOverhead })
}

func (p *plan) links() (links []int) {
	for i := range p.ways {
		for _, hop := range p.ways[i].hops {
			links = append(links, hop.Link)
		}
	}
	slices.Sort(links)
	return slices.Compact(links)
}

func (k *Dataplane) tunnelLegs(p *plan, table uint32) (legs []leg, err error) {
	if !k.features.bpfTunnels {
		return nil, errNoTunnels
	}
	program, err := k.programs.Tunnel(table)
	if err != nil {
		return nil, err
	}
	links := k.tunnelLinks(p)
	if p.routeMTU != 0 {
		links = p.links()
	}
	for _, link := range links[:min(len(links), maxTunnelLinks)] {
		headroom := 0
		if p.routeMTU == 0 {
			headroom = k.view.Links[link].MTU - p.mtu
		}
		legs = append(legs, programLeg(program, link, headroom))
	}
	return legs, nil
}

// programLeg puts the headroom in the name, which is all that the kernel reports.
func programLeg(program ebpf.Program, link, headroom int) leg {
	return leg{
		target:  rtnl.Target{Family: unix.AF_INET6, Link: link, Encap: rtnl.BPF(fmt.Sprintf("%s+%d", program.Name, headroom))},
		program: rtnl.Program{FD: program.FD, Headroom: headroom},
		weight:  1,
	}
}

// labelHops are the hops of a binding label's route. MPLS routes have no
// weights, so hops are repeated, within the page that the kernel allows.
func (p *plan) labelHops() (hops []rtnl.Hop) {
	const most = 24
	var wanted []float64
	var distinct []rtnl.Hop
	for i := range p.classZero() {
		w := &p.ways[i]
		for _, hop := range w.hops {
			if w.plane() == policy.MPLS && len(distinct) < most {
				wanted = append(wanted, float64(w.Weight)/float64(len(w.hops)))
				distinct = append(distinct, rtnl.Hop{Link: hop.Link, Gateway: hop.Gateway, Weight: 1, Labels: w.stack(hop, unix.AF_MPLS)})
			}
		}
	}
	for limit := uint32(most); len(distinct) > 0 && (hops == nil || len(hops) > most); limit-- {
		hops = hops[:0]
		for i, repeats := range scale(wanted, limit) {
			hops = append(hops, slices.Repeat(distinct[i:i+1], int(repeats))...)
		}
	}
	return hops
}
