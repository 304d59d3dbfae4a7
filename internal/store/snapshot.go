package store

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
)

// snapshot is what one commit holds.
type snapshot struct {
	version uint32
	// tables is nil if not even their names can be read. Records are in key order.
	tables map[string][]record
	// unreadable are the tables whose pages are damaged.
	unreadable  map[string]bool
	highestPage uint64
}

// tree is a commit of which only the list of tables has been read.
type tree struct {
	reader *treeReader
	tables []record
	// What the meta bucket says.
	version        uint32
	commit, digest uint64
}

func (p pages) openTree(root uint64) (*tree, error) {
	t := &tree{reader: &treeReader{pages: p, seen: map[uint64]bool{}}}
	tables, err := t.reader.tables(root)
	if err != nil {
		return nil, err
	}
	var fields []record
	for _, table := range tables {
		if !bytes.Equal(table.key, metaBucket) {
			t.tables = append(t.tables, table)
			continue
		}
		fields, err = t.reader.records(table)
		if err != nil {
			return nil, err
		}
	}
	number := func(key []byte, size int) uint64 {
		i := slices.IndexFunc(fields, func(r record) bool { return bytes.Equal(r.key, key) })
		if i < 0 || len(fields[i].value) != size {
			return 0
		}
		return binary.BigEndian.Uint64(append(make([]byte, 8-size), fields[i].value...))
	}
	t.version = uint32(number(versionKey, 4))
	t.commit = number(commitKey, 8)
	t.digest = number(digestKey, 8)
	if len(fields) == 0 {
		return nil, errNoFormat
	}
	return t, nil
}

func (t *tree) checkFormat() error {
	if t.version == 0 {
		return errNoFormat
	}
	if t.version > formatVersion {
		return fmt.Errorf("%w: its format is %d, and this release reads up to %d", errNewerFormat, t.version, formatVersion)
	}
	return nil
}

// read reads every record. With an error it returns what it could read, which
// is good only for naming what is lost.
func (t *tree) read() (s snapshot, err error) {
	s = snapshot{version: t.version, tables: map[string][]record{}, unreadable: map[string]bool{}}
	err = t.checkFormat()
	var digest uint64
	for _, table := range t.tables {
		records, fault := t.reader.records(table)
		if fault != nil {
			s.unreadable[string(table.key)] = true
			err = cmp.Or(err, fault)
			continue
		}
		s.tables[string(table.key)] = records
		for _, r := range records {
			digest += checksum(table.key, r.key, r.value)
		}
	}
	s.highestPage = t.reader.highest
	if err == nil && digest != t.digest {
		err = errors.New("its records do not match their checksum")
	}
	return s, err
}

// readCommit reads the commit that a valid header leads to.
func (p pages) readCommit(h header) (snapshot, error) {
	p.count = min(p.count, h.Pages)
	return p.readTree(h.Root)
}

func (p pages) readTree(root uint64) (snapshot, error) {
	t, err := p.openTree(root)
	if err != nil {
		return snapshot{}, err
	}
	return t.read()
}

// with gives every record that is left after a group of writes.
func (s snapshot) with(group writes) writes {
	all := writes{}
	for table, records := range s.tables {
		for _, r := range records {
			all[recordID{table, string(r.key)}] = r.value
		}
	}
	for id, value := range group {
		if value == nil {
			delete(all, id)
		} else {
			all[id] = value
		}
	}
	return all
}

// holds reports whether the commit has exactly these records.
func (s snapshot) holds(all writes) bool { return maps.EqualFunc(s.with(nil), all, bytes.Equal) }
