package promises

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// sabotage changes the first release, whose source stays as it is. Each change
// must be told as a break that holds want. Those without want break nothing more.
var sabotage = []struct{ file, old, new, want string }{
	{"pcep/vendor.go", "func CiscoPolicy(color, preference uint32)", "func CiscoPolicy(color, preference uint32, _ ...int)", "CiscoPolicy: changed"},
	{"pcep/object.go", "\tObjectHeader() Header\n", "\tObjectHeader() Header\nAge() int\n", "pcep.Object gains Age"},
	{"pcep/object.go", "// Header holds the flags", "func (Header) Age() int { return 0 }\nfunc Harmless() {}\n//", ""},

	{"cmd/pccd/show.go", `"brief", "b"`, `"brief", "B"`, "pccd show policies -b is --brief"},
	{"cmd/pccd/show.go", `"interval", time.Second`, `"interval", time.Minute`, `--interval is a duration with default "1s"`},
	{"cmd/pccd/show.go", `pass("vrf"`, `passBool("harmless", "").pass("device"`, "pccd trace --vrf is a string"},
	{"cmd/pccd/show.go", `{"pces", "peer"}`, `{"peer"}`, "has the alias pces"},
	{"cmd/pccd/main.go", ", cleanupCommand()", "", "command pccd cleanup"},
	{"cmd/pccd/local.go", `Uint16Var(&options.Port, "port"`, `Uint32("port"`, "pccd decode --port is a uint16"},
	{"cmd/labpce/main.go", `"check", false`, `"verify", false`, "labpce --check is a bool"},

	{"internal/config/pcep.go", `s.get("admin_down").boolean(pce.AdminDown)`, `s.get("admin_down").boolean(false) && false`, "AdminDown = false, not true"},
	{"internal/config/liveness.go", `.duration(0, day, config.HoldDown)`, `.duration(0, day, 0)`, "Liveness.HoldDown = 0"},
	{"internal/config/pcep.go", `pcc.EncodingCisco, pcc.EncodingJuniper)`, `pcc.EncodingCisco)`, `(pces.0.encoding: "juniper") is refused`},
	{"internal/config/config.go", "\tSweepAfter time", "\tSweepLater time", ""},
	{"internal/config/forwarding.go", "config.SweepAfter", "config.SweepLater", ""},
	{"internal/engine/loop.go", "config.SweepAfter", "config.SweepLater", ""},
	{"internal/labpce/path.go", `yaml:"co_routed"`, `yaml:"corouted"`, `unknown key "co_routed"`},
	{"internal/labpce/scalars.go", `"both": pcep.ExplicitNullBoth`, `"both": pcep.ExplicitNullIPv4`, "ExplicitNull = 0x1, not 0x3"},

	{"internal/status/policy.go", `"binding_error,omitempty"`, `"harmless,omitempty"`, "GET /v1/policies $.*.candidate_paths.*.binding_error has"},
	{"internal/status/policy.go", `"protects,omitempty"`, `"-"`, "pccd show policies --json $.*.candidate_paths.*.segment_lists.*.protects has"},
	{"internal/control/api.go", `json:"pid"`, `json:"pid,string"`, "POST /v1/reload $.pid has the type integer"},
	{"internal/control/api.go", `json:"version"`, `json:"version,omitempty"`, "GET /v1/status $.version is never left out"},
	{"internal/control/api.go", `json:"error"`, `json:"message"`, "refusal $.error"},
	{"internal/cli/change.go", "p.JSON(answer)", "p.JSON([]T{answer})", "pccd drain --json $.path has"},
	{"internal/doctor/doctor.go", `"remedy,omitempty"`, `"fix,omitempty"`, "pccd doctor --json $.*.remedy"},
	{"internal/logging/events.go", `json:"level"`, `json:"severity"`, "pccd events --json $.level"},

	{"internal/control/server.go", `root + "log":`, `root + "logging":`, "route POST /v1/log answers"},
	{"internal/cli/change.go", `p, "log",`, `p, "logging",`, ""},
	{"internal/control/handlers.go", `known["prefix"]`, `known["network"]`, "route GET /v1/steering takes prefix"},
	{"internal/metrics/server.go", "GET /readyz", "GET /ready", "route GET /readyz answers"},
	{"internal/store/store.go", `"store.recovered"`, `"store.ok"`, "event store.recovered exists"},
	{"internal/engine/events.go", `fields["id"]`, `fields["list"]`, "event list.drained has the float64 id"},

	{"internal/metrics/series.go", `counter("list_probes_lost"`, `counter("list_lost_probes"`, "metric pccd_list_probes_lost_total is a counter"},
	{"internal/metrics/series.go", `[]string{"class"}`, `[]string{"forward_class"}`, "metric pccd_class_bytes_total is a counter with labels [class"},
	{"internal/metrics/process.go", `"counter"`, `"gauge"`, "metric process_cpu_seconds_total is a counter"},
	{"internal/metrics/collect.go", "out.put(drains, float64(len(summary.Drains)))", "", "metric pccd_drains is served"},
}

func testSabotage(t *testing.T, p promises) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(p.release.dir)); err != nil {
		t.Fatal(err)
	}
	for _, s := range sabotage {
		path := filepath.Join(dir, s.file)
		source := string(must(os.ReadFile(path)))
		if !strings.Contains(source, s.old) {
			t.Fatalf("%s lacks %s", s.file, s.old)
		}
		write(t, path, strings.ReplaceAll(source, s.old, s.new))
	}
	breaks := p.brokenBy(t, openTree(t, dir))
	for _, s := range sabotage {
		if s.want != "" && !slices.ContainsFunc(breaks, func(b string) bool { return strings.Contains(b, s.want) }) {
			t.Errorf("changing %s in %s was not told as %q", s.old, s.file, s.want)
		}
	}
	for _, b := range breaks {
		if strings.Contains(strings.ToLower(b), "harmless") || strings.Contains(b, "SweepAfter") {
			t.Errorf("a harmless change was told as %q", b)
		}
	}
	if t.Failed() {
		t.Log(strings.Join(breaks, "\n"))
	}
}
