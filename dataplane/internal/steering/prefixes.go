package steering

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/gaissmai/bart"

	"github.com/pccd/pccd/dataplane/internal/owntable"
	"github.com/pccd/pccd/dataplane/internal/plan"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// steered is one of the RIB's routes.
type steered struct {
	policy.Route
	// table is nil while it waits.
	table *table
	plain plain
	// The routes of a policy form a list, which costs most policies, with their
	// one route, no allocation.
	previous, next *steered
}

func (s *steered) key() rtnl.RouteKey {
	return rtnl.RouteKey{Table: s.table.number, Prefix: s.Prefix.Masked()}
}

func (s *steered) use() plan.Use {
	use := plan.Use{Table: s.table.number, Family: rtnl.Family(s.Prefix.Addr()), InVRF: s.table.vrf != "", Returns: s.plain.returns, Tuning: s.plain.tuning}
	use.Indirect = s.plain.encapsulates || !use.InVRF && use.Table != rtnl.MainTable
	if s.Prefix.Addr().Is6() {
		use.Source = s.plain.source
	}
	return use
}

// isLastResort reports whether it is a default route that applies after all the
// table's more specific routes, which then need no throw routes.
func (s *steered) isLastResort() bool {
	_, exists := owntable.Default(s.table.number)
	return s.Prefix.Bits() == 0 && exists && s.table.suppresses.family(s.Prefix.Addr())
}

// ownTable is the one that holds its route.
func (s *steered) ownTable() uint32 {
	if number, _ := owntable.Default(s.table.number); s.isLastResort() {
		return number
	}
	return owntable.Routes(s.table.number)
}

// defaultKey is that of the default route of a key's table and family.
func defaultKey(key rtnl.RouteKey) rtnl.RouteKey {
	return rtnl.RouteKey{Table: key.Table, Prefix: netip.PrefixFrom(key.Prefix.Addr(), 0).Masked()}
}

// table is a routing table with steered prefixes.
type table struct {
	bart.Table[*steered]
	number uint32
	// vrf names the table's device, if it has one.
	vrf string
	// mirrored is set while the BPF programs know every route inside the
	// steered prefixes, and so need not ask the kernel.
	mirrored   bool
	suppresses suppressible
}

// prefixes indexes the RIB's routes by destination, by table and by policy.
type prefixes struct {
	byDestination map[policy.Destination]*steered
	tables        map[uint32]*table
	byPolicy      map[policy.Key]*steered
	// waiting says why a route is in no table.
	waiting map[*steered]error
}

func newPrefixes() *prefixes {
	return &prefixes{
		byDestination: map[policy.Destination]*steered{}, tables: map[uint32]*table{},
		byPolicy: map[policy.Key]*steered{}, waiting: map[*steered]error{},
	}
}

func (p *prefixes) add(route policy.Route) *steered {
	s := &steered{Route: route}
	p.byDestination[route.Destination] = s
	return s
}

func (p *prefixes) forget(s *steered) {
	delete(p.byDestination, s.Destination)
	delete(p.waiting, s)
}

func (p *prefixes) wait(s *steered, why error) { p.waiting[s] = why }

func (p *prefixes) checkFree(number uint32, prefix netip.Prefix) error {
	if !prefix.IsValid() {
		return errors.New("the prefix is not valid")
	}
	if p.at(rtnl.RouteKey{Table: number, Prefix: prefix.Masked()}) != nil {
		return fmt.Errorf("%s is already steered in table %d", prefix, number)
	}
	return nil
}

func (p *prefixes) addTable(number uint32) *table {
	p.tables[number] = &table{number: number}
	return p.tables[number]
}

func (p *prefixes) insert(s *steered, number uint32) {
	delete(p.waiting, s)
	s.table = p.tables[number]
	s.table.Insert(s.key().Prefix, s)
	p.link(s)
}

// remove takes a route out of its table, and reports whether the table went too.
func (p *prefixes) remove(s *steered) (emptied bool) {
	p.unlink(s)
	t := s.table
	t.Delete(s.key().Prefix)
	s.table = nil
	if t.Size() > 0 {
		return false
	}
	delete(p.tables, t.number)
	return true
}

func (p *prefixes) redirect(s *steered, to policy.Key) {
	p.unlink(s)
	s.Policy = to
	p.link(s)
}

func (p *prefixes) link(s *steered) {
	s.next = p.byPolicy[s.Policy]
	if s.next != nil {
		s.next.previous = s
	}
	p.byPolicy[s.Policy] = s
}

func (p *prefixes) unlink(s *steered) {
	if s.next != nil {
		s.next.previous = s.previous
	}
	switch {
	case s.previous != nil:
		s.previous.next = s.next
	case s.next != nil:
		p.byPolicy[s.Policy] = s.next
	default:
		delete(p.byPolicy, s.Policy)
	}
	s.previous, s.next = nil, nil
}

func (p *prefixes) at(key rtnl.RouteKey) *steered {
	if t := p.tables[key.Table]; t != nil {
		s, _ := t.Get(key.Prefix)
		return s
	}
	return nil
}

// covering returns the longest steered prefix that covers all of a key's.
func (p *prefixes) covering(key rtnl.RouteKey) *steered {
	if t := p.tables[key.Table]; t != nil {
		s, _ := t.LookupPrefix(key.Prefix)
		return s
	}
	return nil
}

// anyInside reports whether a route of others may be the ordinary route of a steered prefix.
func (p *prefixes) anyInside(key rtnl.RouteKey) bool {
	for _, t := range p.tables {
		if t.number != key.Table && key.Table != rtnl.MainTable {
			continue
		}
		for range t.Subnets(key.Prefix) {
			return true
		}
	}
	return false
}
