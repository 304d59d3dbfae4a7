// Package parttest has what the tests of the PCC's parts put around one part: a
// real RIB, a store in memory, and a PCE without a connection.
package parttest

import (
	"errors"
	"io"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/ratelog"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// Store makes each write at once.
type Store map[string]map[string][]byte

func (s Store) Load(table string, each func(key, value []byte) error) error {
	for _, key := range slices.Sorted(maps.Keys(s[table])) {
		if err := each([]byte(key), s[table][key]); err != nil {
			return err
		}
	}
	return nil
}

func (s Store) Put(table string, key, value []byte) {
	if s[table] == nil {
		s[table] = map[string][]byte{}
	}
	s[table][string(key)] = value
}

func (s Store) Delete(table string, key []byte) { delete(s[table], string(key)) }

type network struct{}

func (network) Track(policy.Segment) error        { return nil }
func (network) Untrack(policy.Segment)            {}
func (network) CheckList([]policy.Segment) error  { return nil }
func (network) CheckBinding(policy.Segment) error { return nil }

// BadLabel starts a list that the dataplane refuses.
const BadLabel = 666

// Headend is an LSP database with what it needs.
type Headend struct {
	t      testing.TB
	RIB    *policy.RIB
	Store  Store
	Log    *ratelog.Log
	Alarms *alarm.Clock
	DB     *lspdb.DB
}

// New returns a headend over a store, which may be empty.
func New(t testing.TB, store Store) *Headend {
	log := logrus.New()
	log.SetOutput(io.Discard)
	h := &Headend{t: t, RIB: policy.New(network{}, policy.Options{}), Store: store, Log: ratelog.New(log), Alarms: alarm.NewClock(func() {})}
	h.DB = lspdb.New(h.RIB, store, h.Log)
	return h
}

// Check fails the test on an error.
func (h *Headend) Check(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

// Hooks are where a test puts its part in the settling of an LSP. Each may be nil.
type Hooks struct {
	Confirm func(*lspdb.LSP, *policy.PathState) bool
	// Settled gets no state for an LSP that is removed.
	Settled func(*lspdb.LSP, *policy.PathState)
}

// Settle runs turns of the loop until no LSP is dirty.
func (h *Headend) Settle(hooks Hooks) {
	for again := true; again; again = h.DB.HasDirty() {
		h.evaluate()
		h.DB.SettleDirty(func(l *lspdb.LSP) bool { return h.settle(l, hooks) })
	}
}

func (h *Headend) evaluate() {
	for !h.RIB.Settled() {
		for _, forwarding := range h.RIB.Evaluate().Set {
			for _, member := range forwarding.Members {
				if member.Segments[0] == policy.Label(BadLabel) {
					h.RIB.Fail(forwarding.Policy, member.Key, errors.New("the table is full"))
				}
			}
		}
	}
	for _, ref := range h.RIB.Publish().Paths {
		h.DB.Track(ref)
		if l := h.DB.ByRef(ref); l != nil {
			h.DB.MarkDirty(l)
		}
	}
}

func (h *Headend) settle(l *lspdb.LSP, hooks Hooks) bool {
	var state *policy.PathState
	if l.IsRemoved() {
		defer h.DB.Purge(l)
	} else {
		evaluated, ok := h.DB.Evaluated(l)
		state = &evaluated
		if !ok || hooks.Confirm != nil && !hooks.Confirm(l, state) {
			return false
		}
		if _, current := h.DB.Refresh(l, state); !current {
			return false
		}
	}
	if hooks.Settled != nil {
		hooks.Settled(l, state)
	}
	return true
}

// Lists is one list of one label.
func Lists(label uint32) []policy.List {
	return []policy.List{{Weight: 1, Segments: []policy.Segment{policy.Label(label)}}}
}

// Ref names a path in the policy of a color.
func Ref(color uint32, origin policy.Origin) policy.Ref {
	return policy.Ref{Policy: policy.Key{Color: color, Endpoint: netip.MustParseAddr("192.0.2.2")}, Origin: origin}
}

// Delegated is a configured path that goes by label 100.
func Delegated(color uint32) *policy.CandidatePath {
	path := pceattr.Defaults(Ref(color, policy.OriginConfig), "static")
	path.Lists = Lists(100)
	path.Delegate = true
	return path
}

// Via is what a PCE sets to send a path by a label.
func Via(label uint32) *pceattr.Attributes {
	return &pceattr.Attributes{PCE: "pce", Setup: pcep.SetupSRMPLS, Lists: Lists(label)}
}

// Configure puts a source's path, and returns its LSP, which is yet to be settled.
func (h *Headend) Configure(path *policy.CandidatePath) *lspdb.LSP {
	h.t.Helper()
	h.Check(h.RIB.Put(path))
	h.DB.Track(path.Ref)
	return h.DB.ByRef(path.Ref)
}

// Create makes an LSP as a PCE would.
func (h *Headend) Create(name string, color uint32) *lspdb.LSP {
	h.t.Helper()
	l, err := h.DB.Create(Ref(color, policy.OriginPCEP), name, Via(200))
	h.Check(err)
	return l
}

// Label is the first label of an LSP's path in force.
func Label(l *lspdb.LSP) uint32 { return l.Path().Lists[0].Segments[0].Label() }
