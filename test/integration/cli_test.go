package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"unicode/utf8"

	"github.com/pccd/pccd/test/lab"
)

// cliDaemon forwards nothing, so it starts at once.
func cliDaemon(t *testing.T, config string) (*lab.Node, *lab.Daemon) {
	t.Helper()
	node := lab.NewNode(t)
	d := node.NewDaemon(lab.NoForwarding, config)
	d.Start()
	return node, d
}

func cliPolicy(a, b uint32) string { return steered(policyOf(100, aToB(lab.EBPF, a, b))) }

// wantText checks that output holds each phrase, however it is spaced.
func wantText(t *testing.T, output string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(strings.Join(strings.Fields(output), " "), phrase) {
			t.Errorf("%q is not in:\n%s", phrase, output)
		}
	}
}

// wantFailure checks a command's exit status and what it said.
func wantFailure(t *testing.T, err error, status int, phrases ...string) {
	t.Helper()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != status {
		t.Fatalf("want exit status %d, got: %v", status, err)
	}
	wantText(t, err.Error(), phrases...)
}

func failureOf(_ string, err error) error { return err }

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestCLIWithoutDaemon(t *testing.T) {
	t.Parallel()
	node := lab.NewNode(t)
	d := node.NewDaemon(lab.NoForwarding, cliPolicy(3, 1))
	pccd := func(args ...string) (string, error) { return node.Exec(d.Program, args...) }

	if output := node.Run(d.Program, "version"); !regexp.MustCompile(`^pccd \S+ \(go1.*, linux/\w+\)\n$`).MatchString(output) {
		t.Errorf("version: %q", output)
	}
	wantText(t, node.Run(d.Program, "check", "--config", d.ConfigFile), "is valid", "1 candidate path, 2 steering rules")
	wantFailure(t, failureOf(d.TryCommand("show", "policies")), 1, "there is no socket at "+d.Socket)
	wantFailure(t, failureOf(pccd("shwo")), 2, "Did you mean this? show")
	wantFailure(t, failureOf(d.TryCommand("show", "polices")), 2, `did you mean "policies"?`)
	wantFailure(t, failureOf(pccd("drain", "--color", "1")), 2, `"endpoint", "id" not set`)
	wantFailure(t, failureOf(pccd("trace", "10.0.0.1")), 2, "give a source and a destination")
	wantFailure(t, failureOf(d.TryCommand("show", "peers", "--watch", "--interval", "0")), 2, "at least 100ms")

	// A Close message with reason 2, as in RFC 5440 section 7.17.
	const closeMessage = "20 07 00 0c 0f 10 00 08 00 00 00 02"
	hexFile := filepath.Join(t.TempDir(), "close.hex")
	writeFile(t, hexFile, closeMessage)
	wantText(t, node.Run(d.Program, "decode", "--hex", closeMessage), "Close")
	wantText(t, node.Run(d.Program, "decode", hexFile), "Close")
	wantFailure(t, failureOf(pccd("decode", hexFile+".missing")), 1, "no such file")

	writeFile(t, d.ConfigFile, readFile(t, d.ConfigFile)+"polices: []\nlog: {level: loud}\n")
	for _, command := range []string{"check", "run"} {
		wantFailure(t, failureOf(pccd(command, "--config", d.ConfigFile)), 1, "polices", "log.level")
	}
	if files, _ := os.ReadDir(filepath.Dir(d.ConfigFile)); len(files) != 1 {
		t.Errorf("a bad file left %v", files)
	}
}

