package steering

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/plan"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
)

// plain is what a prefix's ordinary route decides besides the path. A steered
// route keeps it, so that steering changes nothing else.
type plain struct {
	// source is the address that the router's own sockets get.
	source  netip.Addr
	returns plan.Returns
}

// maxPlainChanges is the most changed routes that are followed one by one.
const maxPlainChanges = 1024

// plainChanges are the ordinary routes that changed, or all.
type plainChanges struct {
	keys set.Of[rtnl.RouteKey]
	all  bool
}

func (r *Routes) plainOf(s *steered) (p plain) {
	key := s.key()
	routes := r.view.Match(key.Table, key.Prefix)
	if (len(routes) == 0 || routes[0].Type == unix.RTN_THROW) && s.table.vrf == "" && key.Table != rtnl.MainTable {
		routes = r.view.Match(rtnl.MainTable, key.Prefix)
	}
	strict := r.view.StrictLinks()
	checked := key.Prefix.Addr().Is4() && len(strict) > 0
	if len(routes) == 0 || routes[0].Type != unix.RTN_UNICAST {
		if checked {
			p.returns = plan.PolicyReturns
		}
		return p
	}
	p.source = r.view.Source(routes[0], representative(key.Prefix))
	if checked {
		p.returns = plan.ReturnsBy(slices.DeleteFunc(routes[0].Hops, func(h rtnl.Hop) bool { return !slices.Contains(strict, h.Link) }))
	}
	return p
}

var globalUnicast = netip.MustParseAddr("2000::")

// representative is a destination for which to choose a source address. That of ::/0 is global.
func representative(prefix netip.Prefix) netip.Addr {
	if prefix.Contains(globalUnicast) {
		return globalUnicast
	}
	return prefix.Addr()
}

func (r *Routes) noticePlain(changes network.Changes) {
	c := &r.plainChanges
	if len(r.prefixes.tables) == 0 {
		return
	}
	c.all = c.all || changes.Rerouted || changes.Addresses || changes.ReversePath || len(c.keys) > maxPlainChanges
	for _, route := range changes.Routes {
		if !c.all && route.Protocol != rtnl.Protocol && !route.IsLabel() && r.prefixes.anyInside(route.RouteKey) {
			c.keys.Add(route.RouteKey)
		}
	}
}

// FollowPlain brings steered routes up to date with the ordinary routes that they
// stand in for. It may visit every prefix, and no failover has to wait for it.
func (r *Routes) FollowPlain() {
	all, keys := r.plainChanges.all, r.plainChanges.keys.Take()
	r.plainChanges.all = false
	for _, t := range r.prefixes.tables {
		if all {
			for _, s := range t.All() {
				r.followPlain(s)
			}
			continue
		}
		for key := range keys {
			for _, s := range t.Subnets(key.Prefix) {
				r.followPlain(s)
			}
		}
	}
}

func (r *Routes) followPlain(s *steered) {
	now := r.plainOf(s)
	if now == s.plain {
		return
	}
	old := s.use()
	s.plain = now
	r.policies.AddRoute(s.Policy, s.use(), s.key())
	r.policies.RemoveRoute(s.Policy, old)
	r.stale.Add(s.key())
}
