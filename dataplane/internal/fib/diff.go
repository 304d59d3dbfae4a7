package fib

import (
	"iter"
	"slices"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// diff is the writes of one call, in the order they are made.
type diff struct {
	// addSupport is what steered routes rely on: throw routes, detours, and those in fwmark tables.
	addSupport             batches[rtnl.Route]
	addForeign, addEntries batches[keyedEntry]
	addSteered             batches[rtnl.Route]
	// A backup alone would drop, so it comes after its route and goes before it.
	addBackups, deleteBackups batches[rtnl.Route]
	deleteSteered             batches[rtnl.Route]
	// lateEntries replace those that a kernel route needs for as long as it is there.
	lateEntries   batches[keyedEntry]
	deleteEntries batches[rtnl.RouteKey]
	deleteSupport batches[rtnl.Route]
	// marked are the new entries that have a mark, whose rule must be there first.
	marked []keyedEntry
}

type keyedEntry struct {
	rtnl.RouteKey
	Entry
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

// Write makes the kernel hold what is desired at some keys, and the rules that follow.
func (t *Table) Write(desired iter.Seq2[rtnl.RouteKey, Desired]) audit.Request {
	d := t.compare(desired)
	t.addSupport(d)
	for _, e := range d.marked {
		t.rules.countMark(e.RouteKey, e.Entry, 1)
	}
	if len(d.marked) > 0 {
		t.writeRules()
	}
	d.addEntries.each(t.writeEntries)
	d.addSteered.each(t.writeRoutes)
	d.addBackups.each(t.writeRoutes)
	t.writeRules()
	d.deleteBackups.each(t.deleteRoutes)
	d.deleteSteered.each(t.deleteRoutes)
	d.lateEntries.each(t.writeEntries)
	d.deleteEntries.each(t.deleteEntries)
	d.deleteSupport.each(t.deleteRoutes)
	for _, e := range d.marked {
		t.rules.countMark(e.RouteKey, e.Entry, -1)
	}
	return t.WriteRules()
}

// WriteSupport is the beginning of Write: it only adds what steered routes rely on.
func (t *Table) WriteSupport(desired iter.Seq2[rtnl.RouteKey, Desired]) audit.Request {
	t.addSupport(t.compare(desired))
	return t.WriteRules()
}

// WriteRules is the end of Write: it only brings the rules up to date.
func (t *Table) WriteRules() audit.Request {
	t.writeRules()
	t.flusher.flush()
	return t.takeRequest()
}

func (t *Table) addSupport(d *diff) {
	d.addSupport.each(t.writeRoutes)
	d.addForeign.each(t.writeEntries)
}

func (t *Table) writeRules() {
	retry := t.rules.write(t.adoptedMarks)
	t.request.Retry = t.request.Retry || retry
}

func (t *Table) compare(all iter.Seq2[rtnl.RouteKey, Desired]) *diff {
	d := new(diff)
	var keys []rtnl.RouteKey
	for key, desired := range all {
		delete(t.failed, key)
		keys = t.keysOf(keys[:0], key)
		if desired.Unchanged || t.adopted.Has(key) && !t.claims(&desired, keys) {
			continue
		}
		d.compareEntry(key, t.entries[key], desired.Entry, t.adopted.Has(key))
		delete(t.adopted, key)
		for _, at := range keys {
			d.compareRoute(at, t.routes[at], desired.at(at))
		}
	}
	return d
}

// claims reports whether what is desired at a key takes over from an earlier
// process. A throw route does so only from throw routes: the steered route that it
// would replace may yet be asked for again.
func (t *Table) claims(desired *Desired, keys []rtnl.RouteKey) bool {
	if desired.Route.IsZero() && desired.Second.IsZero() {
		return false
	}
	if desired.Route.Nexthop != 0 || len(desired.Route.Hops) > 0 {
		return true
	}
	return !slices.ContainsFunc(keys, func(key rtnl.RouteKey) bool {
		route := t.routes[key]
		return !route.IsZero() && (!isThrow(route) || isReleased(key))
	})
}

func (d *diff) compareEntry(key rtnl.RouteKey, old, wanted Entry, adopted bool) {
	if wanted == old {
		return
	}
	if wanted.Mark != 0 {
		d.marked = append(d.marked, keyedEntry{key, wanted})
	}
	switch {
	case wanted.Kind == 0:
		d.deleteEntries.add(key)
	case wanted.Kind == ebpf.Foreign && old.Kind == 0:
		d.addForeign.add(keyedEntry{key, wanted})
	case wanted.Kind == ebpf.Foreign || wanted.Kind != ebpf.Group && (old.Kind == ebpf.Group || adopted):
		d.lateEntries.add(keyedEntry{key, wanted})
	default:
		d.addEntries.add(keyedEntry{key, wanted})
	}
}

func (d *diff) compareRoute(key rtnl.RouteKey, old, wanted rtnl.Route) {
	if wanted.Equal(old) {
		return
	}
	switch {
	case key.Backup && wanted.IsZero():
		d.deleteBackups.add(old)
	case key.Backup:
		d.addBackups.add(wanted)
	case wanted.IsZero() && isSupport(old):
		d.deleteSupport.add(old)
	case wanted.IsZero():
		d.deleteSteered.add(old)
	case isSupport(wanted) && (old.IsZero() || isSupport(old)):
		d.addSupport.add(wanted)
	default:
		d.addSteered.add(wanted)
	}
}
