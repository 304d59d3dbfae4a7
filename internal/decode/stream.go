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

func (s *stream) note(format string, args ...any) {
	if s.proto != nil && !s.ended {
		s.out.write(s.prefix() + "(" + fmt.Sprintf(format, args...) + ")\n\n")
	}
}

func (s *stream) write(b []byte) {
	if s.ended {
		return
	}
	s.buf = append(s.buf, b...)
	if s.proto == nil && !s.identify() {
		return
	}
	for len(s.buf) > 0 && (s.framed || s.search()) {
		n, err := s.proto.length(s.buf)
		switch {
		case isTLS(s.buf[0]) && s.proto == pcepProtocol:
			s.note("TLS from here on, which cannot be decoded")
			s.ended, s.buf = true, nil
		case err != nil:
			s.note("not a %s message: %v", s.proto.name, err)
			s.framed, s.skipped, s.buf = false, 1, s.buf[1:]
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
func (s *stream) identify() bool {
	best := no
	for _, proto := range protocols {
		v := proto.starts(s.buf)
		if best = max(best, v); v == yes {
			s.proto, s.framed = proto, true
		}
	}
	if best == no {
		s.buf = nil
	}
	return best == yes
}

// search drops bytes up to the next message, and says whether it found one.
func (s *stream) search() bool {
	for ; len(s.buf) > 0; s.buf, s.skipped = s.buf[1:], s.skipped+1 {
		switch s.proto.starts(s.buf) {
		case tooShort:
			return false
		case yes:
			if s.skipped > 0 {
				s.note("skipped %d bytes to the next message", s.skipped)
			}
			s.framed, s.skipped = true, 0
			return true
		case no:
		}
	}
	return false
}

// lose notes that the next n bytes will never come.
func (s *stream) lose(n int, why string) {
	s.note("%d bytes %s", n, why)
	s.framed, s.skipped, s.buf = false, s.skipped+len(s.buf), nil
}

func (s *stream) close(how string) {
	s.flush()
	s.note("connection %s", how)
	s.ended = true
}

func (s *stream) flush() {
	if left := s.skipped + len(s.buf); left > 0 {
		s.note("%d bytes at the end are not a whole message", left)
	}
	s.skipped, s.buf = 0, nil
}
