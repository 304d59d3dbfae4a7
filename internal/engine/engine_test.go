package engine

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/internal/config"
)

const (
	commits = "commit dataplane, commit source, commit other, commit monitor"
	started = "start dataplane, " + commits + ", start source"
)

var configurables = []string{"dataplane", "monitor", "other", "source"}

// abortsWithout is the journal of a transaction in which one part, or none, refused.
func abortsWithout(refusing string) string {
	var aborts []string
	for _, name := range configurables {
		if name != refusing {
			aborts = append(aborts, "abort "+name)
		}
	}
	return strings.Join(aborts, ", ")
}

func TestObserversHearOfAPathOnceItForwards(t *testing.T) {
	r := newRig(t)
	r.run()
	r.want(started)
	r.put(7, 101)
	r.want("install 7, monitor sees 7, observer sees 7")
}

func TestReloadCommitsAllOrNone(t *testing.T) {
	r := newRig(t)
	r.run()
	r.want(started)
	next := r.parse("limits: {policies: 5}")
	for _, refusing := range configurables {
		r.refusing = refusing
		if err := r.Reload(t.Context(), next); err == nil || err.Error() != refusing+" refuses" {
			t.Errorf("%s refused, and the reload said %v", refusing, err)
		}
		r.want(abortsWithout(refusing))
	}
	r.refusing = ""
	must(t, r.CheckReload(t.Context(), next))
	r.want("abort monitor, abort other, abort source, abort dataplane")
	must(t, r.Inspect(t.Context(), func(running *config.Config) {
		if running == next || r.rib.Options().Limits.Policies == 5 {
			t.Error("a refusal or a dry run put the file in force")
		}
	}))
	must(t, r.Reload(t.Context(), next))
	r.want(commits)
}

func TestFailedStartWritesNothing(t *testing.T) {
	for _, refusing := range configurables {
		r := newRig(t)
		r.refusing = refusing
		if err := r.Run(t.Context()); err == nil || err.Error() != refusing+" refuses" {
			t.Errorf("%s refused, and the start said %v", refusing, err)
		}
		if got := strings.Join(slices.Sorted(slices.Values(r.journal)), ", "); got != abortsWithout(refusing) {
			t.Errorf("%s refused: %s", refusing, got)
		}
		if _, err := os.Stat(r.stateDir); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s refused, and state_dir is there: %v", refusing, err)
		}
	}
}
