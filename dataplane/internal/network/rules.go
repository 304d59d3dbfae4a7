package network

import (
	"cmp"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// Rules returns the rules in the order of their priorities.
func (v *View) Rules() []rtnl.Rule {
	return slices.SortedStableFunc(slices.Values(v.rules), func(a, b rtnl.Rule) int { return cmp.Compare(a.Priority, b.Priority) })
}

// HasPolicyRouting reports whether a rule can lead anywhere but to the tables
// that every machine has and to those of VRFs.
func (v *View) HasPolicyRouting() bool {
	return slices.ContainsFunc(v.rules, func(r rtnl.Rule) bool { return !r.Stock })
}

func (v *View) followRule(rule rtnl.Rule) {
	if rule.Protocol == rtnl.Protocol {
		v.pending.Unannounced = true
	} else {
		v.pending.Rules = true
	}
}

// rereadRules follows a change of rules. Its notification is not enough: the kernel
// allows equal rules, so a new one cannot be told from one that was already read.
func (v *View) rereadRules(conn *rtnl.Conn) error {
	l := loader{view: &View{}}
	if err := conn.Dump(rtnl.Rules, l.resetRules, l.addRule); err != nil {
		return err
	}
	v.rules = l.view.rules
	return nil
}

func (l *loader) resetRules() {
	l.view.rules = nil
	l.owned.Rules = nil
}

func (l *loader) addRule(m rtnl.Message) {
	if rule, ok := m.Rule(); ok && rule.Protocol == rtnl.Protocol {
		l.owned.Rules = append(l.owned.Rules, rule)
	} else if ok && (rule.Family == unix.AF_INET || rule.Family == unix.AF_INET6) {
		l.view.rules = append(l.view.rules, rule)
	}
}

// MayEncapsulate reports whether a table has a route with a tunnel, or is too large to search.
func (v *View) MayEncapsulate(table uint32) bool {
	const mostSearched = 1024
	t := v.tables[table]
	if t == nil {
		return false
	}
	if t.Size() > mostSearched {
		return true
	}
	for _, routes := range t.All() {
		if v.Encapsulates(routes) {
			return true
		}
	}
	return false
}
