package fib

import (
	"maps"
	"slices"

	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/owntable"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
)

// Notice corrects the records by what others changed.
func (t *Table) Notice(changes network.Changes) audit.Request {
	// Some rules name links.
	relinked := slices.ContainsFunc(changes.Links, func(c network.LinkChange) bool {
		return c.Old.Master != c.New.Master || c.Old.Name != "" && c.Old.Name != c.New.Name || c.Deleted && c.Old.Master != 0
	})
	t.rules.stale = t.rules.stale || changes.Rules || relinked
	for _, change := range changes.Routes {
		if change.Protocol == rtnl.Protocol {
			t.noticeOwn(change)
		} else if !change.Deleted {
			t.noticeCompeting(change.Route)
		}
	}
	return t.takeRequest()
}

func (t *Table) noticeOwn(change network.RouteChange) {
	route := recognize(change.Route)
	if own, exists := t.routes[route.RouteKey]; change.Deleted && exists && own.Metric == route.Metric && own.Nexthop == route.Nexthop {
		t.record(route.RouteKey, rtnl.Route{})
	}
	t.request.Soon = true
	if !change.ByKernel {
		t.request.Cause = "another program changed pccd's routes"
	}
}

// noticeCompeting looks for a route that took the place of one of pccd's.
func (t *Table) noticeCompeting(route rtnl.Route) {
	route.Hidden = !route.IsLabel() && !owntable.IsOwn(route.Table) && !fwmark.IsTable(route.Table)
	if own, exists := t.routes[route.RouteKey]; !exists || own.Metric != route.Metric {
		return
	}
	// At metric 0 theirs may also have gone ahead of ours or behind: only the audit tells.
	t.request.Soon = true
	if route.Metric != 0 || route.IsLabel() {
		t.request.Cause = "another program replaced one of pccd's routes"
		t.record(route.RouteKey, rtnl.Route{})
	}
}

// Audit implements [audit.Records]. The routes to write again include those that failed.
func (t *Table) Audit(owned network.Owned) audit.Finding {
	drifted, strays := t.reread(owned)
	err := rtnl.Delete(t.conn, strays)
	missingRules := t.rules.audit(owned.Rules)
	return audit.Finding{
		Drift:  len(drifted) + missingRules,
		Routes: slices.AppendSeq(drifted, maps.Keys(t.failed)),
		Next:   audit.Request{Retry: err != nil},
	}
}

// reread makes the records of routes say what the kernel holds. It returns the
// keys that differed, and deletions for routes that stand behind another.
func (t *Table) reread(owned network.Owned) (drifted []rtnl.RouteKey, strays []rtnl.Request) {
	present := make(set.Of[rtnl.RouteKey], len(owned.Routes))
	for _, found := range owned.Routes {
		route := recognize(found)
		if owned.Outranked[route.RouteKey] || present.Has(route.RouteKey) {
			strays = append(strays, route.Delete())
			continue
		}
		present.Add(route.RouteKey)
		if !route.Equal(t.routes[route.RouteKey]) {
			t.record(route.RouteKey, route)
			drifted = append(drifted, ownerOf(route.RouteKey))
		}
	}
	for key := range t.routes {
		if !present.Has(key) {
			t.record(key, rtnl.Route{})
			drifted = append(drifted, ownerOf(key))
		}
	}
	return drifted, strays
}
