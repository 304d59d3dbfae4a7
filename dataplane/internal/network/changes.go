package network

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// Changes is what happened in the kernel, other than by pccd's own requests.
// The view already shows the outcome.
type Changes struct {
	Links     []LinkChange
	Neighbors []NeighborChange
	// Routes and Nexthops include those of pccd's protocol.
	Routes   []RouteChange
	Nexthops []NexthopChange
	// Rerouted is set when any route of others may lead elsewhere now.
	Rerouted bool
	// Addresses is set when [View.Source] may have another answer for the same route.
	Addresses bool
	// ReversePath is set when [View.StrictLinks] changed.
	ReversePath bool
	// Forwarding is set when [View.Forwards] changed.
	Forwarding bool
	// Rules is set when the rules of others changed.
	Rules bool
	// Hooks is set when qdiscs, tc filters or XDP programs came or went.
	Hooks bool
	// Unannounced is set after changes with which the kernel deletes or alters routes
	// in silence, and when another program changed one of pccd's rules.
	Unannounced bool
	// Tick is set about once a second while the mirror polls, for checks of what sends no notification.
	Tick bool
	// Err says why notifications are missing.
	Err error
	// Reloaded is set when the view was read afresh. Anything may have changed,
	// and of the lists only Links tells what.
	Reloaded bool
}

// IsZero reports whether nothing happened.
func (c Changes) IsZero() bool {
	return len(c.Links)+len(c.Neighbors)+len(c.Routes)+len(c.Nexthops) == 0 &&
		!c.Rerouted && !c.Addresses && !c.ReversePath && !c.Forwarding && !c.Rules &&
		!c.Hooks && !c.Unannounced && !c.Tick && c.Err == nil && !c.Reloaded
}

// LinkChange is a link that changed. Old is zero for a new link.
type LinkChange struct {
	Old, New rtnl.Link
	Deleted  bool
}

// WentDown reports whether the kernel has dropped the link's nexthops.
func (c LinkChange) WentDown() bool { return c.Old.Up && !c.New.Up }

// NeighborChange is the new entry of a neighbor, whose State is 0 if it has none.
type NeighborChange struct {
	rtnl.Neighbor
	ByKernel bool
}

// RouteChange is a route that came or went.
type RouteChange struct {
	rtnl.Route
	Deleted, ByKernel bool
}

// NexthopChange is a nexthop object that came, changed or went.
type NexthopChange struct {
	rtnl.Nexthop
	Deleted bool
}

// minimumMTU6 is that of RFC 8200 section 5.
const minimumMTU6 = 1280

// notificationsPerFollow bounds the time and memory of one [Mirror.Follow].
const notificationsPerFollow = 4096

// catchUp applies the notifications that wait, and reads what they leave open.
func (v *View) catchUp(monitor *rtnl.Monitor, conn *rtnl.Conn) Changes {
	err := monitor.Read(notificationsPerFollow, v.follow)
	if v.pending.Rules {
		err = errors.Join(err, v.rereadRules(conn))
	}
	v.pending.Err = errors.Join(err, v.updateStrictLinks(conn))
	changes := v.pending
	v.pending = Changes{}
	return changes
}

// Replace makes the view show a fresh reading of the kernel.
func (v *View) Replace(fresh *View) Changes {
	changes := Changes{
		Reloaded: true, Rerouted: true, Addresses: true,
		ReversePath: !slices.Equal(v.strict, fresh.strict), Rules: !slices.Equal(v.rules, fresh.rules),
	}
	for index, link := range fresh.links {
		if old := v.links[index]; old != link {
			changes.Links = append(changes.Links, LinkChange{Old: old, New: link})
		}
	}
	for index, old := range v.links {
		if _, kept := fresh.links[index]; !kept {
			changes.Links = append(changes.Links, LinkChange{Old: old, New: rtnl.Link{Index: index}, Deleted: true})
		}
	}
	*v = *fresh
	return changes
}

