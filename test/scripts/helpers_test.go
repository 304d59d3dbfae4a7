package scripts

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// tree is a scratch directory with copies of some of the scripts.
type tree struct {
	t   *testing.T
	dir string
	env []string
}

func newTree(t *testing.T, scripts ...string) *tree {
	t.Helper()
	tr := &tree{t: t, dir: t.TempDir()}
	for _, name := range scripts {
		tr.copy(filepath.Join("../../scripts", name), filepath.Join("scripts", name))
	}
	tr.program("scripts/need", "#!/bin/sh\n")
	// What narrows the run of these tests must not narrow the runs that they start.
	tr.env = append(os.Environ(), "RUN=", "ALL_PARTS=", "PCCD_MODES=", "PCCD_GUEST=")
	return tr
}

func (tr *tree) path(name string) string { return filepath.Join(tr.dir, name) }

func (tr *tree) write(name, text string) {
	tr.t.Helper()
	must(tr.t, os.MkdirAll(filepath.Dir(tr.path(name)), 0o755))
	must(tr.t, os.WriteFile(tr.path(name), []byte(text), 0o644))
}

// program leaves the writing to install(1): a file that this process wrote
// could still be open in a child that it forked, and so refuse to run.
func (tr *tree) program(name, text string) {
	tr.t.Helper()
	install := exec.Command("install", "-D", "/dev/stdin", tr.path(name))
	install.Stdin = strings.NewReader(text)
	must(tr.t, install.Run())
}

func (tr *tree) copy(from, name string) {
	tr.t.Helper()
	text, err := os.ReadFile(from)
	must(tr.t, err)
	tr.program(name, string(text))
}

func (tr *tree) setenv(assignments ...string) { tr.env = append(tr.env, assignments...) }

func (tr *tree) command(script string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(tr.t.Context(), tr.path("scripts/"+script), args...)
	cmd.Dir = tr.dir
	cmd.Env = tr.env
	cmd.WaitDelay = 30 * time.Second
	return cmd
}

// run requires an exit status, and returns all that the script printed.
func (tr *tree) run(status int, script string, args ...string) string {
	tr.t.Helper()
	cmd := tr.command(script, args...)
	output, err := cmd.CombinedOutput()
	if exit := new(exec.ExitError); !errors.As(err, &exit) {
		must(tr.t, err)
	}
	if got := cmd.ProcessState.ExitCode(); got != status {
		tr.t.Fatalf("%s ended with status %d, want %d:\n%s", script, got, status, output)
	}
	return string(output)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantText(t *testing.T, output string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(output, text) {
			t.Errorf("%q is not in:\n%s", text, output)
		}
	}
}
