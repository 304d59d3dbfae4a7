package audit

import (
	"errors"
	"slices"
	"testing"
	"time"

	logtest "github.com/sirupsen/logrus/hooks/test"

	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// rig is an auditor, and stands in for its clock, the kernel and one part.
type rig struct {
	*Auditor
	t       *testing.T
	logged  *logtest.Hook
	clock   time.Time
	takes   time.Duration
	failure error
	finding Finding
	calls   []string
}

func newRig(t *testing.T) *rig {
	log, logged := logtest.NewNullLogger()
	r := &rig{Auditor: New(log, problem.NewList(log)), t: t, logged: logged, clock: time.Unix(1e9, 0)}
	r.now = func() time.Time { return r.clock }
	return r
}

func (r *rig) Load() (*network.View, network.Owned, error) {
	r.calls = append(r.calls, "load")
	r.clock = r.clock.Add(r.takes)
	return network.NewView(), network.Owned{}, r.failure
}

func (r *rig) DiscardNotifications()       { r.calls = append(r.calls, "discard") }
func (r *rig) Audit(network.Owned) Finding { return r.finding }

// repair runs the next repair, and returns how long it had to wait.
func (r *rig) repair() time.Duration {
	r.t.Helper()
	wait := r.Next().Sub(r.clock)
	r.clock = r.Next().Add(-1)
	if _, early := r.Begin(); early {
		r.t.Fatal("a repair began early")
	}
	r.clock = r.Next()
	repair, due := r.Begin()
	if !due {
		r.t.Fatal("no repair was due")
	}
	if repair.Audit {
		r.Run(r, r)
	}
	r.End(repair)
	return wait
}

func TestBurstOfRequestsIsOneAudit(t *testing.T) {
	r := newRig(t)
	r.Schedule(Request{})
	r.Notice(network.Changes{Rerouted: true})
	if !r.Next().IsZero() {
		t.Fatal("a repair is due for nothing")
	}
	r.Schedule(Request{Cause: "a flush"})
	r.clock = r.clock.Add(4 * time.Millisecond)
	r.Notice(network.Changes{Unannounced: true})
	if wait := r.repair(); wait != 6*time.Millisecond || !r.Next().IsZero() {
		t.Errorf("waited %v, and the next is at %v", wait, r.Next())
	}
	if r.Repairs() != 1 || r.logged.LastEntry().Data["cause"] != "a flush" {
		t.Errorf("%d repairs, logged as %v", r.Repairs(), r.logged.LastEntry())
	}
}

func TestOnlyDriftCountsAsARepair(t *testing.T) {
	r := newRig(t)
	for drift := range 2 {
		r.finding.Drift = drift
		r.Schedule(Request{Soon: true})
		r.repair()
		if r.Repairs() != uint64(drift) {
			t.Errorf("%d repairs after a drift of %d", r.Repairs(), drift)
		}
	}
}

func TestUnreadableKernelIsRetriedEverMoreSlowly(t *testing.T) {
	r := newRig(t)
	r.failure = errors.New("out of memory")
	r.Schedule(Request{Retry: true})
	var seconds []float64
	for range 7 {
		seconds = append(seconds, r.repair().Seconds())
	}
	if !slices.Equal(seconds, []float64{1, 2, 4, 8, 16, 30, 30}) || len(r.problems.Texts()) != 1 {
		t.Errorf("waits = %v, problems = %q", seconds, r.problems.Texts())
	}
	r.failure = nil
	r.repair()
	if r.IsScheduled() || len(r.problems.Texts()) > 0 {
		t.Errorf("next = %v, problems = %q", r.Next(), r.problems.Texts())
	}
}

func TestAuditsTakeAFifthOfTheTimeAtMost(t *testing.T) {
	r := newRig(t)
	r.takes = 3 * time.Second
	r.finding.Next.Soon = true
	r.Schedule(Request{Soon: true})
	r.repair()
	if wait := r.repair(); wait != 12*time.Second {
		t.Errorf("rested %v after 3s", wait)
	}
}

func TestOverrunDiscardsWhatWaits(t *testing.T) {
	r := newRig(t)
	r.Notice(network.Changes{Err: rtnl.ErrOverrun})
	r.repair()
	r.Notice(network.Changes{Hooks: true})
	r.repair()
	r.Schedule(Request{Soon: true})
	r.repair()
	if !slices.Equal(r.calls, []string{"discard", "load", "load"}) || r.Overruns() != 1 {
		t.Errorf("calls = %q, overruns = %d", r.calls, r.Overruns())
	}
}
