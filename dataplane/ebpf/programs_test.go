package ebpf

import (
	"testing"

	"github.com/pccd/pccd/dataplane/internal/objects"
)

func TestTheVerifierAcceptsEveryProgramWithRoomToSpare(t *testing.T) {
	enterNamespace(t)
	d := openDatapath(t, testConfig())
	object, err := objects.LoadBPF()
	must(t, err)
	for name := range object.Programs {
		program, err := d.program(programKey{name: name})
		if err != nil {
			t.Errorf("%-12v", unwrapVerifier(err))
			continue
		}
		info, err := program.Info()
		must(t, err)
		steps, _ := info.VerifiedInstructions()
		t.Logf("%s: %d steps", name, steps)
		if steps > 200_000 {
			t.Errorf("%s takes %d of the verifier's million steps", name, steps)
		}
	}
}
