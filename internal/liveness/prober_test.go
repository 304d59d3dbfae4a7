package liveness

import (
	"errors"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

func TestSilentFaultIsFoundInTime(t *testing.T) {
	for phase := 0 * ms; phase < 10*ms; phase += ms / 2 {
		onNetwork(t, testConfig(), func(n *network) {
			n.probe()
			time.Sleep(phase)
			n.answerWith(dropIt)
			want := Verdict{Policy: policy.Key{Color: 7, Endpoint: endpoint}, List: 1, Dead: "no reply to 3 liveness probes in a row"}
			if got := n.verdict(20*ms, 34*ms); got != want {
				n.t.Errorf("got %+v, want %+v", got, want)
			}
		})
	}
}

func TestFewerLossesThanTheMultiplierAreOnlyCounted(t *testing.T) {
	onNetwork(t, testConfig(), func(n *network) {
		count := 0
		n.answerWith(func(_ dataplane.NextHop, payload []byte) [][]byte {
			count++
			if count%4 < 2 {
				return nil
			}
			return [][]byte{payload}
		})
		n.probe()
		stats := n.stats()
		if stats.State != "up" || stats.Loss != 0.5 || stats.RTTSeconds != 0.001 || math.Abs(float64(stats.Lost)-50) > 2 {
			n.t.Errorf("got %+v, want half of 100 probes lost and a round trip of 1 ms", stats)
		}
	})
}

func TestPathLongerThanTheDetectionTime(t *testing.T) {
	onNetwork(t, testConfig(), func(n *network) {
		n.locked(func() { n.delay = 305 * ms })
		n.probe()
		if stats := n.stats(); stats.State != "up" || stats.RTTSeconds != 0.305 || stats.Lost != 0 || stats.Loss != 0 {
			n.t.Errorf("got %+v", stats)
		}
		n.answerWith(dropIt)
		n.verdict(305*ms, 350*ms)
	})
}

func TestStarvationIsNoFault(t *testing.T) {
	onNetwork(t, testConfig(), func(n *network) {
		n.probe()
		for i := range 40 {
			stall := time.Duration(i) * 7 * ms
			n.locked(func() { n.stallSend = stall })
			n.quiet(stall + 11*ms)
			n.locked(func() { n.stallReceive = stall })
			n.quiet(stall + 11*ms)
		}
		if stats := n.stats(); stats.Lost != 0 || stats.Failures != 0 {
			n.t.Errorf("got %+v", stats)
		}
		n.locked(func() {
			for i := 1; i < len(n.departures); i++ {
				if gap := n.departures[i].Sub(n.departures[i-1]); gap < 8*ms {
					n.t.Fatalf("probe %d followed the one before by %s", i, gap)
				}
			}
		})
	})
}

func TestRecoveryIsDamped(t *testing.T) {
	config := testConfig()
	config.MaxHoldDown = 5 * time.Second
	onNetwork(t, config, func(n *network) {
		flap := func(holdDown time.Duration) {
			n.t.Helper()
			n.answerWith(dropIt)
			n.verdict(0, 35*ms)
			n.answerWith(returnIt)
			if verdict := n.verdict(holdDown, holdDown+35*ms); verdict.Dead != "" {
				n.t.Fatalf("got %+v", verdict)
			}
		}
		n.probe()
		for _, seconds := range []int{1, 2, 4, 5, 5} {
			flap(time.Duration(seconds) * time.Second)
		}
		n.quiet(6 * time.Second)
		flap(time.Second)
	})
}

func TestRelapseRestartsTheHoldDown(t *testing.T) {
	onNetwork(t, testConfig(), func(n *network) {
		n.probe()
		n.answerWith(dropIt)
		n.verdict(0, 35*ms)
		for range 5 {
			n.answerWith(returnIt)
			n.quiet(900 * ms)
			if state := n.stats().State; state != "recovering" {
				n.t.Fatalf("state %s", state)
			}
			n.answerWith(dropIt)
			n.quiet(50 * ms)
		}
	})
}

func TestOnlyTrueRepliesCount(t *testing.T) {
	forgeries := map[string]func(first, payload []byte) []byte{
		"replayed":      func(first, _ []byte) []byte { return first },
		"wrong token":   func(_, b []byte) []byte { b[15]++; return b },
		"unsent number": func(_, b []byte) []byte { b[16]++; return b },
		"future time":   func(_, b []byte) []byte { b[24]++; return b },
		"short":         func(_, b []byte) []byte { return b[:31] },
		"empty":         func(_, _ []byte) []byte { return nil },
	}
	for name, forge := range forgeries {
		t.Run(name, func(t *testing.T) {
			onNetwork(t, testConfig(), func(n *network) {
				n.probe()
				n.answerWith(func(_ dataplane.NextHop, b []byte) [][]byte { return [][]byte{forge(n.payloads[90], b)} })
				n.verdict(0, 35*ms)
			})
		})
	}
}

func TestCopiesCountOnceAndTokensDiffer(t *testing.T) {
	onNetwork(t, testConfig(), func(n *network) {
		n.answerWith(func(_ dataplane.NextHop, b []byte) [][]byte { return [][]byte{b, b} })
		n.probe()
		if stats := n.stats(); stats.Received > stats.Sent || stats.Received < 98 {
			n.t.Errorf("got %+v", stats)
		}
		n.Update([]policy.ListKey{1}, []policy.Probe{testProbe(1)})
		n.quiet(50 * ms)
		n.locked(func() {
			if token(n.payloads[0]) == token(n.payloads[len(n.payloads)-1]) {
				n.t.Error("the list got the same token twice")
			}
		})
	})
}

func TestNextHopsTakeTurns(t *testing.T) {
	onNetwork(t, testConfig(), func(n *network) {
		n.locked(func() { n.hops = []dataplane.NextHop{{Interface: 1}, {Interface: 2}} })
		n.answerWith(func(hop dataplane.NextHop, b []byte) [][]byte { return [][]byte{b}[:hop.Interface-1] })
		n.probe()
		if stats := n.stats(); stats.State != "up" || stats.Loss != 0.5 {
			n.t.Errorf("got %+v", stats)
		}
	})
}

func TestProbesThatCannotLeave(t *testing.T) {
	onNetwork(t, testConfig(), func(n *network) {
		n.locked(func() { n.refusal = errResolving })
		n.probe()
		if stats := n.stats(); n.Undecided() != 1 || stats.Sent != 0 {
			n.t.Errorf("while resolving: %+v", stats)
		}
		n.locked(func() { n.refusal = errors.New("network is down") })
		if verdict := n.verdict(firstReplyWait, firstReplyWait+40*ms); !strings.HasSuffix(verdict.Dead, "sent: network is down") || n.Undecided() != 0 {
			n.t.Errorf("got %+v, and %d undecided", verdict, n.Undecided())
		}
	})
}

func TestUpdateAndReconfigureKeepState(t *testing.T) {
	config := testConfig()
	onNetwork(t, config, func(n *network) {
		n.probe()
		n.answerWith(dropIt)
		n.verdict(0, 35*ms)
		n.Update(nil, []policy.Probe{testProbe(1)})
		if n.verdict(0, 0).Dead == "" {
			n.t.Error("a dead list was not announced again")
		}
		config.Interval = 50 * ms
		if err := txn.Apply(n.Prepare(config)); err != nil {
			n.t.Fatal(err)
		}
		before := n.stats().Sent
		n.quiet(time.Second - 10*ms)
		if stats := n.stats(); stats.State != "down" || stats.Sent-before != 20 {
			n.t.Errorf("sent %d in a second at 50 ms; %+v", stats.Sent-before, stats)
		}
		config.WithoutReverse = None
		if err := txn.Apply(n.Prepare(config)); err != nil || n.verdict(0, 0).Dead != "" || n.stats().State != "unprobed" {
			n.t.Errorf("a list that is no longer probed stays dead: %v, %+v", err, n.stats())
		}
		config.Interval = 0
		if txn.Apply(n.Prepare(config)) == nil {
			n.t.Error("an interval of 0 was accepted")
		}
	})
}

func TestNoTimersWithoutLists(t *testing.T) {
	onNetwork(t, testConfig(), func(n *network) {
		n.probe()
		n.Update([]policy.ListKey{1}, nil)
		n.quiet(ms)
		n.locked(func() { n.readings = 0 })
		n.quiet(time.Hour)
		n.locked(func() {
			if _, known := n.Stats(1); known || n.readings > 0 || n.Undecided() != 0 {
				n.t.Errorf("known %v, %d wake-ups, %d undecided", known, n.readings, n.Undecided())
			}
		})
	})
}

func TestManyListsShareWakeUps(t *testing.T) {
	config := testConfig()
	config.Interval = 100 * ms
	onNetwork(t, config, func(n *network) {
		var probes []policy.Probe
		for key := range policy.ListKey(1000) {
			probes = append(probes, testProbe(key+1))
		}
		n.Update(nil, probes)
		if n.Undecided() == 0 {
			n.t.Error("new lists are not undecided")
		}
		n.quiet(time.Second)
		n.locked(func() {
			if sent := len(n.departures); n.Undecided() != 0 || sent < 10000 || sent > 10100 || n.readings > 250 {
				n.t.Errorf("%d undecided, %d probes, %d wake-ups", n.Undecided(), sent, n.readings)
			}
		})
	})
}
