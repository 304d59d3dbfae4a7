package test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/pathreq"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

type pathreqRig struct {
	*headend
	table         *pathreq.Table
	first, second *fakePeer
	lsp           *lspdb.LSP
	delegated     bool
}

// newPathreqRig has just asked the first of two PCEs for a dynamic path.
func newPathreqRig(t *testing.T) *pathreqRig {
	r := &pathreqRig{headend: newHeadend(t, memoryStore{}), first: newPeer(t, 1), second: newPeer(t, 2)}
	r.table = pathreq.New(r.DB, r.Alarms)
	r.table.SetTimeout(time.Second)
	r.table.SetPeers([]pathreq.Peer{r.first, r.second})
	for _, p := range []*fakePeer{r.first, r.second} {
		p.Up(0)
		r.table.PeerUp(p)
	}
	r.lsp = r.Configure(&policy.CandidatePath{Ref: refOf(1, policy.OriginConfig), Dynamic: &policy.Constraints{Plane: policy.MPLS}})
	r.turn()
	r.first.Expect("PCReq 1")
	return r
}

func (r *pathreqRig) turn() {
	r.Alarms.Ring(10)
	r.Settle(hooks{})
	r.table.Assign(r.lsp, r.delegated)
	for _, p := range []*fakePeer{r.first, r.second} {
		for r.table.HasUnsent(p) {
			r.table.WriteNext(p)
		}
	}
}

func reply(id, label uint32) *pcep.Entry {
	return &pcep.Entry{RP: &pcep.RP{Header: pcep.Header{Process: true}, RequestID: id, TLVs: []pcep.TLV{pcep.SetupSRMPLS}}, Paths: route(label)}
}

func TestAPathIsAskedForOnceInEachSession(t *testing.T) {
	r := newPathreqRig(t)
	if _, err := r.table.Reply(r.second, reply(1, 300)); !errors.Is(err, pcep.ErrUnknownRequest) {
		t.Errorf("another PCE's reply gave %v", err)
	}
	_, err := r.table.Reply(r.first, reply(1, 200))
	r.Check(err)
	r.turn()
	r.first.Expect()
	if firstLabel(r.lsp) != 200 || r.table.Problem(r.lsp) != "" {
		t.Errorf("the path is %+v, and its problem %q", r.lsp.Path(), r.table.Problem(r.lsp))
	}
	r.table.PeerDown(r.first)
	r.table.PeerUp(r.first)
	r.turn()
	r.first.Expect("PCReq 1")
}

func TestASilentPCEGetsThreeTries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newPathreqRig(t)
		for range 3 {
			<-time.After(time.Second)
			r.turn()
		}
		r.first.Expect("PCReq 1", "PCReq 1", "PCNtf 1")
		r.second.Expect("PCReq 1")
		if got := r.table.Problem(r.lsp); got != "pce1 did not answer the path request" {
			t.Errorf("the problem is %q", got)
		}
	})
}

func TestAnOverloadedPCEIsPassedOverAndADelegationCancels(t *testing.T) {
	r := newPathreqRig(t)
	r.second.Overloaded = true
	r.table.Rejected(r.first, 1, "refused")
	r.turn()
	r.second.Expect()
	r.second.Overloaded = false
	r.turn()
	r.delegated = true
	r.turn()
	r.first.Expect()
	r.second.Expect("PCReq 1", "PCNtf 1")
}

func TestRequestsThatAreCancelledUnsentDoNotPileUp(t *testing.T) {
	r := newPathreqRig(t)
	for range 1000 {
		r.table.Assign(r.lsp, true)
		r.table.Assign(r.lsp, false)
	}
	r.first.Expect("PCNtf 1")
	queued := 0
	for r.table.HasUnsent(r.first) {
		r.table.WriteNext(r.first)
		queued++
	}
	r.first.Expect("PCReq 1001")
	if queued != 1 {
		t.Errorf("%d requests were queued for one LSP", queued)
	}
}
