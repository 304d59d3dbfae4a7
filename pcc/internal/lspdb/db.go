// Package lspdb is the LSP database. It owns each LSP's PLSP-ID and name, its
// configured path and a PCE's attributes, the stored records, and the version
// of RFC 8232. It alone writes to the RIB, and always the result of
// [pceattr.Merge]. It knows nothing of sessions.
//
// A change marks its LSP dirty. At the end of a turn, once the RIB has evaluated
// the change, the LSP is settled: [DB.Evaluated], [DB.Refresh], [DB.Save] and
// [DB.Publish], or for one that is gone [DB.Publish] and [DB.Purge].
package lspdb

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/pcc/internal/format1"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/ratelog"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// DB holds the LSPs by each of their keys.
type DB struct {
	rib   *policy.RIB
	store tagged.Store
	log   *ratelog.Log

	// byID is indexed by PLSP-ID, so that a cursor can walk it while it changes.
	// A removed LSP stays there until it is released.
	byID      []*LSP
	byRef     map[policy.Ref]*LSP
	byName    map[string]*LSP
	byGroup   map[wire.Group]*LSP
	rows      rows
	initiated int
	dirty     []*LSP

	// current is the database as a whole, and saved what the store was last given.
	current, saved record.Database
	started        bool
	// upgrade is set from Restore to Start.
	upgrade *format1.Upgrade
	scratch []byte
}

// New returns an empty database.
func New(rib *policy.RIB, store tagged.Store, log *ratelog.Log) *DB {
	return &DB{
		rib: rib, store: store, log: log, current: record.Database{Version: 1},
		byRef: map[policy.Ref]*LSP{}, byName: map[string]*LSP{}, byGroup: map[wire.Group]*LSP{},
	}
}

// Len counts the LSPs.
func (db *DB) Len() int { return len(db.byRef) }

// Initiated counts the LSPs that PCEs created.
func (db *DB) Initiated() int { return db.initiated }

// ByID returns nil if there is no such LSP, as do the next three.
func (db *DB) ByID(id uint32) *LSP {
	if int(id) < len(db.byID) && db.byID[id] != nil && !db.byID[id].removed {
		return db.byID[id]
	}
	return nil
}

func (db *DB) ByRef(ref policy.Ref) *LSP { return db.byRef[ref] }

func (db *DB) ByName(name string) *LSP { return db.byName[name] }

// From returns the LSP with the lowest PLSP-ID from id on.
func (db *DB) From(id uint32) *LSP {
	for ; int(id) < len(db.byID); id++ {
		if l := db.ByID(id); l != nil {
			return l
		}
	}
	return nil
}

// State is the outcome of the RIB's last evaluation.
func (db *DB) State(l *LSP) policy.PathState {
	state, _ := db.rib.State(l.path.Ref)
	return state
}

// HasPath reports whether any source has that candidate path, as an LSP or not yet.
func (db *DB) HasPath(ref policy.Ref) bool { return db.rib.Path(ref) != nil }

// IsBusy is true while an LSP has a change that is not settled. A request for
// it waits for the next turn, so that each answer shows its own outcome.
func (db *DB) IsBusy(l *LSP) bool { return l.dirty || db.rib.Path(l.path.Ref) != l.path }

// NextID is the PLSP-ID of the next new LSP, or 0 if all are taken. The IDs go
// round, so that a released one is the last to be used again.
func (db *DB) NextID() uint32 {
	if db.rows.inUse() >= pcep.MaxPLSPID {
		return 0
	}
	id := db.current.LastID%pcep.MaxPLSPID + 1
	for int(id) < len(db.byID) && db.byID[id] != nil {
		id = id%pcep.MaxPLSPID + 1
	}
	return id
}

// ContinueAfter says which PLSP-ID was last given out.
func (db *DB) ContinueAfter(id uint32) { db.current.LastID = id }

// Pin keeps the PLSP-ID and the column values of an LSP, even once it is removed,
// until a matching [DB.Unpin].
func (db *DB) Pin(l *LSP) { l.pins++ }

// Unpin releases an LSP that is purged and has no pin left.
func (db *DB) Unpin(l *LSP) {
	l.pins--
	if l.pins == 0 && l.row != 0 {
		db.byID[l.id] = nil
		db.rows.release(l)
	}
}

// MarkDirty has an LSP settled at the end of this turn.
func (db *DB) MarkDirty(l *LSP) {
	if !l.dirty {
		l.dirty = true
		db.dirty = append(db.dirty, l)
	}
}

func (db *DB) add(l *LSP) {
	if missing := int(l.id) + 1 - len(db.byID); missing > 0 {
		db.byID = append(db.byID, make([]*LSP, missing)...)
	}
	db.byID[l.id] = l
	db.byRef[l.path.Ref] = l
	db.Reindex(l)
	db.rows.assign(l)
	db.Pin(l) // until Purge
	if l.initiated {
		db.initiated++
	}
	db.MarkDirty(l)
}

// Reindex gives an LSP its name and its bidirectional association, which one
// that was to replace it may have taken.
func (db *DB) Reindex(l *LSP) {
	db.byName[l.name] = l
	db.joinGroup(l)
}

func (db *DB) joinGroup(l *LSP) {
	if group := wire.GroupOf(l.attributes); group != (wire.Group{}) {
		db.byGroup[group] = l
	}
}

func (db *DB) leaveGroup(l *LSP) {
	if group := wire.GroupOf(l.attributes); db.byGroup[group] == l {
		delete(db.byGroup, group)
	}
}

func (db *DB) setAttributes(l *LSP, attributes *pceattr.Attributes) {
	db.leaveGroup(l)
	l.attributes = attributes
	db.joinGroup(l)
}

// Track makes an LSP of a path from the file or BGP, if it is in the RIB.
func (db *DB) Track(ref policy.Ref) {
	path := db.rib.Path(ref)
	if path == nil || db.byRef[ref] != nil {
		return
	}
	id := db.NextID()
	if id == 0 {
		if line := db.log.Line(); line != nil {
			line.WithField("policy", ref.Policy.String()).Warn("no PLSP-ID is left, so PCEs are not told of a candidate path")
		}
		return
	}
	db.ContinueAfter(id)
	db.add(&LSP{id: id, name: db.chooseName(path, id), path: path})
}

// TrackAll does that for every path in the RIB.
func (db *DB) TrackAll() {
	for _, key := range slices.SortedFunc(db.rib.Policies(), policy.Key.Compare) {
		state, _ := db.rib.Policy(key)
		for _, path := range state.Paths {
			db.Track(path.Path.Ref)
		}
	}
}

// chooseName gives a path of another source its symbolic name, which it then keeps.
func (db *DB) chooseName(path *policy.CandidatePath, id uint32) string {
	const longest = 240 // leaves room for a suffix within the advised 255 bytes
	own := path.Name
	if own == "" {
		own = fmt.Sprintf("%s-%d", path.Origin, path.Discriminator)
	}
	name := wire.Printable(cmp.Or(path.PolicyName, fmt.Sprintf("color-%d-%s", path.Policy.Color, path.Policy.Endpoint)) + "-" + own)
	name = name[:min(len(name), longest)]
	if old := db.byName[name]; old != nil && !db.HasPath(old.path.Ref) {
		db.Remove(old)
	}
	for db.byName[name] != nil {
		name = fmt.Sprintf("%s~%d", name, id)
	}
	return name
}
