package lspdb

import (
	"encoding/binary"

	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/policy"
)

// Version is that of the LSP database (RFC 8232 section 3.2).
func (db *DB) Version() uint64 { return db.current.Version }

// AdvanceVersion counts a change that is not one LSP's.
func (db *DB) AdvanceVersion() { db.current.Version++ }

// Publish reports whether a settled LSP now reads differently in reports, and if
// so advances the version. negotiated stands for whatever else shapes them. For
// a removed LSP neither it nor state counts.
func (db *DB) Publish(l *LSP, state *policy.PathState, negotiated uint64) (changed bool) {
	var sum uint64
	if !l.removed {
		sum = db.sumOfReport(l, state, negotiated)
	}
	if sum == l.reportSum {
		return false
	}
	db.current.Digest += sum - l.reportSum
	l.reportSum = sum
	if db.started {
		db.AdvanceVersion()
	}
	return true
}

func (db *DB) sumOfReport(l *LSP, state *policy.PathState, negotiated uint64) uint64 {
	b := binary.BigEndian.AppendUint64(db.scratch[:0], l.recordSum)
	b = binary.BigEndian.AppendUint32(b, l.id)
	b = binary.AppendUvarint(b, negotiated)
	if l.attributes == nil { // else the record stands for the path
		b = record.AppendPath(b, l.path)
	}
	b = append(b, byte(wire.LSPState(state)), byte(wire.ErrorCode(state)))
	if state.Dropping {
		b = append(b, 1)
	}
	for i := range state.Lists {
		b = append(b, byte(wire.PathState(state, i)))
		b = binary.BigEndian.AppendUint32(b, state.Lists[i].Weight)
	}
	for _, sid := range state.Bindings {
		b = append(append(b, sid.String()...), 0)
	}
	db.scratch = b
	return max(1, record.Sum(b))
}

// SaveVersion stores the version and the last PLSP-ID. Until there has been an
// LSP, it does so only if the version may be told to a PCE.
func (db *DB) SaveVersion(hasPCEs bool) {
	current := db.current
	if !db.started && db.saved.Version != 0 {
		current.Digest = db.saved.Digest // which Start has yet to compare
	}
	if current != db.saved && (current.LastID != 0 || hasPCEs) {
		db.saved = current
		db.store.Put(record.Databases, []byte(record.DatabaseKey), current.Append(nil))
	}
}
