package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
)

// bbolt's page layout, which has not changed since its format 2.
const (
	pageHeaderSize   = 16 // id:64 flags:16 count:16 overflow:32
	elementSize      = 16 // branch: pos:32 ksize:32 page:64; leaf: flags:32 pos:32 ksize:32 vsize:32
	bucketHeaderSize = 16 // root:64 sequence:64; root 0 means that the page follows inline
	branchPage       = 0x01
	leafPage         = 0x02
	headerPage       = 0x04
	bucketElement    = 0x01
)

var native = binary.NativeEndian

// pages is a bbolt file, or the part of it that one commit uses.
type pages struct {
	file        io.ReaderAt
	size, count uint64
}

type record struct{ key, value []byte }

// treeReader reads the pages of one commit, and makes sure that they form a
// tree with its keys in order. bbolt cannot be left to do so: it reads only the
// commit that it chooses, and follows a damaged link or length until memory
// runs out.
type treeReader struct {
	pages
	seen map[uint64]bool
	// highest is the last page that the commit uses.
	highest uint64
}

// tables reads the root bucket, whose values are for [treeReader.records].
func (t *treeReader) tables(root uint64) ([]record, error) {
	b := bucketReader{tree: t, flags: bucketElement}
	err := b.readPage(root)
	return b.records, err
}

func (t *treeReader) records(table record) ([]record, error) {
	if len(table.value) < bucketHeaderSize {
		return nil, fmt.Errorf("table %q has a damaged header", table.key)
	}
	b := bucketReader{tree: t}
	if root := native.Uint64(table.value); root != 0 {
		err := b.readPage(root)
		return b.records, err
	}
	page := table.value[bucketHeaderSize:]
	if len(page) < pageHeaderSize || native.Uint16(page[8:]) != leafPage || b.readElements(0, page) != nil {
		return nil, fmt.Errorf("table %q has a damaged element table", table.key)
	}
	return b.records, nil
}

// page reads a page with its overflow pages.
func (t *treeReader) page(id uint64) ([]byte, error) {
	if id < 2 || id >= t.count {
		return nil, fmt.Errorf("a link leads to page %d, which does not exist", id)
	}
	var header [pageHeaderSize]byte
	if _, err := t.file.ReadAt(header[:], int64(id*t.size)); err != nil {
		return nil, err
	}
	last := id + uint64(native.Uint32(header[12:]))
	if native.Uint64(header[:]) != id || last >= t.count {
		return nil, fmt.Errorf("page %d has a damaged header", id)
	}
	for part := id; part <= last; part++ {
		if t.seen[part] {
			return nil, fmt.Errorf("page %d is linked twice", part)
		}
		t.seen[part] = true
	}
	t.highest = max(t.highest, last)
	page := make([]byte, (last-id+1)*t.size)
	_, err := t.file.ReadAt(page, int64(id*t.size))
	return page, err
}

// bucketReader collects the records of one bucket.
type bucketReader struct {
	tree *treeReader
	// flags are those that every leaf element must have.
	flags   uint64
	records []record
	// lastKey is the key met last. The next may equal it only below a branch.
	lastKey     []byte
	belowBranch bool
}

func (b *bucketReader) readPage(id uint64) error {
	page, err := b.tree.page(id)
	if err != nil {
		return err
	}
	return b.readElements(id, page)
}

func (b *bucketReader) readElements(id uint64, page []byte) error {
	damaged := func() error { return fmt.Errorf("page %d has a damaged element table", id) }
	kind, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	isBranch := kind == branchPage && count > 0
	if kind != leafPage && !isBranch || pageHeaderSize+count*elementSize > len(page) {
		return damaged()
	}
	for i := range count {
		element := page[pageHeaderSize+i*elementSize:]
		field := func(n int) uint64 { return uint64(native.Uint32(element[4*n:])) }
		flags, start, keySize, valueSize := field(0), field(1), field(2), field(3)
		if isBranch {
			flags, start, keySize, valueSize = b.flags, field(0), field(1), 0
		}
		end := start + keySize + valueSize
		if flags != b.flags || end > uint64(len(element)) {
			return damaged()
		}
		key := element[start : start+keySize : start+keySize]
		if order := bytes.Compare(key, b.lastKey); order < 0 || order == 0 && !b.belowBranch {
			return fmt.Errorf("page %d has a key out of order", id)
		}
		b.lastKey = key
		b.belowBranch = isBranch
		if !isBranch {
			b.records = append(b.records, record{key, element[start+keySize : end : end]})
		} else if err := b.readPage(native.Uint64(element[8:])); err != nil {
			return err
		}
	}
	return nil
}
