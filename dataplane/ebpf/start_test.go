package ebpf

import (
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
)

// outside describes all that outlives a process: filters, qdiscs, XDP and pins.
func (r *rig) outside() string {
	r.t.Helper()
	if !r.ownPins {
		r.t.Fatal("call mountOverPins first, or the pins of other tests would show")
	}
	state := r.node.Run("tc", "qdisc", "show")
	for _, link := range []string{"lo", "in"} {
		if strings.Contains(state, "clsact ffff: dev "+link) {
			state += r.node.Run("tc", "filter", "show", "dev", link, "ingress")
		}
	}
	must(r.t, filepath.WalkDir(bpfFileSystem, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			state += fmt.Sprintln(path, info.Sys().(*syscall.Stat_t).Ino)
		}
		return err
	}))
	return state
}

// contents describes what the programs of these maps read.
func contents(t *testing.T, m *mapSet) string {
	t.Helper()
	var sums []uint32
	for _, memory := range slices.Concat(m.mapped, m.memory) {
		sums = append(sums, crc32.ChecksumIEEE(memory))
	}
	routes, err := keysOf[objects.BPFRouteKey](m.routes())
	must(t, err)
	return fmt.Sprint(sums, routes)
}

func otherSettings(limits policy.Limits) dataplane.Config {
	config := testConfig()
	config.HashSeed++
	config.Limits = limits
	return config
}

var largerLimits = policy.Limits{Policies: 1000, Routes: 100_000, Lists: 1 << 20}

func TestLoadingAndAbortingChangeNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, viaXDP)
	r.mountOverPins("bpf")
	r.restart(testConfig())
	r.set(lists(1, 3, 1)...)
	r.attach()
	// A start removes a route whose policy has no record.
	r.Steer([]Route{{Destination: Destination{7, steered[0]}, Kind: Group, Policy: policy.Key{Color: 7}}})
	before := r.outside() + contents(t, r.maps)
	check := func(when string) {
		t.Helper()
		if after := r.outside() + contents(t, r.maps); after != before {
			t.Fatalf("%s changed\n%s\nto\n%s", when, before, after)
		}
	}

	for _, limits := range []policy.Limits{testConfig().Limits, largerLimits} {
		later, err := Load(otherSettings(limits))
		must(t, err)
		_, err = later.Tunnel(unix.RT_TABLE_MAIN)
		must(t, err)
		must(t, later.Reconfigure(otherSettings(policy.Limits{Policies: 5000})))
		check("a process that has not started")
		if later.NotAdopted() != nil || len(later.Counters(testKey).Members) != 2 {
			t.Errorf("the policy was not adopted: %v", later.NotAdopted())
		}
		must(t, later.Close())

		change, err := r.Prepare(otherSettings(limits))
		must(t, err)
		check("preparing")
		if change.Abort != nil {
			change.Abort()
		}
		check("aborting")
	}
}

func TestAFirstStartThatFailsOrNeverComesLeavesNothing(t *testing.T) {
	t.Parallel()
	r := newTables(t, testConfig())
	must(t, r.Close())
	must(t, Cleanup())
	r.mountOverPins("bpf")
	// A file takes the name of the directory.
	obstacle, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	must(t, err)
	defer obstacle.Close()
	must(t, obstacle.Pin(r.maps.namespace.pins()))
	before := r.outside()

	r.Datapath, err = Load(testConfig())
	must(t, err)
	if after := r.outside(); after != before {
		t.Errorf("loading changed\n%s\nto\n%s", before, after)
	}
	if err := r.Start(); err == nil || !strings.Contains(err.Error(), "pin BPF maps") {
		t.Errorf("starting gave %v", err)
	}
	if after := r.outside(); after != before {
		t.Errorf("the failed start changed\n%s\nto\n%s", before, after)
	}

	must(t, obstacle.Unpin())
	must(t, r.Start())
	if _, err := os.Stat(filepath.Join(r.maps.namespace.pins(), r.maps.layout, objects.BPFMapPccdRoutes)); err != nil {
		t.Errorf("the second try pinned nothing: %v", err)
	}
}
