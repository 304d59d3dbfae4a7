package steering

import (
	"encoding/binary"
	"maps"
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
	source       netip.Addr
	returns      plan.Returns
	tuning       plan.Tuning
	encapsulates bool
	links        linkList
}

// linkList is the indexes of links, packed so that it can be compared.
type linkList string

func linksOf(hops []rtnl.Hop) linkList {
	var packed []byte
	for _, hop := range hops {
		packed = binary.BigEndian.AppendUint32(packed, uint32(hop.Link))
	}
	return linkList(packed)
}

// plainLinks counts the links of the steered prefixes' ordinary routes.
type plainLinks struct {
	counts  set.Counts[int]
	changed bool
}

func (p *plainLinks) add(links linkList, n int) {
	for index := range slices.Chunk([]byte(links), 4) {
		changed := p.counts.Add(int(binary.BigEndian.Uint32(index)), n)
		p.changed = p.changed || changed
	}
}

// PlainLinks returns, in order, the links that steered prefixes would leave by without steering.
func (r *Routes) PlainLinks() []int { return slices.Sorted(maps.Keys(r.plainLinks.counts)) }

// TakePlainLinksChanged reports whether PlainLinks has changed since the last call.
func (r *Routes) TakePlainLinksChanged() bool {
	changed := r.plainLinks.changed
	r.plainLinks.changed = false
	return changed
}

func (r *Routes) setPlain(s *steered, now plain) {
	r.plainLinks.add(now.links, 1)
	r.plainLinks.add(s.plain.links, -1)
	s.plain = now
}

const (
	// maxPlainChanges is the most changed routes that are followed one by one.
	maxPlainChanges = 1024
	// PlainPerStep bounds how long a failover can have to wait for FollowPlain.
	PlainPerStep = 512
)

// plainChanges are the ordinary routes that changed, or all.
type plainChanges struct {
	keys set.Of[rtnl.RouteKey]
	all  bool
	// queue has the prefixes that earlier changes may affect.
	queue []*steered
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
	p.encapsulates = slices.ContainsFunc(routes[0].Hops, rtnl.Hop.Encapsulates)
	p.tuning = tuningOf(routes[0])
	p.links = linksOf(routes[0].Hops)
	p.source = r.view.Source(routes[0], representative(key.Prefix))
	if checked {
		p.returns = plan.ReturnsBy(slices.DeleteFunc(routes[0].Hops, func(h rtnl.Hop) bool { return !slices.Contains(strict, h.Link) }))
	}
	return p
}

func tuningOf(route rtnl.Route) plan.Tuning {
	switch {
	case route.Protocol == unix.RTPROT_RA || route.Protocol == unix.RTPROT_DHCP:
		// Theirs describes the link, which steering leaves.
		return plan.Tuning{}
	case route.MTUUnlocked:
		// A steered route's MTU is locked, and would stop packets that this one forwards.
		return plan.Tuning{Options: route.Options}
	}
	return plan.Tuning{MTU: route.MTU, Options: route.Options}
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

// FollowPlain brings up to limit steered routes up to date with the ordinary routes
// that they stand in for.
func (r *Routes) FollowPlain(limit int) {
	c := &r.plainChanges
	if len(c.queue) == 0 {
		c.queue = r.takeAffected()
	}
	count := min(limit, len(c.queue))
	for _, s := range c.queue[:count] {
		if s.table != nil {
			r.followPlain(s)
		}
	}
	c.queue = c.queue[count:]
}

func (r *Routes) takeAffected() (affected []*steered) {
	all, keys := r.plainChanges.all, r.plainChanges.keys.Take()
	r.plainChanges.all = false
	for _, t := range r.prefixes.tables {
		if all {
			for _, s := range t.All() {
				affected = append(affected, s)
			}
			continue
		}
		inside := set.Of[*steered]{}
		for key := range keys {
			for _, s := range t.Subnets(key.Prefix) {
				inside.Add(s)
			}
		}
		affected = slices.AppendSeq(affected, maps.Keys(inside))
	}
	return affected
}

func (r *Routes) followPlain(s *steered) {
	now := r.plainOf(s)
	if now == s.plain {
		return
	}
	old := s.use()
	r.setPlain(s, now)
	r.policies.AddRoute(s.Policy, s.use(), s.key())
	r.policies.RemoveRoute(s.Policy, old)
	r.stale.Add(s.key())
}
