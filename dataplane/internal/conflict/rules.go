package conflict

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// ruleForOuter names a rule that may take outer packets from the main table. seg6
// routes them by the rules, with the mark and the incoming link of the inner packet.
func (r Router) ruleForOuter() string {
	for _, rule := range r.View.Rules() {
		if rule.Family != unix.AF_INET6 || rule.ByVRF || rule.Table == unix.RT_TABLE_LOCAL {
			continue
		}
		if rule.Table == rtnl.MainTable {
			if rule.Selector == (rtnl.Selector{}) && rule.MinLength == 0 {
				break
			}
			continue
		}
		fromUs := !rule.From.IsValid() || rule.From.Contains(r.Encap.Source)
		toSID := !rule.To.IsValid() || r.SIDs.AnyInside(rule.To)
		if fromUs && toSID || rule.IsInverted() {
			return fmt.Sprintf("IPv6 rule %d may take the outer packets of seg6 from the main table", rule.Priority)
		}
	}
	return ""
}

// ambiguousRules names a table that XDP cannot tell from pccd's own. All that the
// kernel tells it of a lookup is that the route encapsulates.
func (r Router) ambiguousRules() string {
	var reached []uint32
	for _, rule := range r.View.Rules() {
		if rule.Table != 0 && rule.Table != unix.RT_TABLE_LOCAL && !slices.Contains(reached, rule.Table) {
			reached = append(reached, rule.Table)
		}
	}
	for _, table := range reached {
		other := slices.ContainsFunc(r.Tables, func(steered uint32) bool { return steered != table && slices.Contains(reached, steered) })
		if other && r.View.MayEncapsulate(table) {
			return fmt.Sprintf("the rules that lead to table %d", table)
		}
	}
	return ""
}
