package integration

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// frrPlane is a policy of SRv6 or MPLS whose lists hold what FRR allocated.
type frrPlane struct {
	color        uint32
	destinations []netip.Addr
	// The lists through the node SIDs of a and b, and those that start with a SID of the headend.
	nodes, own members
	// otherLink gives the path of a list in nodes when IS-IS reaches that node the long way round.
	otherLink map[string]string
	// mtu is what the longest header leaves of 1500 bytes.
	mtu int
}

func (p frrPlane) all() members { return slices.Concat(p.nodes, p.own) }

// withoutA is the split once the link to a has failed. A node SID follows
// IS-IS round the failure, and a list that starts with the adjacency is gone.
func (p frrPlane) withoutA() lab.Split {
	split := lab.Split{}
	for path, weight := range p.all().split() {
		if strings.HasPrefix(path, "b ") {
			split[path] = weight
		} else if detour, isNode := p.otherLink[path]; isNode {
			split[detour] = weight
		}
	}
	return split
}

func (p frrPlane) flows(n int) []lab.Flow {
	return append(lab.Flows(p.destinations[0], n/2), lab.Flows(p.destinations[1], n/2)...)
}

// frrCarrier packs SIDs with a block of 32 bits into one (RFC 9800 section 4.1).
func frrCarrier(sids ...netip.Addr) string {
	carrier := sids[0].AsSlice()[:4]
	for _, sid := range sids {
		node, function := sid.AsSlice()[4:6], sid.AsSlice()[6:8]
		carrier = append(carrier, node...)
		if function[0]|function[1] != 0 {
			carrier = append(carrier, function...)
		}
	}
	var address [16]byte
	copy(address[:], carrier)
	return netip.AddrFrom16(address).String()
}

func frrList(id, weight uint32, path string, segments ...string) member {
	return member{lab.List{Segments: segments, Path: path}, id, weight}
}

func frrSRv6(igp *lab.IGP) frrPlane {
	own, a, b, tail := igp.Headend.SIDs(), igp.A.SIDs().Node, igp.B.SIDs().Node, igp.Tail.SIDs()
	end := tail.Decapsulation
	viaA, viaB := frrCarrier(a, end), frrCarrier(b, end)
	// The tail's uN tells this list from viaB on the wire.
	twice := frrCarrier(b, tail.Node, end)
	return frrPlane{
		color: 100, destinations: bothDestinations, mtu: 1500 - 40 - 8 - 16,
		nodes: members{frrList(1, 3, "a "+viaA, viaA), frrList(2, 1, "b "+viaB, viaB)},
		own: members{
			frrList(3, 2, "a "+end.String(), own.Adjacency["to-a"].String(), end.String()),
			frrList(4, 1, "b "+end.String(), frrCarrier(own.Adjacency["to-b"], end)),
			frrList(5, 1, "b "+twice, frrCarrier(own.Node, b, tail.Node, end)),
		},
		otherLink: map[string]string{"a " + viaA: "b " + viaA, "b " + viaB: "a " + viaB},
	}
}

func frrMPLS(igp *lab.IGP) frrPlane {
	a, b, tail := igp.Headend.NodeLabel("192.0.2.10"), igp.Headend.NodeLabel("192.0.2.11"), igp.Headend.NodeLabel("192.0.2.14")
	toA, onward := igp.Headend.SIDs().AdjacencyLabel["to-a"], igp.A.SIDs().AdjacencyLabel["to-tail"]
	return frrPlane{
		color: 200, destinations: []netip.Addr{netip.MustParseAddr("2001:db8:e:1::1"), netip.MustParseAddr("198.18.1.1")}, mtu: 1500 - 2*4,
		nodes:     members{frrList(1, 3, "a "+tail, a, tail), frrList(2, 1, "b "+tail, b, tail)},
		own:       members{frrList(3, 2, "a "+onward+","+tail, toA, onward, tail)},
		otherLink: map[string]string{"a " + tail: "b " + a + "," + tail, "b " + tail: "a " + b + "," + tail},
	}
}

