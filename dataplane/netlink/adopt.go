package netlink

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// adopt records what an earlier process left. Nothing is written: the objects
// go on forwarding until a policy claims them or Sweep removes them.
func (k *Dataplane) adopt(owned network.Owned) {
	n := k.nexthops
	for _, object := range owned.Nexthops {
		if len(object.Members) == 0 {
			h := &nexthop{id: object.ID, target: object.Target}
			n.singles[h.id], n.byTarget[h.target] = h, append(n.byTarget[h.target], h)
			k.foundLinks.add(h.target.Link)
		}
	}
	for _, object := range owned.Nexthops {
		if len(object.Members) == 0 {
			continue
		}
		g := &group{id: object.ID, written: object.Members, found: true}
		for _, member := range object.Members {
			if h := n.singles[member.ID]; h != nil {
				h.users++
				g.members = append(g.members, h)
			}
		}
		n.groups[g.id] = g
	}
	k.auditRoutes(owned)
	k.auditRules(owned.Rules)
	k.routes.found, k.dirty.places = k.dirty.places, set[rtnl.Place]{}
	k.routes.foundRules = maps.Clone(k.routes.rules)
	for place := range k.routes.found {
		k.foundTables.add(place.Table)
	}
	if len(owned.Nexthops)+len(owned.Routes) > 0 {
		k.log.WithFields(logrus.Fields{"nexthops": len(owned.Nexthops), "routes": len(owned.Routes)}).
			Info("adopted the forwarding of an earlier process")
	}
}

// dropDeadHoles makes the programs forget others' routes that went while no pccd ran.
func (k *Dataplane) dropDeadHoles() {
	var dead []rtnl.Place
	for _, hole := range k.foundPolicies[policy.Key{}] {
		place := rtnl.Place{Table: hole.Table, Prefix: hole.Prefix}
		local := rtnl.Place{Table: unix.RT_TABLE_LOCAL, Prefix: hole.Prefix}
		if len(k.view.At(place))+len(k.view.At(local)) == 0 && !isShelter(k.routes.installed[place]) {
			dead = append(dead, place)
		}
	}
	k.deleteEntries(dead)
}

// abandon removes, ahead of Sweep, the found routes into a policy that is now
// known to be down.
func (k *Dataplane) abandon(key policy.Key) {
	for _, destination := range k.foundPolicies[key] {
		place := rtnl.Place{Table: destination.Table, Prefix: destination.Prefix}
		if place.IsLabel() {
			place = rtnl.Place{Label: destination.Table}
		}
		if _, claimed := k.routes.mirror[place]; !claimed {
			k.routes.mirror[place] = entry{kind: ebpf.Group, policy: key}
			delete(k.routes.found, place)
			k.dirty.places.add(place)
		}
	}
	delete(k.foundPolicies, key)
}

// claimGroup returns the found group that one of the policy's routes points
// to, if it has exactly these entries, and otherwise a new one. A group that
// differs is left as it is, for the routes that have not come back yet.
func (k *Dataplane) claimGroup(j *job, entries []rtnl.Weighted) *group {
	if len(k.routes.found) == 0 {
		return new(group)
	}
	var places []rtnl.Place
	for _, s := range j.routes {
		places = append(places, s.place)
	}
	for _, sid := range j.next.BindingSIDs {
		places = append(places, bindingPlace(sid))
	}
	return k.claimGroupAt(places, entries)
}

func (k *Dataplane) claimGroupAt(places []rtnl.Place, entries []rtnl.Weighted) *group {
	for _, place := range places {
		for _, at := range placesOf(place) {
			if g := k.nexthops.groups[k.routes.installed[at].Nexthop]; g != nil && g.found && slices.Equal(g.written, entries) {
				g.found = false
				return g
			}
		}
	}
	return new(group)
}

// Sweep implements [dataplane.Dataplane].
func (k *Dataplane) Sweep() error {
	k.drain()
	stale := len(k.routes.found)
	maps.Copy(k.dirty.places, k.routes.found)
	k.routes.found, k.routes.foundRules = set[rtnl.Place]{}, set[rtnl.Rule]{}
	clear(k.foundLinks)
	k.dirtyTwins()
	clear(k.foundTables)
	k.foundPolicies = nil
	for _, g := range k.nexthops.groups {
		if g.found {
			g.found = false
			k.nexthops.retire(g)
		}
	}
	for _, h := range k.nexthops.singles {
		if h.users == 0 {
			k.nexthops.unused = append(k.nexthops.unused, h)
		}
	}
	k.dirty.rules, k.dirty.attachments = true, true
	k.settle()
	if stale > 0 {
		k.log.WithField("routes", stale).Info("swept what no source asked for again")
	}
	return k.programs.Sweep()
}

// Cleanup removes all that pccd owns in the calling thread's network
// namespace. It refuses while a pccd runs there.
func Cleanup(log logrus.FieldLogger) error {
	lock, err := lockNamespace()
	if err != nil {
		return err
	}
	defer unix.Close(lock)
	conn, err := rtnl.Dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	return removeAll(conn, log)
}

func removeAll(conn *rtnl.Conn, log logrus.FieldLogger) error {
	view, owned, err := network.Load(conn, protocol)
	if err != nil {
		return fmt.Errorf("reading the kernel's tables: %w", err)
	}
	// Guards go before their routes and shelters after, and groups before their
	// members, which would otherwise rebuild them one by one.
	var guards, routes, support, groups, singles []rtnl.Request
	for _, route := range owned.Routes {
		switch {
		case recognise(route).Guard:
			guards = append(guards, route.Delete())
		case isSupport(route):
			support = append(support, route.Delete())
		default:
			routes = append(routes, route.Delete())
		}
	}
	for _, rule := range owned.Rules {
		support = append(support, rule.Delete())
	}
	for _, entry := range view.Neighbours {
		if isTwin(entry) {
			support = append(support, entry.Delete())
		}
	}
	for _, object := range owned.Nexthops {
		if len(object.Members) > 0 {
			groups = append(groups, rtnl.DeleteNexthop(object.ID))
		} else {
			singles = append(singles, rtnl.DeleteNexthop(object.ID))
		}
	}
	if err = firstRealError(conn.Batch(slices.Concat(guards, routes, support, groups, singles))); err != nil {
		err = fmt.Errorf("removing routes and nexthops: %w", err)
	}
	if err = errors.Join(err, ebpf.Cleanup()); err != nil {
		return err
	}
	log.WithFields(logrus.Fields{"routes": len(owned.Routes), "nexthops": len(owned.Nexthops), "rules": len(owned.Rules)}).
		Info("removed pccd's kernel objects")
	return nil
}
