package tagged

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"math"
	"net/netip"

	"google.golang.org/protobuf/encoding/protowire"
)

// ErrCorrupt is wrapped by every error of a [Reader].
var ErrCorrupt = errors.New("the record is corrupt")

// Reader reads a record. Its methods give the value of the field that
// [Reader.Fields] last yielded; a field that nobody asks for is skipped. After
// the first fault they give zeros and the loops end, so one check of
// [Reader.Err] at the end is enough.
//
//	r := tagged.NewReader(value)
//	for tag := range r.Fields() {
//		switch tag {
//		case tagColor:
//			color = r.Uint32()
//		case tagList:
//			lists = append(lists, readList(r)) // ranges over r.Fields() too
//		}
//	}
//	return r.Err()
type Reader struct {
	tag  Tag
	kind protowire.Type
	// value is the current field without its tag and length.
	value []byte
	err   error
}

// NewReader returns a reader whose current value is the whole record.
func NewReader(record []byte) *Reader { return &Reader{kind: protowire.BytesType, value: record} }

// Err is the first fault, or nil.
func (r *Reader) Err() error { return r.err }

// Fail records that the current field's value makes no sense to the caller.
func (r *Reader) Fail(why string) {
	if r.err == nil {
		r.err = fmt.Errorf("%w: field %d: %s", ErrCorrupt, r.tag, why)
	}
}

// Fields takes the current value as a record, and yields the tag of each of its
// fields in turn. A repeated field is yielded once for each element.
func (r *Reader) Fields() iter.Seq[Tag] {
	return func(yield func(Tag) bool) {
		rest := r.View()
		for len(rest) > 0 && r.err == nil {
			rest = r.next(rest)
			if r.err != nil || !yield(r.tag) {
				return
			}
		}
	}
}

func (r *Reader) next(record []byte) (rest []byte) {
	tag, kind, tagSize := protowire.ConsumeTag(record)
	if tagSize < 0 || kind == protowire.StartGroupType {
		r.err = fmt.Errorf("%w: a tag is malformed", ErrCorrupt)
		return nil
	}
	r.tag, r.kind = tag, kind
	record = record[tagSize:]
	size := protowire.ConsumeFieldValue(tag, kind, record)
	if size < 0 {
		r.Fail("malformed or cut short")
		return nil
	}
	r.value = record[:size]
	if kind == protowire.BytesType {
		r.value, _ = protowire.ConsumeBytes(record)
	}
	return record[size:]
}

// as gives the current value, or nil unless it is of the wanted kind.
func (r *Reader) as(kind protowire.Type) []byte {
	if r.kind != kind {
		r.Fail("wrong wire type")
	}
	if r.err != nil {
		return nil
	}
	return r.value
}

// UpTo gives a number, which is a fault if it is above most.
func (r *Reader) UpTo(most uint64) uint64 {
	n, _ := protowire.ConsumeVarint(r.as(protowire.VarintType))
	if n > most {
		r.Fail(fmt.Sprintf("%d is above %d", n, most))
		return 0
	}
	return n
}

// Uint64 gives a number.
func (r *Reader) Uint64() uint64 { return r.UpTo(math.MaxUint64) }

// Uint32 gives a number that must fit 32 bits.
func (r *Reader) Uint32() uint32 { return uint32(r.UpTo(math.MaxUint32)) }

// Uint16 gives a number that must fit 16 bits.
func (r *Reader) Uint16() uint16 { return uint16(r.UpTo(math.MaxUint16)) }

// Uint8 gives a number that must fit 8 bits.
func (r *Reader) Uint8() uint8 { return uint8(r.UpTo(math.MaxUint8)) }

// Flag gives a truth value.
func (r *Reader) Flag() bool { return r.UpTo(1) == 1 }

// View gives bytes that are part of the record, and valid as long as it is.
func (r *Reader) View() []byte { return r.as(protowire.BytesType) }

// Bytes gives bytes that the caller may keep.
func (r *Reader) Bytes() []byte { return bytes.Clone(r.View()) }

// Text gives a string.
func (r *Reader) Text() string { return string(r.View()) }

// Address gives an address with its zone.
func (r *Reader) Address() (address netip.Addr) {
	if address.UnmarshalBinary(r.View()) != nil {
		r.Fail("not an address")
	}
	return address
}
