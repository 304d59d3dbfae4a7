package ebpf

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/test/lab"
)

var tcxIn = hook.TCX{Link: linkIn, Direction: hook.Ingress}

func (r *rig) tcx(at hook.TCX) (programs []uint32, supported bool) {
	r.t.Helper()
	programs, supported, err := at.Programs()
	must(r.t, err)
	return programs, supported
}

// tcPrograms counts pccd's filters on a hook, and all of its tcx programs.
func (r *rig) tcPrograms(index int, direction hook.Direction) int {
	r.t.Helper()
	programs, _ := r.tcx(hook.TCX{Link: index, Direction: direction})
	return len(programs) + len(r.filters(index, direction))
}

// detachIngress takes all tc programs off the link "in".
func (r *rig) detachIngress() {
	r.t.Helper()
	programs, hasTCX := r.tcx(tcxIn)
	for _, id := range programs {
		must(r.t, tcxIn.Remove(id))
	}
	if !hasTCX {
		r.node.Run("tc", "qdisc", "del", "dev", "in", "clsact")
	}
}

// newCountingRig has the ingress program count what plain routing then sends to b.
func newCountingRig(t *testing.T) *rig {
	r := newRig(t, viaTunnel)
	r.node.IP("route replace " + steered[0].String() + " via fd00:b::2")
	r.steerToCount()
	return r
}

func (r *rig) steerToCount() {
	r.set(member(1, 1, "fc00:a::1").inSlot(0, 1, 1))
	r.steer(Route{Kind: Group, Mirrored: true}, steered[0])
}

func (r *rig) wantCountedOnce(when string) {
	r.t.Helper()
	before := r.carried().Packets
	r.send(flow6.Frame(tag))
	if counted := r.carried().Packets - before; counted != 1 {
		r.t.Errorf("%s, a packet counts as %d", when, counted)
	}
}

// asFilter puts the ingress program where release 499eb48 had it.
func (r *rig) asFilter() {
	r.t.Helper()
	r.detachIngress()
	program, err := r.program(programKey{name: objects.BPFProgPccdIngress})
	must(r.t, err)
	filters, err := hook.List(r.link(linkIn), hook.Ingress)
	must(r.t, err)
	must(r.t, filters.Put(filterName(hookIngress, r.maps.generation), program.FD(), hook.All))
}

// wantSettled checks that the ingress program is on its link once, and on tcx if there is any.
func (r *rig) wantSettled(when string) {
	r.t.Helper()
	programs, hasTCX := r.tcx(tcxIn)
	if r.tcPrograms(linkIn, hook.Ingress) != 1 || hasTCX && len(programs) != 1 {
		r.t.Errorf("%s, the link has the tcx programs %v and the filters %+v", when, programs, r.filters(linkIn, hook.Ingress))
	}
}

func TestIngressProgramIsReplacedWithEachPacketCountedOnce(t *testing.T) {
	lab.LeaveToHost(t)
	t.Parallel()
	r := newCountingRig(t)
	r.asFilter()
	var stop atomic.Bool
	var sent uint64
	var sender sync.WaitGroup
	sender.Go(func() {
		for !stop.Load() {
			r.send(flow6.Frame(tag))
			sent++
		}
	})
	halt := func() {
		stop.Store(true)
		sender.Wait()
	}
	defer halt()
	for _, when := range []string{"after a filter", "after a restart"} {
		r.restart(r.config)
		if repaired := r.attach(); repaired > 0 {
			t.Errorf("%s, the replacement counts as a repair", when)
		}
		r.wantSettled(when)
	}
	halt()
	if counted := r.carried().Packets; counted != sent || sent == 0 {
		t.Errorf("%d packets count as %d", sent, counted)
	}
}

func TestFilterWithUnreadTablesHasTheFirstWordUntilTheSweep(t *testing.T) {
	lab.LeaveToHost(t)
	t.Parallel()
	r := newCountingRig(t)
	r.asFilter()
	earlier := r.filters(linkIn, hook.Ingress)[0]
	// Tables that cannot be read stand for those of another binary.
	r.recordOf(r.policies.byKey[testKey]).ledger().Size++
	r.restart(r.config)
	r.attach()
	r.steerToCount()
	if filters := r.filters(linkIn, hook.Ingress); len(filters) != 2 || filters[0].Program != earlier.Program {
		t.Errorf("before the sweep, the filters are %+v", filters)
	}
	r.wantCountedOnce("beside the earlier filter")
	must(t, r.Sweep())
	r.wantSettled("after the sweep")
	r.wantCountedOnce("after the sweep")
}

