package plan

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/nexthop"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// Returns are the hops by which strict rp_filter would accept packets from a prefix
// if it were not steered. The kernel accepts a link if the route has any nexthop
// there, so each gets a member of the route's group that carries nothing.
type Returns string

// PolicyReturns is for a prefix that only its policy reaches: the policy's own hops.
const PolicyReturns Returns = "policy"

const (
	maxReturns = 16
	returnSize = 4 + 16
)

// ReturnsBy returns the value for some hops, of which the first 16 count.
func ReturnsBy(hops []rtnl.Hop) Returns {
	var b []byte
	for _, hop := range hops[:min(len(hops), maxReturns)] {
		gateway := hop.Gateway.As16()
		b = append(binary.BigEndian.AppendUint32(b, uint32(hop.Link)), gateway[:]...)
	}
	return Returns(b)
}

// IsRouted reports whether the hops are those of another program's route.
func (r Returns) IsRouted() bool { return r != "" && r != PolicyReturns }

func (r Returns) hops() (hops []rtnl.Hop) {
	for b := []byte(r); len(b) >= returnSize; b = b[returnSize:] {
		hop := rtnl.Hop{Link: int(binary.BigEndian.Uint32(b))}
		if gateway := netip.AddrFrom16([16]byte(b[4:])).Unmap(); !gateway.IsUnspecified() {
			hop.Gateway = gateway
		}
		hops = append(hops, hop)
	}
	return hops
}

// returnMembers keep their gateways, for sockets that are bound to one of the links.
func (r *Planner) returnMembers(p *Plan, returns Returns) (members []nexthop.Member) {
	if returns == PolicyReturns {
		var hops []rtnl.Hop
		for i := range p.Lists {
			hops = append(hops, p.Lists[i].hops...)
		}
		returns = ReturnsBy(hops)
	}
	seen := map[int]bool{}
	for _, hop := range returns.hops() {
		if seen[hop.Link] || !r.view.Link(hop.Link).Up {
			continue
		}
		seen[hop.Link] = true
		target := rtnl.Target{Family: unix.AF_INET, Link: hop.Link, Gateway: hop.Gateway}
		if hop.Gateway.Is6() {
			target.Family = unix.AF_INET6
		}
		members = append(members, nexthop.Member{Target: target, Weight: 1, Idle: true})
	}
	return members
}
