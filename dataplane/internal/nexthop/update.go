package nexthop

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// Member is one entry of a group.
type Member struct {
	Target rtnl.Target
	Weight uint32
	// Idle is set on all but the first member of a group in which only that one carries traffic.
	Idle bool
	// List is the segment list to blame if the kernel refuses the member.
	List policy.ListKey
}

// tunnelGateway does not exist. Without one, each destination would take a neighbor entry.
var tunnelGateway = netip.MustParseAddr("fe80::1")

// TunnelMember returns a member on a tunnel device.
func TunnelMember(device int, key ebpf.TunnelKey) Member {
	target := rtnl.Target{Family: unix.AF_INET6, Link: device, Gateway: tunnelGateway, Encap: rtnl.TunnelKey(key.ID, key.Source)}
	return Member{Target: target, Weight: 1}
}

// Update gives a group new members. It ends in [Table.Write] or [Table.Cancel].
type Update struct {
	members []Member
	singles []*single
	entries []rtnl.Weighted
	group   *Group
	done    bool
	err     error
}

// Acquire takes a nexthop for each member. A group cannot hold a nexthop twice,
// so equal members get one each. It takes none that the other updates have.
func (t *Table) Acquire(members []Member, apartFrom ...*Update) *Update {
	taken := make([]*single, 0, len(members))
	for _, other := range apartFrom {
		taken = append(taken, other.singles...)
	}
	for _, member := range members {
		s := t.singleFor(member.Target, taken)
		s.users++
		if s.id == 0 && !s.queued {
			s.queued = true
			t.creating = append(t.creating, s)
		}
		taken = append(taken, s)
	}
	return &Update{members: members, singles: taken[len(taken)-len(members):]}
}

func (t *Table) singleFor(target rtnl.Target, except []*single) *single {
	alike := t.byTarget[target]
	for _, s := range alike {
		if !slices.Contains(except, s) {
			return s
		}
	}
	s := &single{target: target}
	t.setSingles(target, append(alike, s))
	return s
}

// Create writes, in one batch, the acquired nexthops that the kernel lacks.
func (t *Table) Create() {
	requests := make([]rtnl.Request, len(t.creating))
	ids := make([]uint32, len(t.creating))
	for i, s := range t.creating {
		ids[i] = t.freeID()
		requests[i] = rtnl.Nexthop{ID: ids[i], Protocol: rtnl.Protocol, Target: s.target}.Create()
	}
	for i, err := range t.conn.Batch(requests) {
		s := t.creating[i]
		s.queued = false
		s.err = err
		if err == nil {
			s.id = ids[i]
			t.singles[s.id] = s
		}
	}
	t.creating = nil
}

// Refused returns the list of the first member that Create could not make, and why.
func (u *Update) Refused() (policy.ListKey, error) {
	for i, s := range u.singles {
		if s.id == 0 {
			return u.members[i].List, s.err
		}
	}
	return 0, nil
}

// Cancel lets go of an update's nexthops.
func (t *Table) Cancel(u *Update) { t.release(u.singles) }

// Choose settles which group an update writes: current, if the kernel holds it;
// else an adopted one among the candidates that has exactly these members; else a
// new one. An adopted group that differs is left as it is, for the routes that have
// not come back yet.
func (t *Table) Choose(u *Update, current *Group, candidates []uint32) {
	u.entries = make([]rtnl.Weighted, len(u.singles))
	for i, s := range u.singles {
		u.entries[i] = rtnl.Weighted{ID: s.id, Weight: u.members[i].Weight}
	}
	if current.ID() != 0 && (current.oneBucket || !u.hasIdle()) {
		u.group = current
		return
	}
	for _, id := range candidates {
		if g := t.groups[id]; g != nil && g.adopted && slices.Equal(g.written, u.entries) {
			g.adopted = false
			g.oneBucket = u.hasIdle()
			u.group = g
			return
		}
	}
	u.group = &Group{oneBucket: u.hasIdle()}
}

func (u *Update) hasIdle() bool { return u.members[len(u.members)-1].Idle }

// Group returns the group that Choose took.
func (u *Update) Group() *Group { return u.group }

// IsPending reports whether Write has something to tell the kernel.
func (u *Update) IsPending() bool {
	return !u.done && (u.group.id == 0 || !slices.Equal(u.entries, u.group.written))
}

// Err says why Write failed.
func (u *Update) Err() error { return u.err }

// Write creates or replaces groups in one batch. It skips updates that it has seen.
func (t *Table) Write(updates []*Update) {
	var requests []rtnl.Request
	var sent []*Update
	var ids []uint32
	for _, u := range updates {
		if !u.IsPending() {
			continue
		}
		object := rtnl.Nexthop{ID: u.group.id, Protocol: rtnl.Protocol, Members: u.entries, OneBucket: u.group.oneBucket}
		if object.ID == 0 {
			object.ID = t.freeID()
			requests = append(requests, object.Create())
		} else {
			requests = append(requests, object.Replace())
		}
		sent = append(sent, u)
		ids = append(ids, object.ID)
	}
	for i, err := range t.conn.Batch(requests) {
		u := sent[i]
		u.err = err
		if err == nil {
			u.group.id = ids[i]
			u.group.written = u.entries
			t.groups[ids[i]] = u.group
		} else if errors.Is(err, unix.ENOENT) {
			t.forget(ids[i])
		}
	}
	for _, u := range updates {
		t.finish(u)
	}
}

func (t *Table) finish(u *Update) {
	if u.done {
		return
	}
	u.done = true
	if u.err != nil {
		t.Cancel(u)
		return
	}
	t.release(u.group.members)
	u.group.members = u.singles
}
