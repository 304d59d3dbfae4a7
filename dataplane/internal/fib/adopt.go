package fib

import (
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/owntable"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
	"github.com/pccd/pccd/policy"
)

// Adopt records what an earlier process left, and returns the tables that it is
// for. Nothing is written: a route goes on forwarding until one is desired at
// its key, or until Abandon or Sweep.
func (t *Table) Adopt(owned network.Owned) (tables []uint32) {
	keys, strays := t.reread(owned)
	t.strays = strays
	t.rules.audit(owned.Rules)
	t.adoptedMarks = plainMarks(owned.Rules)
	t.adopted = make(set.Of[rtnl.RouteKey], len(keys))
	used := set.Of[uint32]{}
	for _, key := range keys {
		t.adopted.Add(key)
		used.Add(key.Table)
	}
	return slices.Sorted(maps.Keys(used))
}

// Start deletes what adoption found to be of no use: routes that stand behind
// another, and what stood for others' routes that went while no pccd ran.
func (t *Table) Start() audit.Request {
	t.request.Retry = rtnl.Delete(t.conn, t.strays) != nil
	t.strays = nil
	t.shieldReleased()
	t.deleteRoutes(t.deadThrows())
	t.adoptedByPolicy = t.programs.Adopted()
	var dead []rtnl.RouteKey
	for _, foreign := range t.adoptedByPolicy[policy.Key{}] {
		key := rtnl.RouteKey{Table: foreign.Table, Prefix: foreign.Prefix}
		local := rtnl.RouteKey{Table: unix.RT_TABLE_LOCAL, Prefix: foreign.Prefix}
		if len(t.view.At(key))+len(t.view.At(local)) == 0 && !t.adopted.Has(key) {
			dead = append(dead, key)
		}
	}
	t.deleteEntries(dead)
	return t.takeRequest()
}

// shieldReleased gives each route of release 499eb48 a throw route, so that it goes
// on forwarding when a prefix around it has moved to pccd's own table.
func (t *Table) shieldReleased() {
	var throws batches[rtnl.Route]
	for key := range t.routes {
		if !isReleased(key) || key != ownerOf(key) || key.Prefix.Bits() == 0 || fwmark.IsTable(key.Table) {
			continue
		}
		if throw := NewThrow(owntable.Routes(key.Table), key); t.routes[throw.RouteKey].IsZero() {
			throws.add(throw)
		}
	}
	throws.each(t.writeRoutes)
}

// deadThrows leaves those that may be for first SIDs, peers and multicast.
func (t *Table) deadThrows() (dead []rtnl.Route) {
	for key, route := range t.routes {
		owner := ownerOf(key)
		if isThrow(route) && !mayBeExempt(key.Prefix) && len(t.view.At(owner)) == 0 && t.routes[owner].IsZero() {
			dead = append(dead, route)
			delete(t.adopted, owner)
		}
	}
	return dead
}

// AdoptedGroups returns the groups that the adopted routes for a key point to.
func (t *Table) AdoptedGroups(key rtnl.RouteKey) (ids []uint32) {
	if !t.adopted.Has(key) {
		return nil
	}
	for _, at := range t.keysOf(nil, key) {
		if id := t.routes[at].Nexthop; id != 0 {
			ids = append(ids, id)
		}
	}
	return ids
}

// Abandon lets go, ahead of Sweep, of the adopted routes into a policy that is
// now known to be down. It returns their keys, for Write.
func (t *Table) Abandon(down policy.Key) (keys []rtnl.RouteKey) {
	for _, destination := range t.adoptedByPolicy[down] {
		key := rtnl.RouteKey{Table: destination.Table, Prefix: destination.Prefix}
		if key.IsLabel() {
			key = rtnl.RouteKey{Label: destination.Table}
		}
		if _, claimed := t.entries[key]; !claimed {
			t.setEntry(key, Entry{Kind: ebpf.Group, Policy: down})
			delete(t.adopted, key)
			keys = append(keys, key)
		}
	}
	delete(t.adoptedByPolicy, down)
	return keys
}

// Sweep lets go of all adopted routes and rules. It returns the keys, for Write.
func (t *Table) Sweep() []rtnl.RouteKey {
	keys := slices.Collect(maps.Keys(t.adopted))
	t.adopted = nil
	t.adoptedByPolicy = nil
	t.adoptedMarks = nil
	t.rules.stale = true
	return keys
}

// Deletions returns the requests that remove routes and rules. Backup blackhole
// routes go before steered routes, and what those rely on goes after.
func Deletions(owned network.Owned) []rtnl.Request {
	var backups, steered, support []rtnl.Request
	for _, route := range owned.Routes {
		switch {
		case recognize(route).Backup:
			backups = append(backups, route.Delete())
		case isSupport(route):
			support = append(support, route.Delete())
		default:
			steered = append(steered, route.Delete())
		}
	}
	for _, rule := range owned.Rules {
		support = append(support, rule.Delete())
	}
	return slices.Concat(backups, steered, support)
}
