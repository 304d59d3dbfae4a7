package ebpf

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/arena"
	"github.com/pccd/pccd/policy"
	"github.com/pccd/pccd/test/lab"
)

func (r *rig) withLimits(policies int) dataplane.Config {
	config := r.config
	config.Limits = policy.Limits{Policies: policies, Routes: 4 * policies}
	return config
}

func (r *rig) limitOf(table string) int {
	tables := r.Tables()
	return tables[slices.IndexFunc(tables, func(use dataplane.TableUse) bool { return use.Name == table })].Limit
}

// setStickyLists installs a policy in which only the history explains which flow takes which list.
func (r *rig) setStickyLists() {
	first, second := member(1, 1, "fc00:a::1"), member(2, 1, "fc00:b::1")
	if r.hook == viaGroup {
		r.node.IP("sr tunsrc set "+r.config.Source.String(),
			"nexthop add id 1 encap seg6 mode encap segs fc00:a::1 via fd00:a::2 dev to-a",
			"nexthop add id 2 encap seg6 mode encap segs fc00:b::1 via fd00:b::2 dev to-b",
			"nexthop add id 10 group 1/2", "route add 2001:db8:e::/48 nhid 10", "route add 198.18.0.0/15 nhid 10")
		r.steer(Route{Kind: Group}, steered...)
		first, second = first.inSlot(0, 1, 2), second.inSlot(1, 1, 2)
	}
	r.set(member(3, 1, "fc00:a::3"), second, first)
	r.set(first, second)
}

// moveRoutes does what the caller of Prepare owes after the commit.
func (r *rig) moveRoutes() {
	if r.hook != viaGroup {
		r.steer(Route{Kind: Tunnel}, steered...)
	}
}

func otherKey(n int) policy.Key {
	return policy.Key{Color: uint32(1000 + n), Endpoint: testKey.Endpoint}
}

func (r *rig) setOthers(count int) {
	r.t.Helper()
	for n := range count {
		must(r.t, r.SetPolicy(Policy{Key: otherKey(n), Members: []Member{member(1, 1, fmt.Sprintf("fc00:b::%x", n+1))}}))
	}
}

func TestLimitsChangeUnderTraffic(t *testing.T) {
	t.Parallel()
	eachHook(t, func(t *testing.T, r *rig) {
		r.setStickyLists()
		flows := lab.BothFamilies(40)
		want := r.paths(flows)
		var rounds atomic.Uint64
		var stop atomic.Bool
		var traffic sync.WaitGroup
		rounds.Store(1)
		halt := func() {
			stop.Store(true)
			traffic.Wait()
		}
		defer halt()
		traffic.Go(func() {
			for last := false; !last; {
				last = stop.Load()
				if !slices.Equal(r.paths(flows), want) {
					t.Error("flows changed their lists")
					return
				}
				if counted, sent := r.carried().Packets, rounds.Add(1)*uint64(len(flows)); counted != sent {
					t.Errorf("%d of %d packets are counted", counted, sent)
					return
				}
			}
		})
		for _, step := range []struct{ limit, slots int }{{65, 256}, {66, 256}, {8, 256}, {1000, 2000}, {64, 2000}} {
			must(t, r.Reconfigure(r.withLimits(step.limit)))
			if got := r.limitOf("bpf_policies"); got != step.slots {
				t.Errorf("a limit of %d gave %d slots, want %d", step.limit, got, step.slots)
			}
			r.moveRoutes()
			if repaired := r.attach(); repaired > 0 {
				t.Errorf("the change counts as %d repairs", repaired)
			}
		}
		halt()
		r.wantSettled("after the changes")
		if passed := r.Events()["xdp_passed"]; passed > 0 {
			t.Errorf("XDP left %d packets to the stack", passed)
		}
	}, viaTunnel, viaXDP, viaGroup)
}

