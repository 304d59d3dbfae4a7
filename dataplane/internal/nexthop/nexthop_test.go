package nexthop

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

const refusedLink = 99

// kernel holds nexthops, and lists the writes with IDs counted from rtnl.FirstNexthopID.
type kernel struct {
	t       *testing.T
	objects map[uint32]rtnl.Nexthop
	foreign uint32
	writes  []string
}

func newKernel(t *testing.T) (*kernel, *Table) {
	k := &kernel{t: t, objects: map[uint32]rtnl.Nexthop{}}
	return k, NewTable(k, k)
}

func (k *kernel) HasNexthop(id uint32) bool { return id == k.foreign }

func (k *kernel) Batch(requests []rtnl.Request) []error {
	errs := make([]error, len(requests))
	for i, request := range requests {
		errs[i] = k.write(request.Message())
	}
	return errs
}

func (k *kernel) write(m rtnl.Message) error {
	object, _ := m.Nexthop()
	if object.Link == refusedLink {
		return unix.ENETDOWN
	}
	verb := "add"
	if m.Flags&unix.NLM_F_REPLACE != 0 {
		verb = "replace"
	}
	k.objects[object.ID] = object
	if m.Type == unix.RTM_DELNEXTHOP {
		verb = "del"
		delete(k.objects, object.ID)
	}
	line := fmt.Sprint(verb, " ", object.ID-rtnl.FirstNexthopID)
	for _, member := range object.Members {
		line += fmt.Sprintf(" %d*%d", member.ID-rtnl.FirstNexthopID, member.Weight)
	}
	k.writes = append(k.writes, line)
	return nil
}

func (k *kernel) want(writes ...string) {
	k.t.Helper()
	if !slices.Equal(k.writes, writes) {
		k.t.Errorf("writes = %q, want %q", k.writes, writes)
	}
	k.writes = nil
}

func (k *kernel) owned() network.Owned {
	return network.Owned{Nexthops: slices.Collect(maps.Values(k.objects))}
}

func on(link int, weight uint32) Member {
	return Member{Target: rtnl.Target{Family: unix.AF_INET6, Link: link}, Weight: weight, List: policy.ListKey(link)}
}

func install(table *Table, current *Group, candidates []uint32, members ...Member) *Group {
	update := table.Acquire(members)
	table.Create()
	table.Choose(update, current, candidates)
	table.Write([]*Update{update})
	return update.Group()
}

func collect(t *testing.T, table *Table) {
	t.Helper()
	if err := table.Collect(); err != nil {
		t.Fatal(err)
	}
}

func TestUpdateIsMakeBeforeBreak(t *testing.T) {
	k, table := newKernel(t)
	group := install(table, nil, nil, on(1, 3), on(2, 1))
	k.want("add 0", "add 1", "add 2 0*3 1*1")
	install(table, group, nil, on(1, 3), on(2, 1))
	k.want()
	install(table, group, nil, on(1, 1), on(3, 4))
	k.want("add 3", "replace 2 0*1 3*4")
	collect(t, table)
	k.want("del 1")
}

func TestGroupsShareNexthops(t *testing.T) {
	k, table := newKernel(t)
	k.foreign = rtnl.FirstNexthopID + 1
	first := install(table, nil, nil, on(1, 1))
	second := install(table, nil, nil, on(1, 2), on(1, 5))
	k.want("add 0", "add 2 0*1", "add 3", "add 4 0*2 3*5")
	table.Retire(first)
	collect(t, table)
	k.want("del 2")
	table.Retire(second)
	collect(t, table)
	k.want("del 4", "del 0", "del 3")
	if table.Len() != 0 {
		t.Errorf("%d records are left", table.Len())
	}
}

func TestLinksFollowTheNexthopsAcrossARestart(t *testing.T) {
	k, table := newKernel(t)
	want := func(links ...int) {
		t.Helper()
		if got := table.IPv6Links(); !slices.Equal(got, links) {
			t.Errorf("IPv6Links = %v, want %v", got, links)
		}
	}
	ipv4 := on(3, 1)
	ipv4.Target.Family = unix.AF_INET
	first := install(table, nil, nil, on(2, 1), on(1, 1), ipv4)
	install(table, nil, nil, on(2, 1), on(2, 5))
	want(1, 2)
	table.Retire(first)
	collect(t, table)
	want(2)

	table = NewTable(k, k)
	table.Adopt(k.owned().Nexthops)
	want(2)
	table.Sweep()
	collect(t, table)
	want()
}

func TestRefusalNamesTheList(t *testing.T) {
	k, table := newKernel(t)
	update := table.Acquire([]Member{on(1, 1), on(refusedLink, 1)})
	table.Create()
	if list, err := update.Refused(); list != refusedLink || !errors.Is(err, unix.ENETDOWN) {
		t.Errorf("Refused = %v, %v", list, err)
	}
	table.Cancel(update)
	collect(t, table)
	if len(k.objects)+table.Len() != 0 {
		t.Errorf("left: %v, and %d records", k.objects, table.Len())
	}
}

func TestAdoptedGroupIsClaimedOnlyAsItIs(t *testing.T) {
	k, earlier := newKernel(t)
	same := install(earlier, nil, nil, on(1, 3), on(2, 1)).ID()
	differing := install(earlier, nil, nil, on(3, 1)).ID()
	k.writes = nil

	table := NewTable(k, k)
	if links := table.Adopt(k.owned().Nexthops); !slices.Equal(links, []int{1, 2, 3}) {
		t.Errorf("links = %v", links)
	}
	if id := install(table, nil, []uint32{differing, same}, on(1, 3), on(2, 1)).ID(); id != same {
		t.Errorf("took group %d, want %d", id, same)
	}
	k.want()
	install(table, nil, []uint32{differing}, on(2, 1))
	collect(t, table)
	k.want("add 5 1*1")
	table.Sweep()
	collect(t, table)
	k.want("del 4", "del 3")
}

func TestLinkTakesItsNexthopsAlong(t *testing.T) {
	k, table := newKernel(t)
	both, one, other := install(table, nil, nil, on(1, 1), on(2, 1)), install(table, nil, nil, on(1, 1)), install(table, nil, nil, on(2, 1))
	down := func(link int) network.Changes {
		return network.Changes{Links: []network.LinkChange{{Old: rtnl.Link{Index: link, Up: true}, New: rtnl.Link{Index: link}}}}
	}
	if lost, request := table.Notice(down(7)); lost || request.Soon {
		t.Error("an unused link mattered")
	}
	if lost, request := table.Notice(down(1)); !lost || !request.Soon {
		t.Error("the loss went unnoticed")
	}
	if both.IsIntact() || both.ID() == 0 || one.ID() != 0 || !other.IsIntact() {
		t.Errorf("both = %+v, one = %+v, other = %+v", both, one, other)
	}
	k.writes = nil
	install(table, both, nil, on(2, 1))
	k.want("replace 2 1*1")
}

func TestAuditFindsWhatWentAndWhatStrayed(t *testing.T) {
	k, table := newKernel(t)
	group := install(table, nil, nil, on(1, 1))
	if finding := table.Audit(k.owned()); finding.Drift != 0 || !group.IsIntact() {
		t.Errorf("at rest: %+v", finding)
	}
	k.writes = nil
	delete(k.objects, group.ID())
	k.objects[rtnl.FirstNexthopID+9] = rtnl.Nexthop{ID: rtnl.FirstNexthopID + 9}
	if finding := table.Audit(k.owned()); finding.Drift != 2 || group.IsIntact() {
		t.Errorf("after drift: %+v", finding)
	}
	k.want("del 9")
}
