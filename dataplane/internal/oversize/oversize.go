// Package oversize deals with packets that are too big for a list, which seg6
// would drop in silence. The tc program marks them into a fwmark table whose
// default route has the list's MTU, so that the kernel answers with Packet Too
// Big or fragments them; a BPF tunnel then encapsulates the fragments.
//
// It owns the group of those tunnels, and says which routes the tables need.
package oversize

import (
	"net/netip"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/fib"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/nexthop"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

var defaultIPv4, defaultIPv6 = netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")

// Programs loads the program that encapsulates fragments.
type Programs interface {
	Mend() (ebpf.Program, error)
}

// Adopted knows the routes that an earlier process left.
type Adopted interface {
	AdoptedGroups(key rtnl.RouteKey) []uint32
}

// Needs is all that the tables depend on.
type Needs struct {
	MTUs []int
	// Links lead to first SIDs, and are in order.
	Links []int
	// VRFs are the devices of the steered tables.
	VRFs []rtnl.Link
}

// Tables keeps the fwmark tables for oversize packets.
type Tables struct {
	nexthops *nexthop.Table
	programs Programs
	adopted  Adopted
	problems *problem.List

	group *nexthop.Group
	stale bool
}

// New returns tables that hold nothing.
func New(nexthops *nexthop.Table, programs Programs, adopted Adopted, problems *problem.List) *Tables {
	return &Tables{nexthops: nexthops, programs: programs, adopted: adopted, problems: problems}
}

// Invalidate records that the needs, the program or the group may have changed.
func (t *Tables) Invalidate() { t.stale = true }

// IsStale reports whether Update is due.
func (t *Tables) IsStale() bool { return t.stale }

// Update writes the group, and returns all the routes that the tables are to hold.
func (t *Tables) Update(needs Needs) ([]rtnl.Route, audit.Request) {
	t.stale = false
	var err error
	if len(needs.MTUs) == 0 || len(needs.Links) == 0 {
		t.replace(nil)
	} else {
		err = t.write(needs)
	}
	if key := (problem.Key{Code: problem.OversizeGroup}); err != nil {
		t.problems.Raise(key, "packets too big for an SRv6 list get no answer: "+err.Error())
	} else {
		t.problems.Clear(key)
	}
	return t.routes(needs), audit.Request{Retry: err != nil}
}

func (t *Tables) replace(group *nexthop.Group) {
	if t.group != nil && t.group != group {
		t.nexthops.Retire(t.group)
	}
	t.group = group
}

func (t *Tables) write(needs Needs) error {
	program, err := t.programs.Mend()
	if err != nil {
		return err
	}
	var members []nexthop.Member
	for _, link := range needs.Links[:min(len(needs.Links), nexthop.MaxTunnelLinks)] {
		members = append(members, nexthop.TunnelMember(program, link, 0))
	}
	update := t.nexthops.Acquire(members)
	t.nexthops.Create()
	if _, err := update.Refused(); err != nil {
		t.nexthops.Cancel(update)
		return err
	}
	var candidates []uint32
	for _, mtu := range needs.MTUs {
		for _, key := range keys(mtu) {
			candidates = append(candidates, t.adopted.AdoptedGroups(key)...)
		}
	}
	t.nexthops.Choose(update, t.group, candidates)
	t.nexthops.Write([]*nexthop.Update{update})
	t.replace(update.Group())
	return update.Err()
}

func keys(mtu int) []rtnl.RouteKey {
	return []rtnl.RouteKey{{Table: fwmark.Oversize(mtu), Prefix: defaultIPv4}, {Table: fwmark.Oversize(mtu), Prefix: defaultIPv6}}
}

func (t *Tables) routes(needs Needs) (routes []rtnl.Route) {
	add := func(key rtnl.RouteKey, mtu int, group uint32, hops []rtnl.Hop) {
		route := fib.NewRoute(key)
		route.MTU = uint32(mtu)
		route.Nexthop = group
		route.Hops = hops
		routes = append(routes, route)
	}
	for _, mtu := range needs.MTUs {
		for _, key := range keys(mtu) {
			if t.group.ID() != 0 {
				add(key, mtu, t.group.ID(), nil)
			}
		}
		for _, vrf := range needs.VRFs {
			if vrf.Up && vrf.Table <= fwmark.MaxVRFTable {
				add(rtnl.RouteKey{Table: fwmark.VRFOversize(vrf.Table, mtu), Prefix: defaultIPv6}, mtu, 0, []rtnl.Hop{{Link: vrf.Index, Weight: 1}})
			}
		}
	}
	return routes
}
