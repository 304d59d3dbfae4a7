package promises

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const repository = "../.."

// promises are all that one release offered.
type promises struct {
	release *tree
	facts   facts
	files   []*corpus
}

func promisesOf(t *testing.T, dir string) promises {
	if _, err := os.Stat(dir); err != nil {
		t.Fatalf(`%v; run "make release"`, err)
	}
	release := openTree(t, dir)
	p := promises{release, survey(t, release, release), []*corpus{configCorpus(t, release), scenarioCorpus(t, release)}}
	t.Logf("%d facts, %d configurations, %d scenarios", len(p.facts), len(p.files[0].files), len(p.files[1].files))
	return p
}

func (p promises) brokenBy(t *testing.T, now *tree) []string {
	breaks := goBreaks(p.release, now)
	found := survey(t, now, p.release)
	for fact := range p.facts {
		if !found[fact] {
			breaks = append(breaks, "no longer true: "+fact)
		}
	}
	for _, files := range p.files {
		breaks = append(breaks, files.breaks(t, now)...)
	}
	slices.Sort(breaks)
	return breaks
}

func TestPromises(t *testing.T) {
	var releases []string
	for line := range strings.Lines(string(must(os.ReadFile(filepath.Join(repository, "scripts/releases"))))) {
		if !strings.HasPrefix(line, "#") {
			releases = append(releases, line[:7])
		}
	}
	if len(releases) == 0 {
		t.Fatal("scripts/releases names no release")
	}
	now := openTree(t, repository)
	for i, name := range releases {
		t.Run(name, func(t *testing.T) {
			p := promisesOf(t, filepath.Join(repository, "bin/release", name, "src"))
			t.Run("are kept", func(t *testing.T) {
				for _, broken := range p.brokenBy(t, now) {
					t.Error(broken)
				}
			})
			if i == 0 {
				t.Run("can be seen to break", func(t *testing.T) { testSabotage(t, p) })
			}
		})
	}
}
