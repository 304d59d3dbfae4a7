// Package steering decides which routes lead traffic into policies, and which
// keep it out. It owns the RIB's steered prefixes, the table that each is in,
// and the route keys that are out of date. For each such key it says what is
// desired: a steered route, that of a binding SID, a throw route, a backup
// blackhole route, and what the BPF programs must know. It writes nothing.
package steering

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/fib"
	"github.com/pccd/pccd/dataplane/internal/install"
	"github.com/pccd/pccd/dataplane/internal/plan"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
	"github.com/pccd/pccd/policy"
)

// Network is what others have put in the kernel.
type Network interface {
	At(key rtnl.RouteKey) []rtnl.Route
	Match(table uint32, prefix netip.Prefix) []rtnl.Route
	Source(route rtnl.Route, destination netip.Addr) netip.Addr
	StrictLinks() []int
	LinkNamed(name string) (rtnl.Link, bool)
	VRF(table uint32) (rtnl.Link, bool)
	Inside(table uint32, prefix netip.Prefix) iter.Seq2[netip.Prefix, []rtnl.Route]
	Overlaps(table uint32, prefix netip.Prefix) bool
	Size(table uint32) int
	IsLocal(prefix netip.Prefix) bool
	LabelRoute(label uint32) (rtnl.Route, bool)
	Encapsulates(routes []rtnl.Route) bool
	HasPolicyRouting() bool
}

// Policies are the installed policies.
type Policies interface {
	AddRoute(key policy.Key, use plan.Use, route rtnl.RouteKey)
	RemoveRoute(key policy.Key, use plan.Use)
	Target(key policy.Key, use plan.Use) install.Target
	LabelHops(key policy.Key) []rtnl.Hop
}

// Bindings are the binding SIDs in use.
type Bindings interface {
	At(key rtnl.RouteKey) (sid policy.Segment, holder policy.Key, ok bool)
	All() iter.Seq[policy.Segment]
}

// Installed is what has become of the desired routes.
type Installed interface {
	Err(key rtnl.RouteKey) error
	Entries() iter.Seq2[rtnl.RouteKey, fib.Entry]
}

// Routes turns the RIB's steering into desired routes.
type Routes struct {
	view      Network
	policies  Policies
	bindings  Bindings
	installed Installed

	prefixes *prefixes
	exempt   *exempt
	decider  decider
	// limit is the most prefixes that the RIB may steer.
	limit int

	stale set.Of[rtnl.RouteKey]
	// support are those of the stale keys that a new list may rely on.
	support       set.Of[rtnl.RouteKey]
	plainChanges  plainChanges
	plainLinks    plainLinks
	families      set.Counts[uint8]
	tablesChanged bool
	lostBindings  []policy.Segment
}

// New returns routes that steer nothing.
func New(view Network, sids FirstSIDs, policies Policies, bindings Bindings, installed Installed, kernel features.Kernel) *Routes {
	r := &Routes{
		view: view, policies: policies, bindings: bindings, installed: installed,
		prefixes: newPrefixes(), exempt: &exempt{sids: sids},
		stale: set.Of[rtnl.RouteKey]{}, support: set.Of[rtnl.RouteKey]{},
		plainChanges: plainChanges{keys: set.Of[rtnl.RouteKey]{}}, plainLinks: plainLinks{counts: set.Counts[int]{}},
		families: set.Counts[uint8]{},
	}
	r.decider = decider{
		view: view, policies: policies, bindings: bindings, mpls: kernel.MPLS,
		prefixes: r.prefixes, exempt: r.exempt,
	}
	return r
}

// Configure sets the peers, which are never steered, and the limit on steered
// prefixes, and says whether seg6 may encapsulate.
func (r *Routes) Configure(peers []netip.Addr, limit int, seg6 bool) {
	r.decider.seg6 = seg6
	affected := slices.Concat(r.exempt.peers, peers)
	r.exempt.peers = peers
	r.limit = limit
	for _, peer := range affected {
		r.invalidateExempt(peer)
	}
	r.describeTables()
}

// Update takes the RIB's changes.
func (r *Routes) Update(steer []policy.Route, unsteer []policy.Destination) {
	for _, destination := range unsteer {
		if s := r.prefixes.byDestination[destination]; s != nil {
			r.leaveTable(s)
			r.prefixes.forget(s)
		}
	}
	for _, route := range steer {
		r.steer(route)
	}
	if len(unsteer) > 0 {
		r.retryWaiting()
	}
}

