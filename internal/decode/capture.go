package decode

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"
)

// packet is one captured frame. Its data is valid until the next is read.
type packet struct {
	time time.Time // zero if the capture has none
	link uint16
	data []byte
}

// maxRecord bounds what a length field in a file can make us allocate.
const maxRecord = 16 << 20

const (
	pcapMicroseconds = 0xa1b2c3d4
	pcapNanoseconds  = 0xa1b23c4d
)

var errCutShort = errors.New("the capture is cut short")

// orderOf returns the byte order in which b starts with one of the magic numbers, or nil.
func orderOf(b []byte, magic ...uint32) binary.ByteOrder {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if len(b) >= 4 && slices.Contains(magic, order.Uint32(b)) {
			return order
		}
	}
	return nil
}

func isPcap(head []byte) bool { return orderOf(head, pcapMicroseconds, pcapNanoseconds) != nil }

// readRecord reads n bytes into buf. It returns io.EOF only if that may be the end and there were none.
func readRecord(r io.Reader, buf []byte, n uint32, mayEnd bool) ([]byte, error) {
	if n > maxRecord {
		return nil, fmt.Errorf("the capture is corrupt: a record claims %d bytes", n)
	}
	buf = slices.Grow(buf[:0], int(n))[:n]
	_, err := io.ReadFull(r, buf)
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) && !mayEnd {
		err = errCutShort
	}
	return buf, err
}

func readPcap(r io.Reader, each func(packet) error) error {
	header, err := readRecord(r, nil, 24, false)
	if err != nil {
		return err
	}
	order, unit := orderOf(header, pcapMicroseconds, pcapNanoseconds), time.Microsecond
	if order.Uint32(header) == pcapNanoseconds {
		unit = time.Nanosecond
	}
	p := packet{link: uint16(order.Uint32(header[20:]))}
	for {
		header, err = readRecord(r, header, 16, true)
		if err != nil {
			return ignoreEOF(err)
		}
		p.time = time.Unix(int64(order.Uint32(header)), int64(order.Uint32(header[4:]))*int64(unit))
		p.data, err = readRecord(r, p.data, order.Uint32(header[8:]), false)
		if err != nil {
			return err
		}
		if err := each(p); err != nil {
			return err
		}
	}
}

func ignoreEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// pcapng block types and other numbers.
const (
	blockSection        = 0x0a0d0d0a
	blockInterface      = 1
	blockSimplePacket   = 3
	blockEnhancedPacket = 6
	pcapngByteOrder     = 0x1a2b3c4d
	optionResolution    = 9
	maxInterfaces       = 1 << 16
)

func isPcapng(head []byte) bool { return orderOf(head, blockSection) != nil }

// section is the state of a pcapng section.
type section struct {
	order      binary.ByteOrder
	interfaces []captureInterface
}

type captureInterface struct {
	link           uint16
	ticksPerSecond uint64
}

func readPcapng(r io.Reader, each func(packet) error) error {
	var (
		s          section
		head, rest []byte
		err        error
	)
	for {
		// Every block has type, length, and the length again: in a section header the
		// third word instead gives the byte order in which to read the second.
		head, err = readRecord(r, head, 12, true)
		if err != nil {
			return ignoreEOF(err)
		}
		if isPcapng(head) {
			s = (section{order: orderOf(head[8:], pcapngByteOrder)})
			if s.order == nil {
				return errors.New("the capture is corrupt: a section has no byte-order mark")
			}
		}
		typ, n := s.order.Uint32(head), s.order.Uint32(head[4:])
		if n < 12 || n%4 != 0 {
			return fmt.Errorf("the capture is corrupt: a block has length %d", n)
		}
		rest, err = readRecord(r, rest, n-12, false)
		if err != nil {
			return err
		}
		body := append(head[8:12:12], rest...)[:n-12]
		p, ok, err := s.block(typ, body)
		if ok {
			err = each(p)
		}
		if err != nil {
			return err
		}
	}
}

// block records an interface, or returns a packet.
func (s *section) block(typ uint32, body []byte) (p packet, isPacket bool, err error) {
	switch typ {
	case blockInterface:
		if len(body) >= 8 && len(s.interfaces) < maxInterfaces {
			s.interfaces = append(s.interfaces, captureInterface{s.order.Uint16(body), s.ticksPerSecond(body[8:])})
			return p, false, nil
		}
	case blockSimplePacket:
		if len(body) >= 4 && len(s.interfaces) > 0 {
			return packet{link: s.interfaces[0].link, data: body[4:]}, true, nil
		}
	case blockEnhancedPacket:
		const dataAt = 20
		if len(body) < dataAt {
			break
		}
		id, n := uint64(s.order.Uint32(body)), uint64(s.order.Uint32(body[12:]))
		if id < uint64(len(s.interfaces)) && dataAt+n <= uint64(len(body)) {
			in, ticks := s.interfaces[id], uint64(s.order.Uint32(body[4:]))<<32|uint64(s.order.Uint32(body[8:]))
			nanoseconds := float64(ticks%in.ticksPerSecond) * (1e9 / float64(in.ticksPerSecond))
			return packet{time.Unix(int64(ticks/in.ticksPerSecond), int64(nanoseconds)), in.link, body[dataAt : dataAt+n]}, true, nil
		}
	default:
		return p, false, nil
	}
	return p, false, fmt.Errorf("the capture is corrupt: bad block of type %d", typ)
}

func (s *section) ticksPerSecond(options []byte) uint64 {
	for len(options) > 4 {
		code, n := s.order.Uint16(options), int(s.order.Uint16(options[2:]))
		if exponent := options[4] & 0x7f; code == optionResolution {
			if options[4]&0x80 != 0 {
				return 1 << min(exponent, 63)
			}
			return uint64(math.Pow10(int(min(exponent, 18))))
		}
		options = options[min(4+(n+3)&^3, len(options)):]
	}
	return 1e6
}
