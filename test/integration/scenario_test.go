package integration

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/pccd/pccd/test/lab"
)

const (
	scenarioPCE     = "pces: [{address: 127.0.0.1, reconnect_min: 50ms, reconnect_max: 100ms, dialect: %s}]\n"
	scenarioAddress = "127.0.0.1:4189"
)

func scenarioDir(t *testing.T) string { return filepath.Join(lab.Root(t), "configs/scenarios") }

// scenarioRIB sums up each candidate path as its color, an asterisk if active, and its lists' id/role/weight.
func scenarioRIB(d *lab.Daemon) (paths []string) {
	for _, policy := range d.Policies() {
		for _, path := range policy.Paths {
			text := fmt.Sprint(policy.Color)
			if path.Active {
				text += "*"
			}
			for _, list := range path.Lists {
				text += fmt.Sprintf(" %d/%s/%d", list.ID, list.Role, list.Weight)
			}
			paths = append(paths, text)
		}
	}
	slices.Sort(paths)
	return paths
}

func scenarioOnHost(t *testing.T) {
	t.Helper()
	lab.LeaveToHost(t)
	t.Parallel()
}

func TestScenariosPlayAgainstPccd(t *testing.T) {
	scenarioOnHost(t)
	const twoEach = "100* 1/forward/1 2/forward/1 3/reverse/1 4/reverse/1"
	cases := map[string]struct {
		config, dialect string
		want            []string
	}{
		"weighted.yaml":    {"", "rfc10066", []string{"100 1/forward/2 2/forward/5", "100* 1/forward/3 2/forward/1"}},
		"composite.yaml":   {"", "rfc10066", []string{"1* 1/forward/1", "100* 1/forward/2 2/forward/5", "2* 1/forward/1"}},
		"per-flow.yaml":    {"", "rfc10066", []string{"1* 1/forward/1", "100* 1/forward/1 2/forward/1", "2* 1/forward/1"}},
		"backup.yaml":      {"", "multipath-draft", []string{"100* 1/forward/1 2/forward/1 3/backup/1"}},
		"opposite-h1.yaml": {"", "rfc10066", []string{"100 1/forward/1 2/forward/1 3/reverse/1", twoEach}},
		"opposite-e1.yaml": {"headend: {address: 192.0.2.2}\n", "rfc10066", []string{"100 1/forward/1 2/reverse/1 3/reverse/1", twoEach}},
		"lifecycle.yaml":   {"", "rfc10066", nil},
	}
	files, _ := filepath.Glob(filepath.Join(scenarioDir(t), "*.yaml"))
	if len(files) != len(cases) {
		t.Fatalf("there are %d scenarios and %d cases", len(files), len(cases))
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node := lab.NewNode(t)
			pce := node.Start(lab.Binary(t, "labpce"), "--listen", scenarioAddress, filepath.Join(scenarioDir(t), name))
			d := node.NewDaemon(lab.NoForwarding, c.config+fmt.Sprintf(scenarioPCE, c.dialect))
			d.Start()
			if err := pce.Wait(); err != nil {
				t.Fatalf("labpce: %v", err)
			}
			if diff := cmp.Diff(c.want, scenarioRIB(d)); diff != "" {
				t.Errorf("pccd holds (-want +got):\n%s", diff)
			}
		})
	}
}

func TestScenarioFailsOnAnUnexpectedPCErr(t *testing.T) {
	scenarioOnHost(t)
	node := lab.NewNode(t)
	pce := node.Start(lab.Binary(t, "labpce"), "--listen", scenarioAddress, "--headend", "fc00::99", filepath.Join(scenarioDir(t), "weighted.yaml"))
	node.NewDaemon(lab.NoForwarding, fmt.Sprintf(scenarioPCE, "rfc10066")).Start()
	if err := pce.Wait(); err == nil || !strings.Contains(pce.Log(), "labpce: step 1 (line 6): the PCC refused") || !strings.Contains(pce.Log(), "26/20") {
		t.Errorf("labpce ended with %v", err)
	}
}

func TestScenarioOutlivesRestartsOfEitherSide(t *testing.T) {
	scenarioOnHost(t)
	node := lab.NewNode(t)
	play := func() *lab.Process {
		return node.Start(lab.Binary(t, "labpce"), "--listen", scenarioAddress, "--stay", filepath.Join(scenarioDir(t), "weighted.yaml"))
	}
	config := fmt.Sprintf(scenarioPCE, "rfc10066") + "pcep: {redelegation_timeout: 0s}\n"
	pce, d := play(), node.NewDaemon(lab.NoForwarding, config)
	d.Start()
	pce.AwaitLog("scenario done")
	want := scenarioRIB(d)
	holdsAll := func() error {
		if got := scenarioRIB(d); !slices.Equal(got, want) {
			return fmt.Errorf("pccd holds %q, want %q", got, want)
		}
		return nil
	}

	// A pccd that has lost its store is given the paths again.
	d.Kill()
	d = node.NewDaemon(lab.NoForwarding, config)
	d.Start()
	pce.AwaitLog("initiate cp2 again")
	lab.Eventually(t, holdsAll)

	// A second run takes over what the first left.
	pce.Stop()
	pce = play()
	pce.AwaitLog("scenario done")
	lab.Eventually(t, holdsAll)
	if !strings.Contains(pce.Log(), "cp1 exists already") {
		t.Error("the second run did not find the first one's paths")
	}
}
