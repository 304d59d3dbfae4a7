package netlink

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// steered is one of the RIB's routes.
type steered struct {
	policy.Route
	// place is where it sits, unless err says why it has none.
	place rtnl.Place
	err   error
	// owner has it at index among its routes.
	owner *carried
	index int
}

// steering holds the RIB's routes, by destination and by place.
type steering struct {
	all     map[policy.Destination]*steered
	waiting set[*steered]
	tables  map[uint32]*steeredTable
}

type steeredTable struct {
	bart.Table[*steered]
	// vrf names the table's device, if it has one.
	vrf string
	// mirrored is set while the BPF programs know every route inside the
	// steered prefixes, and so need not ask the kernel.
	mirrored bool
}

func newSteering() steering {
	return steering{all: map[policy.Destination]*steered{}, waiting: set[*steered]{}, tables: map[uint32]*steeredTable{}}
}

func (s *steering) at(place rtnl.Place) *steered {
	if table := s.tables[place.Table]; table != nil {
		route, _ := table.Get(place.Prefix)
		return route
	}
	return nil
}

// covering returns the longest steered prefix that covers all of a place.
func (s *steering) covering(place rtnl.Place) *steered {
	if table := s.tables[place.Table]; table != nil {
		route, _ := table.LookupPrefix(place.Prefix)
		return route
	}
	return nil
}

func useAt(place rtnl.Place) use {
	return use{table: place.Table, family: rtnl.Family(place.Prefix.Addr())}
}

func (k *Dataplane) steer(route policy.Route) {
	s := k.steering.all[route.Destination]
	switch {
	case s == nil:
		s = &steered{Route: route}
		k.steering.all[route.Destination] = s
		k.place(s)
	case s.owner != nil:
		k.disown(s)
		s.Policy = route.Policy
		k.own(s)
	default:
		s.Policy = route.Policy
	}
}

func (k *Dataplane) unsteer(destination policy.Destination) {
	if s := k.steering.all[destination]; s != nil {
		k.displace(s)
		delete(k.steering.all, destination)
		delete(k.steering.waiting, s)
	}
}

func (k *Dataplane) tableOf(table uint32, vrf string) (uint32, error) {
	switch {
	case vrf != "":
		link, ok := k.view.LinkNamed(vrf)
		if !ok || link.Table == 0 {
			return 0, fmt.Errorf("there is no VRF %q", vrf)
		}
		return link.Table, nil
	case table == 0:
		return mainTable, nil
	case table == unix.RT_TABLE_LOCAL || isSideTable(table):
		return 0, fmt.Errorf("table %d is reserved", table)
	}
	return table, nil
}

func (k *Dataplane) place(s *steered) {
	number, err := k.tableOf(s.Table, s.VRF)
	s.place, s.err = rtnl.Place{Table: number, Prefix: s.Prefix.Masked()}, err
	switch {
	case err != nil:
	case !s.Prefix.IsValid():
		s.err = errors.New("the prefix is not valid")
	case k.steering.at(s.place) != nil:
		s.err = fmt.Errorf("%s is already steered in table %d", s.Prefix, number)
	}
	if s.err != nil {
		k.steering.waiting.add(s)
		return
	}
	delete(k.steering.waiting, s)
	table := k.steering.tables[number]
	if table == nil {
		table = new(steeredTable)
		k.steering.tables[number] = table
		k.describeTable(number, table)
		k.dirty.attachments, k.dirty.rules, k.dirty.mend = true, true, true
	}
	table.Insert(s.place.Prefix, s)
	k.own(s)
	k.dirtyInside(s.place)
}

func (k *Dataplane) displace(s *steered) {
	if s.owner == nil {
		return
	}
	k.disown(s)
	k.dirtyInside(s.place)
	table := k.steering.tables[s.place.Table]
	if table.Delete(s.place.Prefix); table.Size() == 0 {
		delete(k.steering.tables, s.place.Table)
		k.dirty.attachments, k.dirty.rules, k.dirty.mend = true, true, true
	}
}

func (k *Dataplane) own(s *steered) {
	c := k.policy(s.Policy)
	s.owner, s.index = c, len(c.routes)
	c.routes = append(c.routes, s)
	k.countUse(s, 1)
}

