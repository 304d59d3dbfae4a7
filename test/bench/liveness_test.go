package bench

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/test/lab"
)

// docs/performance.md gives the method of each benchmark. Run them with
// -bench Liveness -benchtime 1x.

var listA, listB = lab.EBPF.ViaA(), lab.EBPF.ViaB()

// failover is a policy of two lists, through a and through b.
type failover struct {
	*lab.Lab
	daemon *lab.Daemon
}

func newFailover(b *testing.B, interval time.Duration) *failover {
	f := &failover{Lab: lab.New(b)}
	f.daemon = f.StartDaemon(lab.EBPF, lab.Steering+fmt.Sprintf(`
liveness: {interval: %s, multiplier: 3, hold_down: 0, max_hold_down: 0}
policies:
  - {color: 100, endpoint: "fc00:e::1", candidate_paths: {segment_lists: [{id: 1, segments: %v}, {id: 2, segments: %v}]}}
`, interval, listA, listB))
	f.awaitList("active")
	return f
}

// flowsThroughA are found anew for each fault, as a list may return to other flows than it left.
func (f *failover) flowsThroughA() (chosen []lab.Flow) {
	flows := lab.Flows(lab.Destination6, 64)
	for i, fate := range f.Send(flows) {
		if fate.Path() == listA.Path {
			chosen = append(chosen, flows[i])
		}
	}
	return chosen
}

func (f *failover) awaitList(state string) {
	f.daemon.Await(100, func(p lab.Policy) bool { return p.Active().List(1).State == state })
}

// outage is the time on the wire from the last packet that arrived through a
// to the first that left through b. Nothing asks the daemon until it is over.
func (f *failover) outage(b *testing.B, fault func(), expected time.Duration) time.Duration {
	stream := f.Stream(f.flowsThroughA())
	time.Sleep(rand.N(expected)) // the fault comes at any point between two probes
	fault()
	time.Sleep(2 * expected)
	f.awaitList("down")
	var last time.Time
	for _, fate := range stream.Stop() {
		switch {
		case fate.Path() == listA.Path && fate.Delivered > 0:
			last = fate.Wire[0].Time
		case fate.Path() == listB.Path && !last.IsZero():
			return fate.Wire[0].Time.Sub(last)
		}
	}
	b.Fatal("the traffic did not move from a to b")
	return 0
}

func reportOutages(b *testing.B, outages []time.Duration) {
	slices.Sort(outages)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(outages[len(outages)/2].Seconds()*1000, "median-ms")
	b.ReportMetric(outages[len(outages)-1].Seconds()*1000, "worst-ms")
}

func BenchmarkLivenessSilentFault(b *testing.B) {
	for _, run := range []struct {
		interval time.Duration
		faults   int
	}{{10 * time.Millisecond, 15}, {50 * time.Millisecond, 7}} {
		b.Run(fmt.Sprintf("%sx3", run.interval), func(b *testing.B) {
			f, target := newFailover(b, run.interval), 3*run.interval+10*time.Millisecond
			var outages []time.Duration
			for range run.faults {
				outages = append(outages, f.outage(b, func() { f.A.IP("route add blackhole fc00:e::/32 metric 1") }, target))
				f.A.IP("route del blackhole fc00:e::/32 metric 1")
				f.awaitList("active")
			}
			reportOutages(b, outages)
			b.ReportMetric(target.Seconds()*1000, "target-ms")
		})
	}
}

// Probes need at least two seconds here, so a shorter outage owes them nothing.
func BenchmarkLivenessLinkFailure(b *testing.B) {
	run := func(name string, fault, restore func(*failover)) {
		b.Run(name, func(b *testing.B) {
			f := newFailover(b, time.Second)
			var outages []time.Duration
			for range 3 {
				outages = append(outages, f.outage(b, func() { fault(f) }, 50*time.Millisecond))
				restore(f)
				f.AwaitLinks()
				f.awaitList("active")
			}
			reportOutages(b, outages)
			b.ReportMetric(2000, "probes-alone-ms")
		})
	}
	run("shut-down", func(f *failover) { f.Headend.IP("link set to-a down") }, func(f *failover) {
		f.Headend.IP("link set to-a up")
		f.RestoreRoutes()
	})
	run("carrier-lost", func(f *failover) { f.A.IP("link set to-headend down") }, func(f *failover) {
		f.A.IP("link set to-headend up", "route replace default via 2001:db8:a::1", "route replace default via 10.0.10.1")
	})
}

