package store

import (
	"encoding/binary"
	"errors"
	"hash/fnv"
	"io"
)

const (
	boltMagic   = 0xed0cdaed
	boltVersion = 2
	// bbolt's pages have a size between these, and a power of two.
	minPageSize = 1 << 10
	maxPageSize = 1 << 24
)

// header is one of bbolt's two meta pages. Commits overwrite them in turn, so
// they lead to the last commit and to the one before.
type header struct {
	PageID    uint64
	PageFlags uint16
	_         [6]byte
	meta
	Checksum uint64
}

// meta is the part of a header that its checksum covers.
type meta struct {
	Magic, Version, PageSize, Flags uint32
	Root, Sequence, Freelist        uint64
	// Pages is how many pages were ever in use, so it never falls.
	Pages  uint64
	Commit uint64
}

func (m meta) sum() uint64 {
	hash := fnv.New64a()
	_ = binary.Write(hash, native, m) // a hash takes every write
	return hash.Sum64()
}

// isValid reports whether what the header says can be trusted.
func (h header) isValid() bool {
	return h.Magic == boltMagic && h.Version == boltVersion && h.Checksum == h.sum() &&
		h.PageSize >= minPageSize && h.PageSize <= maxPageSize
}

// isAt checks the part of a header that its checksum leaves out.
func (h header) isAt(page uint64) bool { return h.PageID == page && h.PageFlags == headerPage }

// readHeaders fails unless at least one header is valid.
func readHeaders(file io.ReaderAt) (headers [2]header, err error) {
	headers[0], err = readHeader(file, 0)
	if err != nil {
		return headers, err
	}
	if headers[0].isValid() {
		headers[1], err = readHeader(file, headers[0].PageSize)
		return headers, err
	}
	for size := uint32(minPageSize); size <= maxPageSize; size *= 2 {
		headers[1], err = readHeader(file, size)
		if err != nil || headers[1].isValid() && headers[1].PageSize == size {
			return headers, err
		}
	}
	return headers, errors.New("it has no valid header")
}

// readHeader gives zeros for a header beyond the file's end.
func readHeader(file io.ReaderAt, offset uint32) (header, error) {
	var h header
	err := binary.Read(io.NewSectionReader(file, int64(offset), minPageSize), native, &h)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return header{}, nil
	}
	return h, err
}
