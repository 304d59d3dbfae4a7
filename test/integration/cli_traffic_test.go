package integration

import (
	"fmt"
	"math"
	"regexp"
	"strings"
	"testing"

	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/test/lab"
)

// perFlow sends class 5 to color 101 and the rest to color 102.
func perFlow(mode lab.Mode) string {
	return steered(
		policyOf(100, "constituents: [{id: 1, color: 101, class: 5}, {id: 2, color: 102, class: 0}]"),
		policyOf(101, members{onA(mode, 2, 1), onB(mode, 2, 1)}),
		policyOf(102, aToB(mode, 3, 1)),
	) + "forwarding_classes: [{class: 5, dscp: [ef]}]\n"
}

func TestCLICountsWhatTheWireSaw(t *testing.T) {
	t.Parallel()
	mode, l := lab.EBPF, lab.New(t)
	d := l.StartDaemon(mode, perFlow(mode)+`metrics: {listen: "`+metricsAddress+`"}`+"\nliveness: {interval: 100ms, multiplier: 50}")
	d.AwaitUp(100)
	counts := l.Send(append(lab.BothFamilies(1000), withDSCP(lab.BothFamilies(400), 46)...)).Counts()

	var policies []status.Policy
	d.JSON(&policies, "show", "policies")
	if policies[0].Packets != 1400 || policies[1].Packets != 0 {
		t.Errorf("the composite counted %d packets, and its constituent %d", policies[0].Packets, policies[1].Packets)
	}
	rest := policies[0].CandidatePaths[0].SegmentLists[1]
	onA := rest.Members[0]
	if want := counts[mode.ViaA().Path]; rest.Packets != 1000 || onA.Packets != uint64(want) || *onA.MeasuredShare != float64(want)/1000 {
		t.Errorf("the wire saw %v, and status %+v", counts, rest)
	}
	if onA.Share != 0.75 || math.Abs(*onA.InstalledShare-0.75) > 0.005 {
		t.Errorf("asked %v, installed %v", onA.Share, *onA.InstalledShare)
	}
	lab.Eventually(t, func() error {
		if output := d.Command("show", "policies", "--color", "100"); !strings.Contains(output, "round trip") {
			return fmt.Errorf("no round-trip time in:\n%s", output)
		}
		return nil
	})
	wantText(t, d.Command("show", "policies"), "class 5: 400 packets", "constituent of color 100", "installed", "measured")
	wantText(t, d.Command("show", "policies", "--color", "100", "--sample", "10ms"), "idle now")

	metrics := mustScrape(t, l.Headend, "/metrics")
	wantText(t, metrics, `pccd_class_packets_total{color="100",endpoint="fc00:e::1",class="5"} 400`,
		"pccd_list_probes_sent_total", "pccd_list_probes_lost_total", "pccd_list_round_trip_seconds")
	if !regexp.MustCompile(`(?m)^pccd_list_packets_total{color="100",endpoint="fc00:e::1",path="static",id="2",key="\w+"} 1000$`).MatchString(metrics) {
		t.Errorf("the constituent's packets are not in:\n%s", metrics)
	}
}

func TestCLIDoctorAndCleanup(t *testing.T) {
	t.Parallel()
	mode, l := lab.EBPF, lab.New(t)
	l.Headend.IP("link set to-a mtu 1500", "link set to-b mtu 1600")
	d := l.Headend.NewDaemon(mode, steered(policyOf(100, aToB(mode, 1, 1)), policyOf(200, only("fd00:dead::1"))))
	state := func() string {
		return fmt.Sprint(kernelState(l.Headend), l.Headend.Run("sysctl", "--all", "--pattern", `^net\.(ipv4|ipv6|mpls)\.`))
	}
	before := state()
	wantText(t, l.Headend.Run(d.Program, "doctor", "--config", d.ConfigFile),
		"ok privileges", "ok MTU of to-b: 1600, less up to 80 for the segments, leaves 1520",
		"warn MTU of to-a", "remedy: ip link set to-a mtu 1580", "warn first SID fd00:dead::1", "0 failures")
	if after := state(); after != before {
		t.Errorf("the doctor changed\n%s\ninto\n%s", before, after)
	}
	output, err := l.Headend.Exec("setpriv", "--bounding-set=-all", d.Program, "doctor", "--config", d.ConfigFile)
	wantFailure(t, err, 1)
	wantText(t, output, "fail privileges: this process lacks CAP_NET_ADMIN", "remedy: run pccd")

	empty := fmt.Sprint(kernelState(l.Headend))
	d.Start()
	wantFailure(t, failureOf(l.Headend.Exec(d.Program, "cleanup")), 1)
	d.Stop()
	wantSplit(t, l.Send(lab.BothFamilies(someFlows)), aToB(mode, 1, 1).split())
	l.Headend.Run(d.Program, "cleanup")
	wantPath(t, l.Send(lab.BothFamilies(100)), lab.Plain)
	if left := fmt.Sprint(kernelState(l.Headend)); left != empty {
		t.Errorf("cleanup left\n%s", left)
	}
}
