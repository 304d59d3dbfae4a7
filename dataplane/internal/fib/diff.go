package fib

import (
	"iter"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// diff is the writes of one call, in the order they are made.
type diff struct {
	// addSupport is what steered routes rely on: bypass routes and those in fwmark tables.
	addSupport             batches[rtnl.Route]
	addForeign, addEntries batches[keyedEntry]
	addSteered             batches[rtnl.Route]
	// A backup alone would drop, so it comes after its route and goes before it.
	addBackups, deleteBackups batches[rtnl.Route]
	deleteSteered             batches[rtnl.Route]
	// turnForeign are the entries of steered routes that yield to others' routes.
	turnForeign   batches[keyedEntry]
	deleteEntries batches[rtnl.RouteKey]
	deleteSupport batches[rtnl.Route]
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
	d.addEntries.each(t.writeEntries)
	d.addSteered.each(t.writeRoutes)
	d.addBackups.each(t.writeRoutes)
	d.deleteBackups.each(t.deleteRoutes)
	d.deleteSteered.each(t.deleteRoutes)
	d.turnForeign.each(t.writeEntries)
	d.deleteEntries.each(t.deleteEntries)
	d.deleteSupport.each(t.deleteRoutes)
	if err := t.rules.deleteUnwanted(); err != nil {
		t.request.Retry = true
	}
	return t.takeRequest()
}

// WriteSupport is the beginning of Write: it only adds what steered routes rely on.
func (t *Table) WriteSupport(desired iter.Seq2[rtnl.RouteKey, Desired]) audit.Request {
	t.addSupport(t.compare(desired))
	return t.takeRequest()
}

func (t *Table) addSupport(d *diff) {
	d.addSupport.each(t.writeRoutes)
	if err := t.rules.addMissing(); err != nil {
		t.request.Retry = true
	}
	d.addForeign.each(t.writeEntries)
}

func (t *Table) compare(all iter.Seq2[rtnl.RouteKey, Desired]) *diff {
	d := new(diff)
	for key, desired := range all {
		delete(t.failed, key)
		if t.adopted.Has(key) && desired.Route.IsZero() {
			continue // as it was found, until Sweep
		}
		delete(t.adopted, key)
		d.compareEntry(key, t.entries[key], desired.Entry)
		for at := range keysOf(key) {
			d.compareRoute(at, t.routes[at], desired.at(at))
		}
	}
	return d
}

func (d *diff) compareEntry(key rtnl.RouteKey, old, wanted Entry) {
	if wanted == old {
		return
	}
	switch {
	case wanted.Kind == 0:
		d.deleteEntries.add(key)
	case wanted.Kind == ebpf.Foreign && old.Kind == 0:
		d.addForeign.add(keyedEntry{key, wanted})
	case wanted.Kind == ebpf.Foreign:
		d.turnForeign.add(keyedEntry{key, wanted})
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
	case isSupport(wanted):
		d.addSupport.add(wanted)
	default:
		d.addSteered.add(wanted)
	}
}