func (v *View) follow(m rtnl.Message) {
	switch m.Type {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		if link, ok := m.Link(); ok {
			v.followLink(link, m.Type == unix.RTM_DELLINK)
		}
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if route, ok := m.Route(); ok {
			v.followRoute(RouteChange{Route: route, Deleted: m.Type == unix.RTM_DELROUTE, ByKernel: m.Sender == 0}, m.Flags)
		}
		if lifetime, expires := m.RouteLifetime(); expires && m.Type == unix.RTM_NEWROUTE {
			v.watchLifetime(lifetime)
		}
	case unix.RTM_NEWNEXTHOP, unix.RTM_DELNEXTHOP:
		if nexthop, ok := m.Nexthop(); ok {
			v.followNexthop(NexthopChange{Nexthop: nexthop, Deleted: m.Type == unix.RTM_DELNEXTHOP})
		}
	case unix.RTM_NEWNEIGH:
		if entry, ok := m.Neighbor(); ok {
			v.neighbors[entry.Adjacency] = entry
			v.pending.Neighbors = append(v.pending.Neighbors, NeighborChange{Neighbor: entry, ByKernel: m.Sender == 0})
		}
	case unix.RTM_DELNEIGH:
		if entry, ok := m.Neighbor(); ok {
			delete(v.neighbors, entry.Adjacency)
			v.pending.Neighbors = append(v.pending.Neighbors, NeighborChange{Neighbor: v.Neighbor(entry.Adjacency)})
		}
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		if address, ok := m.Address(); ok {
			v.followAddress(address, m.Type == unix.RTM_DELADDR)
		}
	case unix.RTM_NEWNETCONF:
		v.followRPFilter(m)
		if setting, ok := m.Forwarding(); ok {
			v.followForwarding(setting)
		}
	case unix.RTM_NEWRULE, unix.RTM_DELRULE:
		if rule, ok := m.Rule(); ok {
			v.followRule(rule)
		}
	case unix.NLMSG_ERROR:
		v.pending.Tick = true
		v.checkLifetimes()
	case unix.RTM_DELTFILTER, unix.RTM_NEWTFILTER, unix.RTM_NEWQDISC, unix.RTM_DELQDISC:
		v.pending.Hooks = true
	}
}

func (v *View) followLink(link rtnl.Link, deleted bool) {
	old := v.links[link.Index]
	if old.Index != 0 && link.MTU != old.MTU && link.MTU6 == old.MTU6 && link.MTU6 != 0 {
		// The kernel announces a new MTU before IPv6 takes it over.
		link.MTU6 = link.MTU
		if link.MTU < minimumMTU6 {
			link.MTU6 = 0
			link.IPv6Off = true
		}
	}
	if deleted {
		link.Up = false
		delete(v.links, link.Index)
		delete(v.addresses, link.Index)
		delete(v.rpFilter, link.Index)
		delete(v.notForwarding.ipv4, link.Index)
	} else {
		v.links[link.Index] = link
	}
	if old.XDP != link.XDP {
		v.pending.Hooks = true
		old.XDP = link.XDP
	}
	if link == old && !deleted {
		return
	}
	change := LinkChange{Old: old, New: link, Deleted: deleted}
	v.pending.Links = append(v.pending.Links, change)
	v.pending.Rerouted = true
	v.stale.strict = true
	if old.Master != link.Master || old.PrefersTemporary != link.PrefersTemporary || old.OwnSourcesOnly != link.OwnSourcesOnly {
		v.pending.Addresses = true
	}
	if v.linkChangesRoutes(change) {
		v.pending.Unannounced = true
	}
}

func (v *View) followRoute(change RouteChange, flags uint16) {
	v.pending.Routes = append(v.pending.Routes, change)
	if change.Protocol == rtnl.Protocol {
		return
	}
	if change.Deleted {
		v.DeleteRoute(change.Route)
	} else {
		v.AddRoute(change.Route, flags)
	}
}

func (v *View) followNexthop(change NexthopChange) {
	v.pending.Nexthops = append(v.pending.Nexthops, change)
	if change.Protocol == rtnl.Protocol {
		return
	}
	if v.HasNexthop(change.ID) {
		v.pending.Rerouted = true
	}
	if !change.Deleted {
		v.nexthops[change.ID] = change.Nexthop
		return
	}
	delete(v.nexthops, change.ID)
	if v.byNexthop[change.ID] > 0 {
		v.pending.Unannounced = true
	}
}
