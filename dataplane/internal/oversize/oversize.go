// Package oversize deals with packets that are too big for a list, which seg6
// would drop in silence. The tc program marks them into a fwmark table whose
// default route has the list's MTU, so that the kernel answers with Packet Too
// Big or fragments them; the tunnel device then encapsulates the fragments.
//
// It owns the group that leads there, and says which routes the tables need.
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

// Programs says what a nexthop for fragments must tell the tunnel device's programs.
type Programs interface {
	FragmentsKey() ebpf.TunnelKey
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

	group *nexthop.Group
	stale bool
}

// New returns tables that hold nothing.
func New(nexthops *nexthop.Table, devices Devices, programs Programs, adopted Adopted, problems *problem.List) *Tables {
	return &Tables{nexthops: nexthops, devices: devices, programs: programs, adopted: adopted, problems: problems}
}

// Invalidate records that the MTUs or the group may have changed.
func (t *Tables) Invalidate() { t.stale = true }

// IsStale reports whether Update is due.
func (t *Tables) IsStale() bool { return t.stale }

// Update writes the group, and returns all the routes that the tables are to hold.
func (t *Tables) Update(mtus []int) ([]rtnl.Route, audit.Request) {
	t.stale = false
	var err error
	if len(mtus) == 0 {
		t.replace(nil)
	} else {
		err = t.write(mtus)
	}
	if key := (problem.Key{Code: problem.OversizeGroup}); err != nil {
		t.problems.Raise(key, "packets too big for an SRv6 list get no answer: "+err.Error())
	} else {
		t.problems.Clear(key)
	}
	return t.routes(mtus), audit.Request{Retry: err != nil}
}

func (t *Tables) replace(group *nexthop.Group) {
	if t.group != nil && t.group != group {
		t.nexthops.Retire(t.group)
	}
	t.group = group
}

func (t *Tables) write(mtus []int) error {
	device, err := t.devices.Link(0)
	if err != nil {
		return err
	}
	update := t.nexthops.Acquire([]nexthop.Member{nexthop.TunnelMember(device, t.programs.FragmentsKey())})
	t.nexthops.Create()
	if _, err := update.Refused(); err != nil {
		t.nexthops.Cancel(update)
		return err
	}
	var candidates []uint32
	for _, mtu := range mtus {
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

func (t *Tables) routes(mtus []int) (routes []rtnl.Route) {
	if t.group.ID() == 0 {
		return nil
	}
	for _, mtu := range mtus {
		for _, key := range keys(mtu) {
			route := fib.NewRoute(key)
			route.MTU = uint32(mtu)
			route.Nexthop = t.group.ID()
			routes = append(routes, route)
		}
	}
	return routes
}
