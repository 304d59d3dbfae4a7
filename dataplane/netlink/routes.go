package netlink

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// routes records pccd's routes and rules, and the BPF programs' copy.
type routes struct {
	installed map[rtnl.Place]rtnl.Route
	mirror    map[rtnl.Place]entry
	rules     set[rtnl.Rule]
	// sides counts the installed routes of each side table.
	sides counts[side]
	// copies are the places whose wish copies a route of others.
	copies set[rtnl.Place]
	// found and foundRules are an earlier process's, and stay until Sweep.
	found      set[rtnl.Place]
	foundRules set[rtnl.Rule]
	failed     map[rtnl.Place]error
}

type side struct {
	table  uint32
	family uint8
}

func newRoutes() routes {
	return routes{
		installed: map[rtnl.Place]rtnl.Route{}, mirror: map[rtnl.Place]entry{}, rules: set[rtnl.Rule]{},
		sides: counts[side]{}, copies: set[rtnl.Place]{},
		found: set[rtnl.Place]{}, foundRules: set[rtnl.Rule]{}, failed: map[rtnl.Place]error{},
	}
}

// recordRoute notes what the kernel holds at a place; type 0 is nothing.
func (k *Dataplane) recordRoute(place rtnl.Place, route rtnl.Route) {
	before := len(k.routes.installed)
	if route.Type == 0 {
		delete(k.routes.installed, place)
	} else {
		k.routes.installed[place] = route
	}
	if isSideTable(place.Table) && k.routes.sides.add(side{place.Table, rtnl.Family(place.Prefix.Addr())}, len(k.routes.installed)-before) {
		k.dirty.rules = true
	}
}

// routeChanges are the writes of one flush, in the order they are made.
type routeChanges struct {
	// support is what steered routes rely on: shelters and side routes.
	support        batches[rtnl.Route]
	holes, entries batches[placedEntry]
	steered        batches[rtnl.Route]
	// A guard alone would drop, so it comes after its route and goes before it.
	guards, unguarded batches[rtnl.Route]
	unsteered         batches[rtnl.Route]
	ceded             batches[placedEntry]
	forgotten         batches[rtnl.Place]
	unsupported       batches[rtnl.Route]
}

// batches is a list that grows without copying, and is written a part at a time.
type batches[T any] [][]T

func (b *batches[T]) add(item T) {
	const size = 512
	if n := len(*b); n == 0 || len((*b)[n-1]) == size {
		*b = append(*b, make([]T, 0, min(n, 1)*size))
	}
	last := &(*b)[len(*b)-1]
	*last = append(*last, item)
}

func (b batches[T]) each(write func([]T)) {
	for _, batch := range b {
		write(batch)
	}
}

type placedEntry struct {
	rtnl.Place
	entry
}

// flushSupport writes only the shelters and oversize tables that are missing.
// Their places stay dirty, for flushRoutes to finish.
func (k *Dataplane) flushSupport() {
	var changes routeChanges
	for place := range k.dirty.support {
		k.compare(place, &changes)
	}
	k.dirty.support = set[rtnl.Place]{}
	changes.support.each(k.writeRoutes)
	k.addRules()
	changes.holes.each(k.writeEntries)
}

func (k *Dataplane) dirtySupport(place rtnl.Place) {
	k.dirty.places.add(place)
	k.dirty.support.add(place)
}

func (k *Dataplane) flushRoutes() {
	if k.dirty.plain {
		k.dirty.plain = false
		for place := range k.routes.copies {
			k.dirty.places.add(place)
		}
	}
	var changes routeChanges
	if len(k.dirty.places) > 0 {
		k.describeTables()
		for place := range k.dirty.places {
			k.compare(place, &changes)
		}
		k.dirty.places, k.dirty.support = set[rtnl.Place]{}, set[rtnl.Place]{}
	}
	changes.support.each(k.writeRoutes)
	k.addRules()
	changes.holes.each(k.writeEntries)
	changes.entries.each(k.writeEntries)
	changes.steered.each(k.writeRoutes)
	changes.guards.each(k.writeRoutes)
	changes.unguarded.each(k.deleteRoutes)
	changes.unsteered.each(k.deleteRoutes)
	changes.ceded.each(k.writeEntries)
	changes.forgotten.each(k.deleteEntries)
	changes.unsupported.each(k.deleteRoutes)
	k.deleteRules()
}