func TestCLIShow(t *testing.T) {
	t.Parallel()
	_, d := cliDaemon(t, `
steering:
  - {prefix: "2001:db8:e::/64", color: 100, endpoint: "fc00:e::1"}
  - {prefix: "198.18.0.0/24", color: 200, endpoint: "fc00:e::1"}
  - {prefix: "198.18.1.0/24", color: 900, endpoint: "fc00:e::1"}
policies:
`+policyOf(100, aToB(lab.EBPF, 3, 1))+policyOf(200, aToB(lab.EBPF, 0, 0))+policyOf(300, only("16001")))

	wantText(t, d.Command("show", "policies"), "color 100 endpoint fc00:e::1 up", "steered: 2001:db8:e::/64", "75.0%", "25.0%",
		"color 200 endpoint fc00:e::1 down", "its weight is 0", "nothing is steered into it: add a prefix", "dataplane.encap is none")
	wantText(t, d.Command("show", "policies", "--brief"), `100 fc00:e::1 up config 2/2 1 0 "static"`)
	for filter, want := range map[string][]uint32{
		"--color 300": {300}, "--color 100 --endpoint FC00:E::1": {100}, "--problems": {200},
		"--name STAT --origin Config": {100, 200, 300}, "--origin bgp": nil, "--endpoint 192.0.2.7": nil, "--name gold": nil,
	} {
		var policies []lab.Policy
		d.JSON(&policies, strings.Fields("show policies "+filter)...)
		var colors []uint32
		for _, policy := range policies {
			colors = append(colors, policy.Color)
		}
		if !slices.Equal(colors, want) {
			t.Errorf("%s: colors %v, want %v", filter, colors, want)
		}
	}
	wantText(t, d.Command("show", "policies", "--color", "7"), "Nothing matches.")
	wantFailure(t, failureOf(d.TryCommand("show", "policies", "--color", "gold")), 1, `color "gold": not a number`)

	wantText(t, d.Command("show", "steering"), "2001:db8:e::/64 config 100 fc00:e::1 steered",
		"not steered: the policy of color 200 endpoint fc00:e::1 is down", "not steered: there is no policy of color 900")
	for filter, want := range map[string]int{"--problems": 2, "--prefix 198.18.1.7": 1, "--prefix 198.18.0.0/15": 2, "--color 100": 1} {
		var requests []any
		d.JSON(&requests, strings.Fields("show steering "+filter)...)
		if len(requests) != want {
			t.Errorf("%s: %v, want %d", filter, requests, want)
		}
	}
	wantText(t, d.Command("trace", "10.0.5.2", "198.18.0.1"), "not steered", "color 200 endpoint fc00:e::1 is down", "its weight is 0")
	wantText(t, d.Command("show", "dataplane"), "srv6 none")
	wantText(t, d.Command("show", "status"), d.ConfigFile, "pid "+strconv.Itoa(d.PID()), "3 16,384")
	wantText(t, d.Command("show", "peers"), "No PCE is configured")
	wantText(t, d.Command("show", "bgp"), "No neighbor is configured")
	wantText(t, d.Command("show", "bgp", "--json"), "[]")
}

func TestCLICompletesFromTheDaemon(t *testing.T) {
	t.Parallel()
	node, d := cliDaemon(t, cliPolicy(3, 1)+policyOf(200, only("16001")))
	for flag, want := range map[string]string{
		"--color": "100 200 :4", "--endpoint": "fc00:e::1 :4", "--path": "static :4", "--color 100 --id": "1 101 :4",
	} {
		args := slices.Concat([]string{"__complete", "drain", "--socket", d.Socket}, strings.Fields(flag), []string{""})
		wantText(t, node.Run(d.Program, args...), want)
	}
}

func TestCLIWatchOutlastsARestart(t *testing.T) {
	t.Parallel()
	node, d := cliDaemon(t, cliPolicy(3, 1))
	watch := node.Start(d.Program, "show", "policies", "--watch", "--interval", "100ms", "--socket", d.Socket)
	watch.AwaitLog("75.0%")
	d.Kill()
	watch.AwaitLog("pccd is still starting, or has died")
	d.WriteConfig(cliPolicy(9, 1))
	d.Start()
	watch.AwaitLog("90.0%")
	if strings.Contains(watch.Log(), "\x1b") {
		t.Errorf("escape sequences went to a pipe: %q", watch.Log())
	}
}

func TestCLIColorsOnATerminal(t *testing.T) {
	t.Parallel()
	node, d := cliDaemon(t, cliPolicy(3, 1))
	for environment, want := range map[string]bool{"TERM=xterm NO_COLOR=": true, "TERM=xterm NO_COLOR=1": false, "TERM=dumb NO_COLOR=": false} {
		command := fmt.Sprintf("%s %q show policies --socket %q", environment, d.Program, d.Socket)
		output := node.Run("script", "--quiet", "--return", "--command", command, os.DevNull)
		if strings.Contains(output, "\x1b[32mup") != want || !strings.Contains(output, "75.0%") {
			t.Errorf("with %s: %q", environment, output)
		}
	}
}

