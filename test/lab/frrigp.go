package lab

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
)

// IGP is FRR on the lab's four routers, configured by scripts/netns/frr:
// IS-IS with SR-MPLS and SRv6 uSID, and BGP from the headend to the tail.
type IGP struct {
	Headend, A, B, Tail *FRR
}

// StartIGP replaces the lab's static routes with FRR's, and returns once it has
// converged. The headend gets further lines of configuration.
func (l *Lab) StartIGP(further string) *IGP {
	l.t.Helper()
	Need(l.t, HasMPLS() && HasSeg6(), "MPLS or seg6")
	files := filepath.Join(Root(l.t), "scripts/netns/frr")
	launch := func(name string, node *Node, further string) *FRR {
		node.Run(filepath.Join(files, "hand-over"), name)
		config, err := os.ReadFile(filepath.Join(files, name+".conf"))
		must(l.t, err)
		f := node.newFRR(string(config) + further)
		f.launch()
		return f
	}
	igp := &IGP{
		Headend: launch("headend", l.Headend, further),
		A:       launch("a", l.A, ""),
		B:       launch("b", l.B, ""),
		Tail:    launch("tail", l.Tail, ""),
	}
	for _, f := range []*FRR{igp.Headend, igp.A, igp.B, igp.Tail} {
		f.awaitConfigured()
	}
	igp.AwaitConverged()
	return igp
}

// AwaitConverged waits until each router reaches the one opposite it over both
// of its links, and has given both adjacencies their SIDs.
func (igp *IGP) AwaitConverged() {
	igp.Headend.t.Helper()
	for router, opposite := range map[*FRR]*FRR{igp.Headend: igp.Tail, igp.Tail: igp.Headend, igp.A: igp.B, igp.B: igp.A} {
		router.await(func() error {
			own, routes := router.SIDs(), router.routes()
			locator := netip.PrefixFrom(opposite.SIDs().Node, 48)
			if len(own.Adjacency) != 2 || len(own.AdjacencyLabel) != 2 || len(routes[locator].Nexthops) != 2 {
				return fmt.Errorf("%s has not converged: its SIDs are %+v, and its route to %v is %+v", router.node.Name, own, locator, routes[locator])
			}
			return nil
		})
	}
}

// SIDs are what one router has allocated. Adjacencies go by the name of their link.
type SIDs struct {
	// Node is the uN, and Decapsulation the uDT46.
	Node, Decapsulation netip.Addr
	Adjacency           map[string]netip.Addr
	// AdjacencyLabel holds those of the IPv4 adjacencies.
	AdjacencyLabel map[string]string
}

var adjacencyLabel = regexp.MustCompile(`(?s)Interface: ([\w-]+), Level: 2, State: Up.*?IPv4 Adjacency-SID: (\d+)`)

// SIDs asks FRR for the router's own.
func (f *FRR) SIDs() SIDs {
	f.t.Helper()
	sids := SIDs{Adjacency: map[string]netip.Addr{}, AdjacencyLabel: map[string]string{}}
	for prefix, route := range f.routes() {
		switch hop := route.Nexthops[0]; hop.Seg6local.Action {
		case "End":
			sids.Node = prefix.Addr()
		case "End.X":
			sids.Adjacency[hop.InterfaceName] = prefix.Addr()
		case "End.DT46":
			sids.Decapsulation = prefix.Addr()
		}
	}
	for _, match := range adjacencyLabel.FindAllStringSubmatch(f.Show("isisd", "show isis neighbor detail"), -1) {
		sids.AdjacencyLabel[match[1]] = match[2]
	}
	return sids
}

// NodeLabel is the label of the prefix SID that IS-IS has learned for a loopback address.
func (f *FRR) NodeLabel(loopback string) string {
	f.t.Helper()
	table := f.Show("isisd", "show isis route prefix-sid")
	match := regexp.MustCompile(` ` + regexp.QuoteMeta(loopback) + `/32 .*(?:Pop|Swap)\((\d+)`).FindStringSubmatch(table)
	if match == nil {
		f.t.Fatalf("%s has no prefix SID in\n%s", loopback, table)
	}
	return match[1]
}

type frrRoute struct {
	Flags     uint32 `json:"internalFlags"`
	Installed bool   `json:"installed"`
	Nexthops  []struct {
		InterfaceName string `json:"interfaceName"`
		Seg6local     struct {
			Action string `json:"action"`
		} `json:"seg6local"`
	} `json:"nexthops"`
}

func (r frrRoute) isCurrent() bool {
	const foundInKernelAtStart = 2 // ZEBRA_FLAG_SELFROUTE
	return r.Installed && r.Flags&foundInKernelAtStart == 0 && len(r.Nexthops) > 0
}

// routes are the IPv6 routes that this run of zebra has installed.
func (f *FRR) routes() map[netip.Prefix]frrRoute {
	f.t.Helper()
	var all map[netip.Prefix][]frrRoute
	f.showJSON(&all, "zebra", "show ipv6 route")
	installed := map[netip.Prefix]frrRoute{}
	for prefix, routes := range all {
		if i := slices.IndexFunc(routes, frrRoute.isCurrent); i >= 0 {
			installed[prefix] = routes[i]
		}
	}
	return installed
}