func (k *Dataplane) compare(place rtnl.Place, changes *routeChanges) {
	k.noteLostBinding(place)
	w := k.want(place)
	delete(k.routes.failed, place)
	delete(k.routes.copies, place)
	if k.routes.found.has(place) {
		if w.route.Type == 0 {
			return // as it was found, until Sweep
		}
		delete(k.routes.found, place)
	}
	if isShelter(w.route) || w.side.Type != 0 && w.side.Nexthop == 0 {
		k.routes.copies.add(place)
	}

	switch {
	case w.entry == k.routes.mirror[place]:
	case w.entry.kind == 0:
		changes.forgotten.add(place)
	case w.entry.kind == ebpf.Foreign && k.routes.mirror[place].kind == 0:
		changes.holes.add(placedEntry{place, w.entry})
	case w.entry.kind == ebpf.Foreign:
		changes.ceded.add(placedEntry{place, w.entry})
	default:
		changes.entries.add(placedEntry{place, w.entry})
	}

	for _, at := range placesOf(place) {
		switch wanted, old := w.at(at), k.routes.installed[at]; {
		case wanted.Equal(old):
		case at.Guard && wanted.Type == 0:
			changes.unguarded.add(old)
		case at.Guard:
			changes.guards.add(wanted)
		case wanted.Type == 0 && isSupport(old):
			changes.unsupported.add(old)
		case wanted.Type == 0:
			changes.unsteered.add(old)
		case isSupport(wanted):
			changes.support.add(wanted)
		default:
			changes.steered.add(wanted)
		}
	}
}

func isShelter(r rtnl.Route) bool { return r.Type != 0 && r.Nexthop == 0 && !r.IsLabel() }
func isSupport(r rtnl.Route) bool { return isShelter(r) || isSideTable(r.Table) }

func (k *Dataplane) writeRoutes(routes []rtnl.Route) {
	// Those that are written take the place of all, to save a copy.
	requests, written := make([]rtnl.Request, 0, len(routes)), routes[:0]
	var superseded []rtnl.Route
	for _, route := range routes {
		if k.routes.failed[ownerOf(route.Place)] != nil {
			continue // what it relies on is missing
		}
		old, exists := k.routes.installed[route.Place]
		switch {
		case route.IsLabel():
			k.makeRoomFor(route.Label)
			fallthrough
		case route.Metric != 0:
			if exists && old.Metric == route.Metric {
				requests = append(requests, route.Replace())
			} else {
				requests = append(requests, route.Create())
			}
		default:
			// Others share metric 0, and a replacement could hit theirs.
			if exists && old.Metric == 0 && route.Nexthop == 0 {
				k.deleteRoutes([]rtnl.Route{old}) // a later deletion could not tell the two apart
			}
			requests = append(requests, route.Prepend())
		}
		written = append(written, route)
	}
	for i, err := range k.conn.Batch(requests) {
		route := written[i]
		if err != nil {
			k.failRoute(route.Place, fmt.Errorf("the kernel refused the route: %w", err))
			continue
		}
		if old, exists := k.routes.installed[route.Place]; exists && !route.IsLabel() && (old.Metric != route.Metric || route.Metric == 0) {
			superseded = append(superseded, old)
		}
		k.recordRoute(route.Place, route)
	}
	k.deleteSuperseded(superseded)
}

