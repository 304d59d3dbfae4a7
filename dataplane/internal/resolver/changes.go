package resolver

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// Notice marks the first SIDs that changes of the network may affect.
func (r *Resolver) Notice(changes network.Changes) {
	r.mu.Lock()
	affected := r.neighbors.notice(changes)
	r.mu.Unlock()
	if changes.Rerouted {
		r.invalidateAll()
		return
	}
	for _, sid := range affected {
		r.stale.Add(sid)
	}
	for _, route := range changes.Routes {
		if route.Protocol != rtnl.Protocol {
			r.noticeRoute(route.RouteKey)
		}
	}
	if len(changes.Routes) > 0 {
		// The link of a configured label may come from the route to its gateway.
		for label := range r.labels {
			r.Invalidate(policy.Label(label))
		}
	}
}

func (r *Resolver) noticeRoute(key rtnl.RouteKey) {
	switch {
	case key.IsLabel():
		r.Invalidate(policy.Label(key.Label))
	case key.Table == rtnl.MainTable || key.Table == unix.RT_TABLE_LOCAL:
		for host := range r.addresses.Subnets(key.Prefix) {
			r.Invalidate(policy.SID(host.Addr()))
		}
		for sid := range r.indirect {
			if slices.ContainsFunc(sid.gateways, key.Prefix.Contains) {
				r.stale.Add(sid)
			}
		}
	}
}

// Invalidate has a segment resolved again, if it is a first SID.
func (r *Resolver) Invalidate(segment policy.Segment) {
	if sid := r.sids[segment]; sid != nil {
		r.stale.Add(sid)
	}
}

func (r *Resolver) invalidateAll() {
	for _, sid := range r.sids {
		r.stale.Add(sid)
	}
}

// report records how a first SID's resolution differs from its old one.
func (r *Resolver) report(sid *firstSID, old Resolution) {
	sameAnswer := errorText(old.Err) == errorText(sid.Err) && old.IsLocal == sid.IsLocal && old.Local == sid.Local
	if sid.tracked && !sameAnswer {
		if r.reachable == nil {
			r.reachable = map[policy.Segment]error{}
		}
		r.reachable[sid.segment] = sid.unreachable()
	}
	moved := old.MTU != sid.MTU || old.MTU6 != sid.MTU6 || !slices.EqualFunc(old.Hops, sid.Hops, rtnl.Hop.Equal)
	if moved {
		r.changes.Moved = append(r.changes.Moved, sid.segment)
	}
	if sid.segment.Plane() == policy.SRv6 && (moved || old.Degraded != sid.Degraded) {
		r.changes.Rerouted = append(r.changes.Rerouted, sid.segment.SID())
	}
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// TakeChanges returns what changed since the last call.
func (r *Resolver) TakeChanges() Changes {
	changes := r.changes
	r.changes = Changes{}
	return changes
}

// TakeReachable returns the new answers of Track since the last call, and the
// answers for SIDs that changed in whether or how they are local.
func (r *Resolver) TakeReachable() map[policy.Segment]error {
	reachable := r.reachable
	r.reachable = nil
	return reachable
}

// HasReachable reports whether TakeReachable has anything to tell.
func (r *Resolver) HasReachable() bool { return len(r.reachable) > 0 }

// IsStale reports whether Resolve has work.
func (r *Resolver) IsStale() bool { return len(r.stale) > 0 || r.neighbors.isStale() }