// The commit alone must move the links, as the next update may change a kernel group.
func TestLinksFollowTheCommit(t *testing.T) {
	t.Parallel()
	eachHook(t, func(t *testing.T, r *rig) {
		r.setStickyLists()
		must(t, r.Reconfigure(r.withLimits(1000)))
		r.set(member(2, 1, "fc00:b::1").inSlot(1, 1, 2))
		if paths := slices.Compact(r.paths(lab.BothFamilies(20))); !slices.Equal(paths, []string{"b fc00:b::1"}) {
			t.Errorf("flows took %q", paths)
		}
	}, viaXDP, viaGroup)
}

func TestALowerLimitAndARestartLoseNoPolicy(t *testing.T) {
	t.Parallel()
	r := newRig(t, viaTunnel)
	const count = 300
	r.setOthers(r.limitOf("bpf_policies") - 1)
	if err := r.SetPolicy(Policy{Key: otherKey(count)}); err == nil {
		t.Fatal("the table was not full")
	}
	must(t, r.Reconfigure(r.withLimits(2000)))
	r.setOthers(count)
	last := otherKey(count - 1)
	must(t, errors.Join(r.Steer([]Route{{Destination: Destination{unix.RT_TABLE_MAIN, steered[0]}, Kind: Tunnel, Policy: last}})...))
	moveRoute := func() {
		program, err := r.Tunnel(unix.RT_TABLE_MAIN)
		must(t, err)
		r.routeTo(program, netlink.Route{}, steered[0])
	}
	moveRoute()
	for n := range count - 1 {
		r.RemovePolicy(otherKey(n))
	}
	must(t, r.Reconfigure(r.withLimits(2)))
	want := fmt.Sprintf("b fc00:b::%x", count)
	if got := r.send(flow6.Frame(tag)).Path(); got != want {
		t.Errorf("a packet took %q, want %q", got, want)
	}

	r.restart(r.config)
	moveRoute()
	if got := r.send(flow6.Frame(tag)).Path(); got != want || r.Counters(last).Classes[0].Packets != 2 {
		t.Errorf("after a restart a packet took %q, and the counters are %+v: %v", got, r.Counters(last), r.NotAdopted())
	}
	if slots := r.limitOf("bpf_policies"); slots != count+1 {
		t.Errorf("the restart left %d slots, though the policy has slot %d", slots, count)
	}
}

// churn replaces a policy until all memory that is free to be reused has been.
func (r *rig) churn() {
	r.t.Helper()
	members := make([]Member, 200)
	for written := 0; written < 2*arena.ChunkSize; written += r.recordOf(r.policies.byKey[testKey]).block().Size {
		for i := range members {
			members[i] = member(policy.ListKey(100+written+i), 1, "fc00:b::bad")
		}
		r.set(members...)
	}
}

func TestRoutesThatHaveNotMovedForwardAsTheyDid(t *testing.T) {
	t.Parallel()
	for _, fileSystem := range []string{"bpf", "tmpfs"} {
		t.Run(fileSystem, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, viaTunnel)
			r.mountOverPins(fileSystem)
			r.setStickyLists()
			flows := lab.BothFamilies(40)
			want := r.paths(flows)

			must(t, r.Reconfigure(r.withLimits(1000)))
			r.churn()
			if !slices.Equal(r.paths(flows), want) {
				t.Error("after the commit, the earlier program's records were reused")
			}
			generation := r.maps.generation
			r.restart(r.config)
			r.churn()
			if !slices.Equal(r.paths(flows), want) || r.maps.generation != generation {
				t.Errorf("after a restart they were reused, or generation %d became %d", generation, r.maps.generation)
			}

			r.moveRoutes()
			must(t, r.Sweep())
			r.restart(r.config)
			size := r.arena.Size()
			r.churn()
			if got := r.send(flow4.Frame(tag)).Path(); got != "b fc00:b::bad" || r.arena.Size() != size {
				t.Errorf("after the sweep a packet took %q, and the arena went from %d to %d bytes", got, size, r.arena.Size())
			}
		})
	}
}

