package test

import (
	"math"
	"testing"

	"github.com/pccd/pccd/pcc/internal/delegation"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcc/internal/report"
	"github.com/pccd/pccd/policy"
)

// reportRig delegates every LSP to its first PCE.
type reportRig struct {
	*headend
	reports       *report.Reporter
	first, second *fakePeer
}

func (r *reportRig) Delegate(*lspdb.LSP) delegation.Peer { return r.first }

// newReportRig has the LSPs a and b, at version 3.
func newReportRig(t *testing.T) *reportRig {
	r := &reportRig{headend: newHeadend(t, memoryStore{}), first: newPeer(t, 1), second: newPeer(t, 2)}
	r.reports = report.New(r.DB, r, r.Store)
	r.DB.Start()
	r.Create("a", 1)
	r.Create("b", 2)
	r.settle()
	return r
}

func (r *reportRig) settle() {
	r.Settle(hooks{Settled: func(l *lspdb.LSP, state *policy.PathState) {
		if state != nil {
			r.DB.Save(l, record.Delegation{})
		}
		r.reports.Settled(l, state)
	}})
}

func (r *reportRig) up(p *fakePeer, version uint64) {
	r.reports.PeerOpening(p)
	p.Up(version)
	r.reports.PeerUp(p)
}

func (r *reportRig) write(p *fakePeer, limit uint32) {
	for feed, written := r.reports.Feed(p), true; written && feed.HasReports(); {
		written = feed.WriteNext(limit)
	}
}

func TestASynchronizationKeepsToItsLimitAndMayLaterBeSkipped(t *testing.T) {
	r := newReportRig(t)
	r.up(r.first, 0)
	r.write(r.first, 2)
	r.first.Expect("a D S v3")
	if r.reports.HasConverged(r.first) {
		t.Error("converged halfway")
	}
	r.write(r.first, math.MaxUint32)
	r.first.Expect("b D S v3", "PCRpt")

	r.reports.PeerDown(r.first)
	r.reports = report.New(r.DB, r, r.Store)
	r.Check(r.reports.Restore(r.Store))
	r.up(r.first, 3)
	if feed := r.reports.Feed(r.first); feed.HasReports() || !feed.IsSynchronized() {
		t.Error("the synchronization was not skipped")
	}
}

func TestTheAskerGetsEachAnswerAndASlowPCETheLatestState(t *testing.T) {
	r := newReportRig(t)
	for _, p := range []*fakePeer{r.first, r.second} {
		r.up(p, 0)
		r.write(p, math.MaxUint32)
	}
	r.first.Expect("a D S v3", "b D S v3", "PCRpt")
	r.second.Expect("a S v3", "b S v3", "PCRpt")
	a := r.DB.ByName("a")
	for i, want := range []string{"a D srp1 v4", "a D srp2 v5"} {
		r.Check(r.DB.Apply(a, via(300+uint32(i))))
		r.reports.Feed(r.first).Answer(a, uint32(i+1), 0)
		r.first.Expect()
		r.settle()
		r.first.Expect(want)
	}
	r.DB.Remove(r.DB.ByName("b"))
	r.settle()
	r.write(r.second, math.MaxUint32)
	r.second.Expect("a v5", "b R v6")

	held := r.Lingering()
	r.reports.PeerDown(r.first)
	if held != 1 || r.Lingering() != 0 {
		t.Errorf("%d PLSP-IDs were held for the first PCE, and %d still are", held, r.Lingering())
	}
}
