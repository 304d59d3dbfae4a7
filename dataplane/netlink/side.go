package netlink

import (
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// A side table is reached by the packet mark of the same number, which only
// pccd's BPF programs set. Its low bits are a steered table's number, or an MTU.
const (
	// classTables lead to the groups of the classes above 0.
	classTables = 0x70 << 24
	// plainTables hold the routes that an empty class 0 follows.
	plainTables = 0x71 << 24
	// oversizeTables make the kernel answer or fragment what seg6 would drop.
	oversizeTables = 0x72 << 24
	sideTableMask  = 1<<24 - 1

	// vrfOversizeTables hold a VRF's table number and an MTU, 16 bits each. IPv6
	// sends "too big" into the VRF of the route's device, so a packet from a VRF
	// needs a route on that VRF's own.
	vrfOversizeTables = 1 << 31
	maxVRFTable       = 1<<15 - 1
)

// The rules come before those of VRFs, at 1000, and those that `ip rule add` numbers.
const (
	firstPriority = 164
	markPriority  = 165
)

var defaultIPv4, defaultIPv6 = netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")

func isSideTable(table uint32) bool {
	return table >= classTables && table <= oversizeTables|sideTableMask || table >= vrfOversizeTables
}

func oversizeTable(mtu int) uint32 { return oversizeTables | uint32(mtu) }

// oversizeVRF returns the VRF and the MTU that one of vrfOversizeTables is for.
func (k *Dataplane) oversizeVRF(table uint32) (vrf rtnl.Link, mtu int, ok bool) {
	if steered := k.steering.tables[table>>16&maxVRFTable]; table >= vrfOversizeTables && steered != nil {
		vrf, ok = k.view.LinkNamed(steered.vrf)
	}
	return vrf, int(uint16(table)), ok && vrf.Up
}

// ownerOf returns the place whose wish includes the route at a place.
func ownerOf(place rtnl.Place) rtnl.Place {
	if place.Table >= classTables && place.Table < oversizeTables {
		place.Table &= sideTableMask
	}
	place.Guard = false
	return place
}

// placesOf is the inverse of ownerOf.
func placesOf(place rtnl.Place) []rtnl.Place {
	switch {
	case place.IsLabel():
		return []rtnl.Place{place}
	case place.Table > sideTableMask:
		return []rtnl.Place{place, guardPlace(place)}
	}
	return []rtnl.Place{
		place,
		guardPlace(place),
		{Table: classTables | place.Table, Prefix: place.Prefix},
		{Table: plainTables | place.Table, Prefix: place.Prefix},
	}
}

// oversizeMTUs are those whose tables the plan's marks lead to.
func (p *plan) oversizeMTUs() (mtus []int) {
	for i := range p.ways {
		if carriage := p.ways[i].IPv6; carriage.OversizeMark != 0 && !slices.Contains(mtus, carriage.MTU) {
			mtus = append(mtus, carriage.MTU)
		}
	}
	return mtus
}

func (k *Dataplane) countOversize(mtus []int, n int) {
	for _, mtu := range mtus {
		if k.oversize.add(mtu, n) {
			k.dirty.mend = true
			k.dirtyOversize(mtu)
		}
	}
}

func (k *Dataplane) setOversize(c *carried, mtus []int) {
	k.countOversize(mtus, 1)
	k.countOversize(c.mtus, -1)
	c.mtus = mtus
}

func oversizePlaces(mtu int) []rtnl.Place {
	return []rtnl.Place{
		{Table: oversizeTable(mtu), Prefix: defaultIPv4},
		{Table: oversizeTable(mtu), Prefix: defaultIPv6},
	}
}

func (k *Dataplane) dirtyOversize(mtu int) {
	for _, place := range oversizePlaces(mtu) {
		k.dirtySupport(place)
	}
	for number, table := range k.steering.tables {
		if table.vrf != "" && number <= maxVRFTable {
			k.dirtySupport(rtnl.Place{Table: vrfOversizeTables | number<<16 | uint32(mtu), Prefix: defaultIPv6})
		}
	}
}

func (k *Dataplane) wantOversize(place rtnl.Place) (w wish) {
	if vrf, mtu, ok := k.oversizeVRF(place.Table); ok && k.oversize[mtu] > 0 {
		w.route = rtnl.Route{
			Place: place, Type: unix.RTN_UNICAST, Protocol: protocol, Metric: ownMetric,
			MTU: uint32(mtu), Hops: []rtnl.Hop{{Link: vrf.Index, Weight: 1}},
		}
		return w
	}
	mtu := int(place.Table & sideTableMask)
	if place.Table == oversizeTable(mtu) && k.oversize[mtu] > 0 && k.mend != nil && k.mend.id != 0 {
		w.route = rtnl.Route{
			Place: place, Type: unix.RTN_UNICAST, Protocol: protocol, Metric: ownMetric,
			MTU: uint32(mtu), Nexthop: k.mend.id,
		}
	}
	return w
}

// installMend keeps the group that the routes of all oversize tables point to.
func (k *Dataplane) installMend() {
	const problem = "mend"
	k.dirty.mend = false
	delete(k.problems, problem)
	for mtu := range k.oversize {
		k.dirtyOversize(mtu)
	}
	for side := range k.routes.sides {
		if side.table >= vrfOversizeTables {
			k.dirtySupport(rtnl.Place{Table: side.table, Prefix: defaultIPv6})
		}
	}
	if len(k.oversize) == 0 || len(k.underlay) == 0 {
		if k.mend != nil {
			k.nexthops.retire(k.mend)
		}
		k.mend = nil
		return
	}
	if err := k.writeMend(); err != nil {
		k.report(problem, "packets too big for an SRv6 list get no answer: "+err.Error())
		k.scheduleRetry()
	}
}

func (k *Dataplane) writeMend() error {
	program, err := k.programs.Mend()
	if err != nil {
		return err
	}
	var legs []leg
	for _, link := range slices.Sorted(maps.Keys(k.underlay))[:min(len(k.underlay), maxTunnelLinks)] {
		legs = append(legs, programLeg(program, link, 0))
	}
	members := k.nexthops.acquire(legs)
	k.nexthops.create()
	for _, h := range members {
		if h.id == 0 {
			k.nexthops.release(members)
			return h.err
		}
	}
	write := newGroupWrite(k.mend, members, legs)
	if k.mend == nil {
		var places []rtnl.Place
		for mtu := range k.oversize {
			places = append(places, oversizePlaces(mtu)...)
		}
		k.mend = k.claimGroupAt(places, write.entries)
		write.group = k.mend
	}
	k.nexthops.write([]*groupWrite{write})
	return write.err
}

// wantRules returns a rule into each side table that has routes. The outer
// packet of seg6 keeps the mark and the VRF of the inner one, and that of a BPF
// tunnel the VRF of a local socket, so further rules send them to the main table.
func (k *Dataplane) wantRules() set[rtnl.Rule] {
	rules := set[rtnl.Rule]{}
	underlay := rtnl.Rule{Family: unix.AF_INET6, Protocol: protocol, Priority: firstPriority, Table: mainTable, From: k.config.Source}
	seg6 := k.usesSeg6()
	for side := range k.routes.sides {
		if side.table >= vrfOversizeTables {
			if vrf, mtu, ok := k.oversizeVRF(side.table); ok {
				rules.add(rtnl.Rule{
					Family: side.family, Protocol: protocol, Priority: firstPriority,
					Mark: oversizeTable(mtu), Incoming: vrf.Name, Table: side.table,
				})
			}
			continue
		}
		rules.add(rtnl.Rule{Family: side.family, Protocol: protocol, Priority: markPriority, Mark: side.table, Table: side.table})
		if seg6 && side.table&^sideTableMask == classTables {
			rule := underlay
			rule.Mark = side.table
			rules.add(rule)
		}
	}
	for _, table := range k.steering.tables {
		if table.vrf == "" || !k.config.Source.Is6() {
			continue
		}
		rule := underlay
		if rule.Incoming = table.vrf; seg6 {
			rules.add(rule)
		}
		rule.Incoming = "lo"
		rules.add(rule)
	}
	return rules
}
