// Package oversize deals with packets that are too big for a list, which seg6
// would drop in silence. The tc program marks them into a fwmark table whose
// default route has the list's MTU, so that the kernel answers with Packet Too
// Big or fragments them; the tunnel device then encapsulates the fragments.
//
// It owns the groups that lead there, and says which routes the tables need.
package oversize

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/fib"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/nexthop"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

var defaultIPv4, defaultIPv6 = netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")

// Programs says what a nexthop for fragments must tell the tunnel device's programs.
type Programs interface {
	FragmentsKey(mtu int) ebpf.TunnelKey
}

// Devices are the tunnel devices.
type Devices interface {
	Link(vrfTable uint32) (int, error)
}

// Adopted knows the routes that an earlier process left.
type Adopted interface {
	AdoptedGroups(key rtnl.RouteKey) []uint32
}

// Tables keeps the fwmark tables for oversize packets.
type Tables struct {
	nexthops *nexthop.Table
	devices  Devices
	programs Programs
	adopted  Adopted
	problems *problem.List

	// Each MTU has a nexthop of its own, since the kernel caches one MTU for each.
	groups map[int]*nexthop.Group
	stale  bool
}

// New returns tables that hold nothing.
func New(nexthops *nexthop.Table, devices Devices, programs Programs, adopted Adopted, problems *problem.List) *Tables {
	return &Tables{nexthops: nexthops, devices: devices, programs: programs, adopted: adopted, problems: problems, groups: map[int]*nexthop.Group{}}
}

// Invalidate records that the MTUs or the groups may have changed.
func (t *Tables) Invalidate() { t.stale = true }

// IsStale reports whether Update is due.
func (t *Tables) IsStale() bool { return t.stale }

// Update writes the groups, and returns all the routes that the tables are to hold.
func (t *Tables) Update(mtus []int) (routes []rtnl.Route, _ audit.Request) {
	t.stale = false
	for mtu := range t.groups {
		if !slices.Contains(mtus, mtu) {
			t.replace(mtu, nil)
		}
	}
	var err error
	for _, mtu := range mtus {
		err = cmp.Or(t.write(mtu), err)
		routes = append(routes, t.routes(mtu)...)
	}
	if key := (problem.Key{Code: problem.OversizeGroup}); err != nil {
		t.problems.Raise(key, "packets too big for an SRv6 list get no answer: "+err.Error())
	} else {
		t.problems.Clear(key)
	}
	return routes, audit.Request{Retry: err != nil}
}

func (t *Tables) replace(mtu int, group *nexthop.Group) {
	if old := t.groups[mtu]; old != nil && old != group {
		t.nexthops.Retire(old)
	}
	if group == nil {
		delete(t.groups, mtu)
	} else {
		t.groups[mtu] = group
	}
}

func (t *Tables) write(mtu int) error {
	device, err := t.devices.Link(0)
	if err != nil {
		return err
	}
	update := t.nexthops.Acquire([]nexthop.Member{nexthop.TunnelMember(device, t.programs.FragmentsKey(mtu))})
	t.nexthops.Create()
	if _, err := update.Refused(); err != nil {
		t.nexthops.Cancel(update)
		return err
	}
	var candidates []uint32
	for _, key := range keys(mtu) {
		candidates = append(candidates, t.adopted.AdoptedGroups(key)...)
	}
	t.nexthops.Choose(update, t.groups[mtu], candidates)
	t.nexthops.Write([]*nexthop.Update{update})
	t.replace(mtu, update.Group())
	return update.Err()
}

func keys(mtu int) []rtnl.RouteKey {
	return []rtnl.RouteKey{{Table: fwmark.Oversize(mtu), Prefix: defaultIPv4}, {Table: fwmark.Oversize(mtu), Prefix: defaultIPv6}}
}

func (t *Tables) routes(mtu int) (routes []rtnl.Route) {
	group := t.groups[mtu].ID()
	if group == 0 {
		return nil
	}
	for _, key := range keys(mtu) {
		route := fib.NewRoute(key)
		route.MTU = uint32(mtu)
		route.Nexthop = group
		routes = append(routes, route)
	}
	return routes
}