func (r *Routes) steer(route policy.Route) {
	s := r.prefixes.byDestination[route.Destination]
	switch {
	case s == nil:
		r.enterTable(r.prefixes.add(route))
	case s.table == nil:
		s.Policy = route.Policy
	default:
		old := s.Policy
		r.prefixes.redirect(s, route.Policy)
		r.policies.AddRoute(s.Policy, s.use(), s.key())
		r.policies.RemoveRoute(old, s.use())
		r.stale.Add(s.key())
	}
}

// enterTable puts a prefix in its table, or leaves it waiting.
func (r *Routes) enterTable(s *steered) {
	number, err := r.TableOf(s.Table, s.VRF)
	if err == nil {
		err = r.prefixes.checkFree(number, s.Prefix)
	}
	if err != nil {
		r.prefixes.wait(s, err)
		return
	}
	if r.prefixes.tables[number] == nil {
		r.describeTable(r.prefixes.addTable(number))
		r.tablesChanged = true
	}
	r.prefixes.insert(s, number)
	r.countFamily(s, 1)
	r.setPlain(s, r.plainOf(s))
	r.policies.AddRoute(s.Policy, s.use(), s.key())
	r.stale.Add(s.key())
	r.invalidateInside(s)
}

func (r *Routes) leaveTable(s *steered) {
	if s.table == nil {
		return
	}
	r.policies.RemoveRoute(s.Policy, s.use())
	r.setPlain(s, plain{})
	r.countFamily(s, -1)
	r.stale.Add(s.key())
	r.invalidateInside(s)
	if emptied := r.prefixes.remove(s); emptied {
		r.tablesChanged = true
	}
}

func (r *Routes) retryWaiting() {
	for s := range r.prefixes.waiting {
		r.enterTable(s)
	}
}

// SetOversize replaces the routes of the fwmark tables for oversize packets.
func (r *Routes) SetOversize(routes []rtnl.Route) {
	for key := range r.decider.oversize {
		r.invalidateSupport(key)
	}
	r.decider.oversize = make(map[rtnl.RouteKey]rtnl.Route, len(routes))
	for _, route := range routes {
		r.decider.oversize[route.RouteKey] = route
		r.invalidateSupport(route.RouteKey)
	}
}

// TakeStale returns what is desired at each key that is out of date.
func (r *Routes) TakeStale() iter.Seq2[rtnl.RouteKey, fib.Desired] {
	if len(r.stale) > 0 {
		r.describeTables()
	}
	r.support.Take()
	return r.desiredAt(r.stale.Take())
}

// TakeSupport is TakeStale for the keys that a new list may rely on. They stay
// out of date, for TakeStale to finish.
func (r *Routes) TakeSupport() iter.Seq2[rtnl.RouteKey, fib.Desired] {
	return r.desiredAt(r.support.Take())
}

// Into returns what is desired at the steered prefixes of some policies.
func (r *Routes) Into(policies []policy.Key) iter.Seq2[rtnl.RouteKey, fib.Desired] {
	keys := set.Of[rtnl.RouteKey]{}
	for _, key := range policies {
		for s := r.prefixes.byPolicy[key]; s != nil; s = s.next {
			// One that is out of date may need more than its own route.
			if !r.stale.Has(s.key()) {
				keys.Add(s.key())
			}
		}
	}
	return r.desiredAt(keys)
}

func (r *Routes) desiredAt(keys set.Of[rtnl.RouteKey]) iter.Seq2[rtnl.RouteKey, fib.Desired] {
	return func(yield func(rtnl.RouteKey, fib.Desired) bool) {
		for key := range keys {
			if sid, _, bound := r.bindings.At(key); bound && r.decider.isTaken(key) {
				r.lostBindings = append(r.lostBindings, sid)
			}
			desired, _ := r.decider.desired(key)
			if !yield(key, desired) {
				return
			}
		}
	}
}

// TakeLostBindings returns the binding SIDs that others have displaced since the last call.
func (r *Routes) TakeLostBindings() []policy.Segment {
	lost := r.lostBindings
	r.lostBindings = nil
	return lost
}

// IsStale reports whether FollowPlain, TakeStale or TakeLostBindings has work.
func (r *Routes) IsStale() bool {
	return len(r.stale)+len(r.lostBindings)+len(r.plainChanges.keys)+len(r.plainChanges.queue) > 0 || r.plainChanges.all
}
