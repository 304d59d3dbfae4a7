// Package test tests each part of the PCC alone, with a real RIB, a store in
// memory, and PCEs without connections.
package test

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

// memoryStore makes each write at once.
type memoryStore map[string]map[string][]byte

func (s memoryStore) Load(table string, each func(key, value []byte) error) error {
	for _, key := range slices.Sorted(maps.Keys(s[table])) {
		if err := each([]byte(key), s[table][key]); err != nil {
			return err
		}
	}
	return nil
}

func (s memoryStore) Put(table string, key, value []byte) {
	if s[table] == nil {
		s[table] = map[string][]byte{}
	}
	s[table][string(key)] = value
}

func (s memoryStore) Delete(table string, key []byte) { delete(s[table], string(key)) }

type network struct{}

func (network) Track(policy.Segment) error        { return nil }
func (network) Untrack(policy.Segment)            {}
func (network) CheckList([]policy.Segment) error  { return nil }
func (network) CheckBinding(policy.Segment) error { return nil }

// badLabel starts a list that the dataplane refuses.
const badLabel = 666

// headend is an LSP database with what it needs.
type headend struct {
	t      testing.TB
	RIB    *policy.RIB
	Store  memoryStore
	Log    *ratelog.Log
	Alarms *alarm.Clock
	DB     *lspdb.DB
}

// newHeadend returns a headend over a store, which may be empty.
func newHeadend(t testing.TB, store memoryStore) *headend {
	log := logrus.New()
	log.SetOutput(io.Discard)
	h := &headend{t: t, RIB: policy.New(network{}, policy.Options{}), Store: store, Log: ratelog.New(log), Alarms: alarm.NewClock(func() {})}
	h.DB = lspdb.New(h.RIB, store, h.Log)
	return h
}

// Check fails the test on an error.
func (h *headend) Check(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

// hooks are where a test puts its part in the settling of an LSP. Each may be nil.
type hooks struct {
	Confirm func(*lspdb.LSP, *policy.PathState) bool
	// Settled gets no state for an LSP that is removed.
	Settled func(*lspdb.LSP, *policy.PathState)
}

// Settle runs turns of the loop until no LSP is dirty.
func (h *headend) Settle(part hooks) {
	for again := true; again; again = h.DB.HasDirty() {
		h.evaluate()
		h.DB.SettleDirty(func(l *lspdb.LSP) bool { return h.settle(l, part) })
	}
}

func (h *headend) evaluate() {
	for !h.RIB.Settled() {
		for _, forwarding := range h.RIB.Evaluate().Set {
			for _, member := range forwarding.Members {
				if member.Segments[0] == policy.Label(badLabel) {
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

func (h *headend) settle(l *lspdb.LSP, part hooks) bool {
	var state *policy.PathState
	if l.IsRemoved() {
		defer h.DB.Purge(l)
	} else {
		evaluated, ok := h.DB.Evaluated(l)
		state = &evaluated
		if !ok || part.Confirm != nil && !part.Confirm(l, state) {
			return false
		}
		if _, current := h.DB.Refresh(l, state); !current {
			return false
		}
	}
	if part.Settled != nil {
		part.Settled(l, state)
	}
	return true
}

// listsVia is one list of one label.
func listsVia(label uint32) []policy.List {
	return []policy.List{{Weight: 1, Segments: []policy.Segment{policy.Label(label)}}}
}

// refOf names a path in the policy of a color.
func refOf(color uint32, origin policy.Origin) policy.Ref {
	return policy.Ref{Policy: policy.Key{Color: color, Endpoint: netip.MustParseAddr("192.0.2.2")}, Origin: origin}
}

// delegatedPath is a configured path that goes by label 100.
func delegatedPath(color uint32) *policy.CandidatePath {
	path := pceattr.Defaults(refOf(color, policy.OriginConfig), "static")
	path.Lists = listsVia(100)
	path.Delegate = true
	return path
}

// via is what a PCE sets to send a path by a label.
func via(label uint32) *pceattr.Attributes {
	return &pceattr.Attributes{PCE: "pce", Setup: pcep.SetupSRMPLS, Lists: listsVia(label)}
}

// Configure puts a source's path, and returns its LSP, which is yet to be settled.
func (h *headend) Configure(path *policy.CandidatePath) *lspdb.LSP {
	h.t.Helper()
	h.Check(h.RIB.Put(path))
	h.DB.Track(path.Ref)
	return h.DB.ByRef(path.Ref)
}

// Create makes an LSP as a PCE would.
func (h *headend) Create(name string, color uint32) *lspdb.LSP {
	h.t.Helper()
	l, err := h.DB.Create(refOf(color, policy.OriginPCEP), name, via(200))
	h.Check(err)
	return l
}

// firstLabel is the first label of an LSP's path in force.
func firstLabel(l *lspdb.LSP) uint32 { return l.Path().Lists[0].Segments[0].Label() }

// Lingering counts the removed LSPs whose PLSP-IDs cannot be given out yet.
func (h *headend) Lingering() (count int) {
	next := h.DB.NextID()
	defer h.DB.ContinueAfter(next - 1)
	for id := uint32(1); id < next; id++ {
		h.DB.ContinueAfter(id - 1)
		if h.DB.ByID(id) == nil && h.DB.NextID() != id {
			count++
		}
	}
	return count
}
