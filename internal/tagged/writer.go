// Package tagged reads and writes the store's records. Each field carries a
// tag, so a later field needs no new format: older readers skip it, and newer
// ones find it absent in old records. A tag is never given a second meaning.
//
// The encoding is the wire format of Protocol Buffers, and equal values give
// equal bytes.
package tagged

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
)

// Tag names a field within its record. Tags start at 1; up to 15 they take one
// byte.
type Tag = protowire.Number

// Writer appends fields to a record. It omits zero values, except in
// [Writer.Element] and [Writer.Record], which repeated fields are made of.
type Writer []byte

// Number appends an unsigned number.
func (w *Writer) Number(tag Tag, n uint64) {
	if n != 0 {
		w.Element(tag, n)
	}
}

// Element appends one number of a repeated field, even a zero.
func (w *Writer) Element(tag Tag, n uint64) {
	*w = protowire.AppendTag(*w, tag, protowire.VarintType)
	*w = protowire.AppendVarint(*w, n)
}

// Flag appends a truth value.
func (w *Writer) Flag(tag Tag, set bool) { w.Number(tag, protowire.EncodeBool(set)) }

// Float appends a floating-point number, bit for bit.
func (w *Writer) Float(tag Tag, f float32) {
	if bits := math.Float32bits(f); bits != 0 {
		*w = protowire.AppendTag(*w, tag, protowire.Fixed32Type)
		*w = protowire.AppendFixed32(*w, bits)
	}
}

// Text appends a string, which need not be UTF-8.
func (w *Writer) Text(tag Tag, text string) {
	if text != "" {
		*w = protowire.AppendTag(*w, tag, protowire.BytesType)
		*w = protowire.AppendString(*w, text)
	}
}

// Bytes appends a copy of b.
func (w *Writer) Bytes(tag Tag, b []byte) {
	if len(b) > 0 {
		*w = protowire.AppendTag(*w, tag, protowire.BytesType)
		*w = protowire.AppendBytes(*w, b)
	}
}

// Address appends an address as 4 or 16 bytes, followed by its zone.
func (w *Writer) Address(tag Tag, address netip.Addr) {
	if address.IsValid() {
		start := w.begin(tag)
		*w, _ = address.AppendBinary(*w) // never fails
		w.end(start)
	}
}

// Record appends a nested record, even an empty one. fields appends its fields
// to the same Writer.
func (w *Writer) Record(tag Tag, fields func()) {
	start := w.begin(tag)
	fields()
	w.end(start)
}

// begin leaves one byte for a length, which most values need no more than.
func (w *Writer) begin(tag Tag) (start int) {
	*w = append(protowire.AppendTag(*w, tag, protowire.BytesType), 0)
	return len(*w)
}

func (w *Writer) end(start int) {
	size := len(*w) - start
	if size < 0x80 {
		(*w)[start-1] = byte(size)
		return
	}
	var scratch [binary.MaxVarintLen64]byte
	*w = slices.Replace(*w, start-1, start, protowire.AppendVarint(scratch[:0], uint64(size))...)
}
