package packets

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

const heading = "\n| Cost per packet | pccd | Baseline | Ratio | Target | |\n|---|---|---|---|---|---|\n"

// row prints a cost beside its baseline. A limit of 0 is no target.
func row(work string, own float64, baselineName string, baseline, limit float64) {
	target, verdict := "", ""
	if limit > 0 {
		target = fmt.Sprintf("at most %.3gx", limit)
		verdict = "met"
		if own > limit*baseline {
			verdict = "MISSED"
		}
	}
	fmt.Printf("| %s | %.0f ns | %s: %.0f ns | %.2fx | %s | %s |\n", work, own, baselineName, baseline, own/baseline, target, verdict)
}

func noise(routers ...*router) {
	var widest float64
	for _, r := range routers {
		widest = max(widest, r.spread)
	}
	fmt.Printf("| Widest interquartile range of the rounds above | %.0f%% | | | | |\n", 100*widest)
}

func BenchmarkHost(b *testing.B) {
	const forwarding = "plain forwarding"
	plain := newRouter(b, lab.NoForwarding, 1, inDriver)
	xdp, many := newRouter(b, lab.EBPFXDP, 1, inDriver), newRouter(b, lab.EBPFXDP, 10000, inDriver)
	// Without XDP on the headend, nothing else needs it either.
	plainToStack, tunnel := newRouter(b, lab.NoForwarding, 1, inStack), newRouter(b, lab.EBPF, 1, inStack)
	xdpToStack := newRouter(b, lab.EBPFXDP, 1, inStack)
	unsteered := newRouter(b, lab.NoForwarding, 1, inStack)
	unsteered.steerAnotherPrefix()

	cost := compare(b, 41, plain, xdp, many, plainToStack, tunnel, unsteered, xdpToStack)
	fmt.Print(heading)
	row("XDP, 4 lists of 3 SIDs", cost[xdp], forwarding, cost[plain], 0.8)
	row("The same, to neighbors without XDP", cost[xdpToStack], forwarding, cost[plainToStack], 0)
	row("`ebpf` mode without XDP", cost[tunnel], forwarding, cost[plainToStack], 1.9)
	row("A packet that is not steered, on a listed interface", cost[unsteered], "no pccd and no rule", cost[plainToStack], 0)
	row("XDP with 10,000 policies", cost[many], "one policy", cost[xdp], 1.3)
	fmt.Printf("| The generator, subtracted above | %.0f ns | | | | |\n", cost[nil])
	noise(plain, xdp, many, plainToStack, tunnel, unsteered, xdpToStack)
	fmt.Printf("| XDP program alone, one policy | %.0f ns | | | | |\n", xdp.timeXDP())
	fmt.Printf("| XDP program alone, 10,000 policies | %.0f ns | | | | |\n", many.timeXDP())
	for _, line := range []struct {
		name string
		*router
	}{{"XDP", xdp}, {"`ebpf` mode", tunnel}, {forwarding, plain}} {
		one, two := line.rates(15)
		fmt.Printf("| Two cores, generators included: %s | %.2f Mpps | one core: %.2f Mpps | %.2fx | | |\n", line.name, two/1e6, one/1e6, two/one)
	}
}

// BenchmarkKernelMode needs seg6, and boots a guest where the kernel lacks it.
func BenchmarkKernelMode(b *testing.B) {
	if !lab.HasSeg6() && !lab.InGuest() {
		runInGuest(b)
		return
	}
	var routers [3]*router
	for i := range routers {
		routers[i] = newRouter(b, lab.KernelSRv6, 1, inStack)
		routers[i].daemon.Kill() // or it would repair what is detached below
	}
	whole, ingress, bare := routers[0], routers[1], routers[2]
	ingress.detach("to-a", "to-b")
	bare.detach("to-source", "to-a", "to-b")

	cost := compare(b, 61, bare, ingress, whole)
	const baseline = "the group alone"
	fmt.Print(heading)
	row("`kernel` mode with the tc program that picks the list", cost[ingress], baseline, cost[bare], 1.15)
	row("The same, and the egress program that completes the header", cost[whole], baseline, cost[bare], 1.15)
	fmt.Printf("| The generator, subtracted above | %.0f ns | | | | |\n", cost[nil])
	noise(routers[:]...)
	fmt.Printf("| tc ingress program alone | %.0f ns | | | | |\n", whole.timeIngress())
}

func runInGuest(b *testing.B) {
	self, err := os.Executable()
	check(b, err)
	lab.Binary(b, "pccd")
	guest := exec.Command(filepath.Join(lab.Root(b), "scripts/vm-run"), "-c", "2", self, "-test.run=^$", "-test.bench=KernelMode", "-test.benchtime=1x")
	output, err := guest.CombinedOutput()
	if err != nil {
		b.Fatalf("%v: %s", err, output)
	}
	fmt.Print("\nIn an emulated guest, where only the ratios mean anything:\n\n")
	for line := range strings.Lines(string(output)) {
		if strings.HasPrefix(line, "|") {
			fmt.Print(line)
		}
	}
}

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}
