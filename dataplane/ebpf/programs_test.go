package ebpf

import (
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/pccd/pccd/dataplane/internal/objects"
)

func TestTheVerifierAcceptsEveryProgramWithRoomToSpare(t *testing.T) {
	t.Parallel()
	r := newTables(t, testConfig())
	object, err := objects.LoadBPF()
	must(t, err)
	for name := range object.Programs {
		program, err := r.program(programKey{name: name})
		must(t, err)
		info, err := program.Info()
		must(t, err)
		if steps, _ := info.VerifiedInstructions(); steps > 200_000 {
			t.Errorf("%s takes %d of the verifier's million steps", name, steps)
		}
	}
}

func TestEveryEventHasAName(t *testing.T) {
	if i := slices.Index(objects.EventNames[:], ""); i >= 0 {
		t.Errorf("event %d has no name", i)
	}
}

// The sizes are those of release 499eb48.
func TestTheLayoutIsThatOfTheRelease(t *testing.T) {
	maps, err := newMapSet(testConfig().Limits)
	must(t, err)
	sizes := map[string][2]uint32{
		"record": {uint32(recordSize)}, "range": {uint32(rangeSize)}, "member": {uint32(memberSize)},
		"ledger": {uint32(ledgerHeadSize), uint32(ledgerEntrySize)}, "events": {uint32(len(objects.EventNames))},
		"chunk": {maps.specs[objects.BPFMapPccdArena].InnerMap.ValueSize},
	}
	for name, spec := range maps.specs {
		sizes[name] = [2]uint32{spec.KeySize, spec.ValueSize}
	}
	released := map[string][2]uint32{
		"record": {40}, "range": {4}, "member": {48}, "ledger": {160, 24}, "events": {17}, "chunk": {1<<21 + 1024},
		"pccd_settings": {4, 12400}, "pccd_links": {8, 32}, "pccd_routes": {24, 12}, "pccd_shortcuts": {4, 64},
		"pccd_policies": {4, 8}, "pccd_sids": {16, 8}, "pccd_hops": {4, 580}, "pccd_events": {4, 8},
		"pccd_ways": {4, 48}, "pccd_senders": {4, 4}, "pccd_arena": {4, 4},
	}
	if diff := cmp.Diff(released, sizes); diff != "" || maps.layout != "cfa86c3d" {
		t.Errorf("layout %s differs, so an upgrade would misread the maps or move flows:\n%s", maps.layout, diff)
	}
}
