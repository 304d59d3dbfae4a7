package store

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc64"
	"maps"
	"slices"
	"strings"

	"go.etcd.io/bbolt"
)

// formatVersion covers this layout and that of every table's records. Raising
// it takes a migration from each released version.
const formatVersion = 1

// The meta bucket holds the version (uint32) and the digest (uint64), both
// big-endian. bbolt checksums only its own header, so the digest, the sum of
// every record's CRC, is what shows a record altered or gone.
var (
	metaBucket = []byte("meta")
	versionKey = []byte("version")
	digestKey  = []byte("digest")
)

var crcTable = crc64.MakeTable(crc64.ECMA)

// errNewerFormat marks a file that is sound but not ours to read.
var errNewerFormat = errors.New("written by a newer pccd")

func checksum(table, key, value []byte) uint64 {
	var sum uint64
	for _, part := range [][]byte{table, key, value} {
		sum = crc64.Update(sum+uint64(len(part)), crcTable, part)
	}
	return sum
}

func initialize(tx *bbolt.Tx) error {
	meta, err := tx.CreateBucket(metaBucket)
	if err != nil {
		return err
	}
	return errors.Join(meta.Put(versionKey, binary.BigEndian.AppendUint32(nil, formatVersion)), meta.Put(digestKey, make([]byte, 8)))
}

// verify reads every record.
func verify(tx *bbolt.Tx) error {
	meta := tx.Bucket(metaBucket)
	if meta == nil || len(meta.Get(versionKey)) != 4 {
		return errors.New("it has no format version")
	}
	if version := binary.BigEndian.Uint32(meta.Get(versionKey)); version > formatVersion {
		return fmt.Errorf("%w: its format is %d, and this release reads up to %d", errNewerFormat, version, formatVersion)
	}
	var digest uint64
	err := tx.ForEach(func(table []byte, bucket *bbolt.Bucket) error {
		if string(table) == string(metaBucket) {
			return nil
		}
		return bucket.ForEach(func(key, value []byte) error {
			digest += checksum(table, key, value)
			return nil
		})
	})
	if err != nil {
		return err
	}
	if stored := meta.Get(digestKey); len(stored) != 8 || binary.BigEndian.Uint64(stored) != digest {
		return errors.New("its records do not match their checksum")
	}
	for fault := range tx.Check() {
		err = cmp.Or(err, fault)
	}
	return err
}

func commit(db *bbolt.DB, group writes) error {
	if len(group) == 0 {
		return nil
	}
	// bbolt splits pages only at commit, so unordered inserts cost quadratic time.
	ids := slices.SortedFunc(maps.Keys(group), func(a, b recordID) int {
		return cmp.Or(strings.Compare(a.table, b.table), strings.Compare(a.key, b.key))
	})
	err := db.Update(func(tx *bbolt.Tx) error {
		meta := tx.Bucket(metaBucket)
		digest := binary.BigEndian.Uint64(meta.Get(digestKey))
		for _, id := range ids {
			change, err := write(tx, []byte(id.table), []byte(id.key), group[id])
			if err != nil {
				return fmt.Errorf("table %s: %w", id.table, err)
			}
			digest += change
		}
		return meta.Put(digestKey, binary.BigEndian.AppendUint64(nil, digest))
	})
	if err != nil {
		return fmt.Errorf("writing %s: %w", db.Path(), err)
	}
	return nil
}

// write stores or deletes one record, and returns how the digest changes.
func write(tx *bbolt.Tx, table, key, value []byte) (change uint64, err error) {
	bucket, err := tx.CreateBucketIfNotExists(table)
	if err != nil {
		return 0, err
	}
	if old := bucket.Get(key); old != nil {
		change -= checksum(table, key, old)
	}
	if value == nil {
		return change, bucket.Delete(key)
	}
	return change + checksum(table, key, value), bucket.Put(key, value)
}
