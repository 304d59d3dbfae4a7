package cli

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/doctor"
	"github.com/pccd/pccd/internal/logging"
)

// Status prints what concerns the daemon as a whole.
func (p *Printer) Status(state control.Status) {
	p.line(bold.of("pccd "+state.Version), gap, green.of("running"), plain.f("%s, pid %d", p.elapsed(" for %s", state.Started), state.PID))
	var f fields
	f.add("config", plain.of(phrases(state.ConfigFile, p.elapsed("loaded %s ago", state.Loaded))))
	f.addLines("reload refused", red, strings.Split(state.ReloadError, "\n"))
	f.add("store", red.of(state.StoreError))
	f.add("store warning", yellow.of(state.StoreWarning))
	f.add("bgp", yellow.of(state.BGPError))
	f.add("log", plain.of(logSettings(state.Log)))
	if state.MetricsError != "" {
		f.add("metrics", yellow.of(state.MetricsError))
	} else {
		f.add("metrics", plain.of(when(state.Metrics != "", "http://%s/metrics", state.Metrics)))
	}
	var drains []string
	for _, drain := range state.Drains {
		drains = append(drains, fmt.Sprintf("%s path %q list %d", policyName(drain.Key), drain.Path, drain.ID))
	}
	f.addLines("drained", yellow, drains)
	p.table("  ", f)
	p.tables(state.Tables)
}

// Valid sums up a file that has no fault.
func (p *Printer) Valid(file string, settings *config.Config) {
	p.say("%s is valid: %s.", file, phrases(counted(len(settings.PCC.PCEs), "PCE"), counted(len(settings.BGP.Neighbors), "BGP neighbor"),
		counted(len(settings.Paths), "candidate path"), counted(len(settings.Steering), "steering rule")))
}

func logSettings(settings logging.Settings) string {
	trace := "off"
	if settings.Trace {
		trace = "on"
	}
	return fmt.Sprintf("level %s, format %s, message trace %s", settings.Level, settings.Format, trace)
}

// Event prints an event in one line, of JSON or of text.
func (p *Printer) Event(event logging.Event, asJSON bool) {
	if asJSON {
		p.write(p.marshal(event, "", "") + "\n")
		return
	}
	s := cyan
	if event.Level != "info" {
		s = yellow
	}
	spans := []span{faint.of(event.Time.Local().Format("15:04:05.000 ")), s.of(event.Event), plain.of(" " + event.Message)}
	for _, name := range slices.Sorted(maps.Keys(event.Fields)) {
		value := fmt.Sprint(event.Fields[name])
		if value == "" || strings.ContainsAny(value, ` "=`) {
			value = fmt.Sprintf("%q", value)
		}
		spans = append(spans, faint.of(" "+name+"="), plain.of(value))
	}
	p.line(spans...)
}

// Checks prints the doctor's findings, each problem with its remedy.
func (p *Printer) Checks(checks []doctor.Check) {
	styles := map[doctor.Result]style{doctor.OK: green, doctor.Warning: yellow, doctor.Failure: red}
	counts := map[doctor.Result]int{}
	for _, check := range checks {
		counts[check.Result]++
		lines := strings.Split(check.Detail, "\n")
		p.line(styles[check.Result].f("%-5s", check.Result), bold.of(check.Subject), plain.of(": "+lines[0]))
		for _, line := range lines[1:] {
			p.line(plain.of("     " + line))
		}
		if check.Remedy != "" {
			p.line(cyan.of("     remedy: "), plain.of(check.Remedy))
		}
	}
	p.line()
	p.say("%s: %s, %s", counted(len(checks), "check"), counted(counts[doctor.Failure], "failure"), counted(counts[doctor.Warning], "warning"))
}
