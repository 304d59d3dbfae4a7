package pcep

import (
	"bufio"
	"errors"
	"io"
)

// Reader decodes messages from a stream, however the bytes are split across
// reads. It holds one buffer, the size of the largest message.
type Reader struct {
	in  *bufio.Reader
	raw []byte
}

// NewReader returns a Reader of r, which it reads ahead of the messages returned.
// To hand r on after StartTLS, give it an [io.LimitReader] of that message's four bytes.
func NewReader(r io.Reader) *Reader {
	return &Reader{in: bufio.NewReaderSize(r, MaxMessageLen+1)}
}

// Read returns the next message. It returns io.EOF when the stream ends between
// messages and io.ErrUnexpectedEOF when it ends inside one. After another error
// of the stream, such as a deadline, Read may be called again and loses nothing.
// After ErrFraming the stream should be abandoned.
func (r *Reader) Read() (Message, error) {
	r.raw = nil
	header, err := r.peek(headerLen)
	if err != nil {
		return Message{}, err
	}
	n, err := messageLen(header)
	if err != nil {
		return Message{}, err
	}
	r.raw, err = r.peek(n)
	if err != nil {
		return Message{}, err
	}
	_, _ = r.in.Discard(n) // cannot fail: the bytes are buffered
	return Parse(r.raw)
}

func (r *Reader) peek(n int) ([]byte, error) {
	b, err := r.in.Peek(n)
	if err == nil {
		return b, nil
	}
	if errors.Is(err, io.EOF) && len(b) > 0 {
		err = io.ErrUnexpectedEOF
	}
	return nil, err
}

// Raw returns the bytes of the message last read. They are valid until the next Read.
func (r *Reader) Raw() []byte { return r.raw }

// Ready reports whether the next Read will return without reading the stream,
// which lets a caller gather a burst into one batch.
func (r *Reader) Ready() bool {
	if r.in.Buffered() < headerLen {
		return false
	}
	header, _ := r.in.Peek(headerLen)
	n, err := messageLen(header)
	return err != nil || r.in.Buffered() >= n
}
