package test

import (
	"testing"

	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

func settleAndSave(h *headend) {
	h.Settle(hooks{Settled: func(l *lspdb.LSP, state *policy.PathState) {
		if state != nil {
			h.DB.Save(l, record.Delegation{})
		}
		h.DB.Publish(l, state, 0)
	}})
	h.DB.SaveVersion(true)
}

func TestTheConfiguredPathIsNeverWrittenOver(t *testing.T) {
	h, configured := newHeadend(t, memoryStore{}), delegatedPath(1)
	l := h.Configure(configured)
	settleAndSave(h)
	attributes := via(200)
	attributes.Preference = pceattr.Some[uint32](7)
	h.Check(h.DB.Apply(l, attributes))
	if !h.DB.IsBusy(l) || firstLabel(l) != 100 {
		t.Error("the change shows before it is settled")
	}
	settleAndSave(h)
	if firstLabel(l) != 200 || l.Path().Preference != 7 || l.Configured() != configured || configured.Preference != 100 {
		t.Errorf("in force is %+v, and configured %+v", l.Path(), l.Configured())
	}
	h.DB.Revert(l)
	settleAndSave(h)
	if l.Path() != configured {
		t.Errorf("in force is %+v", l.Path())
	}
}

func TestAPinKeepsAnIDAndItsColumnValues(t *testing.T) {
	h := newHeadend(t, memoryStore{})
	column := lspdb.NewColumn[string](h.DB)
	l := h.Create("gone", 1)
	*column.At(l) = "kept"
	h.DB.Pin(l)
	h.DB.Remove(l)
	settleAndSave(h)
	h.DB.ContinueAfter(pcep.MaxPLSPID)
	if h.DB.ByID(1) != nil || h.DB.NextID() != 2 || *column.At(l) != "kept" {
		t.Errorf("while pinned, the next ID is %d and the value %q", h.DB.NextID(), *column.At(l))
	}
	h.DB.Unpin(l)
	*column.At(l) = "stale"
	if next := h.Create("next", 2); next.ID() != 1 || *column.At(next) != "" {
		t.Errorf("the next LSP has ID %d and the value %q", next.ID(), *column.At(next))
	}
}

func TestTheVersionCountsChangesAndOutlastsARestart(t *testing.T) {
	store := memoryStore{}
	start := func(configured *policy.CandidatePath, want uint64) *headend {
		t.Helper()
		h := newHeadend(t, store)
		h.Check(h.RIB.Put(configured))
		h.Check(h.DB.Restore(store, func(*lspdb.LSP, record.Delegation) {}))
		settleAndSave(h)
		h.DB.Start()
		if got := h.DB.Version(); got != want {
			t.Fatalf("the version is %d, want %d", got, want)
		}
		return h
	}
	h := start(delegatedPath(1), 1)
	h.Create("gold", 2)
	for range 2 { // the second changes nothing
		h.Check(h.DB.Apply(h.DB.ByID(1), via(300)))
		settleAndSave(h)
	}
	h = start(delegatedPath(1), 3)
	if firstLabel(h.DB.ByID(1)) != 300 || h.DB.ByName("gold").ID() != 2 || h.DB.NextID() != 3 {
		t.Error("the LSPs are not as they were")
	}
	changed := delegatedPath(1)
	changed.Priority++
	h = start(changed, 4)
	h.DB.Remove(h.DB.ByName("gold"))
	settleAndSave(h)
	start(changed, 5)
}