// probedPolicies has 1,000 policies with a reverse path and extra without one.
func probedPolicies(liveness string, extra int) string {
	var text strings.Builder
	text.WriteString(liveness + "\npolicies:\n")
	for color := 1; color <= 1000+extra; color++ {
		reverse := ""
		if color <= 1000 {
			reverse = `, {id: 2, role: reverse, segments: ["fc00:a::1", "fc00::1"]}`
		}
		fmt.Fprintf(&text, "- {color: %d, endpoint: \"fc00:e::1\", candidate_paths: {segment_lists: [{id: 1, segments: %v}%s]}}\n", color, listA, reverse)
	}
	text.WriteString("steering:\n")
	for color := 1; color <= 1000+extra; color++ {
		fmt.Fprintf(&text, "- {prefix: \"2001:db8:f:%x::/64\", color: %d, endpoint: \"fc00:e::1\"}\n", color, color)
	}
	return text.String()
}

type probeTotals struct{ policies, answering, sent, failures int }

func totalProbes(d *lab.Daemon) (totals probeTotals) {
	var policies []struct {
		Paths []struct {
			Lists []struct {
				Liveness struct {
					State          string
					Sent, Failures int
				}
			} `json:"segment_lists"`
		} `json:"candidate_paths"`
	}
	d.JSON(&policies, "show", "policies")
	totals.policies = len(policies)
	for _, policy := range policies {
		probes := policy.Paths[0].Lists[0].Liveness
		totals.sent += probes.Sent
		totals.failures += probes.Failures
		if probes.State == "up" {
			totals.answering++
		}
	}
	return totals
}

// processorTime is all that a process has used, in user space and the kernel.
func processorTime(b *testing.B, pid int) time.Duration {
	const tick = 10 * time.Millisecond // USER_HZ
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		b.Fatal(err)
	}
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	user, userErr := strconv.Atoi(fields[11])
	system, systemErr := strconv.Atoi(fields[12])
	if err := errors.Join(userErr, systemErr); err != nil {
		b.Fatal(err)
	}
	return time.Duration(user+system) * tick
}

func BenchmarkLivenessThousandLists(b *testing.B) {
	const someProbed, allProbed = "liveness: {interval: 100ms, without_reverse: none}", "liveness: {interval: 100ms}"
	l := lab.New(b)
	d := l.StartDaemon(lab.EBPF, probedPolicies(someProbed, 0))
	await := func(policies, answering int) (totals probeTotals) {
		lab.Eventually(b, func() error {
			totals = totalProbes(d)
			if totals.policies != policies || totals.answering != answering {
				return fmt.Errorf("the lists are %+v", totals)
			}
			return nil
		})
		return totals
	}
	before, began, used := await(1000, 1000), time.Now(), processorTime(b, d.PID())
	time.Sleep(10 * time.Second)
	used, took := processorTime(b, d.PID())-used, time.Since(began)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(used.Seconds()/took.Seconds(), "cores")
	b.ReportMetric(0.25, "target-cores")
	b.ReportMetric(float64(await(1000, 1000).sent-before.sent)/time.Since(began).Seconds(), "probes/s")

	d.Reload(probedPolicies(someProbed, 10000))
	alarms := await(11000, 1000).failures
	b.ReportMetric(float64(alarms), "false-alarms")
	d.Reload(probedPolicies(allProbed, 10000))
	b.ReportMetric(float64(await(11000, 11000).failures-alarms), "false-alarms-at-11000-lists")
}
