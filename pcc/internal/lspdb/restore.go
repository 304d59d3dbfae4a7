package lspdb

import (
	"fmt"

	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/pcc/internal/format1"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/policy"
)

// Restore puts the stored LSPs into the RIB, which holds the configured paths
// already, and calls restored for each. It fails rather than drop a path that a
// PCE was promised. Records of format 1 are rewritten in store.
func (db *DB) Restore(store tagged.Store, restored func(*LSP, record.Delegation)) error {
	db.upgrade = format1.NewUpgrade(db.configuredPath)
	err := db.upgrade.Databases().Load(store, func(_, value []byte) (err error) {
		db.saved, err = record.ParseDatabase(value)
		db.current.Version = db.saved.Version
		db.ContinueAfter(db.saved.LastID)
		return err
	})
	if err != nil {
		return fmt.Errorf("restore the LSP database's version: %w", err)
	}
	return db.upgrade.LSPs().Load(store, func(key, value []byte) error {
		l := &LSP{id: record.ID(key), recordSum: record.Sum(value)}
		r, err := record.ParseLSP(value)
		if err == nil {
			err = db.restoreLSP(l, &r)
		}
		if err != nil {
			return fmt.Errorf("restore LSP %d: %w", l.id, err)
		}
		restored(l, r.Delegation)
		return nil
	})
}

// configuredPath is the source's own path, whether or not its LSP is restored yet.
func (db *DB) configuredPath(ref policy.Ref) *policy.CandidatePath {
	if l := db.byRef[ref]; l != nil {
		return l.configured
	}
	return db.rib.Path(ref)
}

func (db *DB) restoreLSP(l *LSP, r *record.LSP) error {
	if l.id == 0 {
		return fmt.Errorf("%w: its key is no PLSP-ID", tagged.ErrCorrupt)
	}
	if db.byRef[r.Ref] != nil || db.byName[r.Name] != nil {
		return fmt.Errorf("another LSP has its name or candidate path %s", r.Ref.PathID())
	}
	l.name = r.Name
	l.initiated = r.Initiated
	l.path = db.rib.Path(r.Ref)
	switch {
	case r.Initiated || l.path == nil:
		l.path = &policy.CandidatePath{Ref: r.Ref} // BGP may yet bring it
	case r.Attributes != nil && pceattr.AreAllowedOn(l.path):
		l.setConfigured(l.path)
	}
	switch {
	case r.Initiated || l.configured != nil && l.configuredSum == r.BaseSum:
		l.attributes = r.Attributes
	case l.configured != nil:
		l.attributes = r.Attributes.AfterReconfiguration(l.configured)
	}
	if l.attributes != nil {
		if err := db.install(l, l.attributes); err != nil {
			return fmt.Errorf("%w; raise the limit to what it was", err)
		}
		l.path = db.rib.Path(r.Ref)
	}
	db.add(l)
	return nil
}

// Start ends the restart, once the LSPs are settled. The version stays unless
// some report would now differ.
func (db *DB) Start() {
	digest := db.current.Digest
	if db.upgrade != nil && db.upgrade.HasOldDigest() {
		digest = db.format1Digest()
	}
	if db.saved.Version != 0 && digest != db.saved.Digest {
		db.AdvanceVersion()
	}
	db.upgrade = nil
	db.started = true
}

func (db *DB) format1Digest() (digest uint64) {
	for l := db.From(0); l != nil; l = db.From(l.id + 1) {
		state := db.State(l)
		own := l.path
		if l.attributes != nil {
			own = nil
		}
		digest += db.upgrade.ReportSum(l.id, l.recordSum, own, &state)
	}
	return digest
}
