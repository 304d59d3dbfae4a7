package lspdb

import (
	"bytes"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/policy"
)

// HasDirty reports whether any LSP awaits being settled.
func (db *DB) HasDirty() bool { return len(db.dirty) > 0 }

// SettleDirty calls settle for each dirty LSP, having removed it if its path is
// gone. One for which settle reports false stays dirty for the next turn.
func (db *DB) SettleDirty(settle func(*LSP) bool) {
	dirty := db.dirty
	db.dirty = nil
	for _, l := range dirty {
		if !l.removed && !db.HasPath(l.path.Ref) {
			db.Remove(l)
		}
		if settled := settle(l); settled {
			l.dirty = false
		} else {
			db.dirty = append(db.dirty, l)
		}
	}
}

// Evaluated gives an LSP's state, unless the RIB has yet to evaluate its path.
func (db *DB) Evaluated(l *LSP) (policy.PathState, bool) {
	state, evaluated := db.rib.State(l.path.Ref)
	return state, evaluated && state.Path == db.rib.Path(l.path.Ref)
}

// Refresh takes in an evaluated state. reconfigured says that the source has
// changed a path that PCEs have a say in. If that changes the path in force, the
// state is no longer current, and the LSP must wait for the next evaluation.
func (db *DB) Refresh(l *LSP, state *policy.PathState) (reconfigured, current bool) {
	if !l.initiated && l.attributes != nil && state.Path == state.Base {
		db.setAttributes(l, nil) // the source deleted the path and put it again
	}
	if !l.initiated && state.Base != l.configured {
		before := l.configuredSum
		l.setConfigured(state.Base)
		reconfigured = l.configuredSum != before
	}
	if reconfigured && l.attributes != nil {
		if err := db.Apply(l, l.attributes.AfterReconfiguration(l.configured)); err != nil {
			db.Revert(l)
		}
		return true, false
	}
	l.path = state.Path
	return reconfigured, true
}

func (l *LSP) setConfigured(configured *policy.CandidatePath) {
	l.configured = configured
	l.configuredSum = 0
	if pceattr.AreAllowedOn(configured) {
		l.configuredSum = record.PathSum(configured)
	}
}

// Save stores an LSP with its delegation, unless the store has just that.
func (db *DB) Save(l *LSP, delegation record.Delegation) {
	r := record.LSP{
		Ref: l.path.Ref, Name: l.name, Initiated: l.initiated, Delegation: delegation, Attributes: l.attributes, BaseSum: l.configuredSum,
	}
	db.scratch = r.Append(db.scratch[:0])
	if sum := record.Sum(db.scratch); sum != l.recordSum {
		l.recordSum = sum
		db.store.Put(record.LSPs, record.Key(l.id), bytes.Clone(db.scratch))
	}
}

// Purge deletes the record of a removed LSP. Its PLSP-ID is free once no pin holds it.
func (db *DB) Purge(l *LSP) {
	if l.recordSum != 0 {
		db.store.Delete(record.LSPs, record.Key(l.id))
	}
	db.Unpin(l)
}
