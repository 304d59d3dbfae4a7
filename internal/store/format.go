package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc64"
	"maps"
	"slices"

	"go.etcd.io/bbolt"
)

// formatVersion is 2 since records are tagged. A new field or table does not
// raise it; a change that an older release would misread does. Raising it
// takes a new file: two formats in one file are taken for damage.
const formatVersion = 2

// The meta bucket holds the version (uint32), the digest and the commit's number
// (uint64), all big-endian. bbolt checksums only its own headers, so the digest,
// the sum of every record's CRC, is what shows a record altered or gone. The
// number finds a commit whose header is destroyed.
var (
	metaBucket = []byte("meta")
	versionKey = []byte("version")
	digestKey  = []byte("digest")
	commitKey  = []byte("commit")
)

var crcTable = crc64.MakeTable(crc64.ECMA)

// errNewerFormat marks a file that is sound but not ours to read.
var errNewerFormat = errors.New("written by a newer pccd")

var errNoFormat = errors.New("it has no format version")

func checksum(table, key, value []byte) uint64 {
	var sum uint64
	for _, part := range [][]byte{table, key, value} {
		sum = crc64.Update(sum+uint64(len(part)), crcTable, part)
	}
	return sum
}

// commit writes a group in one transaction, into a file that may be new.
func commit(db *bbolt.DB, group writes) error {
	// bbolt splits pages only at commit, so unordered inserts cost quadratic time.
	ids := slices.SortedFunc(maps.Keys(group), recordID.compare)
	return db.Update(func(tx *bbolt.Tx) error {
		meta, err := tx.CreateBucketIfNotExists(metaBucket)
		if err != nil {
			return err
		}
		var digest uint64
		if stored := meta.Get(digestKey); len(stored) == 8 {
			digest = binary.BigEndian.Uint64(stored)
		}
		for _, id := range ids {
			difference, err := write(tx, []byte(id.table), []byte(id.key), group[id])
			if err != nil {
				return fmt.Errorf("table %s: %w", id.table, err)
			}
			digest += difference
		}
		return errors.Join(
			meta.Put(versionKey, binary.BigEndian.AppendUint32(nil, formatVersion)),
			meta.Put(commitKey, binary.BigEndian.AppendUint64(nil, uint64(tx.ID()))),
			meta.Put(digestKey, binary.BigEndian.AppendUint64(nil, digest)),
		)
	})
}

// write stores or deletes one record, and returns how the digest changes.
func write(tx *bbolt.Tx, table, key, value []byte) (difference uint64, err error) {
	bucket, err := tx.CreateBucketIfNotExists(table)
	if err != nil {
		return 0, err
	}
	if old := bucket.Get(key); old != nil {
		difference -= checksum(table, key, old)
	}
	if value == nil {
		return difference, bucket.Delete(key)
	}
	return difference + checksum(table, key, value), bucket.Put(key, value)
}
