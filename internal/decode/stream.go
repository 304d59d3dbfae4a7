package decode

import (
	"fmt"
	"time"
)

// stream cuts the ordered bytes of one direction into messages.
type stream struct {
	out  *printer
	key  flowKey
	time time.Time
	// proto is nil until the port or the content has shown what this is.
	proto *protocol
	// framed says that buf starts at a message. Otherwise one must be searched for.
	framed  bool
	skipped int
	buf     []byte
	ended   bool
}

func newStream(out *printer, key flowKey, fromStart bool) stream {
	s := stream{out: out, key: key}
	for _, proto := range protocols {
		if key.from.Port() == proto.port || key.to.Port() == proto.port {
			s.proto, s.framed = proto, fromStart
		}
	}
	return s
}

func (s *stream) prefix() string {
	var when string
	if !s.time.IsZero() {
		when = s.time.UTC().Format("2006-01-02T15:04:05.000000Z ")
	}
	return fmt.Sprintf("%s%v > %v\n", when, s.key.from, s.key.to)
}

func (s *stream) remark(format string, args ...any) {
	if s.proto != nil && !s.ended {
		s.out.write(s.prefix() + "(" + fmt.Sprintf(format, args...) + ")\n\n")
	}
}

func (s *stream) write(b []byte) {
	if s.ended {
		return
	}
	s.buf = append(s.buf, b...)
	if s.proto == nil {
		s.identify()
	}
	for s.proto != nil && len(s.buf) > 0 {
		if !s.framed {
			s.search()
		}
		if !s.framed {
			return
		}
		n, err := s.proto.length(s.buf)
		switch {
		case isTLS(s.buf[0]) && s.proto == pcepProtocol:
			s.remark("TLS from here on, which cannot be decoded")
			s.ended = true
			s.buf = nil
		case err != nil:
			s.remark("not a %s message: %v", s.proto.name, err)
			s.framed, s.skipped = false, 1
			s.buf = s.buf[1:]
		case n > len(s.buf):
			return
		default:
			s.out.message(s.prefix(), s.proto, s.buf[:n])
			s.buf = s.buf[n:]
		}
	}
}

func isTLS(first byte) bool {
	const handshakeRecord = 22
	return first == handshakeRecord
}

// identify looks for a message at the start of a segment, on a port that says nothing.
func (s *stream) identify() {
	best := no
	for _, proto := range protocols {
		v := proto.starts(s.buf)
		best = max(best, v)
		if v == yes {
			s.proto, s.framed = proto, true
		}
	}
	if best == no {
		s.buf = nil
	}
}

// search drops bytes up to the next message, and sets framed if it finds one.
func (s *stream) search() {
	for len(s.buf) > 0 {
		switch s.proto.starts(s.buf) {
		case tooShort:
			return
		case yes:
			if s.skipped > 0 {
				s.remark("skipped %d bytes to the next message", s.skipped)
			}
			s.framed, s.skipped = true, 0
			return
		case no:
			s.buf = s.buf[1:]
			s.skipped++
		}
	}
}

// lose reports that the next n bytes will never come.
func (s *stream) lose(n int, why string) {
	s.remark("%d bytes %s", n, why)
	s.framed = false
	s.skipped += len(s.buf)
	s.buf = nil
}

func (s *stream) close(how string) {
	s.flush()
	s.remark("connection %s", how)
	s.ended = true
}

func (s *stream) flush() {
	if left := s.skipped + len(s.buf); left > 0 {
		s.remark("%d bytes at the end are not a whole message", left)
	}
	s.skipped, s.buf = 0, nil
}
