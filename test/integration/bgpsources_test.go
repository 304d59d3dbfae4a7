package integration

import (
	"fmt"
	"slices"
	"testing"

	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

func TestBGPCompetesWithOtherSources(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		pce := listenOnTail(l, bgpOnTail)
		first := controllerOn(t, l.Tail, bgpOnTail)
		second := startGoBGP(t, l.A, goBGPOptions{address: bgpOnA, headend: lab.Headend4.String(), asn: bgpAS})
		viaConfig, viaPCE, viaSecond := members{onA(mode, 2, 1)}, members{onA(mode, 3, 1)}, members{onA(mode, 4, 1)}
		rest := pce.config() + bgpSection + first.neighbor() + second.neighbor()
		d := l.StartDaemon(mode, lab.Steering+rest)
		pce.accept(t)
		forwards := func(name string, lists members) {
			t.Helper()
			awaitActivePath(d, name)
			wantSplit(t, l.Send(lab.BothFamilies(600)), lists.split())
		}
		pce.initiate(t, viaPCE)
		forwards("gold", viaPCE)

		// At one preference, BGP outranks PCEP and configuration outranks both.
		first.announce(bgpPath("equal", 100, aToB(mode, 3, 1)))
		forwards("equal", aToB(mode, 3, 1))
		wantReported(t, pce, pcep.StateActive, aToB(mode, 3, 1))
		d.Reload(steered(policyOf(100, viaConfig)) + rest)
		forwards("static", viaConfig)
		wantReported(t, pce, pcep.StateUp, aToB(mode, 3, 1))

		// Of one NLRI from two neighbors, only the best is a candidate path.
		firsts, seconds := bgpPath("first's", 200, aToB(mode, 1, 3)), bgpPath("second's", 200, viaSecond)
		seconds.LocalPref = 200
		first.announce(firsts)
		forwards("first's", aToB(mode, 1, 3))
		second.announce(seconds)
		forwards("second's", viaSecond)
		if paths := d.Policy(100).Paths; len(paths) != 4 {
			t.Errorf("the candidate paths are %+v", paths)
		}

		stream := l.Stream(lab.BothFamilies(32))
		second.Kill()
		awaitActivePath(d, "first's")
		stream.Round()
		first.withdraw(firsts)
		awaitActivePath(d, "static")
		result := stream.Stop()
		if err, strays := result.Intact(), result.Counts()[lab.Plain]; err != nil || strays > 0 {
			t.Errorf("while paths were promoted, %d packets left the policy: %v", strays, err)
		}
		forwards("static", viaConfig)
		d.Reload(lab.Steering + rest)
		first.withdraw(bgpPath("equal", 100, nil))
		forwards("gold", viaPCE)
	}, lab.EBPF)
}

// wantReported waits until the PCE knows the BGP path of distinguisher 100.
func wantReported(t *testing.T, pce *tailPCE, state pcep.State, lists members) {
	t.Helper()
	var want []string
	for _, m := range lists {
		want = append(want, fmt.Sprintf("ID %d weight %d", m.id, m.weight))
	}
	lsp, err := pce.WaitLSP(patiently(t), "color-100-fc00:e::1-equal", func(lsp labpce.LSP) bool { return lsp.LSP.State == state })
	if err != nil {
		t.Fatalf("the PCE was not told that the BGP path is %v: %v", state, err)
	}
	var got []string
	for _, path := range lsp.Paths {
		weight, _ := pcep.Find[pcep.Weight](path.Attrib.TLVs)
		got = append(got, fmt.Sprintf("ID %d weight %d", path.Attrib.ID, max(weight, 1)))
	}
	if lsp.LSP.Flags&pcep.LSPDelegate != 0 || !slices.Equal(got, want) {
		t.Errorf("the PCE was told %+v with %v, not %v undelegated", lsp.LSP, got, want)
	}
}