func TestCLIReload(t *testing.T) {
	t.Parallel()
	_, d := cliDaemon(t, cliPolicy(3, 1))
	wantWeight := func(want uint32) {
		t.Helper()
		if got := d.Policy(100).Active().List(1).Weight; got != want {
			t.Errorf("weight %d, want %d", got, want)
		}
	}
	d.Reload(cliPolicy(4, 1))
	wantWeight(4)

	for section, reason := range map[string]string{
		"polices: []":                        "polices",
		"control_group: no-such-group":       "control_group",
		"metrics: {listen: '[fe80::77]:80'}": "metrics.listen",
	} {
		d.WriteConfig(cliPolicy(5, 1) + section)
		wantFailure(t, failureOf(d.TryCommand("reload")), 1, "nothing changed", reason)
		wantText(t, d.Command("show", "status"), "reload refused", reason)
		wantWeight(4)
	}

	d.WriteConfig(cliPolicy(5, 1) + "steerage: []")
	d.Signal(syscall.SIGHUP)
	d.AwaitLog("steerage")
	wantWeight(4)
	d.WriteConfig(cliPolicy(6, 1))
	d.Signal(syscall.SIGHUP)
	d.Await(100, func(p lab.Policy) bool { return p.Active().List(1).Weight == 6 })

	// A setting made at run time yields only to a change of that setting.
	d.Command("log", "--level", "debug")
	d.Reload(cliPolicy(6, 1) + "log: {format: json}")
	wantText(t, d.Command("log"), "level debug, format json")
	d.AwaitLog(`"event":"config.reloaded"`)
	wantFailure(t, failureOf(d.TryCommand("log", "--level", "loud")), 1, "not error, warn, info or debug")
	if status := d.Command("show", "status"); strings.Contains(status, "refused") {
		t.Errorf("after a good reload:\n%s", status)
	}
}

func TestCLIDrain(t *testing.T) {
	t.Parallel()
	const config = `
policies:
  - color: 100
    endpoint: "fc00:e::1"
    candidate_paths:
      - {name: main, preference: 200, discriminator: 7, segment_lists: [{id: 1, segments: [16001]}, {id: 2, segments: [16002]}]}
      - {name: spare, segment_lists: [{id: 1, segments: [16003]}]}
`
	_, d := cliDaemon(t, config)
	act := func(verb, rest string) (string, error) {
		return d.TryCommand(strings.Fields(verb + " --color 100 --endpoint fc00:e::1 " + rest)...)
	}
	do := func(verb, rest string, phrases ...string) {
		t.Helper()
		output, err := act(verb, rest)
		check(t, err)
		wantText(t, output, phrases...)
	}
	wantFailure(t, failureOf(act("drain", "--id 9")), 1, "has no list 9")
	wantFailure(t, failureOf(act("drain", "--id 1")), 1, `["main" "spare"]`)
	wantFailure(t, failureOf(act("drain", "--id 1 --color 5")), 1, "there is no policy of color 5")

	do("drain", "--id 2", `List 2 of path "main" is drained`, "drained by the operator")
	do("drain", "--id 1 --path config/7", `path "spare" active`)
	d.Kill()
	d.Start()
	wantText(t, d.Command("show", "status"), `path "config/7" list 1`, `path "main" list 2`)
	if active := d.Policy(100).Active().Name; active != "spare" {
		t.Errorf("after a restart %q is active", active)
	}
	do("undrain", "--id 1 --path main", `path "main" active`)

	// A drain can be lifted while its list is away.
	d.Reload("")
	do("undrain", "--id 2")
	d.Reload(config + "list_settings: [{color: 100, endpoint: 'fc00:e::1', candidate_path: spare, id: 1, drain: true}]")
	if list := d.Policy(100).Active().List(2); list.State != "active" {
		t.Errorf("the list came back %+v", list)
	}
	wantFailure(t, failureOf(act("undrain", "--id 1 --path spare")), 1, "the configuration file drains")
}

func wantPrintable(t *testing.T, what, output string) {
	t.Helper()
	if !utf8.ValidString(output) || strings.ContainsFunc(output, func(r rune) bool { return r != '\n' && !strconv.IsPrint(r) }) {
		t.Errorf("%s is not plain text: %q", what, output)
	}
}
