package netlink

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

// start does as the engine: New gets the file's limits, and Prepare those that
// hold the stored paths too.
func (h *headend) start(file policy.Limits) {
	h.t.Helper()
	settings := h.settings
	settings.Limits = file
	var err error
	h.Dataplane, err = New(settings, h.logger())
	h.check(err)
	change, err := h.Prepare(h.settings)
	h.check(err)
	h.check(h.Start())
	change.Commit()
}

func TestRestartSizesTablesByTheFinalLimits(t *testing.T) {
	h := newNamespace(t, dataplane.EncapAuto)
	file := h.settings.Limits
	h.settings.Limits.Policies = 8 * file.Policies
	h.start(file)
	h.apply(steerBoth(viaA))
	generation, before := h.programs.Generation(), h.ip("route show table all "+prefix4)

	h.check(h.Close(false))
	h.start(file)
	h.apply(steerBoth(viaA))
	if after := h.ip("route show table all " + prefix4); after != before || h.programs.Generation() != generation {
		t.Errorf("generation %d became %d, and the route\n%s%s", generation, h.programs.Generation(), before, after)
	}

	large := h.Status().Tables[0]
	h.check(h.Close(false))
	h.settings.Limits = file
	h.start(file)
	if small := h.Status().Tables[0]; small.Limit*8 != large.Limit {
		t.Errorf("%+v became %+v", large, small)
	}
}

func TestEarlierGenerationIsFreedOnceUnused(t *testing.T) {
	h := newHeadend(t, dataplane.EncapEBPF)
	h.apply(steerBoth(viaA))
	// The marker tells a later process that an earlier generation's records are in use.
	isKept := func() bool {
		out, err := exec.Command("sh", "-c", "tc filter show dev lo ingress; tc filter show dev lo egress").CombinedOutput()
		h.check(err)
		return strings.Contains(string(out), "resized")
	}
	grow := func() {
		h.settings.Limits.Policies *= 4
		h.check(h.Reconfigure(h.settings))
	}
	grow()
	if !isKept() {
		t.Error("freed before the sweep")
	}
	h.check(h.Sweep())
	grow()
	if isKept() {
		t.Error("kept after the sweep")
	}
}
