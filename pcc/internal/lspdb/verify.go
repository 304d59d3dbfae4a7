package lspdb

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/wire"
)

// Verify says which invariants are broken. They hold whenever all is settled.
func (db *DB) Verify() error {
	var faults []error
	var lsps, initiated, grouped int
	var digest uint64
	for l := db.From(0); l != nil; l = db.From(l.id + 1) {
		lsps++
		digest += l.reportSum
		if l.initiated {
			initiated++
		}
		if wire.GroupOf(l.attributes) != (wire.Group{}) {
			grouped++
		}
		if db.IsBusy(l) || db.byName[l.name] != l || db.byRef[l.path.Ref] != l {
			faults = append(faults, fmt.Errorf("LSP %d is unsettled or badly indexed", l.id))
			continue
		}
		if l.attributes == nil && l.path != l.configured || l.attributes != nil && !reflect.DeepEqual(*l.path, pceattr.Merge(l.Base(), l.attributes)) {
			faults = append(faults, fmt.Errorf("the path of LSP %d does not follow from its configuration and attributes", l.id))
		}
	}
	if lsps != len(db.byName) || lsps != len(db.byRef) || initiated != db.initiated || grouped != len(db.byGroup) || digest != db.current.Digest {
		faults = append(faults, fmt.Errorf("the counts are wrong for %d LSPs, %d initiated and %d in groups", lsps, initiated, grouped))
	}
	return errors.Join(faults...)
}

// Lingering counts the removed LSPs whose PLSP-IDs are still pinned.
func (db *DB) Lingering() int { return db.rows.inUse() - db.Len() }
