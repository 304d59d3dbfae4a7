// Package fib writes pccd's routes and rules, and the BPF programs' copy of the
// routes. It owns the record of what the kernel holds of them, what it refused,
// and what an earlier process left. Told what is desired, it writes the
// difference in an order that misroutes no packet. It decides no route itself.
package fib

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
	"github.com/pccd/pccd/policy"
)

// Programs is the BPF programs' table of routes.
type Programs interface {
	Steer(routes []ebpf.Route) []error
	Unsteer(destinations []ebpf.Destination) error
	BindLabel(label uint32, key policy.Key) error
	UnbindLabel(label uint32) error
	Adopted() map[policy.Key][]ebpf.Destination
}

// Network is what others have put in the kernel.
type Network interface {
	At(key rtnl.RouteKey) []rtnl.Route
	Link(index int) rtnl.Link
	Links() []rtnl.Link
	Rules() []rtnl.Rule
}

// LabelTable is the kernel's MPLS table.
type LabelTable interface {
	MakeRoomFor(label uint32)
}

// Table holds pccd's routes, in all routing tables.
type Table struct {
	conn     rtnl.Batcher
	view     Network
	programs Programs
	labels   LabelTable
	log      logrus.FieldLogger

	routes  map[rtnl.RouteKey]rtnl.Route
	entries map[rtnl.RouteKey]Entry
	failed  map[rtnl.RouteKey]error
	rules   *rules
	flusher flusher

	// adopted are an earlier process's, and stay until they are desired or swept.
	adopted         set.Of[rtnl.RouteKey]
	adoptedByPolicy map[policy.Key][]ebpf.Destination
	adoptedMarks    set.Of[inFamily]
	// strays were found at adoption, and are for Start to delete.
	strays []rtnl.Request

	refusals uint64
	// request gathers what the writes of one call ask of the audit.
	request audit.Request
}

// NewTable returns an empty table.
func NewTable(conn rtnl.Batcher, view Network, programs Programs, labels LabelTable, problems *problem.List, log logrus.FieldLogger) *Table {
	return &Table{
		conn: conn, view: view, programs: programs, labels: labels, log: log, rules: newRules(conn, view, problems), flusher: flusher{conn: conn},
		routes: map[rtnl.RouteKey]rtnl.Route{}, entries: map[rtnl.RouteKey]Entry{}, failed: map[rtnl.RouteKey]error{},
	}
}

// record stores what the kernel holds at a key, which may be the zero route.
func (t *Table) record(key rtnl.RouteKey, route rtnl.Route) {
	t.rules.countRoute(route, 1)
	t.rules.countRoute(t.routes[key], -1)
	if route.IsZero() {
		delete(t.routes, key)
	} else {
		t.routes[key] = route
	}
}

// setEntry stores what the programs were told of a key, which may be the zero entry.
func (t *Table) setEntry(key rtnl.RouteKey, entry Entry) {
	t.rules.countMark(key, entry, 1)
	t.rules.countMark(key, t.entries[key], -1)
	if entry.Kind == 0 {
		delete(t.entries, key)
	} else {
		t.entries[key] = entry
	}
}

func (t *Table) fail(key rtnl.RouteKey, err error) {
	t.failed[ownerOf(key)] = err
	t.refusals++
	t.request.Retry = true
}

func (t *Table) takeRequest() audit.Request {
	request := t.request
	t.request = audit.Request{}
	return request
}

// SetGroupLinks gives the links of pccd's IPv6 nexthops, on which the rules depend.
func (t *Table) SetGroupLinks(links []int) {
	t.rules.stale = t.rules.stale || !slices.Equal(links, t.rules.groupLinks)
	t.rules.groupLinks = links
}

// IsStale reports whether Write has rules to write, even with no route desired.
func (t *Table) IsStale() bool { return t.rules.stale }

// Err says why the routes for a key are missing or out of reach, or nil.
func (t *Table) Err(key rtnl.RouteKey) error { return cmp.Or(t.failed[key], t.rules.err) }

// Entries yields what the BPF programs were told.
func (t *Table) Entries() iter.Seq2[rtnl.RouteKey, Entry] { return maps.All(t.entries) }

// Refusals counts the writes that failed.
func (t *Table) Refusals() uint64 { return t.refusals }

// Problems describes a few of the routes that failed. Err tells of each.
func (t *Table) Problems() (problems []string) {
	const most = 10
	for key, err := range t.failed {
		switch {
		case len(problems) == most:
			return append(problems, fmt.Sprintf("routes not installed in all: %d", len(t.failed)))
		case key.IsLabel():
			problems = append(problems, fmt.Sprintf("label %d: %v", key.Label, err))
		default:
			problems = append(problems, fmt.Sprintf("%s in table %d: %v", key.Prefix, key.Table, err))
		}
	}
	return problems
}
