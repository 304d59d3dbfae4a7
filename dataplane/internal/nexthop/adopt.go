package nexthop

import (
	"maps"
	"slices"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
)

// Adopt records what an earlier process left, and returns the links that it
// uses. Nothing is written: a group goes on forwarding until Choose claims it or
// Sweep retires it.
func (t *Table) Adopt(objects []rtnl.Nexthop) (links []int) {
	used := set.Of[int]{}
	for _, object := range objects {
		if len(object.Members) == 0 {
			s := &single{id: object.ID, target: object.Target}
			t.singles[s.id] = s
			t.setSingles(s.target, append(t.byTarget[s.target], s))
			used.Add(s.target.Link)
		}
	}
	for _, object := range objects {
		if len(object.Members) == 0 {
			continue
		}
		g := &Group{id: object.ID, written: object.Members, adopted: true}
		for _, member := range object.Members {
			if s := t.singles[member.ID]; s != nil {
				s.users++
				g.members = append(g.members, s)
			}
		}
		t.groups[g.id] = g
	}
	return slices.Sorted(maps.Keys(used))
}

// Sweep leaves for Collect all that was adopted and has not been claimed.
func (t *Table) Sweep() {
	for _, g := range t.groups {
		if g.adopted {
			g.adopted = false
			t.Retire(g)
		}
	}
	for _, s := range t.singles {
		if s.users == 0 {
			t.unused = append(t.unused, s)
		}
	}
}

// Deletions returns the requests that remove nexthops. Groups go before their
// members, which would otherwise rebuild them one by one.
func Deletions(objects []rtnl.Nexthop) []rtnl.Request {
	var groups, singles []rtnl.Request
	for _, object := range objects {
		if len(object.Members) > 0 {
			groups = append(groups, rtnl.DeleteNexthop(object.ID))
		} else {
			singles = append(singles, rtnl.DeleteNexthop(object.ID))
		}
	}
	return append(groups, singles...)
}