// frrRouter is pccd beside FRR, with a policy in each plane.
type frrRouter struct {
	l          *lab.Lab
	igp        *lab.IGP
	frr        *frrWatch
	wires      []*lab.Tap
	d          *lab.Daemon
	srv6, mpls frrPlane
}

// config reads the SIDs afresh: FRR numbers adjacencies in the order in which they come up.
func (r *frrRouter) config(lists func(frrPlane) members) string {
	r.srv6, r.mpls = frrSRv6(r.igp), frrMPLS(r.igp)
	return lab.Steering + `  - {prefix: "2001:db8:e:1::/64", color: 200, endpoint: "fc00:e::1"}
  - {prefix: "198.18.1.0/24", color: 200, endpoint: "fc00:e::1"}
policies:
` + policyOf(r.srv6.color, lists(r.srv6)) + policyOf(r.mpls.color, lists(r.mpls))
}

func (r *frrRouter) planes() []frrPlane { return []frrPlane{r.srv6, r.mpls} }

func frrNodeLists(p frrPlane) members { return p.nodes }

// TestFRRWithISIS runs pccd on one of four FRR routers. It does not run in
// parallel, as their start takes all of a guest's processor.
func TestFRRWithISIS(t *testing.T) {
	l := lab.New(t)
	igp := l.StartIGP(frrRecursive)
	r := &frrRouter{
		l: l, igp: igp,
		frr:   &frrWatch{headend: igp.Headend, peer: igp.Tail, hasISIS: true},
		wires: []*lab.Tap{l.A.Tap("to-headend", "a"), l.B.Tap("to-headend", "b")},
	}
	r.frr.note(t)
	for _, mode := range []lab.Mode{lab.KernelSRv6, lab.EBPF} {
		l.Step(mode.Encap, func(*testing.T) {
			r.d = l.StartDaemon(mode, r.config(frrPlane.all))
			l.Step("lists of FRR's SIDs split by weight", r.splits)
			frrClassStep(l, r.d, r.frr, r.srv6.nodes)
			locator := netip.PrefixFrom(igp.A.SIDs().Node, 48)
			frrLocatorStep(l, r.d, r.frr, r.srv6.nodes, locator, netip.MustParseAddr("fcbb:bb00:a:ffff::1"))
			l.Step("a link fails and returns", r.linkFails)
			l.Step("FRR crashes and restarts", r.frrCrashes)
			l.Step("FRR stops and starts", r.frrStops)
			l.Step("FRR is the same once pccd has gone", r.pccdGoes)
		})
	}
}

func (r *frrRouter) splits(t *testing.T) {
	for _, p := range r.planes() {
		r.d.AwaitUp(p.color)
		result := r.l.Send(p.flows(someFlows))
		t.Logf("color %d: %v", p.color, result.Split())
		wantSplit(t, result, p.all().split())
		r.wantFullSize(t, p, p.all().split())
	}
	r.frr.wantUnchanged(t)
}

// wantFullSize sends the largest packets that fit, larger ones, and TCP.
func (r *frrRouter) wantFullSize(t *testing.T, p frrPlane, want lab.Split) {
	t.Helper()
	wantSplit(t, r.l.Send(withSize(p.flows(600), p.mtu)), want)
	for _, fate := range r.l.Provoke(withSize(p.flows(2), 1500)) {
		if len(fate.Replies) != 1 || fate.Replies[0].TooBig() < p.mtu || fate.Replies[0].TooBig() >= 1500 {
			t.Errorf("color %d: 1500 bytes drew %+v, want one error with an MTU from %d", p.color, fate.Replies, p.mtu)
		}
	}
	for _, destination := range p.destinations {
		r.pathsTo(destination)
		transfer := r.l.BulkTCP(r.l.Source, destination, 1<<20)
		paths := r.pathsTo(destination)
		t.Logf("TCP to %v: %v over %q", destination, transfer, paths)
		if len(paths) != 1 || want[paths[0]] == 0 {
			t.Errorf("TCP to %v took %q, want one of %v", destination, paths, want)
		}
	}
}