func (k *Dataplane) disown(s *steered) {
	routes, last := s.owner.routes, len(s.owner.routes)-1
	routes[s.index] = routes[last]
	routes[s.index].index = s.index
	s.owner.routes = slices.Delete(routes, last, last+1)
	k.countUse(s, -1)
	k.forgetPolicyIfUnused(s.owner)
	s.owner = nil
}

func (k *Dataplane) countUse(s *steered, n int) {
	if s.owner.countUse(useAt(s.place), n) && s.owner.installed {
		k.dirty.policies.add(s.owner)
	}
	k.dirty.places.add(s.place)
}

func (k *Dataplane) placeWaiting() {
	for s := range k.steering.waiting {
		k.place(s)
	}
}

func (k *Dataplane) servesVRF(c *carried) bool {
	return slices.ContainsFunc(c.uses, func(u countedUse) bool { return k.steering.tables[u.table].vrf != "" })
}

// followVRFs moves routes after a VRF came, went or was renamed.
func (k *Dataplane) followVRFs() {
	for _, s := range k.steering.all {
		if s.VRF == "" || s.owner == nil {
			continue
		}
		if number, _ := k.tableOf(0, s.VRF); number != s.place.Table {
			k.displace(s)
			k.steering.waiting.add(s)
		}
	}
	k.placeWaiting()
	k.describeTables()
	k.dirty.attachments, k.dirty.rules, k.dirty.mend = true, true, true
}

// maxMirrored is the most routes of others in a table that the BPF programs mirror.
const maxMirrored = 16384

func (k *Dataplane) describeTables() {
	for number, table := range k.steering.tables {
		k.describeTable(number, table)
	}
}

func (k *Dataplane) describeTable(number uint32, table *steeredTable) {
	vrf, _ := k.view.VRF(number)
	// What is mirrored takes only room that the RIB's routes leave.
	room := k.config.Limits.Routes + maxMirrored - len(k.steering.all)
	limit := min(maxMirrored, room/len(k.steering.tables)-k.sheltered.Size())
	if !table.mirrored && table.Size() > 0 {
		limit /= 2 // a table near the limit must not switch back and forth
	}
	mirrored := (number == mainTable || vrf.Name != "") && !k.view.HasPolicyRouting() &&
		k.view.Size(number)+k.view.Size(unix.RT_TABLE_LOCAL) <= limit
	if mirrored == table.mirrored && vrf.Name == table.vrf {
		return
	}
	if vrf.Name != table.vrf {
		for _, s := range table.All() {
			k.dirtyPolicy(s.owner)
		}
	}
	table.vrf, table.mirrored = vrf.Name, mirrored
	k.dirtyTable(number, table)
	for place := range k.routes.mirror {
		k.dirty.places.add(place)
	}
}

func (k *Dataplane) dirtyTable(number uint32, table *steeredTable) {
	var outer netip.Prefix
	for prefix := range table.AllSorted() {
		place := rtnl.Place{Table: number, Prefix: prefix}
		k.dirty.places.add(place)
		if !outer.Contains(prefix.Addr()) {
			outer = prefix
			k.dirtyInside(place)
		}
	}
}

// dirtyInside marks what a steered prefix must leave alone: others' routes,
// local addresses, first SIDs and peers.
func (k *Dataplane) dirtyInside(place rtnl.Place) {
	mark := func(prefix netip.Prefix) { k.dirty.places.add(rtnl.Place{Table: place.Table, Prefix: prefix}) }
	mirrored := k.steering.tables[place.Table].mirrored
	for prefix, routes := range k.view.Inside(place.Table, place.Prefix) {
		if mirrored || k.view.Encapsulates(routes) {
			mark(prefix)
		}
	}
	for prefix := range k.view.Inside(unix.RT_TABLE_LOCAL, place.Prefix) {
		mark(prefix)
	}
	for prefix := range k.sheltered.Subnets(place.Prefix) {
		mark(prefix)
	}
}

// RouteError implements [dataplane.Dataplane].
func (k *Dataplane) RouteError(destination policy.Destination) error {
	s := k.steering.all[destination]
	switch {
	case s == nil:
		return nil
	case s.err != nil:
		return s.err
	case k.routes.failed[s.place] != nil:
		return k.routes.failed[s.place]
	}
	return k.want(s.place).refusal
}