// countingProgram is someone else's tc program, which hands each packet on.
func countingProgram(t *testing.T) (program *ebpf.Program, count func() uint64) {
	counter, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1})
	must(t, err)
	program, err = ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.LoadMapValue(asm.R1, counter.FD(), 0),
		asm.Mov.Imm(asm.R2, 1),
		asm.AddAtomic.Mem(asm.R1, asm.R2, asm.DWord, 0),
		asm.Mov.Imm(asm.R0, -1),
		asm.Return(),
	}})
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(program.Close(), counter.Close())) })
	return program, func() (packets uint64) {
		must(t, counter.Lookup(uint32(0), &packets))
		return packets
	}
}

// Without tcx the qdisc must come first, and a shared block cannot be used.
func TestIngressProgramSharesItsLink(t *testing.T) {
	t.Parallel()
	r := newCountingRig(t)
	_, hasTCX := r.tcx(tcxIn)
	if !hasTCX {
		r.detachIngress()
	}
	r.node.Run("tc", "qdisc", "add", "dev", "in", "ingress")
	filter, filtered := countingProgram(t)
	must(t, netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: linkIn, Parent: uint32(hook.Ingress), Priority: 1, Handle: 1, Protocol: unix.ETH_P_ALL},
		Fd:          filter.FD(), Name: "theirs", DirectAction: true,
	}))
	theirs := map[string]func() uint64{"filter": filtered}
	if ours, _ := r.tcx(tcxIn); hasTCX {
		for place, after := range map[string]uint32{"first tcx program": 0, "last tcx program": ours[0]} {
			program, count := countingProgram(t)
			must(t, tcxIn.Add(program, after))
			theirs[place] = count
		}
	}
	wantTheirsToRun := func(when string) {
		t.Helper()
		for name, count := range theirs {
			before := count()
			r.send(flow6.Frame(tag))
			if count() == before {
				t.Errorf("%s, their %s does not run", when, name)
			}
		}
	}
	r.restart(r.config)
	r.attach()
	r.wantCountedOnce("beside their programs")
	wantTheirsToRun("beside ours")
	r.Attach(nil)
	wantTheirsToRun("once ours has gone")
	if left := r.tcPrograms(linkIn, hook.Ingress); left != len(theirs)-1 {
		t.Errorf("%d tc programs are left", left)
	}

	r.node.Run("sh", "-ec", "tc qdisc del dev in ingress; tc qdisc add dev in ingress_block 7 clsact")
	report, _ := r.Attach([]Interface{{Index: linkIn, Ingress: true}})
	if hasTCX {
		r.wantCountedOnce("beside a shared block")
	}
	if len(report) != 1 || hasTCX != (report[0].Error == "") || !hasTCX && !strings.Contains(report[0].Error, "shared") {
		t.Errorf("beside a shared block, the report is %+v", report)
	}
}

func TestDriverThatStopsSendingXDPIsNoticed(t *testing.T) {
	lab.LeaveToHost(t)
	t.Parallel()
	r := newRig(t, viaXDP)
	r.set(member(1, 1, "fc00:a::1"))
	if r.HasDrifted() {
		t.Error("drift right after Attach")
	}
	r.node.SetOffload("far-a", lab.GRO, false)
	// Generic XDP, as on a veth before Linux 6.3, sends through any driver.
	inDriver := !hook.XDPOf(r.link(linkIn)).Generic
	if drifted := r.HasDrifted(); drifted != inDriver {
		t.Fatalf("drifted = %v, and XDP in the driver = %v", drifted, inDriver)
	}
	r.Attach(r.links.wanted)
	if path := r.send(flow6.Frame(tag)).Path(); path != "a fc00:a::1" || r.HasDrifted() {
		t.Errorf("afterwards a packet took %q, and drifted = %v", path, r.HasDrifted())
	}
}

func TestLinkThatLeavesTheNamespaceLosesItsPresence(t *testing.T) {
	lab.LeaveToHost(t)
	t.Parallel()
	r := newRig(t, viaXDP)
	isPresent := func() bool {
		var link uint32
		return r.maps.senders().Lookup(presenceKey(linkIn), &link) == nil && link == linkIn
	}
	r.Attach(nil)
	unwanted := isPresent()
	r.attach()
	must(t, r.Sweep())
	wanted := isPresent()
	r.node.IP("link set in netns " + lab.NewNode(t).Name)
	if unwanted || !wanted || isPresent() {
		t.Errorf("present without XDP: %v, with it: %v, elsewhere: %v", unwanted, wanted, isPresent())
	}
}
