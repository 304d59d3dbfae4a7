// Package conflict says how steering must give way to what else runs on the
// router: a firewall, NAT, IPsec, routing rules and rp_filter. Where it cannot, it
// names the conflict and the remedy. It holds no state and writes nothing.
package conflict

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/firewall"
	"github.com/pccd/pccd/dataplane/internal/install"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// FirstSIDs are the first SIDs in use.
type FirstSIDs interface {
	AnyInside(prefix netip.Prefix) bool
	Links() []int
	AnyOverTunnel() bool
}

// Router is all that a verdict depends on.
type Router struct {
	View     Network
	SIDs     FirstSIDs
	Encap    features.Encap
	Firewall firewall.State
	// SourceTaken is set if another program has set the tunnel source of seg6.
	SourceTaken bool
	// OuterFragments is set if seg6 has sent an outer packet in fragments.
	OuterFragments bool
	Carriers       install.Carriers
	// Tables have steered prefixes, of these Families.
	Tables   []uint32
	Families []uint8
	// Ingress are the links that XDP takes packets from.
	Ingress []int
	// PlainLinks are those of the routes that the steered prefixes stand in for.
	PlainLinks []int
	// TrafficControl names a shaper or a tc filter on the way of steered packets.
	TrafficControl string
	// Devices names the tunnel devices.
	Devices []string
}

// Verdict is how steering gives way.
type Verdict struct {
	// Diversions says, for each plane, why the tunnel device must carry it in place of the kernel's nexthops.
	Diversions map[policy.Plane]string
	Programs   ebpf.Router
	// Problems has an entry for each kind, which is empty if that does not stand.
	Problems map[problem.Code]string
}

// Assess returns the verdict.
func (r Router) Assess() Verdict {
	checks, protectsOuter := r.stackChecks(), r.protectsOuter()
	v := Verdict{
		Diversions: map[policy.Plane]string{policy.SRv6: r.seg6Diversion(), policy.MPLS: r.labelDiversion()},
		Programs:   ebpf.Router{Checks: checks != "", Reroutes: r.Firewall.Prerouting != "", ProtectsOuter: protectsOuter},
	}
	steers, bypassed, fw := len(r.Tables) > 0, BypassedBySeg6(r.Firewall), r.Firewall
	seg6Stays := v.Diversions[policy.SRv6] == "" && r.Carriers.Seg6 > 0
	labelsStay := v.Diversions[policy.MPLS] == "" && r.Carriers.MPLS > 0
	v.Problems = map[problem.Code]string{
		problem.FirewallUnread: when(fw.Unread != "", "%s; pccd assumes a firewall", fw.Unread),
		problem.FirewallBypassed: when(bypassed != "" && seg6Stays,
			"seg6 takes forwarded packets past %s; set dataplane.encap to auto", bypassed),
		problem.OuterFragments: when(r.OuterFragments && seg6Stays, "%s; set dataplane.encap to auto", outerFragments),
		problem.Flowtable:      when(fw.Flowtable != "" && labelsStay, "%s; set dataplane.encap to auto", r.unlabelled()),
		problem.XDPIdle: when(checks != "" && r.Encap.XDP,
			"XDP leaves all packets to the stack, since it would bypass %s; remove that, or dataplane.xdp", checks),
		problem.OutputRule: r.outputRule(),
		problem.Reentry:    r.reentry(protectsOuter),
		problem.ReversePath: when(r.Carriers.Filtered > 0,
			"strict rp_filter drops replies from steered IPv4 prefixes that return by other links than their policy's; "+
				"set dataplane.encap to auto, or rp_filter to 2"),
		problem.ReversePathRule: when(fw.ReversePath != "" && steers,
			"%s checks the reverse path, as rp_filter does, and so may drop replies from steered prefixes; "+
				"make the check loose (fib saddr oif, without iif)", fw.ReversePath),
	}
	return v
}

func when(stands bool, format string, args ...any) string {
	if !stands {
		return ""
	}
	return fmt.Sprintf(format, args...)
}

// seg6 encapsulates the router's own packets before they are fragmented.
const outerFragments = "seg6 has fragmented the outer packet of a large datagram from this router, which no SID reassembles"

func (r Router) seg6Diversion() string {
	mayDivert := r.Encap.Wanted != dataplane.EncapKernel
	switch {
	case !r.Encap.MayUseSeg6():
		return ""
	case r.SourceTaken:
		return "another program has set the SRv6 tunnel source"
	case mayDivert && BypassedBySeg6(r.Firewall) != "":
		return "seg6 would bypass " + BypassedBySeg6(r.Firewall)
	case mayDivert && r.OuterFragments:
		return outerFragments
	}
	return r.ruleForOuter()
}

