package scripts

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

func passes(name string) string {
	return fmt.Sprintf("=== RUN   %s\n--- PASS: %[1]s (0.00s)\n", name)
}

func skips(name, reason string) string {
	return fmt.Sprintf("=== RUN   %s\n    a_test.go:7: %s\n    --- SKIP: %[1]s (0.00s)\n", name, reason)
}

func inPackage(dir string, tests ...string) string {
	return strings.Join(tests, "") + "PASS\nok  \texample.com/m/" + dir + "\t0.1s\n"
}

func TestCheckTestsRan(t *testing.T) {
	t.Parallel()
	a, b := passes("TestA"), inPackage("b", passes("FuzzB"))
	skipped := inPackage("a", a, skips("TestA/mpls", "no MPLS")) + b
	for name, c := range map[string]struct {
		host, guest, env string
		status           int
		says             string
	}{
		"passed in a guest": {skipped, inPackage("a", a, passes("TestA/mpls")), "", 0, "each of 3 tests"},
		"skipped in both": {skipped, inPackage("a", a, skips("TestA/mpls", "too slow")), "", 1,
			"passed nowhere: example.com/m/a TestA/mpls\n    skipped: no MPLS\n    skipped: too slow\n1 of 3"},
		"skipped, and left out":     {skipped, "", "", 1, "passed nowhere: example.com/m/a TestA/mpls"},
		"passed in another package": {skipped, inPackage("b", passes("TestA/mpls")), "", 1, "passed nowhere: example.com/m/a TestA/mpls"},
		"a step of a mode that only a guest has": {skipped, inPackage("a", a, passes("TestA/mpls"), skips("TestA/mpls/vrf", "no VRF")), "", 1,
			"passed nowhere: example.com/m/a TestA/mpls/vrf"},
		"left out everywhere":    {inPackage("a", a), "", "", 1, "example.com/m/b FuzzB\n    no part of the tests runs it"},
		"a log that breaks off":  {b + a, "", "", 1, "passed nowhere: example.com/m/a TestA"},
		"left out by RUN":        {inPackage("a", a), "", "RUN=TestA", 0, "each of 1 tests"},
		"skipped under RUN":      {skipped, "", "RUN=TestA", 1, "passed nowhere: example.com/m/a TestA/mpls"},
		"RUN matches nothing":    {inPackage("a"), "", "RUN=TestC", 1, "no test ran"},
		"left out by PCCD_MODES": {inPackage("a", a, skips("TestA/mpls", "PCCD_MODES leaves this mode out")) + b, "", "PCCD_MODES=ebpf", 0, "each of 2 tests"},
		"chosen by PCCD_MODES":   {skipped, "", "PCCD_MODES=mpls", 1, "passed nowhere: example.com/m/a TestA/mpls"},
	} {
		t.Run(name, func(t *testing.T) {
			tr := newTree(t, "check-tests-ran", "test-results.awk")
			tr.write("go.mod", "module example.com/m\n")
			tr.write("a/a_test.go", "func TestMain(m *testing.M) {}\nfunc TestA(t *testing.T) {}\n")
			tr.write("a/testdata/c_test.go", "func TestC(t *testing.T) {}\n")
			tr.write("b/b_test.go", "//go:build rare\n\nfunc FuzzB(f *testing.F) {}\n")
			tr.write("host.log", c.host)
			tr.write("guest.log", c.guest)
			tr.setenv(strings.Fields(c.env)...)
			wantText(t, tr.run(c.status, "check-tests-ran", "host.log", "guest.log"), c.says)
			tr.run(2, "check-tests-ran", "host.log", "missing.log")
		})
	}
}

func TestGuestsRunWhatTheHostSkipped(t *testing.T) {
	t.Parallel()
	tr := newTree(t, "test", "test-results.awk", "test-summary.awk")
	tr.program("scripts/vm-run", "#!/bin/bash\n[[ $3 == -p ]] || PCCD_GUEST=$2 exec \"${@:5}\"\n")
	tr.program("scripts/guest-schedule", "#!/bin/bash\nPOLICY=$1 exec \"${@:2}\"\n")
	tr.write("go.mod", "module example.com/m\n")
	for dir, tests := range map[string][]string{
		"test/integration":   {"TestNew", "TestCLIShow", "TestCLIInAVRF", "TestLiveness", "TestFRRWithISIS", "TestMTU"},
		"test/lab":           nil,
		"dataplane/pure":     {"TestPure"},
		"dataplane/one/same": {"TestOne"},
		"internal/same":      {"TestOther"},
	} {
		source := "package p\nimport (\"os\"; \"testing\")\n" +
			`
func say(t *testing.T) {
	t.Log(t.Name(), "was told:", os.Getenv("PCCD_HOST_SKIPPED"))
	t.Log(t.Name(), "is scheduled as", os.Getenv("POLICY"))
	if t.Name() == "TestNew" || t.Name() == "TestLiveness" || t.Name() == "TestFRRWithISIS" || t.Name() == "TestMTU" {
		t.Run("srv6", func(*testing.T) {})
		t.Run("srv6-xdp", func(*testing.T) {})
	}
}
`
		for _, test := range tests {
			source += "func " + test + "(t *testing.T) { say(t) }\n"
		}
		tr.write(dir+"/p_test.go", source)
	}
	tr.write("bin/logs/unit.log", inPackage("dataplane/one/same", skips("TestOne", "no seg6"))+
		inPackage("internal/same", skips("TestOther", "no VRF"))+inPackage("removed", skips("TestGone", "no VRF")))
	tr.write("bin/logs/host.log", inPackage("test/integration", skips("TestCLIInAVRF/ebpf", "no VRF")))

	wantRan := func(series, want string, told ...string) {
		t.Helper()
		log, err := os.ReadFile(tr.path("bin/logs/guest-" + series + ".log"))
		must(t, err)
		var ran []string
		for _, match := range regexp.MustCompile(`--- PASS: Test(\S+)`).FindAllStringSubmatch(string(log), -1) {
			ran = append(ran, match[1])
		}
		if got := strings.Join(ran, " "); got != want {
			t.Errorf("guest %s ran %s, want %s", series, got, want)
		}
		wantText(t, string(log), told...)
	}
	// Only a test that is in no list has its modes shared out.
	whole := func(test string) string { return fmt.Sprintf(" %s %[1]s/srv6 %[1]s/srv6-xdp", test) }
	tr.run(0, "test", "guest", "6.1", "6.12")
	wantRan("6.1", "One Other New New/srv6 CLIInAVRF"+whole("MTU")+whole("Liveness"),
		"TestNew was told: TestCLIInAVRF/ebpf\n", "TestNew is scheduled as batch", "TestLiveness is scheduled as other")
	wantRan("6.12", "One Other New New/srv6-xdp CLIInAVRF"+whole("FRRWithISIS")+whole("MTU"), "TestOther was told: TestOther\n")
	tr.run(0, "test", "guest", "6.12")
	wantRan("6.12", "One Other"+whole("New")+" CLIInAVRF"+whole("FRRWithISIS")+whole("MTU")+whole("Liveness"))

	tr.setenv("RUN=TestPure")
	wantText(t, tr.run(1, "test", "guest", "6.12"), "no test passed")
}
