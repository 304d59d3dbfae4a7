package integration

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pccd/pccd/test/lab"
)

// setUp is something that ordinary routers have beside their routes. It lets
// the source reach the tail, and forbids 2001:db8:e::66 and 198.18.0.66, which
// lie in the steered prefixes too.
type setUp struct {
	name  string
	needs feature
	load  func(*bench)
	// beforePCCD loads it on a router without pccd, which then starts.
	beforePCCD  bool
	steeringKey string
	// service, if set, is where the source sends instead.
	service []netip.Addr
	// inbound also forbids the tail to approach the source.
	inbound bool
	// spoofed, if set, is the source address that makes IPv4 forbidden.
	spoofed netip.Addr
	// The word in the standing problem that "encap: kernel" raises in place of carrying it.
	seg6Problem, mplsProblem string
	bypassedByXDP            bool
	encrypts, srv6Only       bool
}

// feature is what a kernel has if ip(8) accepts some arguments.
type feature struct {
	name string
	try  []string
}

const espKey = "aead rfc4106(gcm(aes)) 0x0102030405060708090a0b0c0d0e0f1011121314 128"

var (
	vrfFeature  = feature{"VRF devices", strings.Fields("link add try-vrf type vrf table 9")}
	vlanFeature = feature{"VLAN devices", strings.Fields("link add try-vlan link to-tail type vlan id 9")}
	bondFeature = feature{"bonding", strings.Fields("link add try-bond type bond")}
	espFeature  = feature{"ESP", strings.Fields("xfrm state add src ::2 dst ::3 proto esp spi 256 mode tunnel " + espKey)}
)

var setUps = []setUp{
	{name: "more specific routes", load: (*bench).forbidByRoutes},
	{name: "stateful firewall", load: (*bench).loadFirewall, inbound: true, seg6Problem: "firewall", bypassedByXDP: true},
	{name: "masquerade", load: (*bench).loadMasquerade, beforePCCD: true, seg6Problem: "firewall", bypassedByXDP: true},
	{name: "DNAT", load: (*bench).loadDNAT, seg6Problem: "firewall", bypassedByXDP: true,
		service: []netip.Addr{netip.MustParseAddr("2001:db8:80::80"), netip.MustParseAddr("203.0.113.80")}},
	{name: "fwmark rules", load: (*bench).loadMarks, bypassedByXDP: true},
	{name: "strict rp_filter", load: (*bench).loadRPFilter, spoofed: netip.MustParseAddr("198.19.0.66"),
		seg6Problem: "rp_filter", mplsProblem: "rp_filter", bypassedByXDP: true},
	{name: "IPsec on inner packets", needs: espFeature, load: (*bench).loadInnerIPsec, encrypts: true,
		seg6Problem: "IPsec", bypassedByXDP: true},
	{name: "IPsec on outer packets", needs: espFeature, load: (*bench).loadOuterIPsec, encrypts: true, srv6Only: true,
		seg6Problem: "IPsec", bypassedByXDP: true},
	{name: "VRF", needs: vrfFeature, load: (*bench).loadVRF, steeringKey: "vrf: blue"},
	{name: "bridge", load: stacked("link add UPPER type bridge", "link set LOWER master UPPER")},
	{name: "VLAN", needs: vlanFeature, load: stacked("link add UPPER link LOWER type vlan id 7")},
	{name: "bond", needs: bondFeature, load: stacked("link add UPPER type bond mode active-backup", "link set LOWER master UPPER")},
	{name: "VXLAN", load: stacked("address add 172.16.NET.NEAR/24 dev LOWER",
		"link add UPPER type vxlan id NET dev LOWER dstport 4789 local 172.16.NET.NEAR remote 172.16.NET.FAR")},
}

func (s setUp) bearsOn(mode lab.Mode) bool {
	// On a kernel that has the features, that mode is the kernel's MPLS once more.
	if mode == lab.EBPFMPLS && s.needs.try != nil {
		return false
	}
	return !mode.MPLS || !s.srv6Only
}

func (s setUp) problem(mode lab.Mode) string {
	switch {
	case mode.Encap != "kernel":
		return ""
	case mode.MPLS:
		return s.mplsProblem
	}
	return s.seg6Problem
}

func (s setUp) destinations() []netip.Addr {
	if s.service != nil {
		return s.service
	}
	return bothDestinations
}

