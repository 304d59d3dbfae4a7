package nexthop

import (
	"iter"
	"maps"
	"slices"

	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
)

// Notice corrects the records by what others changed. It reports whether
// nexthops went with a link, so that groups are to be rebuilt at once.
func (t *Table) Notice(changes network.Changes) (lost bool, request audit.Request) {
	for _, link := range changes.Links {
		if link.WentDown() && t.UsesLink(link.New.Index) {
			t.forgetLink(link.New.Index)
			lost = true
		}
	}
	// Routes go unannounced with their nexthops.
	request.Soon = lost
	for _, change := range changes.Nexthops {
		g := t.groups[change.ID]
		if change.Protocol != rtnl.Protocol && t.singles[change.ID] == nil && g == nil {
			continue
		}
		if change.Deleted || change.Protocol != rtnl.Protocol {
			t.forget(change.ID)
		} else if g != nil {
			g.compare(change.Members)
		}
		request.Cause = "another program changed pccd's nexthops; systemd-networkd does so unless ManageForeignNextHops=no"
	}
	return lost, request
}

func (g *Group) compare(actual []rtnl.Weighted) {
	if !slices.Equal(g.written, actual) {
		g.written = nil
	}
}

// UsesLink reports whether a nexthop is on a link.
func (t *Table) UsesLink(link int) bool {
	for _, s := range t.singles {
		if s.target.Link == link {
			return true
		}
	}
	return false
}

// forgetLink does what the kernel does, without notice, when a link goes down:
// it drops the link's nexthops, and the groups that this empties.
func (t *Table) forgetLink(link int) {
	for id, s := range t.singles {
		if s.target.Link == link {
			t.forget(id)
		}
	}
	for id, g := range t.groups {
		if !slices.ContainsFunc(g.members, func(s *single) bool { return s.id != 0 }) {
			t.forget(id)
		}
	}
}

// Audit implements [audit.Records]. It deletes objects that are not on record.
func (t *Table) Audit(owned network.Owned) (finding audit.Finding) {
	present := set.Of[uint32]{}
	var strays []rtnl.Request
	for _, object := range owned.Nexthops {
		if g := t.groups[object.ID]; g != nil {
			g.compare(object.Members)
		} else if s := t.singles[object.ID]; s == nil || s.target != object.Target {
			strays = append(strays, rtnl.DeleteNexthop(object.ID))
			continue
		}
		present.Add(object.ID)
	}
	for _, ids := range []iter.Seq[uint32]{maps.Keys(t.singles), maps.Keys(t.groups)} {
		for id := range ids {
			if !present.Has(id) {
				t.forget(id)
				finding.Drift++
			}
		}
	}
	if len(strays) > 0 {
		// Groups and routes may go with them, so look again afterwards.
		err := rtnl.Delete(t.conn, strays)
		finding.Next = audit.Request{Soon: err == nil, Retry: err != nil}
		finding.Drift += len(strays)
	}
	return finding
}