func TestAProcessKilledInTheCommitLeavesOneWholeGeneration(t *testing.T) {
	t.Parallel()
	// Each does the steps of persist up to the kill.
	kills := map[string]func(r *rig, next *mapSet){
		"after the anchor": func(r *rig, next *mapSet) { must(r.t, next.needAnchor()) },
		"among the pins": func(r *rig, next *mapSet) {
			must(r.t, next.needAnchor())
			if root := next.namespace.pins(); root != "" {
				must(r.t, next.pinAll(filepath.Join(root, staging), nil))
				must(r.t, os.Remove(filepath.Join(root, staging, sizedMaps[0])))
			}
		},
		"after the pins": func(r *rig, next *mapSet) { must(r.t, errors.Join(next.needAnchor(), next.replacePins(nil))) },
	}
	for _, fileSystem := range []string{"bpf", "tmpfs"} {
		t.Run(fileSystem, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, viaTunnel)
			r.mountOverPins(fileSystem)
			r.setStickyLists()
			r.restart(r.config)
			flows := lab.BothFamilies(20)
			want := r.paths(flows)
			for when, kill := range kills {
				counted := r.carried().Packets
				config := r.withLimits(2 * r.config.Limits.Policies)
				next, err := Load(config)
				must(t, err)
				kill(r, next.maps)
				must(t, next.Close())

				r.restart(config)
				r.moveRoutes()
				if !slices.Equal(r.paths(flows), want) || r.carried().Packets != counted+uint64(len(flows)) {
					t.Errorf("killed %s, flows moved or counters were lost: %v", when, r.NotAdopted())
				}
				if state := r.outside(); strings.Count(state, anchorPrefix) != 1 || strings.Contains(state, "/"+staging) {
					t.Errorf("killed %s, the next start left\n%s", when, state)
				}
			}
		})
	}
}

func TestChangesBetweenPrepareAndCommitAreKept(t *testing.T) {
	t.Parallel()
	r := newRig(t, viaTunnel)
	r.set(member(1, 1, "fc00:a::1"))
	change, err := r.Prepare(r.withLimits(1000))
	must(t, err)
	r.set(member(1, 1, "16001"))
	must(t, r.SetHops(segments("16001")[0], []Hop{hopBy(linkA, 20)}))
	must(t, r.Unsteer([]Destination{{unix.RT_TABLE_MAIN, steered[1]}}))
	change.Commit()

	program, err := r.Tunnel(unix.RT_TABLE_MAIN)
	must(t, err)
	for _, prefix := range steered {
		r.routeTo(program, netlink.Route{}, prefix)
	}
	if got := r.send(flow6.Frame(tag)).Path(); got != "a 20" {
		t.Errorf("a packet took %q", got)
	}
	r.wantDropped(flow4.Frame(tag), "drop_no_policy")
}

func TestLimitsThatTheKernelCannotAllocateAreRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, viaTunnel)
	r.mountOverPins("bpf")
	r.set(member(1, 1, "fc00:a::1"))
	tables, before := r.Tables(), r.outside()
	for cause, limits := range map[string]policy.Limits{
		"pccd_routes to hold 1000016512 entries, which the kernel cannot allocate": {Policies: 64, Routes: 1e9},
		"pccd_sids to hold 500000000 entries, which the kernel cannot allocate":    {Policies: 64, Lists: 1e9},
		"2147483647 is more than a BPF map can hold":                               {Policies: 64, Routes: math.MaxInt32},
	} {
		_, errPrepare := r.Prepare(otherSettings(limits))
		_, errLoad := Load(otherSettings(limits))
		for _, err := range []error{errPrepare, errLoad} {
			if err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("%+v gave %v, want %q", limits, err, cause)
			}
		}
	}
	if got := r.send(flow6.Frame(tag)).Path(); got != "a fc00:a::1" || !slices.Equal(r.Tables(), tables) || r.outside() != before {
		t.Errorf("after the refusals a packet took %q, or something changed", got)
	}
}
