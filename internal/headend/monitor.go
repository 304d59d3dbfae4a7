package headend

import (
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/liveness"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

// monitor is the [engine.Monitor]. It has a prober while liveness is on.
type monitor struct {
	host   engine.Host
	prober *liveness.Prober
}

func (m *monitor) Prepare(plan *engine.Plan) (txn.Change, error) {
	if !plan.Probe {
		return txn.Change{Commit: m.Close}, nil
	}
	if m.prober != nil {
		return m.prober.Prepare(*plan.Config.Liveness)
	}
	// A prober sends nothing until it is given a list.
	prober, err := liveness.New(*plan.Config.Liveness, m.host.Dataplane.NextHops, m.host.Log)
	if err != nil {
		return txn.Change{}, err
	}
	return txn.Change{Commit: func() { m.prober = prober }, Abort: prober.Close}, nil
}

func (m *monitor) Observe(outcome policy.Outcome) {
	if m.prober != nil {
		m.prober.Update(outcome.StoppedProbes, outcome.Probes)
	}
}

func (m *monitor) Wake() <-chan struct{} {
	if m.prober == nil {
		return nil
	}
	return m.prober.Wake()
}

func (m *monitor) Poll() {
	if m.prober == nil {
		return
	}
	for _, verdict := range m.prober.Verdicts() {
		m.host.RIB.SetDead(verdict.Policy, verdict.List, verdict.Dead)
	}
}

func (m *monitor) Undecided() int {
	if m.prober == nil {
		return 0
	}
	return m.prober.Undecided()
}

func (m *monitor) Close() {
	if m.prober != nil {
		m.prober.Close()
		m.prober = nil
	}
}
