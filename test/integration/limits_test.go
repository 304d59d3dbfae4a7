package integration

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/pccd/pccd/test/lab"
)

func TestReloadChangesTheLimits(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		lists := members{onA(mode, 1, 5), onB(mode, 1, 1), onA(mode, 4, 2)}
		// Policy n of the extra ones takes destination(n) alone, by a or by b.
		destination := func(n int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("2001:db8:e:2::%x", n+1)) }
		listOf := func(n int) member { return []member{onA(mode, 1, 1), onB(mode, 1, 1)}[n%2] }
		config := func(limit, extra int) string {
			steering, policies := lab.Steering, policyOf(100, lists)
			for n := range extra {
				steering += fmt.Sprintf("  - {prefix: \"%v/128\", color: %d, endpoint: \"fc00:e::1\"}\n", destination(n), 1000+n)
				policies += policyOf(uint32(1000+n), members{listOf(n)})
			}
			return fmt.Sprintf("dataplane: {sweep_after: 1s}\nlimits: {policies: %d, steered_prefixes: %d}\n%spolicies:\n%s", limit, 2*limit, steering, policies)
		}
		d := l.StartDaemon(mode, config(4, 0))
		d.AwaitUp(100)
		// After an update, which flow takes which list depends on history, and not on the weights alone.
		lists = members{onA(mode, 1, 1), onB(mode, 1, 2), onA(mode, 4, 2)}
		d.Reload(config(4, 0))
		flows := lab.BothFamilies(80)
		usual := l.Send(flows)
		wantSplit(t, usual, lists.split())

		carried := func() (packets uint64) {
			for _, list := range d.Policy(100).Active().Lists {
				packets += list.Packets
			}
			return packets
		}
		during := func(event string, do func()) {
			t.Helper()
			before := carried()
			stream := l.Stream(flows)
			do()
			result := stream.Stop()
			if err, moved := result.Intact(), result.Moved(usual); err != nil || moved > 0 {
				t.Fatalf("%s: %d of %d packets left their list: %v", event, moved, len(result), err)
			}
			if rise := carried() - before; rise != uint64(len(result)) {
				t.Errorf("%s: the counters rose by %d for %d packets", event, rise, len(result))
			}
		}
		const extra = 40
		wantExtraPolicies := func() {
			t.Helper()
			var toEach []lab.Flow
			for n := range extra {
				toEach = append(toEach, lab.Flows(destination(n), 1)...)
			}
			result := l.Observe(toEach)
			for n := range extra {
				wantPath(t, result[n:n+1], listOf(n).Path)
			}
			if list := d.Policy(1000 + extra - 1).Active().Lists[0]; list.Packets == 0 {
				t.Errorf("the last policy counted nothing: %+v", list)
			}
		}

		during("raising and lowering", func() {
			d.Reload(config(16, 0))
			d.Reload(config(2, 0))
		})
		during("limits that the kernel cannot allocate", func() {
			d.WriteConfig(strings.Replace(config(2, 0), "steered_prefixes: 4", "steered_prefixes: 1000000000", 1))
			if _, err := d.TryCommand("reload"); err == nil {
				t.Error("the file was reloaded")
			}
		})
		// No program on a route or a link may be left with the earlier tables.
		during("raising, with more policies than the tables held", func() { d.Reload(config(64, extra)) })
		wantExtraPolicies()
		wantProgramsOfOneGeneration(t, l.Headend)
		l.BulkTCP(l.Source, lab.Destination6, bulkSize())

		during("lowering, and a restart", func() {
			d.Reload(config(extra+1, extra))
			d.Kill()
			d.Start()
			d.AwaitLog(sweptLine)
		})
		wantExtraPolicies()
	})
}

// wantProgramsOfOneGeneration checks that all the programs on links read the same settings map.
func wantProgramsOfOneGeneration(t *testing.T, node *lab.Node) {
	t.Helper()
	var programs []ebpf.ProgramID
	node.Do(func() error {
		devices, err := netlink.LinkList()
		for _, device := range devices {
			if xdp := device.Attrs().Xdp; xdp != nil && xdp.Attached {
				programs = append(programs, ebpf.ProgramID(xdp.ProgId))
			}
			for attach, parent := range map[ebpf.AttachType]uint32{ebpf.AttachTCXIngress: netlink.HANDLE_MIN_INGRESS, ebpf.AttachTCXEgress: netlink.HANDLE_MIN_EGRESS} {
				for _, program := range tcxPrograms(device, attach) {
					programs = append(programs, program.ID)
				}
				filters, listErr := netlink.FilterList(device, parent)
				err = errors.Join(err, listErr)
				for _, filter := range filters {
					if program, is := filter.(*netlink.BpfFilter); is && device.Attrs().Name != "lo" {
						programs = append(programs, ebpf.ProgramID(program.Id))
					}
				}
			}
		}
		return err
	})
	readers := map[ebpf.MapID]int{}
	for _, id := range programs {
		settings, err := settingsMapOf(id)
		check(t, err)
		readers[settings]++
	}
	if len(programs) < 2 || len(readers) != 1 {
		t.Errorf("%d programs read these settings maps: %v", len(programs), readers)
	}
}

func settingsMapOf(id ebpf.ProgramID) (ebpf.MapID, error) {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return 0, err
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return 0, err
	}
	maps, _ := info.MapIDs()
	for _, id := range maps {
		table, err := ebpf.NewMapFromID(id)
		if err != nil {
			return 0, err
		}
		info, err := table.Info()
		table.Close()
		if err != nil || info.Name == "pccd_settings" {
			return id, err
		}
	}
	return 0, fmt.Errorf("program %s has no settings map", info.Name)
}

func TestGrowingTheTablesOfManyPoliciesLosesNoPacket(t *testing.T) {
	t.Parallel()
	mode, l := lab.EBPF, lab.New(t)
	lab.LeaveToHost(t)
	lists := aToB(mode, 3, 1)
	var policies []string
	for n := range uint32(4000) {
		policies = append(policies, policyOf(100+n, lists))
	}
	d := l.StartDaemon(mode, steered(policies...))
	d.AwaitUp(100)
	flows := lab.Flows(lab.Destination6, 4000)
	for _, limit := range []int{40_000, 100_000, 250_000} {
		d.WriteConfig(steered(policies...) + fmt.Sprintf("limits: {policies: %d, segment_lists: 10000}\n", limit))
		reloaded := make(chan error, 1)
		go func() { reloaded <- failureOf(d.TryCommand("reload")) }()
		for len(reloaded) == 0 {
			l.Send(flows)
		}
		check(t, <-reloaded)
	}
}
