package ebpf

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/test/lab"
)

// mountOverPins gives the test's thread its own, empty, /sys/fs/bpf.
func (r *rig) mountOverPins(fileSystem string) {
	t := r.t
	r.ownPins = true
	must(t, unix.Unshare(unix.CLONE_NEWNS))
	must(t, unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""))
	must(t, unix.Mount(fileSystem, bpfFileSystem, fileSystem, 0, ""))
}

func (r *rig) restart(config dataplane.Config) {
	r.t.Helper()
	must(r.t, r.Close())
	var err error
	r.Datapath, err = Open(config)
	must(r.t, err)
}

func (r *rig) paths(flows []lab.Flow) (paths []string) {
	for _, flow := range flows {
		paths = append(paths, r.send(flow.Frame(tag)).Path())
	}
	return paths
}

func (r *rig) filters(index int, direction hook.Direction) []hook.Filter {
	r.t.Helper()
	filters, err := hook.List(r.link(index), direction)
	must(r.t, err)
	return filters.Ours
}

func (r *rig) link(index int) netlink.Link {
	r.t.Helper()
	link, err := netlink.LinkByIndex(index)
	must(r.t, err)
	return link
}

func TestALaterProcessTakesOver(t *testing.T) {
	t.Parallel()
	r := newRig(t, viaXDP)
	// Only the history explains which flow takes which list.
	r.set(lists(1, 1, 1, 6)...)
	members := lists(1, 3, 1, 1)
	r.set(members...)
	flows := lab.BothFamilies(40)
	want, sent := r.paths(flows), uint64(len(flows))
	check := func(when string) {
		t.Helper()
		if got := r.paths(flows); !slices.Equal(got, want) {
			t.Fatalf("%s, flows changed their lists", when)
		}
		sent += uint64(len(flows))
	}
	resume := func() {
		r.set(members...)
		must(t, r.SetHops(members[0].Segments[0], []Hop{{Interface: linkA}}))
		r.attach()
		r.steer(Route{Kind: Tunnel}, steered...)
		must(t, r.Sweep())
		r.wantSettled("after the sweep")
	}
	config, generation := r.config, r.maps.generation

	r.mountOverPins("bpf")
	r.restart(config)
	check("when adopted through the anchor")

	markers, err := hook.ReadMarkers()
	must(t, errors.Join(err, markers.Remove(isAnchor)))
	r.restart(config)
	resume()
	check("when adopted through the pins")
	if r.maps.generation != generation || r.carried().Packets != sent {
		t.Errorf("generation %d became %d, and %d of %d packets are counted", generation, r.maps.generation, r.carried().Packets, sent)
	}

	config.Limits.Policies, config.Limits.Routes = 100, 1000
	r.restart(config)
	if r.maps.generation == generation || r.carried().Packets != sent {
		t.Errorf("other limits gave generation %d again, or %d of %d packets", generation, r.carried().Packets, sent)
	}
	check("before the copied tables are used")
	resume()
	check("with the copied tables")

	// Tables that cannot be read stand for those of another binary.
	r.recordOf(r.policies.byKey[testKey]).ledger().Size++
	r.restart(config)
	r.attach()
	if r.Counters(testKey).Members != nil || r.NotAdopted() == nil {
		t.Error("a damaged record was adopted, or no reason was given")
	}
	check("beside tables that were not adopted")
	resume()
	want = r.paths(flows)

	r.Attach([]Interface{{Index: linkIn, Ingress: true}, {Index: linkA, Underlay: true, Egress: true}})
	r.restart(config)
	check("before the sweep")
	if adopted := r.Adopted()[testKey]; len(adopted) != 2 || !slices.Contains(adopted, Destination{254, steered[0]}) ||
		!slices.Contains(adopted, Destination{254, steered[1]}) {
		t.Errorf("adopted %v", adopted)
	}
	must(t, r.Sweep())
	r.wantDropped(flow6.Frame(tag), "drop_no_policy")
	if r.tcPrograms(linkIn, hook.Ingress)+r.tcPrograms(linkA, hook.Egress) > 0 || hook.XDPOf(r.link(linkIn)).Program != 0 || len(r.hops) > 0 {
		t.Error("the sweep left programs or hops that nothing asked for")
	}

	must(t, Cleanup())
	if _, err := os.Stat(r.maps.namespace.pins()); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the pins are still there: %v", err)
	}
	if qdiscs := r.node.Run("tc", "qdisc", "show"); strings.Contains(qdiscs, "clsact") {
		t.Errorf("a qdisc is still there:\n%s", qdiscs)
	}
}

func constantProgram(t *testing.T, kind ebpf.ProgramType, verdict int32) *ebpf.Program {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: kind, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, verdict), asm.Return()}})
	must(t, err)
	t.Cleanup(func() { program.Close() })
	return program
}

func TestOtherPeoplesProgramsAreLeftAlone(t *testing.T) {
	t.Parallel()
	r := newRig(t, viaXDP)
	r.set(member(1, 1, "16001"))
	must(t, errors.Join(r.SetHops(segments("16001")[0], []Hop{hopBy(linkA, 20)}), r.BindLabel(15000, testKey)))
	labelled := flow4
	labelled.Labels = []lab.Label{{Value: 15000}}

	must(t, hook.RemoveXDP(r.link(linkIn)))
	r.detachIngress()
	// Theirs ends the chain, and has the first priority.
	r.node.Run("tc", "qdisc", "add", "dev", "in", "clsact")
	must(t, netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: linkIn, Parent: uint32(hook.Ingress), Priority: 1, Handle: 1, Protocol: unix.ETH_P_ALL},
		Fd:          constantProgram(t, ebpf.SchedCLS, 0).FD(), Name: "theirs", DirectAction: true,
	}))
	theirs := r.node.Run("tc", "filter", "show", "dev", "in", "ingress")
	if first, second := r.attach(), r.attach(); first != 2 || second != 0 {
		t.Errorf("two detached programs led to %d repairs, and then %d", first, second)
	}
	if got := r.send(labelled.Frame(tag)).Path(); got != "a 20" {
		t.Errorf("beside their filter, a packet took %q", got)
	}

	const pass = 2
	must(t, hook.RemoveXDP(r.link(linkIn)))
	must(t, netlink.LinkSetXdpFd(r.link(linkIn), constantProgram(t, ebpf.XDP, pass).FD()))
	theirXDP := hook.XDPOf(r.link(linkIn))
	r.node.Run("tc", "qdisc", "add", "dev", "to-a", "ingress")
	report, _ := r.Attach([]Interface{{Index: linkIn, Ingress: true}, {Index: linkA, Egress: true}})
	reasons := map[string]string{hookXDP: "someone else's"}
	if _, hasTCX, _ := hook.TCXEgress(linkA); !hasTCX {
		reasons[hookEgress] = "no egress hook"
	}
	for hookName, reason := range reasons {
		if !slices.ContainsFunc(report, func(a dataplane.Attachment) bool { return a.Hook == hookName && strings.Contains(a.Error, reason) }) {
			t.Errorf("nothing says %q of %s: %+v", reason, hookName, report)
		}
	}

	must(t, errors.Join(r.Sweep(), Cleanup()))
	if got := r.node.Run("tc", "filter", "show", "dev", "in", "ingress"); got != theirs || hook.XDPOf(r.link(linkIn)) != theirXDP {
		t.Errorf("their programs changed from\n%s%v\nto\n%s%v", theirs, theirXDP, got, hook.XDPOf(r.link(linkIn)))
	}
}
