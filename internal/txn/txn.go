// Package txn changes several parts as one: all prepare, and then all commit
// or all abort.
package txn

import "slices"

// Change is a change that a part has prepared. Preparing does everything that
// can fail and nothing that shows: it checks, and reserves what the change
// needs. Exactly one of the two functions follows; either may be nil.
type Change struct {
	// Commit puts the change in force. It cannot be refused.
	Commit func()
	// Abort releases what was reserved.
	Abort func()
}

// Transaction holds prepared changes. The zero value is empty.
type Transaction struct {
	changes []Change
}

// Add takes the results of a part's prepare function, and returns its error.
func (t *Transaction) Add(change Change, err error) error {
	if err == nil {
		t.Append(change)
	}
	return err
}

// Append takes a change that needed no preparing.
func (t *Transaction) Append(change Change) { t.changes = append(t.changes, change) }

// Commit commits the changes in the order in which they were added.
func (t *Transaction) Commit() {
	for _, change := range t.take() {
		if change.Commit != nil {
			change.Commit()
		}
	}
}

// Abort aborts the changes, last first. After Commit it does nothing, so it
// can be deferred.
func (t *Transaction) Abort() {
	for _, change := range slices.Backward(t.take()) {
		if change.Abort != nil {
			change.Abort()
		}
	}
}

// Change hands the changes over as one, and leaves the transaction empty.
func (t *Transaction) Change() Change {
	all := &Transaction{changes: t.take()}
	return Change{Commit: all.Commit, Abort: all.Abort}
}

// Apply commits a single change at once, unless preparing it failed.
func Apply(change Change, err error) error {
	if err == nil && change.Commit != nil {
		change.Commit()
	}
	return err
}

func (t *Transaction) take() []Change {
	changes := t.changes
	t.changes = nil
	return changes
}
