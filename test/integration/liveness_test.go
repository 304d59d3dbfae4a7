package integration

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

const (
	livenessHoldDown = time.Second
	livenessConfig   = "liveness: {interval: 50ms, multiplier: 3, hold_down: 1s, max_hold_down: 1s}\n"
)

// livenessFault has a drop what it should pass on to the tail, which nothing
// tells the headend. The result undoes that.
func livenessFault(l *lab.Lab, mode lab.Mode) (restore func()) {
	if mode.MPLS {
		l.A.MPLS("route del 16009")
		return func() { l.A.MPLS("route add 16009 as 16009 via inet 10.0.20.2") }
	}
	l.A.IP("route add blackhole fc00:e::/32 metric 1")
	return func() { l.A.IP("route del blackhole fc00:e::/32 metric 1") }
}

// livenessWayBack leads from the tail to the headend through a.
func livenessWayBack(mode lab.Mode) lab.List {
	if mode.MPLS {
		return lab.List{Segments: []string{"16001", "16000"}}
	}
	return lab.List{Segments: []string{"fc00:a::1", "fc00::1"}}
}

// probedList is a list in "pccd show policies --json".
type probedList struct {
	ID       uint32 `json:"id"`
	State    string `json:"state"`
	Reason   string `json:"reason"`
	Liveness struct {
		Mode, State          string
		RTT                  float64 `json:"rtt_seconds"`
		Sent, Lost, Failures uint64
		Received             uint64
	} `json:"liveness"`
}

// awaitProbed waits until the list with an ID is as wanted.
func awaitProbed(t *testing.T, d *lab.Daemon, id uint32, wanted func(probedList) bool) (found probedList) {
	t.Helper()
	lab.Eventually(t, func() error {
		var policies []struct {
			Paths []struct {
				Lists []probedList `json:"segment_lists"`
			} `json:"candidate_paths"`
		}
		d.JSON(&policies, "show", "policies")
		for _, policy := range policies {
			for _, path := range policy.Paths {
				if i := slices.IndexFunc(path.Lists, func(l probedList) bool { return l.ID == id }); i >= 0 {
					found = path.Lists[i]
				}
			}
		}
		if !wanted(found) {
			return fmt.Errorf("list %d is %+v", id, found)
		}
		return nil
	})
	return found
}

func answering(list probedList) bool { return list.Liveness.State == "up" && list.State != "down" }
func silenced(list probedList) bool  { return list.Liveness.State == "down" && list.State == "down" }

func wantOnWire(t *testing.T, l *lab.Lab, want lab.Split) {
	t.Helper()
	wantSplit(t, l.Send(lab.BothFamilies(400)), want)
}

func TestLivenessMovesTrafficOffAndBack(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l, lists := lab.New(t), aToB(mode, 3, 1)
		d := l.StartDaemon(mode, livenessConfig+steered(policyOf(100, lists)))
		if list := awaitProbed(t, d, 1, answering); list.Liveness.Mode != "routed" || list.Liveness.RTT <= 0 {
			t.Errorf("a sound list shows %+v", list)
		}
		wantOnWire(t, l, lists.split())

		restore := livenessFault(l, mode)
		if list := awaitProbed(t, d, 1, silenced); !strings.Contains(list.Reason, "no reply") || list.Liveness.Lost < 2 {
			t.Errorf("a dead list shows %+v", list)
		}
		wantOnWire(t, l, lists[1:].split())

		// A restart must not hand traffic back to the dead list.
		stream := l.Stream(lab.BothFamilies(50))
		d.Kill()
		d.Start()
		awaitProbed(t, d, 1, silenced)
		result := stream.Stop()
		wantPath(t, result, lists[1].Path)
		check(t, result.Intact())

		stream = l.Stream(lab.BothFamilies(50))
		restored := time.Now()
		restore()
		awaitProbed(t, d, 1, answering)
		result = stream.Stop()
		check(t, result.Intact())
		back := slices.IndexFunc(result, func(f lab.Fate) bool { return f.Path() == lists[0].Path })
		if back < 0 || result[back].Wire[0].Time.Sub(restored) < livenessHoldDown {
			t.Errorf("packet %d was the first back on the list: never, or within the hold-down", back)
		}
		wantOnWire(t, l, lists.split())
	}, lab.EBPF, lab.EBPFXDP, lab.KernelSRv6, lab.KernelMPLS)
}

