package fib

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

func (t *Table) writeRoutes(routes []rtnl.Route) {
	// What a route relies on may be missing.
	routes = slices.DeleteFunc(routes, func(route rtnl.Route) bool { return t.failed[ownerOf(route.RouteKey)] != nil })
	requests := make([]rtnl.Request, len(routes))
	for i, route := range routes {
		if route.IsLabel() {
			t.labels.MakeRoomFor(route.Label)
		}
		old := t.routes[route.RouteKey]
		sameMetric := !old.IsZero() && old.Metric == route.Metric
		switch {
		case route.Metric == 0 && !route.IsLabel():
			// Others share metric 0, and a replacement could hit theirs.
			if sameMetric && route.Nexthop == 0 {
				t.deleteRoutes([]rtnl.Route{old}) // a later deletion could not tell the two apart
			}
			requests[i] = route.Prepend()
		case sameMetric:
			requests[i] = route.Replace()
		default:
			requests[i] = route.Create()
		}
	}
	var superseded, sourceless []rtnl.Route
	for i, err := range t.conn.Batch(requests) {
		route := routes[i]
		if errors.Is(err, unix.EINVAL) && route.Source.IsValid() {
			// The address has just gone. The route must not wait for word of that.
			route.Source = netip.Addr{}
			sourceless = append(sourceless, route)
			continue
		}
		if err != nil {
			t.fail(route.RouteKey, fmt.Errorf("the kernel refused the route: %w", err))
			continue
		}
		if old := t.routes[route.RouteKey]; !old.IsZero() && !route.IsLabel() && (old.Metric != route.Metric || route.Metric == 0) {
			superseded = append(superseded, old)
		}
		t.flusher.notice(t.routes[route.RouteKey], route)
		t.record(route.RouteKey, route)
	}
	t.deleteSuperseded(superseded)
	if len(sourceless) > 0 {
		t.writeRoutes(sourceless)
	}
}

// deleteSuperseded removes routes that have a successor at their key. The
// kernel deletes the first route that matches, and metric 0 matches any: one
// that has gone already would take its successor, so the outcome is checked.
func (t *Table) deleteSuperseded(routes []rtnl.Route) {
	for _, route := range routes {
		if route.Metric == 0 && route.Nexthop == t.routes[route.RouteKey].Nexthop {
			t.request.Soon = true
		}
	}
	if err := rtnl.Delete(t.conn, deletions(routes)); err != nil {
		t.request.Retry = true
	}
}

func deletions(routes []rtnl.Route) []rtnl.Request {
	requests := make([]rtnl.Request, len(routes))
	for i, route := range routes {
		requests[i] = route.Delete()
	}
	return requests
}

func (t *Table) deleteRoutes(routes []rtnl.Route) {
	for i, err := range t.conn.Batch(deletions(routes)) {
		if err == nil || rtnl.IsGone(err) {
			t.flusher.notice(routes[i], rtnl.Route{})
			t.record(routes[i].RouteKey, rtnl.Route{})
		} else {
			t.fail(routes[i].RouteKey, fmt.Errorf("the kernel would not delete the route: %w", err))
		}
	}
}

func (t *Table) writeEntries(entries []keyedEntry) {
	batch := make([]ebpf.Route, 0, len(entries))
	batched := make([]keyedEntry, 0, len(entries))
	for _, e := range entries {
		if e.IsLabel() {
			t.recordEntry(e, t.programs.BindLabel(e.Label, e.Policy))
			continue
		}
		batched = append(batched, e)
		batch = append(batch, ebpf.Route{
			Destination: ebpf.Destination{Table: e.Table, Prefix: e.Prefix},
			Kind:        e.Kind, Policy: e.Policy, ClassMark: e.Mark, Mirrored: e.Mirrored,
		})
	}
	if len(batch) == 0 {
		return
	}
	errs := t.programs.Steer(batch)
	for i, e := range batched {
		if errs == nil {
			t.recordEntry(e, nil)
		} else {
			t.recordEntry(e, errs[i])
		}
	}
}

func (t *Table) recordEntry(e keyedEntry, err error) {
	if err != nil {
		t.fail(e.RouteKey, err)
	} else {
		t.setEntry(e.RouteKey, e.Entry)
	}
}

func (t *Table) deleteEntries(keys []rtnl.RouteKey) {
	var destinations []ebpf.Destination
	var err error
	for _, key := range keys {
		t.setEntry(key, Entry{})
		if key.IsLabel() {
			err = errors.Join(err, t.programs.UnbindLabel(key.Label))
		} else {
			destinations = append(destinations, ebpf.Destination{Table: key.Table, Prefix: key.Prefix})
		}
	}
	if len(destinations) > 0 {
		err = errors.Join(err, t.programs.Unsteer(destinations))
	}
	if err != nil {
		t.log.WithError(err).Warn("could not remove a route from the BPF tables")
	}
}
