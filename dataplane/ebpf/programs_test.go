package ebpf

import (
	"slices"
	"testing"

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

// The layout covers the names of the maps, and of the stored types and their fields.
func TestTheLayoutIsThatOfTheRelease(t *testing.T) {
	const released = "cfa86c3d"
	maps, err := newMapSet(testConfig().Limits)
	must(t, err)
	if maps.layout != released {
		t.Errorf("layout %s is not %s, so an upgrade would start new maps and move flows", maps.layout, released)
	}
}