func (s setUp) forbidden() []lab.Flow {
	flows := []lab.Flow{
		{Source: lab.Source6, Destination: netip.MustParseAddr("2001:db8:e::66")},
		{Source: lab.Source4, Destination: netip.MustParseAddr("198.18.0.66")},
	}
	if s.spoofed.IsValid() {
		flows[1].Source = s.spoofed
	}
	if s.inbound {
		flows = append(flows, lab.Flow{Source: lab.Destination6, Destination: lab.Source6}, lab.Flow{Source: lab.Destination4, Destination: lab.Source4})
	}
	return flows
}

func (setUp) wantedVerdict(probe string) string {
	if strings.HasPrefix(probe, "forbidden") {
		return "blocked"
	}
	return "arrived"
}

func (b *bench) forbidByRoutes() {
	b.add(b.Headend, "route", "blackhole 2001:db8:e::66", "blackhole 198.18.0.66")
}

func (b *bench) loadFirewall() {
	b.addTable(`
		chain forward {
			type filter hook forward priority filter; policy drop
			ct state invalid drop
			ct state established,related accept
			iifname to-source ip6 daddr 2001:db8:e::1 ct state new accept
			iifname to-source ip daddr 198.18.0.1 ct state new accept
		}`)
}

func (b *bench) loadMasquerade() {
	b.addTable(`
		chain forward {
			type filter hook forward priority filter
			ip6 daddr 2001:db8:e::66 drop
			ip daddr 198.18.0.66 drop
		}
		chain postrouting {
			type nat hook postrouting priority srcnat
			iifname to-source masquerade random
		}`)
}

// The service is translated into the steered prefixes, and the forbidden addresses out of them.
func (b *bench) loadDNAT() {
	b.add(b.Headend, "route", "blackhole 2001:db8:66::66", "blackhole 203.0.113.66")
	b.addTable(`
		chain prerouting {
			type nat hook prerouting priority dstnat
			dnat ip6 to ip6 daddr map {2001:db8:80::80 : 2001:db8:e::1, 2001:db8:e::66 : 2001:db8:66::66}
			dnat ip to ip daddr map {203.0.113.80 : 198.18.0.1, 198.18.0.66 : 203.0.113.66}
		}`)
}

// Only the mark leads past the rule that drops all else from the source.
func (b *bench) loadMarks() {
	b.addTable(`
		chain prerouting {
			type filter hook prerouting priority mangle
			ip6 daddr 2001:db8:e::1 meta mark set 7
			ip daddr 198.18.0.1 meta mark set 7
		}`)
	b.addRule("pref 500 fwmark 7 lookup main")
	b.addRule("pref 510 iif to-source blackhole")
}

// IPv6 has no rp_filter.
func (b *bench) loadRPFilter() {
	b.add(b.Headend, "route", "blackhole 2001:db8:e::66")
	b.setSysctl("net/ipv4/conf/all/rp_filter", "1")
}

// espTunnel protects what passes between two prefixes. Its ends are the headend and the tail.
type espTunnel struct{ near, far, headend, tail string }

func (b *bench) addESP(tunnels ...espTunnel) {
	var onHeadend, onTail []string
	for _, e := range tunnels {
		out := fmt.Sprintf("src %s dst %s proto esp", e.headend, e.tail)
		back := fmt.Sprintf("src %s dst %s proto esp", e.tail, e.headend)
		policy := func(from, to, direction, state string) string {
			return fmt.Sprintf("xfrm policy add src %s dst %s dir %s tmpl %s mode tunnel", from, to, direction, state)
		}
		states := []string{"xfrm state add " + out + " spi 257 mode tunnel " + espKey, "xfrm state add " + back + " spi 258 mode tunnel " + espKey}
		onHeadend = slices.Concat(onHeadend, states, []string{policy(e.near, e.far, "out", out), policy(e.far, e.near, "fwd", back)})
		onTail = slices.Concat(onTail, states, []string{policy(e.far, e.near, "out", back), policy(e.near, e.far, "in", out), policy(e.near, e.far, "fwd", out)})
	}
	b.Tail.IP(onTail...)
	b.Headend.IP(onHeadend...)
	b.undo(func() {
		b.Headend.IP("xfrm policy flush", "xfrm state flush")
		b.Tail.IP("xfrm policy flush", "xfrm state flush")
	})
}

// The far end of the tunnel is steered, so it is ESP that the policy carries.
func (b *bench) loadInnerIPsec() {
	b.add(b.Tail, "address", "2001:db8:e::9/128 dev lo nodad preferred_lft 0", "198.18.0.9/32 dev lo")
	b.addESP(espTunnel{"2001:db8:5::2", "2001:db8:e::1", "fc00::1", "2001:db8:e::9"}, espTunnel{"10.0.5.2", "198.18.0.1", "192.0.2.1", "198.18.0.9"})
	b.Headend.IP("xfrm policy add dst 2001:db8:e::66 dir out action block", "xfrm policy add dst 198.18.0.66 dir out action block")
}

