package store

import (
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
	bucketElement    = 0x01
)

// pageChecker makes sure that the pages form a tree within the file. bbolt,
// its own consistency check included, follows a damaged link or length until
// memory runs out.
type pageChecker struct {
	file     io.ReaderAt
	pageSize uint64
	seen     []bool // one per page in use
}

func (c *pageChecker) checkTree(id uint64) error {
	read := func(size uint64) ([]byte, error) {
		data := make([]byte, size)
		_, err := c.file.ReadAt(data, int64(id*c.pageSize))
		return data, err
	}
	if id < 2 || id >= uint64(len(c.seen)) {
		return fmt.Errorf("a link leads to page %d, which does not exist", id)
	}
	header, err := read(pageHeaderSize)
	if err != nil {
		return err
	}
	last := id + uint64(binary.NativeEndian.Uint32(header[12:]))
	if binary.NativeEndian.Uint64(header) != id || last >= uint64(len(c.seen)) {
		return fmt.Errorf("page %d has a damaged header", id)
	}
	for part := id; part <= last; part++ {
		if c.seen[part] {
			return fmt.Errorf("page %d is linked twice", part)
		}
		c.seen[part] = true
	}
	page, err := read((last - id + 1) * c.pageSize)
	if err != nil {
		return err
	}
	return c.checkElements(id, page, false)
}

func (c *pageChecker) checkElements(id uint64, page []byte, inline bool) error {
	order := binary.NativeEndian
	damaged := func() error { return fmt.Errorf("page %d has a damaged element table", id) }
	if len(page) < pageHeaderSize {
		return damaged()
	}
	kind, count := order.Uint16(page[8:]), int(order.Uint16(page[10:]))
	if kind != leafPage && (kind != branchPage || inline || count == 0) || pageHeaderSize+count*elementSize > len(page) {
		return damaged()
	}
	for i := range count {
		element := page[pageHeaderSize+i*elementSize:]
		field := func(n int) uint64 { return uint64(order.Uint32(element[4*n:])) }
		var err error
		switch start := field(1) + field(2); {
		case kind == branchPage && field(0)+field(1) <= uint64(len(element)):
			err = c.checkTree(order.Uint64(element[8:]))
		case kind == branchPage || start+field(3) > uint64(len(element)):
			err = damaged()
		case field(0)&bucketElement == 0:
		case inline || field(3) < bucketHeaderSize:
			err = damaged()
		case order.Uint64(element[start:]) == 0:
			err = c.checkElements(id, element[start+bucketHeaderSize:start+field(3)], true)
		default:
			err = c.checkTree(order.Uint64(element[start:]))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
