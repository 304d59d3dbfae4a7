package doctor

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/linkname"
	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/policy"
)

// Sizes in bytes.
const (
	ethernetMTU = 1500
	minimumMTU6 = 1280
	ipv6Header  = 40
	srhHeader   = 8
	sidSize     = 16
	labelSize   = 4
)

const daemonWait = 30 * time.Second

// overhead is the most that a list adds to a packet. A first label counts,
// though it may be popped.
func overhead(plane policy.Plane, segments int, reduced bool) int {
	switch {
	case plane == policy.MPLS:
		return labelSize * segments
	case reduced && segments == 1:
		return ipv6Header
	case reduced:
		segments--
	}
	return ipv6Header + srhHeader + sidSize*segments
}

// headroom compares, for each interface that lists leave by, the room left
// after the longest of them with the packets that arrive.
func headroom(settings *config.Config) (checks []Check) {
	links, err := net.Interfaces()
	if err != nil {
		return []Check{{"MTU", Warning, "cannot list the interfaces: " + err.Error(), "run this where \"ip link\" works"}}
	}
	arriving := arrivingMTU(links, settings.Dataplane.Interfaces)
	added := map[int]int{}
	depths := deepestLists(settings)
	routes := newExits(settings.Dataplane.Labels)
	for _, first := range slices.SortedFunc(maps.Keys(depths), func(a, b policy.Segment) int { return cmp.Compare(a.String(), b.String()) }) {
		exits := routes.of(first)
		if len(exits) == 0 && len(checks) < 8 {
			checks = append(checks, Check{"first SID " + first.String(), Warning, "there is no route to it, so its lists are down",
				"have the IGP install one or, for a label, add it under dataplane.labels"})
		}
		for _, index := range exits {
			added[index] = max(added[index], overhead(first.Plane(), depths[first], settings.Dataplane.Reduced))
		}
	}
	for _, link := range links {
		if size, used := added[link.Index]; used {
			checks = append(checks, fit(link, size, arriving))
		}
	}
	if len(depths) == 0 {
		checks = append(checks, Check{Subject: "MTU", Result: OK, Detail: fmt.Sprintf(
			"no list is known yet; one of three SIDs needs links of MTU %d to carry packets of %d bytes whole",
			arriving+overhead(policy.SRv6, 3, settings.Dataplane.Reduced), arriving)})
	}
	return checks
}

func fit(link net.Interface, added, arriving int) Check {
	room := link.MTU - added
	check := Check{Subject: "MTU of " + link.Name, Result: OK,
		Detail: fmt.Sprintf("%d, less up to %d for the segments, leaves %d", link.MTU, added, room)}
	switch {
	case room < minimumMTU6:
		check.Result = Failure
		check.Detail += fmt.Sprintf(", and IPv6 needs %d", minimumMTU6)
	case room < arriving:
		check.Result = Warning
		check.Detail += fmt.Sprintf("; senders of up to %d depend on ICMP to learn that", arriving)
	default:
		return check
	}
	check.Remedy = fmt.Sprintf("ip link set %s mtu %d, and the same along the path", link.Name, max(arriving, minimumMTU6)+added)
	return check
}

// arrivingMTU is that of Ethernet, or less if no ingress interface takes so much.
// A jumbo link is more often room for segments than for larger packets.
func arrivingMTU(links []net.Interface, patterns []string) int {
	largest := 0
	matching := linkname.Matching(patterns...)
	for _, link := range links {
		if slices.Contains(matching, link.Index) {
			largest = max(largest, link.MTU)
		}
	}
	return min(cmp.Or(largest, ethernetMTU), ethernetMTU)
}

// deepestLists maps each first SID to the length of its longest list.
func deepestLists(settings *config.Config) map[policy.Segment]int {
	depths := map[policy.Segment]int{}
	add := func(segments []policy.Segment, role string) {
		if len(segments) > 0 && role != policy.Reverse.String() {
			depths[segments[0]] = max(depths[segments[0]], len(segments))
		}
	}
	for _, candidate := range settings.Paths {
		for _, list := range candidate.Lists {
			add(list.Segments, list.Role.String())
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), daemonWait)
	defer cancel()
	// Without a daemon, the configured lists are all that can be known.
	_ = control.Each(ctx, control.NewClient(settings.ControlSocket), "policies", nil, func(p status.Policy) error {
		for _, candidate := range p.CandidatePaths {
			for _, list := range candidate.SegmentLists {
				add(list.Segments, list.Role)
			}
		}
		return nil
	})
	return depths
}

// exits maps first labels to the indexes of the interfaces that they leave by.
type exits map[uint32][]int

func newExits(configured []dataplane.LabelRoute) exits {
	e := exits{}
	routes, _ := netlink.RouteList(nil, netlink.FAMILY_MPLS) // The kernel may lack MPLS.
	for _, route := range routes {
		if route.MPLSDst != nil {
			e[uint32(*route.MPLSDst)] = interfacesOf(route)
		}
	}
	for _, label := range configured {
		delete(e, label.Label)
		for _, hop := range label.Via {
			if index, err := linkname.Index(hop.Interface); err == nil {
				e[label.Label] = append(e[label.Label], index)
			} else {
				e[label.Label] = append(e[label.Label], towards(hop.Gateway)...)
			}
		}
	}
	return e
}

func (e exits) of(first policy.Segment) []int {
	if first.Plane() == policy.MPLS {
		return e[first.Label()]
	}
	return towards(first.SID())
}

func towards(address netip.Addr) []int {
	routes, err := netlink.RouteGetWithOptions(address.AsSlice(), &netlink.RouteGetOptions{FIBMatch: true})
	if err != nil || len(routes) == 0 {
		return nil
	}
	return interfacesOf(routes[0])
}

func interfacesOf(route netlink.Route) (indexes []int) {
	for _, hop := range route.MultiPath {
		indexes = append(indexes, hop.LinkIndex)
	}
	if route.LinkIndex != 0 {
		indexes = append(indexes, route.LinkIndex)
	}
	return indexes
}