// The tail decrypts, and sends the packet on to its first SID. So all that is
// seen on the headend's links is as the headend sent it.
func (b *bench) loadOuterIPsec() {
	b.forbidByRoutes()
	b.addESP(espTunnel{"fc00::1", "fc00:a::/32", "2001:db8:b::1", "fc00:e::1"})
	b.srv6ToA = "to-tail"
	b.undo(func() { b.srv6ToA = "" })
}

// The VRF's own way to the tail, and the way back, are leaked routes.
func (b *bench) loadVRF() {
	b.add(b.Headend, "route", "blackhole 2001:db8:e::66 table 88", "blackhole 198.18.0.66 table 88",
		"2001:db8:e::/48 via 2001:db8:b::2 dev to-b table 88", "198.18.0.0/15 via 10.0.11.2 dev to-b table 88")
	b.Headend.IP("link add blue up type vrf table 88", "link set to-source master blue",
		"route add 2001:db8:5::/64 dev blue", "route add 10.0.5.0/24 dev blue")
	b.undo(func() { b.Headend.IP("link del blue") })
}

// stacked puts a kind of device on new links to the source and to a, and moves
// the traffic there. The commands make the device UPPER on the veth LOWER.
func stacked(commands ...string) func(*bench) {
	return func(b *bench) {
		b.forbidByRoutes()
		b.addStackedLink(b.Source, "edge", 6, commands,
			[]string{"route add 2001:db8:5::2 via 2001:db8:6::2", "route add 10.0.5.2 via 10.0.6.2"},
			[]string{"route add 2001:db8:e::/48 via 2001:db8:6::1 src 2001:db8:5::2", "route add 198.18.0.0/15 via 10.0.6.1 src 10.0.5.2"})
		// Attaching a program may drop what the link is sending.
		if b.daemon != nil {
			defer b.daemon.AwaitProgram("edge")
		}
		// Without MPLS in the kernel, the configuration ties the first label to its link.
		if b.mode.MPLS && !lab.HasMPLS() {
			return
		}
		b.addStackedLink(b.A, "core", 7, commands, []string{"route add fc00:a::/48 via 2001:db8:7::2"}, nil)
		b.A.SetSysctl("net/ipv6/conf/core/seg6_enabled", "1")
		if b.mode.MPLS {
			b.A.SetSysctl("net/mpls/conf/core/input", "1")
			b.Headend.MPLS("route replace 16001 via inet 10.0.7.2")
			b.undo(func() { b.Headend.MPLS("route replace 16001 via inet 10.0.10.2") })
		}
		b.wireToA = "core"
		b.undo(func() { b.wireToA = "to-headend" })
	}
}

// addStackedLink joins the headend to a peer by the subnets 2001:db8:NET::/64 and 10.0.NET.0/24.
func (b *bench) addStackedLink(peer *lab.Node, name string, subnet int, commands, headendRoutes, peerRoutes []string) {
	lower := name + "0"
	b.Headend.IP(fmt.Sprintf("link add %s index %d type veth peer name %[1]s index %[3]d netns %s", lower, 1000+subnet, 2000+subnet, peer.Name))
	if b.mode.XDP {
		peer.SetOffload(lower, lab.TXChecksum, false)
		peer.SetOffload(lower, lab.GRO, true)
	}
	stack := func(node *lab.Node, near, far string, routes []string) {
		script := slices.Concat(commands, []string{"link set LOWER up", "link set UPPER up",
			"address add 2001:db8:NET::NEAR/64 dev UPPER nodad", "address add 10.0.NET.NEAR/24 dev UPPER"}, routes)
		names := strings.NewReplacer("UPPER", name, "LOWER", lower, "NET", fmt.Sprint(subnet), "NEAR", near, "FAR", far)
		node.IP(names.Replace(strings.Join(script, "\n")))
	}
	stack(peer, "2", "1", peerRoutes)
	stack(b.Headend, "1", "2", headendRoutes)
	b.undo(func() {
		peer.IP("link del " + name)
		b.Headend.IP("link del "+name, "link del "+lower)
	})
	for _, address := range []string{"2001:db8:%d::2", "10.0.%d.2"} {
		b.Headend.AwaitReach(netip.MustParseAddr(fmt.Sprintf(address, subnet)))
	}
}
