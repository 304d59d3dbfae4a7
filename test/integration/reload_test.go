package integration

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/test/lab"
)

func TestReloadIsAllOrNothing(t *testing.T) {
	t.Parallel()
	mode, l := lab.EBPF, lab.New(t)
	lab.LeaveToHost(t)
	controller := controllerOn(t, l.Tail, bgpOnTail)
	file := func(prefix string, lists members) string {
		return "limits: {steered_prefixes: 1}\n" + bgpSection + controller.neighbor("steering: true") +
			fmt.Sprintf("steering: [{prefix: %q, color: 100, endpoint: %q}]\npolicies:\n", prefix, bgpEndpoint) + policyOf(100, lists)
	}
	before, after := aToB(mode, 3, 1), aToB(mode, 1, 4)
	flows6, flows4 := lab.Flows(lab.Destination6, someFlows), lab.Flows(lab.Destination4, someFlows)
	d := l.StartDaemon(mode, file("2001:db8:e::/64", before))
	colored := bgpColored(100)[0]
	controller.announce(colored)
	controller.awaitNeighbor(d, func(s bgp.NeighborStatus) bool { return s.Families[3].Best == 1 })
	usual := l.Send(flows6)
	wantSplit(t, usual, before.split())

	// BGP keeps the one place when the file leaves it.
	d.WriteConfig(file("198.18.0.0/24", after))
	for range 2 {
		wantFailure(t, failureOf(d.TryCommand("reload")), 1, "nothing changed", "limits.steered_prefixes")
		wantUnmoved(t, l.Send(flows6), usual)
		wantPath(t, l.Send(flows4[:200]), lab.Plain)
	}

	controller.withdraw(colored)
	controller.awaitNeighbor(d, func(s bgp.NeighborStatus) bool { return s.Families[3].Routes == 0 })
	d.Command("reload")
	wantSplit(t, l.Send(flows4), after.split())
	wantPath(t, l.Send(flows6[:200]), lab.Plain)
}

func TestReloadDryRun(t *testing.T) {
	t.Parallel()
	mode, l := lab.EBPF, lab.New(t)
	lab.LeaveToHost(t)
	lists := aToB(mode, 3, 1)
	d := l.StartDaemon(mode, steered(policyOf(100, lists), policyOf(101, lists)))
	wantText(t, d.Command("reload", "--dry-run"), "would be accepted, and would change nothing")

	flows := lab.BothFamilies(someFlows)
	usual := l.Send(flows)
	state := changeableState(l.Headend)
	wantAsBefore := func() {
		t.Helper()
		wantUnmoved(t, l.Send(flows), usual)
		check(t, sameState(state, changeableState(l.Headend)))
		if status := d.Command("show", "status"); strings.Contains(status, "refused") || strings.Contains(status, "9189") {
			t.Errorf("after a dry run:\n%s", status)
		}
		if strings.Contains(d.Log(), "config.re") {
			t.Errorf("a dry run was logged as a reload:\n%s", d.Log())
		}
	}

	next := steered(policyOf(100, aToB(mode, 1, 4)), policyOf(102, lists), policyOf(103, lists)) +
		"metrics: {listen: ':9189'}\nliveness: {}\nlimits: {policies: 40000}\ndataplane: {interfaces: [to-source, to-a], hash_seed: 7}\n"
	d.WriteConfig(next)
	wantText(t, d.Command("reload", "--dry-run"), "would change: candidate_paths 2 added, 1 changed, 1 removed",
		"dataplane 1 changed limits 1 added liveness 1 added metrics 1 added")
	wantAsBefore()

	// The dry run has let go of the port, and one refusal names every cause.
	taken := l.Headend.Listen(":9189")
	d.WriteConfig(next + "state_dir: " + d.StateDir + "2")
	wantFailure(t, failureOf(d.TryCommand("reload", "--dry-run")), 1, "would be refused", "metrics.listen", "state_dir changes only with a restart")
	wantAsBefore()

	taken.Close()
	d.Reload(next)
	awaitSplit(t, l, aToB(mode, 1, 4).split())
}

func TestReloadAnswersInJSON(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	lab.LeaveToHost(t)
	d := l.StartDaemon(lab.NoForwarding, "")
	d.WriteConfig("limits: {policies: 0}")
	output, err := d.TryCommand("reload", "--json")
	wantFailure(t, err, 1, "reload refused; nothing changed")
	var refusal struct{ Error string }
	check(t, json.Unmarshal([]byte(output), &refusal))
	wantText(t, refusal.Error, "limits.policies")

	d.WriteConfig("")
	if answer := d.Command("reload", "--dry-run", "--json"); strings.Contains(answer, "reload_error") {
		t.Errorf("an accepted dry run tells of an earlier refusal:\n%s", answer)
	}
	wantText(t, d.Command("show", "status", "--json"), "reload_error")
}

// The default of limits.policies is 16,384, and doubles for a file that needs it.
func TestReloadAcrossADefaultLimit(t *testing.T) {
	t.Parallel()
	mode, l := lab.EBPF, lab.New(t)
	lab.LeaveToHost(t)
	lists, last := aToB(mode, 3, 1), members{onA(mode, 2, 1)}
	controller := controllerOn(t, l.Tail, bgpOnTail)
	d := l.StartDaemon(mode, bgpSection+controller.neighbor())
	head := readFile(t, d.ConfigFile)
	// The last policy takes the IPv4 destination.
	reload := func(policies int) {
		t.Helper()
		var file strings.Builder
		fmt.Fprintf(&file, "%ssteering:\n  - {prefix: \"2001:db8:e::/64\", color: 100, endpoint: %q}\n", head, bgpEndpoint)
		fmt.Fprintf(&file, "  - {prefix: 198.18.0.0/24, color: %d, endpoint: %[2]q}\npolicies:\n", 1000+policies, bgpEndpoint)
		for n := 1; n <= policies; n++ {
			file.WriteString(policyOf(uint32(1000+n), last))
		}
		writeFile(t, d.ConfigFile, file.String())
		d.Command("reload")
	}
	controller.announce(bgpPath("gold", 200, lists))
	awaitActivePath(d, "gold")
	reload(16380)
	flows := lab.Flows(lab.Destination6, 200)
	usual := l.Send(flows)
	wantSplit(t, usual, lists.split())

	stream := l.Stream(flows)
	// With BGP's policy, a file of 16,384 needs the higher limit too.
	for _, policies := range []int{16390, 16380, 16384} {
		reload(policies)
	}
	d.Kill()
	d.Start()
	result := stream.Stop()
	check(t, result.Intact())
	wantUnmoved(t, result, usual)
	wantText(t, d.Command("show", "status"), "16,385 32,768 candidate_paths")
	wantPath(t, l.Send(lab.Flows(lab.Destination4, 200)), last[0].Path)
}
