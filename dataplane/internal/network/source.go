package network

import (
	"cmp"
	"math/bits"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// Source returns the source address that the router's own sockets get through a
// route, as [View.Match] returns it: the route's own, or else what the kernel
// chooses for its first hop. It is invalid if there is none.
func (v *View) Source(route rtnl.Route, destination netip.Addr) netip.Addr {
	switch {
	case route.Source.IsValid() || len(route.Hops) == 0:
		return route.Source
	case destination.Is4():
		return v.source4(route.Hops[0])
	}
	return v.source6(v.links[route.Hops[0].Link], destination)
}

// vrfOf returns the index of the VRF that a link is or belongs to, or 0.
func (v *View) vrfOf(link rtnl.Link) int {
	switch {
	case link.Table != 0:
		return link.Index
	case v.links[link.Master].Table != 0:
		return link.Master
	}
	return 0
}

// linksOfVRF returns the links with addresses in a VRF, or outside any, in order.
func (v *View) linksOfVRF(vrf int) (links []int) {
	for index := range v.addresses {
		if v.vrfOf(v.links[index]) == vrf {
			links = append(links, index)
		}
	}
	slices.Sort(links)
	return links
}

// source4 takes an address of the link, in the gateway's subnet if it can. Failing
// that it takes the first of the VRF, then of any link.
func (v *View) source4(hop rtnl.Hop) (source netip.Addr) {
	narrowest := uint8(unix.RT_SCOPE_UNIVERSE)
	if !hop.Gateway.IsValid() {
		narrowest = unix.RT_SCOPE_LINK
	}
	for _, address := range v.addresses[hop.Link] {
		if !address.Local.Is4() || address.Scope > narrowest {
			continue
		}
		if address.Network.Contains(hop.Gateway) {
			return address.Local
		}
		source = cmp.Or(source, address.Local)
	}
	if source.IsValid() {
		return source
	}
	vrf := v.vrfOf(v.links[hop.Link])
	for _, link := range append([]int{vrf}, v.linksOfVRF(vrf)...) {
		for _, address := range v.addresses[link] {
			if address.Local.Is4() && address.Scope <= narrowest && address.Scope != unix.RT_SCOPE_LINK {
				return address.Local
			}
		}
	}
	return source
}

// source6 follows RFC 6724 section 5.
func (v *View) source6(out rtnl.Link, destination netip.Addr) netip.Addr {
	best := v.bestSource([]int{out.Index}, out, destination)
	// This spares a search of every link: by rules 2 to 5 no other link's address is better.
	unbeaten := best.Local.IsValid() && best.Flags&avoided == 0 && scopeOf(best.Local) == scopeOf(destination)
	if unbeaten || out.OwnSourcesOnly || destination.IsMulticast() || scopeOf(destination) == linkScope {
		return best.Local
	}
	vrf := v.vrfOf(out)
	return v.bestSource(append([]int{out.Index, vrf}, v.linksOfVRF(vrf)...), out, destination).Local
}

// avoided are the flags of rule 3.
const avoided = unix.IFA_F_DEPRECATED | unix.IFA_F_OPTIMISTIC

// candidate is an address with its score under each rule. The highest wins.
type candidate struct {
	rtnl.Address
	scores [8]int
}

func (v *View) bestSource(links []int, out rtnl.Link, destination netip.Addr) (best candidate) {
	for _, link := range links {
		for _, address := range v.addresses[link] {
			tentative := address.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_OPTIMISTIC) == unix.IFA_F_TENTATIVE
			if address.Local.Is4() || address.Local.IsMulticast() || tentative {
				continue
			}
			next := v.score(address, out, destination)
			if !best.Local.IsValid() || slices.Compare(next.scores[:], best.scores[:]) > 0 {
				best = next
			}
		}
	}
	return best
}

func (v *View) score(address rtnl.Address, out rtnl.Link, destination netip.Addr) candidate {
	point := func(earned bool) int {
		if earned {
			return 1
		}
		return 0
	}
	// The smallest scope that is large enough is best, and then the largest.
	scope := scopeOf(address.Local)
	if scope >= scopeOf(destination) {
		scope = 2*globalScope + 2 - scope
	}
	return candidate{address, [...]int{
		point(address.Local == destination),
		scope,
		point(address.Flags&avoided == 0),
		point(address.Flags&unix.IFA_F_HOMEADDRESS != 0),
		point(address.Link == out.Index),
		point(labelOf(address.Local) == labelOf(destination)),
		point(address.Flags&unix.IFA_F_TEMPORARY != 0 == v.links[address.Link].PrefersTemporary),
		min(commonBits(address.Local, destination), address.Network.Bits()),
	}}
}

// The scopes of RFC 4291 section 2.7.
const linkScope, siteScope, globalScope = 2, 5, 14

var siteLocal = netip.MustParsePrefix("fec0::/10")

func scopeOf(addr netip.Addr) int {
	switch {
	case addr.IsMulticast():
		return int(addr.As16()[1] & 0xf)
	case addr.IsLinkLocalUnicast() || addr.IsLoopback():
		return linkScope
	case siteLocal.Contains(addr):
		return siteScope
	}
	return globalScope
}

// labelled is the kernel's default for "ip addrlabel": RFC 6724 section 2.1, and
// ORCHID. Each prefix has a label of its own, and the longest come first.
var labelled = []netip.Prefix{
	netip.MustParsePrefix("::1/128"), netip.MustParsePrefix("::ffff:0:0/96"), netip.MustParsePrefix("::/96"),
	netip.MustParsePrefix("2001::/32"), netip.MustParsePrefix("2001:10::/28"), netip.MustParsePrefix("2002::/16"),
	netip.MustParsePrefix("3ffe::/16"), siteLocal, netip.MustParsePrefix("fc00::/7"),
}

func labelOf(addr netip.Addr) int {
	return slices.IndexFunc(labelled, func(prefix netip.Prefix) bool { return prefix.Contains(addr) })
}

func commonBits(a, b netip.Addr) int {
	x, y := a.As16(), b.As16()
	for i := range x {
		if x[i] != y[i] {
			return 8*i + bits.LeadingZeros8(x[i]^y[i])
		}
	}
	return 8 * len(x)
}
