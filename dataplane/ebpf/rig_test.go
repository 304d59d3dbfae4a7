package ebpf

import (
	"errors"
	"net/netip"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func unwrapVerifier(err error) error {
	if verifier, ok := errors.AsType[*ebpf.VerifierError](err); ok {
		return verifier
	}
	return err
}

// enterNamespace moves the test's goroutine, for good, to a new network namespace.
func enterNamespace(t testing.TB) {
	t.Helper()
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		t.Fatalf("these tests need root: %v", err)
	}
	t.Cleanup(func() { must(t, Cleanup()) })
}

func testConfig() dataplane.Config {
	config := dataplane.Config{
		Source: netip.MustParseAddr("fc00:1111:2222:3333:4444:5555:6666:7777"), HashSeed: 7,
		Limits: policy.Limits{Policies: 64, Routes: 256},
	}
	config.DSCPClass[46], config.DSCPClass[10], config.TCClass[5] = 5, 1, 5
	return config
}

func openDatapath(t testing.TB, config dataplane.Config) *Datapath {
	t.Helper()
	d, err := Open(config)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d
}

// batch runs lines through ip or tc, in the test's namespace.
func batch(t testing.TB, tool string, args ...string) string {
	t.Helper()
	last := len(args) - 1
	command := exec.Command(tool, append(args[:last:last], "-batch", "-")...)
	command.Stdin = strings.NewReader(args[last] + "\n")
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v: %s", tool, args[last], err, output)
	}
	return string(output)
}