// deleteSuperseded removes routes that have a successor at their place. The
// kernel deletes the first route that matches, and metric 0 matches any: one
// that has gone already would take its successor, so the outcome is checked.
func (k *Dataplane) deleteSuperseded(routes []rtnl.Route) {
	requests := make([]rtnl.Request, len(routes))
	for i, route := range routes {
		requests[i] = route.Delete()
		if route.Metric == 0 && route.Nexthop == k.routes.installed[route.Place].Nexthop {
			k.scheduleAudit()
		}
	}
	if firstRealError(k.conn.Batch(requests)) != nil {
		k.scheduleRetry()
	}
}

func (k *Dataplane) deleteRoutes(routes []rtnl.Route) {
	requests := make([]rtnl.Request, len(routes))
	for i, route := range routes {
		requests[i] = route.Delete()
	}
	for i, err := range k.conn.Batch(requests) {
		if err == nil || isGone(err) {
			k.recordRoute(routes[i].Place, rtnl.Route{})
		} else {
			k.failRoute(routes[i].Place, fmt.Errorf("the kernel would not delete the route: %w", err))
		}
	}
}

func (k *Dataplane) failRoute(place rtnl.Place, err error) {
	k.routes.failed[ownerOf(place)] = err
	k.counters[countRefusals]++
	k.scheduleRetry()
}

func (k *Dataplane) writeEntries(entries []placedEntry) {
	batch, batched := make([]ebpf.Route, 0, len(entries)), make([]placedEntry, 0, len(entries))
	record := func(e placedEntry, err error) {
		if err != nil {
			k.failRoute(e.Place, err)
		} else {
			k.routes.mirror[e.Place] = e.entry
		}
	}
	for _, e := range entries {
		if e.IsLabel() {
			record(e, k.programs.BindLabel(e.Label, e.policy))
			continue
		}
		batched = append(batched, e)
		batch = append(batch, ebpf.Route{
			Destination: ebpf.Destination{Table: e.Table, Prefix: e.Prefix},
			Kind:        e.kind, Policy: e.policy, ClassMark: e.mark, Mirrored: e.mirrored,
		})
	}
	if len(batch) == 0 {
		return
	}
	errs := k.programs.Steer(batch)
	for i, e := range batched {
		if errs == nil {
			record(e, nil)
		} else {
			record(e, errs[i])
		}
	}
}

func (k *Dataplane) deleteEntries(places []rtnl.Place) {
	var destinations []ebpf.Destination
	var err error
	for _, place := range places {
		delete(k.routes.mirror, place)
		if place.IsLabel() {
			err = errors.Join(err, k.programs.UnbindLabel(place.Label))
		} else {
			destinations = append(destinations, ebpf.Destination{Table: place.Table, Prefix: place.Prefix})
		}
	}
	if len(destinations) > 0 {
		err = errors.Join(err, k.programs.Unsteer(destinations))
	}
	if err != nil {
		k.log.WithError(err).Warn("could not remove a route from the BPF tables")
	}
}

func (k *Dataplane) addRules() {
	const problem = "rules"
	if !k.dirty.rules {
		return
	}
	var failure error
	for rule := range k.wantRules() {
		delete(k.routes.foundRules, rule)
		if k.routes.rules.has(rule) {
			continue
		}
		if err := k.conn.Do(rule.Create()); err != nil && !errors.Is(err, unix.EEXIST) {
			failure = err
			continue
		}
		k.routes.rules.add(rule)
	}
	if failure == nil {
		delete(k.problems, problem)
		return
	}
	k.report(problem, "the kernel refused a routing rule: "+failure.Error())
	k.scheduleRetry()
}

func (k *Dataplane) deleteRules() {
	if !k.dirty.rules {
		return
	}
	k.dirty.rules = false
	wanted := k.wantRules()
	for rule := range k.routes.rules {
		if wanted.has(rule) || k.routes.foundRules.has(rule) {
			continue
		}
		if err := k.conn.Do(rule.Delete()); err != nil && !isGone(err) {
			k.scheduleRetry()
			continue
		}
		delete(k.routes.rules, rule)
	}
}