func TestLivenessPromotesTheNextCandidatePath(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		pce := listenOnTail(l, "192.0.2.14")
		fallback, lists := members{onB(mode, 2, 1)}, members{onA(mode, 1, 1), onB(mode, 1, 1)}
		d := l.StartDaemon(mode, livenessConfig+pce.config()+steered(policyOf(100, "preference: 10", fallback)))
		pce.accept(t)
		pce.initiate(t, lists)

		restore := livenessFault(l, mode)
		pce.awaitPath(t, 1, pcep.StateDown)
		pce.awaitPath(t, 101, pcep.StateActive)
		wantOnWire(t, l, lists[1:].split())
		restore()
		pce.awaitPath(t, 1, pcep.StateActive)

		lists = members{onA(mode, 1, 1), onA(mode, 2, 1)}
		pce.update(t, lists)
		restore = livenessFault(l, mode)
		pce.awaitPath(t, 1, pcep.StateDown)
		pce.awaitPath(t, 2, pcep.StateDown)
		if active := d.Policy(100).Active(); active.Name != "static" {
			t.Errorf("with all lists dead the active path is %+v", active)
		}
		wantOnWire(t, l, fallback.split())
		restore()
		pce.awaitPath(t, 1, pcep.StateActive)
		pce.awaitPath(t, 2, pcep.StateActive)
		wantOnWire(t, l, lists.split())
	}, withoutXDP...)
}

func TestLivenessAndBackups(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l, primary, other, backup := lab.New(t), mode.ViaA(), mode.ViaB(), mode.Via("b", 2)
		lists := steered(policyOf(100, fmt.Sprintf(
			"segment_lists: [{id: 1, segments: %v, backups: [3]}, {id: 2, segments: %v, backups: []}, {id: 3, role: backup, segments: %v}]",
			primary, other, backup)))
		want := func(split lab.Split) {
			t.Helper()
			wantOnWire(t, l, split)
			wantNexthop(t, l, mode, backup, split[backup.Path] > 0)
		}
		d := l.StartDaemon(mode, livenessConfig+lists+"multipath: {backup: keep}")
		awaitProbed(t, d, 3, answering)
		want(lab.Split{primary.Path: 1, other.Path: 1})
		restore := livenessFault(l, mode)
		awaitProbed(t, d, 1, silenced)
		want(lab.Split{other.Path: 1})

		d.Reload(livenessConfig + lists + "multipath: {backup: promote}")
		want(lab.Split{backup.Path: 1, other.Path: 1})
		restore()
		awaitProbed(t, d, 1, answering)
		want(lab.Split{primary.Path: 1, other.Path: 1})
		livenessFault(l, mode)
		awaitProbed(t, d, 1, silenced)
		want(lab.Split{backup.Path: 1, other.Path: 1})
	}, withoutXDP...)
}

// wantNexthop checks whether the kernel has a nexthop for a list. In ebpf mode
// lists have none, and only the wire shows what is installed.
func wantNexthop(t *testing.T, l *lab.Lab, mode lab.Mode, list lab.List, want bool) {
	t.Helper()
	if mode.Encap != "kernel" {
		return
	}
	segments := strings.Join(list.Segments, " ")
	if mode.MPLS {
		segments = strings.Join(list.Segments[1:], "/")
	}
	if nexthops := l.Headend.IP("nexthop show"); strings.Contains(nexthops, " "+segments+" ") != want {
		t.Errorf("a nexthop for %v is wanted: %v, but the kernel has\n%s", list, want, nexthops)
	}
}

