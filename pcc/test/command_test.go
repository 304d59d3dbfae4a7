package test

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/pccd/pccd/pcc/internal/command"
	"github.com/pccd/pccd/pcc/internal/delegation"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/report"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

type commandRig struct {
	*headend
	t           *testing.T
	commands    *command.Handler
	reports     *report.Reporter
	peer, other *fakePeer
	storeErr    error
}

// newCommandRig has one LSP, gold, which peer created.
func newCommandRig(t *testing.T, limits command.Limits) *commandRig {
	r := &commandRig{headend: newHeadend(t, memoryStore{}), t: t, peer: newPeer(t, 1), other: newPeer(t, 2)}
	delegations := delegation.New(r.DB, r.Alarms, r.Log, func() {})
	delegations.SetPeers([]delegation.Peer{r.peer, r.other})
	r.reports = report.New(r.DB, delegations, r.Store)
	r.commands = command.New(r.DB, delegations, r.reports, func() error { return r.storeErr }, r.Log)
	r.commands.Configure([]command.Peer{r.peer, r.other}, limits)
	for _, p := range []*fakePeer{r.peer, r.other} {
		r.reports.PeerOpening(p)
		p.Up(0)
		delegations.PeerUp(p)
	}
	r.Check(r.commands.Initiate(r.peer, create("gold", 1, 200)))
	r.expect("gold D srp7 v1")
	return r
}

func (r *commandRig) expect(want ...string) {
	r.t.Helper()
	r.Settle(hooks{Confirm: r.commands.Confirm, Settled: func(l *lspdb.LSP, state *policy.PathState) { r.reports.Settled(l, state) }})
	r.peer.Expect(want...)
}

func (r *commandRig) expectError(got, want error) {
	r.t.Helper()
	if !errors.Is(got, want) {
		r.t.Fatalf("got %v, want %v", got, want)
	}
}

func update(id, label uint32) *pcep.Entry {
	return &pcep.Entry{
		SRP: &pcep.SRP{ID: 7, TLVs: []pcep.TLV{pcep.SetupSRMPLS}}, LSP: &pcep.LSP{ID: id, Flags: pcep.LSPDelegate}, Paths: route(label),
	}
}

func create(name string, color, label uint32) *pcep.Entry {
	e := update(0, label)
	e.LSP.TLVs = []pcep.TLV{pcep.SymbolicName(name), pcep.Color(color)}
	e.EndPoints = &pcep.EndPoints{Destination: netip.MustParseAddr("192.0.2.2")}
	return e
}

func TestUpdatesComeFromTheDelegateOneATurn(t *testing.T) {
	r := newCommandRig(t, command.Limits{})
	r.expectError(r.commands.Update(r.other, update(1, 300)), pcep.ErrNotDelegated)
	r.expectError(r.commands.Update(r.peer, update(2, 300)), pcep.ErrUnknownPLSPID)
	r.Check(r.commands.Update(r.peer, update(1, 300)))
	r.expectError(r.commands.Update(r.peer, update(1, 400)), session.ErrLater)
	r.expect("gold D srp7 v1")
	if label := firstLabel(r.DB.ByID(1)); label != 300 {
		t.Errorf("the LSP goes by %d", label)
	}
}

func TestWhatTheDataplaneRefusesIsTakenBack(t *testing.T) {
	r := newCommandRig(t, command.Limits{})
	r.Check(r.commands.Update(r.peer, update(1, badLabel)))
	r.Check(r.commands.Initiate(r.peer, create("silver", 2, badLabel)))
	r.expect("gold D srp7 error5 v1", "PCErr 24/3")
	if label := firstLabel(r.DB.ByID(1)); label != 200 || r.DB.Len() != 1 || r.Lingering() != 0 {
		t.Errorf("gold goes by %d, among %d LSPs and %d that linger", label, r.DB.Len(), r.Lingering())
	}
}

func TestWhatKeepsAnLSPFromBeingCreated(t *testing.T) {
	r := newCommandRig(t, command.Limits{Initiated: 2, PerMinute: 1})
	r.expectError(r.commands.Initiate(r.other, create("gold", 2, 200)), pcep.ErrNameInUse)
	r.expectError(r.commands.Initiate(r.peer, create("silver", 2, 200)), pcep.ErrInitiateRate)
	r.storeErr = errors.New("the disk is full")
	r.expectError(r.commands.Initiate(r.other, create("silver", 2, 200)), r.storeErr)
	r.storeErr = nil
	r.Check(r.commands.Initiate(r.other, create("silver", 2, 200)))
	r.expectError(r.commands.Initiate(r.other, create("bronze", 3, 200)), pcep.ErrInitiateLimit)
}
