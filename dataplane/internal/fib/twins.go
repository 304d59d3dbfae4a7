package fib

import (
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/owntable"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// layout works out pccd's rules. Each rule of others that looks up a steered
// table gets twins one priority ahead, which select the same packets.
type layout struct {
	view Network
	// tables are pccd's own that have more than throw routes, and marks those in use.
	tables, marks map[inFamily]int
	throws        map[uint32]int
	groupLinks    []string

	rules []rtnl.Rule
	// conflict describes a rule whose twin cannot stand directly ahead of it.
	conflict string
}

// inFamily is a table or a mark.
type inFamily struct {
	number uint32
	family uint8
}

func (l *layout) build() {
	others := l.view.Rules()
	for i, rule := range others {
		before := len(l.rules)
		switch {
		case rule.ByVRF:
			l.addForVRFs(rule)
		case rule.Table != 0:
			l.addTwins(rule, rule.Table, []rtnl.Selector{rule.Selector})
		}
		if len(l.rules) > before {
			l.checkPlace(rule, others[:i])
		}
	}
}

// addForVRFs selects by the incoming link, since only the kernel's own rule can
// name a VRF. Before Linux 6.15 that is the VRF for IPv6, and its member for IPv4.
func (l *layout) addForVRFs(rule rtnl.Rule) {
	links := l.view.Links()
	for _, vrf := range links {
		if vrf.Table == 0 || !l.isSteered(vrf.Table, rule.Family) {
			continue
		}
		var selectors []rtnl.Selector
		for _, link := range links {
			member := link.Master == vrf.Index && !link.IsTunnelDevice()
			if rule.Family == unix.AF_INET && member || rule.Family == unix.AF_INET6 && link.Index == vrf.Index {
				selector := rule.Selector
				selector.Incoming = link.Name
				selectors = append(selectors, selector)
			}
		}
		l.addTwins(rule, vrf.Table, selectors)
	}
}

func (l *layout) isSteered(table uint32, family uint8) bool {
	defaults, exists := owntable.Default(table)
	return l.tables[inFamily{owntable.Routes(table), family}] > 0 || exists && l.tables[inFamily{defaults, family}] > 0
}

func (l *layout) addTwins(of rtnl.Rule, steered uint32, selectors []rtnl.Selector) {
	add := func(selector rtnl.Selector, table, minLength uint32) {
		rule := rtnl.Rule{
			Family: of.Family, Protocol: rtnl.Protocol, Priority: max(of.Priority, 1) - 1,
			Selector: selector, Table: table, MinLength: minLength,
		}
		if !slices.Contains(l.rules, rule) {
			l.rules = append(l.rules, rule)
		}
	}
	if steered == rtnl.MainTable {
		for _, table := range l.oversizeTables(of.Family) {
			add(rtnl.Marked(table), table, 0)
		}
	}
	if mark := fwmark.Plain(steered); steered <= fwmark.MaxTable && l.marks[inFamily{mark, of.Family}] > 0 {
		add(rtnl.Marked(mark), steered, 0)
		if !of.ByVRF {
			add(rtnl.Marked(mark), rtnl.MainTable, 0)
		}
	}
	routes := owntable.Routes(steered)
	defaults, exists := owntable.Default(steered)
	// An IPv6 lookup that is bound to a link passes over throw routes, and would take a
	// group with a nexthop there. The kernel checks gateways so, a routing daemon's too.
	bound := of.Family == unix.AF_INET6 && !of.ByVRF && l.throws[steered] > 0 && l.isSteered(steered, of.Family)
	for _, selector := range selectors {
		for _, name := range l.groupLinks {
			if bound && !selector.IsInverted() && cmp.Or(selector.Outgoing, name) == name {
				toLink := selector
				toLink.Outgoing = name
				add(toLink, steered, of.MinLength)
			}
		}
		if l.tables[inFamily{routes, of.Family}] > 0 {
			add(selector, routes, of.MinLength)
		}
		if exists && l.tables[inFamily{defaults, of.Family}] > 0 && of.MinLength == 0 {
			add(selector, steered, 1)
			add(selector, defaults, 0)
		}
	}
}

func (l *layout) oversizeTables(family uint8) (numbers []uint32) {
	for table := range l.tables {
		if table.family == family && fwmark.IsOversize(table.number) {
			numbers = append(numbers, table.number)
		}
	}
	slices.Sort(numbers)
	return numbers
}

// checkPlace looks for what a rule's twins would overtake, or could not.
func (l *layout) checkPlace(rule rtnl.Rule, earlier []rtnl.Rule) {
	overtaken := slices.ContainsFunc(earlier, func(other rtnl.Rule) bool {
		return other.Family == rule.Family && other.Priority == rule.Priority && other.Table != rule.Table && !other.Excludes(rule.Selector)
	})
	jumpedTo := slices.ContainsFunc(earlier, func(other rtnl.Rule) bool { return other.Family == rule.Family && other.Goto == rule.Priority })
	switch {
	case rule.Priority == 0:
		l.conflict = fmt.Sprintf("a rule of priority 0 looks up table %d, and nothing can steer ahead of it; give it a higher number", rule.Table)
	case jumpedTo:
		l.conflict = fmt.Sprintf("a rule with goto %d jumps past steering; to have its packets steered, add `nop` at priority %d and go there", rule.Priority, rule.Priority-1)
	case overtaken:
		l.conflict = fmt.Sprintf("rules share priority %d, so steering overtakes the earlier ones; give each a priority of its own", rule.Priority)
	}
}
