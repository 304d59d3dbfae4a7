package fib

import (
	"errors"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
)

// The rules come before those of VRFs, at 1000, and those that `ip rule add` numbers.
const (
	firstPriority = 164
	markPriority  = 165
)

// Underlay is what the rules for outer packets depend on.
type Underlay struct {
	// Source is the outer source address, and Seg6 is set if the kernel pushes it.
	Source netip.Addr
	Seg6   bool
	// VRFs are the devices of the steered tables.
	VRFs []rtnl.Link
}

type markTable struct {
	number uint32
	family uint8
}

// rules keeps pccd's routing rules.
type rules struct {
	conn     rtnl.Batcher
	problems *problem.List

	underlay Underlay
	// tables counts the routes of each fwmark table.
	tables set.Counts[markTable]
	// adopted are those of the installed that stay, wanted or not, until a sweep.
	installed, adopted set.Of[rtnl.Rule]
	stale              bool
}

func newRules(conn rtnl.Batcher, problems *problem.List) *rules {
	return &rules{conn: conn, problems: problems, tables: set.Counts[markTable]{}, installed: set.Of[rtnl.Rule]{}}
}

func (r *rules) setUnderlay(underlay Underlay) {
	r.underlay = underlay
	r.stale = true
}

func (r *rules) count(key rtnl.RouteKey, n int) {
	if changed := r.tables.Add(markTable{key.Table, rtnl.Family(key.Prefix.Addr())}, n); changed {
		r.stale = true
	}
}

// wanted returns a rule into each fwmark table that has routes. The outer packet
// of seg6 keeps the mark and the VRF of the inner one, and that of a BPF tunnel
// the VRF of a local socket, so further rules send them to the main table.
func (r *rules) wanted() set.Of[rtnl.Rule] {
	wanted := set.Of[rtnl.Rule]{}
	outer := func(mark uint32, incoming string) {
		wanted.Add(rtnl.Rule{
			Family: unix.AF_INET6, Protocol: rtnl.Protocol, Priority: firstPriority,
			From: r.underlay.Source, Mark: mark, Incoming: incoming, Table: rtnl.MainTable,
		})
	}
	for table := range r.tables {
		if rule, ok := r.into(table); ok {
			wanted.Add(rule)
		}
		if r.underlay.Seg6 && fwmark.IsClasses(table.number) {
			outer(table.number, "")
		}
	}
	for _, vrf := range r.underlay.VRFs {
		if r.underlay.Seg6 {
			outer(0, vrf.Name)
		}
		if r.underlay.Source.Is6() {
			outer(0, "lo")
		}
	}
	return wanted
}

func (r *rules) into(table markTable) (rtnl.Rule, bool) {
	rule := rtnl.Rule{Family: table.family, Protocol: rtnl.Protocol, Priority: markPriority, Mark: table.number, Table: table.number}
	vrfTable, mtu, forVRF := fwmark.SplitVRFOversize(table.number)
	if !forVRF {
		return rule, true
	}
	i := slices.IndexFunc(r.underlay.VRFs, func(vrf rtnl.Link) bool { return vrf.Table == vrfTable && vrf.Up })
	if i < 0 {
		return rtnl.Rule{}, false
	}
	rule.Priority = firstPriority
	rule.Mark = fwmark.Oversize(mtu)
	rule.Incoming = r.underlay.VRFs[i].Name
	return rule, true
}

func (r *rules) addMissing() (failure error) {
	if !r.stale {
		return nil
	}
	for rule := range r.wanted() {
		delete(r.adopted, rule)
		if r.installed.Has(rule) {
			continue
		}
		if err := rtnl.Do(r.conn, rule.Create()); err != nil && !errors.Is(err, unix.EEXIST) {
			failure = err
			continue
		}
		r.installed.Add(rule)
	}
	if key := (problem.Key{Code: problem.Rule}); failure != nil {
		r.problems.Raise(key, "the kernel refused a routing rule: "+failure.Error())
	} else {
		r.problems.Clear(key)
	}
	return failure
}

func (r *rules) deleteUnwanted() (failure error) {
	if !r.stale {
		return nil
	}
	r.stale = false
	wanted := r.wanted()
	for rule := range r.installed {
		if wanted.Has(rule) || r.adopted.Has(rule) {
			continue
		}
		if err := rtnl.Do(r.conn, rule.Delete()); err != nil && !rtnl.IsGone(err) {
			failure = err
			continue
		}
		delete(r.installed, rule)
	}
	return failure
}

// audit returns how many rules have gone.
func (r *rules) audit(actual []rtnl.Rule) int {
	missing := r.installed
	r.installed = set.Of[rtnl.Rule]{}
	for _, rule := range actual {
		r.installed.Add(rule)
		delete(missing, rule)
	}
	r.stale = true
	return len(missing)
}

func (r *rules) adopt(actual []rtnl.Rule) {
	r.audit(actual)
	r.adopted = maps.Clone(r.installed)
}

func (r *rules) sweep() {
	r.adopted = nil
	r.stale = true
}
