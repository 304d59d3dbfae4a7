package pcc

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/pccd/pccd/policy"
)

// fakeNetwork is a dataplane that records what it is told. The loop owns it.
type fakeNetwork struct {
	// Lists whose first segment is in refused fail to install.
	unreachable, refused map[policy.Segment]bool
	installed            map[policy.Key]policy.Forwarding
	// writes counts the changes to what is installed, removals among them.
	writes, removals int
}

func (n *fakeNetwork) Track(first policy.Segment) error {
	if n.unreachable[first] {
		return errors.New("no route")
	}
	return nil
}

func (*fakeNetwork) Untrack(policy.Segment)            {}
func (*fakeNetwork) CheckList([]policy.Segment) error  { return nil }
func (*fakeNetwork) CheckBinding(policy.Segment) error { return nil }

func (n *fakeNetwork) apply(rib *policy.RIB, client *Client, changes policy.Changes) {
	for _, forwarding := range changes.Set {
		if at := slices.IndexFunc(forwarding.Members, func(m policy.Member) bool { return n.refused[m.Segments[0]] }); at >= 0 {
			rib.Fail(forwarding.Policy, forwarding.Members[at].Key, errors.New("the table is full"))
			client.InstallFailed(forwarding.Policy)
			continue
		}
		n.installed[forwarding.Policy] = forwarding
		n.writes++
	}
	for _, key := range changes.Remove {
		delete(n.installed, key)
		n.writes++
		n.removals++
	}
}

func (n *fakeNetwork) String() string {
	var policies []string
	for _, key := range slices.SortedFunc(maps.Keys(n.installed), policy.Key.Compare) {
		forwarding, described := n.installed[key], fmt.Sprintf("%d:", key.Color)
		var totals [policy.Classes]float64
		for _, member := range forwarding.Members {
			totals[member.Class] += float64(member.Weight)
		}
		for _, member := range forwarding.Members {
			if member.Class != 0 {
				described += fmt.Sprintf(" class %d", member.Class)
			}
			described += fmt.Sprintf(" %.0f%%%v", 100*float64(member.Weight)/totals[member.Class], member.Segments)
		}
		if forwarding.Drop {
			described += " drop"
		}
		if len(forwarding.BindingSIDs) > 0 {
			described += fmt.Sprintf(" bound%v", forwarding.BindingSIDs)
		}
		policies = append(policies, described)
	}
	return strings.Join(policies, "; ")
}

// fakeStore commits at each Sync, unless it is stalled or failing.
type fakeStore struct {
	mu      sync.Mutex
	durable map[string]map[string][]byte
	pending []func()
	stalled bool
	err     error
	puts    int
}

func newFakeStore() *fakeStore { return &fakeStore{durable: map[string]map[string][]byte{}} }

func (s *fakeStore) Load(table string, each func(key, value []byte) error) error {
	for _, key := range slices.Sorted(maps.Keys(s.durable[table])) {
		if err := each([]byte(key), s.durable[table][key]); err != nil {
			return err
		}
	}
	return nil
}

func (s *fakeStore) later(step func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending = append(s.pending, step)
}

func (s *fakeStore) Put(table string, key, value []byte) {
	s.later(func() {
		if s.durable[table] == nil {
			s.durable[table] = map[string][]byte{}
		}
		s.durable[table][string(key)] = value
		s.puts++
	})
}

func (s *fakeStore) Delete(table string, key []byte) {
	s.later(func() { delete(s.durable[table], string(key)) })
}

func (s *fakeStore) Sync(done func()) {
	if done != nil {
		s.later(done)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.commit()
}

func (s *fakeStore) commit() {
	if !s.stalled && s.err == nil {
		for _, step := range s.pending {
			step()
		}
		s.pending = nil
	}
}

func (s *fakeStore) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

func (s *fakeStore) set(stalled bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stalled, s.err = stalled, err
	s.commit()
}

func (s *fakeStore) crash() { s.pending, s.stalled, s.err = nil, false, nil }