func TestLivenessLoopback(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l, forward, back := lab.New(t), mode.ViaA(), livenessWayBack(mode)
		// Plain routing cannot bring a probe back, and strict source checks must not matter.
		l.Tail.IP("route add blackhole fc00::1/128", "route add blackhole 192.0.2.1/32")
		l.Headend.SetSysctl("net/ipv4/conf/to-a/rp_filter", "1")
		path := fmt.Sprintf("segment_lists: [{id: 1, segments: %v, opposites: [2]}, {id: 2, role: reverse, segments: %v}]", forward, back)
		ipv4 := fmt.Sprintf("  - {color: 4, endpoint: 192.0.2.14, candidate_paths: {segment_lists: {id: 4, segments: %v}}}\n", forward)
		settings := fmt.Sprintf("list_settings: {color: 4, endpoint: 192.0.2.14, candidate_path: config/100, id: 4, reverse_segments: %v}\n", back)
		tap := l.A.Tap("to-headend", "a")
		d := l.StartDaemon(mode, livenessConfig+settings+steered(policyOf(100, path), ipv4))
		for _, id := range []uint32{1, 4} {
			if list := awaitProbed(t, d, id, answering); list.Liveness.Mode != "loopback" {
				t.Errorf("got %+v", list)
			}
		}
		want, sources := forward.Path+","+strings.Join(back.Segments, ","), map[netip.Addr]bool{}
		for _, packet := range tap.Packets() {
			if header, _ := lab.ParseHeader(packet.Inner); header.Protocol == lab.ProtocolUDP {
				sources[header.Source] = true
				if packet.Path() != want || header.Destination != header.Source {
					t.Fatalf("a probe to %s took %q, want %q", header.Destination, packet.Path(), want)
				}
			}
		}
		if !sources[lab.Headend6] || sources[lab.Headend4] != mode.MPLS {
			t.Errorf("probes came from %v", sources)
		}
		wantOnWire(t, l, lab.Split{forward.Path: 1})
		wantNexthop(t, l, mode, forward, true)
		wantNexthop(t, l, mode, back, false)

		if mode.MPLS {
			l.Tail.MPLS("route del 16001")
		} else {
			l.Tail.IP("route add blackhole fc00:a::/32 metric 1")
		}
		awaitProbed(t, d, 1, silenced)
		awaitProbed(t, d, 4, silenced)
	}, withoutXDP...)
}

func TestLivenessProbesAreNeverSteered(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		everything := `steering: {prefix: "fc00:a::/48", color: 200, endpoint: "fc00:e::1"}` + "\npolicies:\n"
		d := l.StartDaemon(mode, livenessConfig+everything+policyOf(100, members{onA(mode, 1, 1)})+policyOf(200, members{onB(mode, 1, 1)}))
		awaitProbed(t, d, 101, answering)
		if route := l.Headend.IPWith([]string{"-6"}, "route show table all fc00:a::/48"); route == "" {
			t.Fatal("the prefix that covers the first SID is not steered")
		}
		tap := l.B.Tap("to-headend", "b")
		seen := awaitProbed(t, d, 1, answering).Liveness.Received
		awaitProbed(t, d, 1, func(list probedList) bool { return list.Liveness.Received > seen+5 })
		for _, packet := range tap.Packets() {
			if header, _ := lab.ParseHeader(packet.Inner); packet.Outer != nil && header.Protocol != lab.ProtocolUDP {
				t.Fatalf("a packet to %s entered %s", header.Destination, packet.Path())
			}
		}
	}, lab.EBPF, lab.KernelSRv6)
}

func TestLivenessRaisesNoFalseAlarm(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		l.Headend.FlushNeighbors()
		d := l.StartDaemon(mode, livenessConfig+steered(policyOf(100, aToB(mode, 1, 1))))
		for name, upset := range map[string]func(){
			"a stopped process": func() {
				d.Signal(syscall.SIGSTOP)
				time.Sleep(600 * time.Millisecond) // four detection times
				d.Signal(syscall.SIGCONT)
			},
			"a flushed neighbor table": l.Headend.FlushNeighbors,
			"a reload":                 func() { d.Command("reload") },
		} {
			upset()
			seen := awaitProbed(t, d, 1, answering).Liveness.Received
			if list := awaitProbed(t, d, 1, func(list probedList) bool { return list.Liveness.Received > seen+25 }); list.Liveness.Failures > 0 {
				t.Fatalf("after %s: %+v", name, list)
			}
		}
	}, lab.EBPF, lab.KernelMPLS)
}

func TestLivenessFollowsTheNextHop(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		l.Headend.IP("neighbor replace 2001:db8:a::2 dev to-a lladdr 02:00:00:00:0a:01 nud permanent")
		d := l.StartDaemon(mode, livenessConfig+steered(policyOf(100, aToB(mode, 1, 1))))
		awaitProbed(t, d, 1, answering)
		l.A.IP("link set to-headend address 02:00:00:00:0a:99")
		awaitProbed(t, d, 1, silenced)
		if entry := l.Headend.IP("neighbor show 2001:db8:a::2"); !strings.Contains(entry, "PERMANENT") {
			t.Errorf("the operator's entry became %q", entry)
		}
		l.Headend.IP("neighbor del 2001:db8:a::2 dev to-a")
		awaitProbed(t, d, 1, answering)
	}, lab.EBPF)
}
