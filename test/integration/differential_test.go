package integration

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// Steering adds an encapsulation, and changes nothing else: under each set-up,
// the same traffic must fare as it does on a router that has never run pccd.
func TestDifferential(t *testing.T) {
	t.Parallel()
	unsteered, has := map[string]fates{}, map[string]bool{}
	plain := newBench(t, lab.Mode{})
	for _, s := range setUps {
		if _, tried := has[s.needs.name]; !tried {
			has[s.needs.name] = plain.supports(s.needs)
		}
		if has[s.needs.name] {
			unsteered[s.name] = plain.unsteeredFates(t, s)
		}
	}

	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		b.start(benchConfig(mode, ""))
		for _, s := range setUps {
			if !s.bearsOn(mode) {
				continue
			}
			b.step(s.name, func(t *testing.T) {
				if mode.Encap == "ebpf" {
					lab.LeaveToHost(t)
				}
				lab.Need(t, has[s.needs.name], s.needs.name)
				b.wantSteeredFates(t, s, unsteered[s.name])
			})
		}
	}, lab.RouterModes...)
}

// The probes are of use only if they tell what gets through from what does not.
func TestDifferentialProbesSeeFaults(t *testing.T) {
	t.Parallel()
	lab.LeaveToHost(t)
	b := newBench(t, lab.Mode{})
	b.Headend.IP("route add blackhole 2001:db8:e::1", "route add 198.18.0.1 via 10.0.10.2")
	got, wire := b.probe(setUp{inbound: true}, []probe{udpProbe})
	if wire.follows(lab.Plain) == nil || wire.hides(true) == nil {
		t.Error("another path, or clear text, went unnoticed")
	}
	for name, want := range map[string]string{
		"UDP to 2001:db8:e::1":                 "lost",
		"UDP to 198.18.0.1":                    "arrived",
		"forbidden TCP to 2001:db8:e::66":      "leaked",
		"forbidden UDP to 198.18.0.66":         "leaked",
		"forbidden ICMP to 10.0.5.2":           "leaked",
		"forbidden fragment to 2001:db8:e::66": "leaked",
	} {
		if got[name].verdict != want {
			t.Errorf("%s: %v, want %s", name, got[name], want)
		}
	}
}

// benchConfig steers through a, whereas plain traffic and all replies cross b.
func benchConfig(mode lab.Mode, steeringKey string) string {
	const interfaces = "dataplane: {interfaces: [to-source, edge]}\n"
	lists := members{onA(mode, 1, 1)}
	if steeringKey != "" {
		return interfaces + steeredInto(steeringKey, lists)
	}
	return interfaces + steered(policyOf(100, lists))
}

func (b *bench) supports(f feature) bool {
	if f.try == nil {
		return true
	}
	_, err := b.B.Exec("ip", f.try...)
	return err == nil
}

// unsteeredFates also checks that the set-up does what it is there for.
func (b *bench) unsteeredFates(t *testing.T, s setUp) fates {
	t.Helper()
	defer b.unload()
	b.forgetPathMTUs()
	s.load(b)
	got, wire := b.probe(s, allProbes)
	for name, fate := range got {
		if fate.verdict != s.wantedVerdict(name) {
			t.Errorf("%s, without pccd: %s: %v, want %s", s.name, name, fate, s.wantedVerdict(name))
		}
	}
	if err := wire.follows(lab.Plain); err != nil {
		t.Errorf("%s, without pccd: %v", s.name, err)
	}
	return got
}

func (b *bench) wantSteeredFates(t *testing.T, s setUp, want fates) {
	t.Helper()
	b.forgetPathMTUs()
	config := benchConfig(b.mode, s.steeringKey)
	if s.beforePCCD {
		b.daemon.Kill()
		b.Headend.Run(b.daemon.Program, "cleanup")
		b.daemon.WriteConfig(config)
		s.load(b)
		b.daemon.Start()
	} else {
		b.daemon.Reload(config)
		s.load(b)
	}

	if word := s.problem(b.mode); word != "" {
		b.daemon.AwaitProblem(word, true)
		b.unload()
		b.daemon.AwaitProblem(word, false)
		return
	}
	compare := func(probes []probe) error {
		got, wire := b.probe(s, probes)
		return errors.Join(got.differFrom(want), wire.follows(b.mode.ViaA().Path), wire.hides(s.encrypts))
	}
	// pccd hears of a change only once it is in force.
	if !s.beforePCCD {
		lab.Eventually(t, func() error { return compare([]probe{udpProbe}) })
	}
	check(t, compare(allProbes))
	if b.mode.XDP && s.bypassedByXDP {
		b.daemon.AwaitProblem("XDP", true)
	}
}

// fates holds what became of each probe, by its name.
type fates map[string]fate

type fate struct {
	verdict string
	// sender is whose address the tail saw.
	sender string
	cause  error
}

func (f fate) String() string {
	if f.cause != nil {
		return fmt.Sprintf("%s (%v)", f.verdict, f.cause)
	}
	if f.sender != "" {
		return f.verdict + " from " + f.sender
	}
	return f.verdict
}

func (got fates) differFrom(unsteered fates) (err error) {
	for _, name := range slices.Sorted(maps.Keys(got)) {
		if got[name].verdict != unsteered[name].verdict || got[name].sender != unsteered[name].sender {
			err = errors.Join(err, fmt.Errorf("%s: %v, but without steering %v", name, got[name], unsteered[name]))
		}
	}
	return err
}
