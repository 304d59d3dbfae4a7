package steering

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/binding"
	"github.com/pccd/pccd/dataplane/internal/fib"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// Invalidate marks keys as out of date.
func (r *Routes) Invalidate(keys ...rtnl.RouteKey) {
	for _, key := range keys {
		r.stale.Add(key)
	}
}

// InvalidatePolicies marks the routes into policies.
func (r *Routes) InvalidatePolicies(keys []policy.Key) {
	for _, key := range keys {
		for s := r.prefixes.byPolicy[key]; s != nil; s = s.next {
			r.stale.Add(s.key())
		}
	}
}

// NoticeFirstSIDs marks the routes that depend on first SIDs which changed.
func (r *Routes) NoticeFirstSIDs(changes resolver.Changes) {
	for _, sid := range changes.AddedOrRemoved {
		r.invalidateExempt(sid)
	}
	for _, sid := range changes.Rerouted {
		r.invalidateSupport(rtnl.HostKey(rtnl.MainTable, sid))
	}
}

// Notice marks the routes that changes of the network may affect.
func (r *Routes) Notice(changes network.Changes) {
	for _, route := range changes.Routes {
		if route.Protocol != rtnl.Protocol {
			r.noticeRoute(route.RouteKey)
		}
	}
	if changes.Reloaded || slices.ContainsFunc(changes.Links, func(c network.LinkChange) bool { return c.New.Table != 0 }) {
		r.followVRFs()
	} else if len(changes.Routes) > 0 || changes.Rules || changes.Rerouted {
		r.describeTables()
	}
	if changes.Reloaded {
		r.invalidateAll()
	}
	r.noticePlain(changes)
}

func (r *Routes) noticeRoute(key rtnl.RouteKey) {
	if _, _, bound := r.bindings.At(key); bound {
		r.stale.Add(key)
	}
	if key.IsLabel() {
		return
	}
	local := key.Table == unix.RT_TABLE_LOCAL
	if local {
		r.invalidateEverywhere(key.Prefix)
	} else if r.prefixes.covering(key) != nil {
		r.stale.Add(key)
	}
}

func (r *Routes) invalidateAll() {
	for _, t := range r.prefixes.tables {
		r.invalidateTable(t)
	}
	r.invalidateEntries()
	for sid := range r.bindings.All() {
		r.stale.Add(binding.RouteKey(sid))
	}
	for _, addr := range r.exempt.all() {
		r.invalidateEverywhere(rtnl.Host(addr))
	}
}

func (r *Routes) invalidateEntries() {
	for key := range r.installed.Entries() {
		r.stale.Add(key)
	}
}

func (r *Routes) invalidateSupport(key rtnl.RouteKey) {
	r.stale.Add(key)
	r.support.Add(key)
}

// invalidateEverywhere marks a prefix in the main table and in each steered one.
func (r *Routes) invalidateEverywhere(prefix netip.Prefix) {
	r.invalidateSupport(rtnl.RouteKey{Table: rtnl.MainTable, Prefix: prefix})
	for number := range r.prefixes.tables {
		r.invalidateSupport(rtnl.RouteKey{Table: number, Prefix: prefix})
	}
}

// invalidateExempt follows an address that became, or ceased to be, a first SID or a peer.
func (r *Routes) invalidateExempt(addr netip.Addr) { r.invalidateEverywhere(rtnl.Host(addr)) }

func (r *Routes) invalidateTable(t *table) {
	var outer netip.Prefix
	for prefix, s := range t.AllSorted() {
		r.stale.Add(s.key())
		if !outer.Contains(prefix.Addr()) {
			r.invalidateInside(s)
			if !s.isLastResort() {
				outer = prefix
			}
		}
	}
}

// invalidateInside marks what a steered prefix must leave alone: others' routes,
// local addresses, first SIDs, peers and multicast.
func (r *Routes) invalidateInside(s *steered) {
	t, outer := s.table, s.key().Prefix
	mark := func(number uint32) {
		for prefix, routes := range r.view.Inside(number, outer) {
			if !s.isLastResort() || t.mirrored || number == unix.RT_TABLE_LOCAL || r.view.Encapsulates(routes) {
				r.stale.Add(rtnl.RouteKey{Table: t.number, Prefix: prefix})
			}
		}
	}
	for _, number := range []uint32{t.number, unix.RT_TABLE_LOCAL} {
		if r.view.Overlaps(number, outer) {
			mark(number)
		}
	}
	for _, addr := range r.exempt.inside(outer) {
		r.stale.Add(rtnl.HostKey(t.number, addr))
	}
	for _, prefix := range fib.NotUnicast() {
		if outer.Overlaps(prefix) {
			r.stale.Add(rtnl.RouteKey{Table: t.number, Prefix: prefix})
		}
	}
}
