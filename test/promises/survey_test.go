package promises

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/promises/probe"
)

// facts are statements about a tree that a user may rely on.
type facts map[string]bool

func (f facts) add(format string, args ...any) { f[fmt.Sprintf(format, args...)] = true }

// survey finds a tree's facts. release supplies the names to ask about.
func survey(t *testing.T, tr, release *tree) facts {
	f := facts{}
	commands := ask[[]probe.Command](t, tr, "pccd", "commands")
	f.commands(commands)
	f.commands(ask[[]probe.Command](t, tr, "labpce", "commands"))
	for _, metric := range ask[[]probe.Metric](t, tr, "pccd", "metrics") {
		f.add("metric %s is a %s with labels %v", metric.Name, metric.Type, slices.Sorted(slices.Values(metric.Labels)))
	}
	f.eventNames(tr, release)

	d := startDaemon(t, tr)
	defer d.stop()
	f.metricsPort(d, release)
	f.events(d)
	f.routes(d, release)
	f.jsonOutputs(d, commands, ask[[]probe.Command](t, release, "pccd", "commands"))
	return f
}

func (f facts) commands(commands []probe.Command) {
	for _, command := range commands {
		var required []string
		for _, flag := range command.Flags {
			f.add("flag %s --%s is a %s with default %q", command.Path, flag.Name, flag.Type, flag.Default)
			if flag.Shorthand != "" {
				f.add("flag %s -%s is --%s", command.Path, flag.Shorthand, flag.Name)
			}
			if flag.Required {
				required = append(required, flag.Name)
			}
		}
		slices.Sort(required)
		f.add("command %s requires %v", command.Path, required)
		for _, alias := range command.Aliases {
			f.add("command %s has the alias %s", command.Path, alias)
		}
	}
}

// eventNames finds the events that the release documents among a tree's constants.
// No one run could cause them all.
func (f facts) eventNames(tr, release *tree) {
	manual := string(must(os.ReadFile(filepath.Join(release.dir, "docs/api.md"))))
	_, events, _ := strings.Cut(manual, "\n## Events")
	isEvent := regexp.MustCompile(`^[a-z]+\.[a-z_]+$`).MatchString
	for _, p := range tr.packages {
		for _, text := range constants(p) {
			if isEvent(text) && strings.Contains(events, "`"+text+"`") {
				f.add("event %s exists", text)
			}
		}
	}
}