func (r Router) labelDiversion() string {
	if !r.Encap.MPLS || r.Encap.Wanted == dataplane.EncapKernel || r.Firewall.Flowtable == "" {
		return ""
	}
	return r.unlabelled()
}

// A flowtable sends straight to the route's neighbor, past its tunnel.
func (r Router) unlabelled() string {
	return "the flowtable of " + r.Firewall.Flowtable + " sends packets to MPLS nexthops without their labels"
}

// BypassedBySeg6 names what would never see the inner packet, since seg6 encapsulates on input.
func BypassedBySeg6(state firewall.State) string {
	return cmp.Or(when(state.Transit != "", "the firewall (%s)", state.Transit), when(len(state.IPsec) > 0, "the IPsec policies"))
}

// stackChecks names what the stack would apply to a packet, and XDP would not.
func (r Router) stackChecks() string {
	checks := cmp.Or(BypassedBySeg6(r.Firewall), when(r.Firewall.Link != "", "the firewall (%s)", r.Firewall.Link))
	if checks != "" || !r.Encap.XDP {
		return checks
	}
	for _, index := range r.View.StrictLinks() {
		if slices.Contains(r.Ingress, index) {
			return "strict rp_filter on " + r.View.Link(index).Name
		}
	}
	for _, family := range r.Families {
		for _, index := range r.Ingress {
			if !r.View.Forwards(family, index) {
				return "the setting that turns forwarding off for " + r.View.Link(index).Name
			}
		}
	}
	return cmp.Or(r.TrafficControl, when(r.Carriers.Narrow > 0, "the mtu of a steered prefix's route"), r.ambiguousRules())
}

func (r Router) protectsOuter() bool {
	return slices.ContainsFunc(r.Firewall.IPsec, func(s firewall.Selector) bool {
		return s.Source.Contains(r.Encap.Source) && r.SIDs.AnyInside(s.Destination)
	})
}

// reentry looks for what may drop the packets that a tunnel device gives back to the stack.
func (r Router) reentry(protectsOuter bool) string {
	const classZero = "packets of an empty class 0"
	what := cmp.Or(
		when(r.Carriers.Tunnel > 0 && protectsOuter, "SRv6 packets for IPsec"),
		when(r.Carriers.Tunnel > 0 && r.SIDs.AnyOverTunnel(), "SRv6 packets whose route has a tunnel of its own"),
		when(r.Carriers.Reenters > 0, classZero))
	accepted := slices.ContainsFunc(r.Devices, func(name string) bool { return r.Firewall.NamesInput(name + "p") })
	if what != "" && r.Firewall.Forward != "" && !accepted {
		return fmt.Sprintf("%s pass %s as if they had arrived on pccd0p; accept that input link there", what, r.Firewall.Forward)
	}
	return when(r.Carriers.Reenters > 0 && r.View.FiltersAllLinks(),
		"net.ipv4.conf.all.rp_filter drops the %s that re-enter on pccd0p; set it to 0, and set rp_filter on each link", classZero)
}

// outputRule looks for a rule on a link that steered packets really leave by, or
// would without steering. A chain that names a tunnel device is taken to provide for it.
func (r Router) outputRule() string {
	if r.Carriers.Tunnel == 0 || len(r.Devices) == 0 {
		return ""
	}
	var providing []string
	for _, name := range r.Devices {
		link, _ := r.View.LinkNamed(name)
		providing = append(providing, r.Firewall.NamesOutput(name, link.Index)...)
	}
	for _, index := range slices.Concat(r.SIDs.Links(), r.PlainLinks) {
		name := r.View.Link(index).Name
		for _, chain := range r.Firewall.NamesOutput(name, index) {
			if !slices.Contains(providing, chain) {
				return fmt.Sprintf("%s has a rule for output link %s, but to the firewall steered packets leave by %s; "+
					"repeat the rule there with oifname %[3]s", chain, name, r.Devices[0])
			}
		}
	}
	return ""
}

// Network is what others have put in the kernel.
type Network interface {
	Link(index int) rtnl.Link
	LinkNamed(name string) (rtnl.Link, bool)
	StrictLinks() []int
	FiltersAllLinks() bool
	Forwards(family uint8, link int) bool
	Rules() []rtnl.Rule
	MayEncapsulate(table uint32) bool
}
