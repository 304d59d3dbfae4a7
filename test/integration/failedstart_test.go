package integration

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// failingStarts give a file's section that stops a start, and what pccd then says.
func failingStarts(l *lab.Lab) map[string]string {
	l.Headend.Listen(":179")
	l.Headend.Listen(":9189")
	return map[string]string{
		"bgp: {asn: 64500, neighbors: [{address: 192.0.2.14, asn: 64500, passive: true}]}": "address already in use",
		"metrics: {listen: ':9189'}":   "metrics.listen",
		"control_group: no-such-group": "control_group",
		"state_dir: /dev/null/pccd":    "/dev/null/pccd",
	}
}

// changeableState adds the sysctls that pccd may set to the kernel's objects.
func changeableState(node *lab.Node) []string {
	state := kernelState(node)
	for _, path := range []string{
		"net/ipv4/ip_forward", "net/ipv6/conf/all/forwarding", "net/ipv6/seg6_flowlabel",
		"net/ipv4/fib_multipath_hash_policy", "net/ipv6/fib_multipath_hash_policy",
	} {
		state = append(state, path+" "+node.Sysctl(path))
	}
	if lab.HasSeg6() {
		state = append(state, node.IP("sr tunsrc show"))
	}
	return state
}

func TestFailedStartChangesNothing(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		lists := aToB(mode, 3, 1)
		d := l.Headend.NewDaemon(mode, "")
		failures := failingStarts(l)
		// A BPF file system of the start's own shows what it pins.
		const script = `mount -t bpf bpf /sys/fs/bpf || exit 9; "$@"; status=$?; find /sys/fs/bpf -name 'pccd*' -printf 'pinned %p\n' >&2; exit $status`
		tryAll := func(config string) {
			t.Helper()
			before := changeableState(l.Headend)
			for section, said := range failures {
				d.WriteConfig(config + section)
				err := failureOf(l.Headend.Exec("unshare", "--mount", "sh", "-c", script, "sh", d.Program, "run", "--config", d.ConfigFile))
				wantFailure(t, err, 1, said)
				if strings.Contains(err.Error(), "pinned /") {
					t.Errorf("with %s: %v", section, err)
				}
				check(t, sameState(before, changeableState(l.Headend)))
			}
		}

		l.Headend.SetSysctl("net/ipv4/ip_forward", "0")
		l.Headend.SetSysctl("net/ipv6/conf/all/forwarding", "0")
		tryAll(steered(policyOf(100, lists)))
		for _, path := range []string{d.StateDir, d.Socket} {
			if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("%s is there: %v", path, err)
			}
		}

		// Now over what an earlier process left, with a file that would move the traffic.
		d.WriteConfig(steered(policyOf(100, lists)))
		d.Start()
		awaitSplit(t, l, lists.split())
		d.Stop()
		flows := lab.BothFamilies(400)
		usual := l.Send(flows)
		stored := readFile(t, filepath.Join(d.StateDir, "state.db"))
		tryAll(steered(policyOf(100, aToB(mode, 1, 9))) + "dataplane: {hash_seed: 7}\n")
		wantUnmoved(t, l.Send(flows), usual)
		if readFile(t, filepath.Join(d.StateDir, "state.db")) != stored {
			t.Error("the store was written")
		}
	}, lab.EBPF, lab.KernelSRv6)
}

// Without CAP_PERFMON the maps can be made, but the verifier refuses the programs.
func TestStartThatCannotLoadProgramsChangesNothing(t *testing.T) {
	t.Parallel()
	mode, l := lab.EBPF, lab.New(t)
	lab.LeaveToHost(t)
	lists := aToB(mode, 3, 1)
	d := l.Headend.NewDaemon(mode, steered(policyOf(100, lists)))
	try := func() {
		t.Helper()
		before := changeableState(l.Headend)
		err := failureOf(l.Headend.Exec("timeout", "20", "setpriv", "--bounding-set", "-perfmon,-sys_admin", d.Program, "run", "--config", d.ConfigFile))
		wantFailure(t, err, 1, "CAP_PERFMON")
		check(t, sameState(before, changeableState(l.Headend)))
	}
	try()
	d.Start()
	awaitSplit(t, l, lists.split())
	d.Stop()
	try()
	wantSplit(t, l.Send(lab.BothFamilies(someFlows)), lists.split())
}
