package fib

import (
	"cmp"
	"maps"
	"slices"

	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/owntable"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
)

// rules keeps pccd's routing rules. They follow from the routes that the kernel
// holds, so that there is none while nothing is steered.
type rules struct {
	conn     rtnl.Batcher
	view     Network
	problems *problem.List

	tables, marks set.Counts[inFamily]
	// throws counts the IPv6 throw routes of each steered table.
	throws     set.Counts[uint32]
	groupLinks []int
	// released counts the routes of release 499eb48, whose rules stay as long as they do.
	released      int
	releasedRules []rtnl.Rule

	blocks map[position]*block
	stale  bool
	// err says why a rule is missing.
	err error
}

// position is a priority in a family's list of rules.
type position struct {
	family   uint8
	priority uint32
}

func positionOf(rule rtnl.Rule) position { return position{rule.Family, rule.Priority} }

// block is pccd's rules at one position, in the kernel's order.
type block struct {
	rules []rtnl.Rule
	// behind are the rules of others at that position which are known to come first.
	behind []rtnl.Rule
}

func newRules(conn rtnl.Batcher, view Network, problems *problem.List) *rules {
	return &rules{
		conn: conn, view: view, problems: problems,
		tables: set.Counts[inFamily]{}, marks: set.Counts[inFamily]{}, throws: set.Counts[uint32]{}, blocks: map[position]*block{},
	}
}

// countRoute follows a route that came or went.
func (r *rules) countRoute(route rtnl.Route, n int) {
	if route.IsZero() || route.IsLabel() || route.Hidden {
		return
	}
	var changed bool
	switch {
	case isReleased(route.RouteKey):
		r.released += n
		changed = r.released == 0
	case !isThrow(route):
		changed = r.tables.Add(inFamily{route.Table, rtnl.Family(route.Prefix.Addr())}, n)
	case route.Prefix.Addr().Is6():
		changed = r.throws.Add(ownerOf(route.RouteKey).Table, n)
	}
	r.stale = r.stale || changed
}

// countMark follows an entry that has the programs mark an empty class 0.
func (r *rules) countMark(key rtnl.RouteKey, entry Entry, n int) {
	if entry.Mark != 0 {
		changed := r.marks.Add(inFamily{entry.Mark, rtnl.Family(key.Prefix.Addr())}, n)
		r.stale = r.stale || changed
	}
}

// write makes the kernel hold the rules that the routes need now, and reports
// whether that is to be tried again.
func (r *rules) write(adoptedMarks set.Of[inFamily]) (retry bool) {
	if !r.stale {
		return false
	}
	r.stale = false
	wanted := layout{view: r.view, tables: r.tables, marks: maps.Clone(r.marks), throws: r.throws, groupLinks: r.groupLinkNames()}
	for mark := range adoptedMarks {
		wanted.marks[mark]++
	}
	wanted.build()
	r.problems.Set(problem.Key{Code: problem.RuleOrder}, wanted.conflict)

	ours, others := byPosition(wanted.rules), byPosition(r.view.Rules())
	r.err = nil
	for at, rules := range ours {
		r.err = cmp.Or(r.err, r.writeBlock(at, rules, others[at]))
	}
	if key := (problem.Key{Code: problem.Rule}); r.err != nil {
		r.problems.Raise(key, "the kernel refused a routing rule: "+r.err.Error())
	} else {
		r.problems.Clear(key)
	}
	var obsolete []rtnl.Rule
	for at, b := range r.blocks {
		if ours[at] == nil {
			obsolete = append(obsolete, b.rules...)
			delete(r.blocks, at)
		}
	}
	if r.released == 0 {
		obsolete = append(obsolete, r.releasedRules...)
		r.releasedRules = nil
	}
	return cmp.Or(r.delete(obsolete), r.err) != nil
}

// groupLinkNames leaves out tunnel devices, to which no lookup is bound.
func (r *rules) groupLinkNames() (names []string) {
	for _, index := range r.groupLinks {
		if link := r.view.Link(index); link.Name != "" && !link.IsTunnelDevice() {
			names = append(names, link.Name)
		}
	}
	return names
}

func byPosition(rules []rtnl.Rule) map[position][]rtnl.Rule {
	grouped := map[position][]rtnl.Rule{}
	for _, rule := range rules {
		grouped[positionOf(rule)] = append(grouped[positionOf(rule)], rule)
	}
	return grouped
}

// writeBlock keeps a block in order, and behind the rules of others. The kernel
// can only append, so the whole block is added again before the old one goes.
func (r *rules) writeBlock(at position, wanted, others []rtnl.Rule) error {
	old := cmp.Or(r.blocks[at], &block{})
	overtaken := slices.ContainsFunc(others, func(rule rtnl.Rule) bool { return !slices.Contains(old.behind, rule) })
	if !overtaken && slices.Equal(old.rules, wanted) {
		old.behind = others
		return nil
	}
	for i, rule := range wanted {
		if err := rtnl.Do(r.conn, rule.Append()); err != nil {
			r.blocks[at] = &block{rules: slices.Concat(old.rules, wanted[:i])}
			return err
		}
	}
	r.blocks[at] = &block{rules: wanted, behind: others}
	return r.delete(old.rules)
}

// delete leaves, at each step, rules that misroute no packet: those that a rule
// keeps packets from go before it. Rules into one table go in the kernel's order,
// since a deletion takes the first that it matches.
func (r *rules) delete(rules []rtnl.Rule) error {
	rank := func(rule rtnl.Rule) int {
		steered, isOwn := owntable.Steered(rule.Table)
		switch {
		case isOwn && rule.Table != owntable.Routes(steered):
			return 0
		case !isOwn && rule.MinLength > 0:
			return 1
		case isOwn:
			return 2
		}
		return 3
	}
	var requests []rtnl.Request
	for _, rule := range slices.SortedStableFunc(slices.Values(rules), func(a, b rtnl.Rule) int { return rank(a) - rank(b) }) {
		requests = append(requests, rule.Delete())
	}
	return rtnl.Delete(r.conn, requests)
}

// isReleasedRule knows the rules of release 499eb48: those for outer packets and
// VRFs at 164, and those into fwmark tables at 165.
func isReleasedRule(rule rtnl.Rule) bool {
	forOuter := rule.From.IsSingleIP() && rule.Table == rtnl.MainTable && rule.MinLength == 0
	forVRF := rule.Incoming != "" && fwmark.IsOversize(rule.Mark)
	return rule.Priority == 164 && (forOuter || forVRF) || rule.Priority == 165 && rule.Mark == rule.Table
}

// audit makes the records say what the kernel holds, and returns how many blocks differed.
func (r *rules) audit(actual []rtnl.Rule) (drift int) {
	r.releasedRules = slices.DeleteFunc(slices.Clone(actual), func(rule rtnl.Rule) bool { return !isReleasedRule(rule) })
	found := byPosition(slices.DeleteFunc(slices.Clone(actual), isReleasedRule))
	for at, b := range r.blocks {
		if !slices.Equal(b.rules, found[at]) {
			drift++
			delete(r.blocks, at)
		}
	}
	for at, rules := range found {
		if r.blocks[at] == nil {
			r.blocks[at] = &block{rules: rules}
		}
	}
	r.stale = true
	return drift
}

// plainMarks returns the marks that some rules take past pccd's tables.
func plainMarks(rules []rtnl.Rule) set.Of[inFamily] {
	marks := set.Of[inFamily]{}
	for _, rule := range rules {
		if rule.Mark == fwmark.Plain(rule.Table) {
			marks.Add(inFamily{rule.Mark, rule.Family})
		}
	}
	return marks
}
