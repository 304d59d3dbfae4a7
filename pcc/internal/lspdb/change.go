package lspdb

import (
	"slices"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// Create adds an LSP for a PCE under [DB.NextID], which must not be 0. It takes
// the name from any LSP that has it. On the RIB's error nothing changes.
func (db *DB) Create(ref policy.Ref, name string, attributes *pceattr.Attributes) (*LSP, error) {
	path := pceattr.Merge(pceattr.Defaults(ref, name), attributes)
	if err := db.rib.Put(&path); err != nil {
		return nil, err
	}
	if sameName := db.byName[name]; sameName != nil {
		db.MarkDirty(sameName) // no request may change it meanwhile
	}
	l := &LSP{id: db.NextID(), name: name, initiated: true, attributes: attributes, path: &path}
	db.ContinueAfter(l.id)
	db.add(l)
	return l, nil
}

// Apply puts a PCE's attributes in force, or with nil reverts. On the RIB's
// error nothing changes.
func (db *DB) Apply(l *LSP, attributes *pceattr.Attributes) error {
	if attributes == nil {
		db.Revert(l)
		return nil
	}
	if err := db.install(l, attributes); err != nil {
		return err
	}
	db.setAttributes(l, attributes)
	db.MarkDirty(l)
	return nil
}

func (db *DB) install(l *LSP, attributes *pceattr.Attributes) error {
	path := pceattr.Merge(l.Base(), attributes)
	if l.initiated {
		return db.rib.Put(&path)
	}
	return db.rib.Override(&path)
}

// Revert drops what a PCE has set on a configured path.
func (db *DB) Revert(l *LSP) {
	db.rib.Revert(l.path.Ref)
	db.setAttributes(l, nil)
	db.MarkDirty(l)
}

// Remove ends an LSP, and with it the path if a PCE created that.
func (db *DB) Remove(l *LSP) {
	if l.initiated {
		db.rib.Delete(l.path.Ref)
		db.initiated--
	}
	delete(db.byRef, l.path.Ref)
	if db.byName[l.name] == l {
		delete(db.byName, l.name)
	}
	db.leaveGroup(l)
	l.removed = true
	db.MarkDirty(l)
}

// CheckBindings gives the PCErr for attributes whose binding SIDs or
// bidirectional association are taken. They would be merged with base, and take
// the place of current, which may be nil.
func (db *DB) CheckBindings(base *policy.CandidatePath, attributes *pceattr.Attributes, current *LSP) error {
	for _, binding := range attributes.Bindings.Apply(base.Bindings) {
		if current != nil && current.path.Policy == base.Policy && slices.Contains(current.path.Bindings, binding) {
			continue
		}
		if err := db.rib.CheckBinding(base.Policy, binding); err != nil {
			return wire.BindingError(err)
		}
	}
	group := wire.GroupOf(attributes)
	if member := db.byGroup[group]; member != nil && member != current {
		return pcep.ErrBidirectionalDirection.Errorf("PLSP-ID %d is in %v already", member.id, group)
	}
	return nil
}