// pathsTo gives the paths that TCP to a destination has taken since the last call.
func (r *frrRouter) pathsTo(destination netip.Addr) (paths []string) {
	for _, wire := range r.wires {
		for _, packet := range wire.Packets() {
			header, _ := lab.ParseHeader(packet.Inner)
			if header.Destination == destination && header.Protocol == lab.ProtocolTCP && !slices.Contains(paths, packet.Path()) {
				paths = append(paths, packet.Path())
			}
		}
	}
	return paths
}

func (r *frrRouter) awaitSplit(t *testing.T, p frrPlane, want lab.Split) {
	t.Helper()
	const flows = 1000
	lab.Eventually(t, func() error {
		// A few packets first, so that waiting leaves the processor to FRR.
		if err := r.l.Offer(p.flows(40)).Intact(); err != nil {
			return err
		}
		result := r.l.Offer(p.flows(flows))
		return cmp.Or(result.Follows(want, chance(flows)), result.Intact())
	})
}

func (r *frrRouter) linkFails(t *testing.T) {
	r.d.Reload(r.config(frrPlane.all))
	r.l.A.IP("link set to-headend down")
	defer r.l.A.IP("link set to-headend up")
	for _, p := range r.planes() {
		r.awaitSplit(t, p, p.withoutA())
		if list := r.d.Policy(p.color).Active().List(3); list.State != "down" || list.Reason == "" {
			t.Errorf("color %d: the list of the lost adjacency is %+v, want it down with a reason", p.color, list)
		}
		r.wantFullSize(t, p, p.withoutA())
	}

	r.l.A.IP("link set to-headend up")
	r.igp.AwaitConverged()
	for _, p := range r.planes() {
		r.awaitSplit(t, p, p.all().split())
	}
}

// zebra's routes stay in the kernel, and --graceful_restart keeps them until IS-IS has replaced them.
func (r *frrRouter) frrCrashes(t *testing.T) {
	r.d.Reload(r.config(frrNodeLists))
	const flows = 600
	stream := r.l.Stream(append(r.srv6.flows(flows), r.mpls.flows(flows)...))
	r.igp.Headend.Crash()
	stream.Round()
	r.igp.Headend.Start("--graceful_restart", "600")
	r.igp.AwaitConverged()
	result := stream.Stop()
	before := result[:2*flows]
	wantSplit(t, before[:flows], r.srv6.nodes.split())
	wantSplit(t, before[flows:], r.mpls.nodes.split())

	// Until its second adjacency is up, IS-IS may send a list the long way, which
	// can loop. Every packet must leave on its flow's list, and all others arrive.
	var direct lab.Result
	for i, fate := range result {
		path := before[i%len(before)].Path()
		if fate.Path() == path {
			direct = append(direct, fate)
		} else if fate.Path() != cmp.Or(r.srv6.otherLink[path], r.mpls.otherLink[path]) {
			t.Fatalf("packet %d took %q, and its flow %q; the split was %v", i, fate.Path(), path, result.Split())
		}
	}
	check(t, direct.Intact())
	t.Logf("%d packets, %d of them the long way", len(result), len(result)-len(direct))
}

func (r *frrRouter) frrStops(t *testing.T) {
	r.igp.Headend.Stop()
	for _, p := range r.planes() {
		r.d.Await(p.color, func(policy lab.Policy) bool { return !policy.Up })
	}
	r.igp.Headend.Start()
	r.igp.AwaitConverged()
	for _, p := range r.planes() {
		r.awaitSplit(t, p, p.nodes.split())
	}
}

// This FRR found pccd's objects in the kernel when it started.
func (r *frrRouter) pccdGoes(t *testing.T) {
	r.frr.note(t)
	r.d.Stop()
	r.l.Headend.Run(r.d.Program, "cleanup")
	for _, p := range r.planes() {
		wantPath(t, r.l.Send(p.flows(200)), lab.Plain)
	}
	r.frr.wantUnchanged(t)
	r.frr.note(t)
}
