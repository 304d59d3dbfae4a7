package test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/pccd/pccd/pcc/internal/delegation"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/policy"
)

type delegationRig struct {
	*headend
	t             *testing.T
	table         *delegation.Table
	first, second *fakePeer
}

func withDelegations(t *testing.T, test func(*delegationRig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &delegationRig{headend: newHeadend(t, memoryStore{}), t: t, first: newPeer(t, 1), second: newPeer(t, 2)}
		r.table = delegation.New(r.DB, r.Alarms, r.Log, r.reassignAll)
		r.table.SetTimeouts(delegation.Timeouts{Redelegation: 30 * time.Second, State: time.Minute})
		r.table.SetPeers([]delegation.Peer{r.first, r.second})
		test(r)
	})
}

func (r *delegationRig) reassignAll() {
	for l := r.DB.From(0); l != nil; l = r.DB.From(l.ID() + 1) {
		r.DB.MarkDirty(l)
	}
	r.Settle(hooks{Settled: func(l *lspdb.LSP, state *policy.PathState) {
		if state == nil {
			r.table.Forget(l)
		} else {
			r.table.Assign(l)
		}
	}})
}

func (r *delegationRig) up(p *fakePeer) {
	p.Up(0)
	r.table.PeerUp(p)
}

func (r *delegationRig) down(p *fakePeer) {
	p.Down()
	r.table.PeerDown(p)
}

// expect lets time pass, and then checks who controls an LSP.
func (r *delegationRig) expect(after time.Duration, l *lspdb.LSP, want delegation.Peer) {
	r.t.Helper()
	<-time.After(after)
	r.Alarms.Ring(10)
	r.reassignAll()
	if got := r.table.Delegate(l); got != want {
		r.t.Fatalf("the delegate is %v, want %v", got, want)
	}
}

func TestAConfiguredPathGoesToTheBestWillingPCE(t *testing.T) {
	withDelegations(t, func(r *delegationRig) {
		l := r.Configure(delegatedPath(1))
		r.expect(0, l, nil)
		r.up(r.second)
		r.expect(0, l, r.second)
		r.up(r.first)
		r.expect(0, l, r.first)
		r.down(r.first)
		r.expect(29*time.Second, l, r.first)
		r.expect(time.Second, l, r.second)

		r.table.HandBack(l)
		r.expect(time.Hour, l, nil)
		r.down(r.second)
		r.up(r.second)
		r.expect(0, l, r.second)
	})
}

func TestAnOrphanWaitsForItsCreatorUntilTheStateTimeout(t *testing.T) {
	withDelegations(t, func(r *delegationRig) {
		r.up(r.first)
		r.up(r.second)
		l := r.Create("gold", 1)
		r.table.Grant(l, r.second)
		r.table.MarkUpdated(l)
		r.down(r.second)
		r.expect(30*time.Second, l, nil)
		r.up(r.second)
		r.expect(0, l, r.second)
		if status := r.table.PeerStatus(r.second); r.table.IsUpdated(l) || status != (delegation.PeerStatus{Delegated: 1, Initiated: 1}) {
			r.t.Errorf("in the new session the status is %+v", status)
		}
		r.down(r.second)
		r.expect(59*time.Second, l, nil)
		if left := time.Until(r.table.Expires(l)); left != time.Second {
			r.t.Errorf("the orphan has %v left", left)
		}
		r.expect(time.Second, l, nil)
		if !l.IsRemoved() {
			r.t.Error("the orphan outlived the state timeout")
		}
	})
}

func TestAStoredDelegateThatIsNotConfiguredStaysOnRecord(t *testing.T) {
	withDelegations(t, func(r *delegationRig) {
		l, third := r.Create("gold", 1), newPeer(r.t, 3)
		r.table.Restore(l, record.Delegation{PCE: third.Address(), Active: true})
		r.table.Start()
		r.expect(0, l, nil)
		if got := r.table.Record(l); got != (record.Delegation{PCE: third.Address()}) {
			r.t.Errorf("the record is %+v", got)
		}
		r.table.SetPeers([]delegation.Peer{third})
		r.up(third)
		r.expect(0, l, third)
	})
}
