package pcep

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
)

const (
	// Port is PCEP's TCP port.
	Port = 4189
	// MaxMessageLen is the most that a message's 16-bit length can say.
	MaxMessageLen = 65535

	version = 1
	// Message, object and TLV headers all take four bytes, the last two a length.
	headerLen = 4
)

var (
	// ErrFraming means that message or object boundaries cannot be trusted.
	// RFC 5440 answers it with CloseMalformed.
	ErrFraming = errors.New("malformed PCEP message")
	// ErrTooLong means that a message would exceed MaxMessageLen.
	ErrTooLong = errors.New("PCEP message too long")
)

var be = binary.BigEndian

// MessageType says what a message is for.
type MessageType uint8

// Message types.
const (
	MsgOpen      MessageType = 1
	MsgKeepalive MessageType = 2
	MsgRequest   MessageType = 3
	MsgReply     MessageType = 4
	MsgNotify    MessageType = 5
	MsgError     MessageType = 6
	MsgClose     MessageType = 7
	MsgReport    MessageType = 10
	MsgUpdate    MessageType = 11
	MsgInitiate  MessageType = 12
	MsgStartTLS  MessageType = 13
)

var messageNames = [256]string{
	MsgOpen: "Open", MsgKeepalive: "Keepalive", MsgRequest: "PCReq", MsgReply: "PCRep",
	MsgNotify: "PCNtf", MsgError: "PCErr", MsgClose: "Close", MsgReport: "PCRpt",
	MsgUpdate: "PCUpd", MsgInitiate: "PCInitiate", MsgStartTLS: "StartTLS",
}

// Known reports whether t is one of this package's message types.
func (t MessageType) Known() bool { return messageNames[t] != "" }

// String returns the name that the RFCs use.
func (t MessageType) String() string { return nameOf(messageNames[:], t, "message type") }

// Message is one PCEP message.
type Message struct {
	Type    MessageType
	Flags   uint8 // five bits, none assigned
	Objects []Object
	// Payload is the body of a message of unknown type, which need not consist of objects.
	Payload []byte
}

// Parse decodes b, which must be exactly one message. Every error wraps
// ErrFraming; one about the version also wraps ErrUnsupportedVersion.
func Parse(b []byte) (Message, error) {
	if len(b) < headerLen {
		return Message{}, fmt.Errorf("%w: %d bytes are too few for a header", ErrFraming, len(b))
	}
	n, err := messageLen(b)
	if err != nil {
		return Message{}, err
	}
	if n != len(b) {
		return Message{}, fmt.Errorf("%w: length field says %d bytes, found %d", ErrFraming, n, len(b))
	}
	m := Message{Type: MessageType(b[1]), Flags: b[0] & 0x1f}
	if !m.Type.Known() {
		m.Payload = clone(b[headerLen:])
		return m, nil
	}
	m.Objects, err = parseObjects(b[headerLen:])
	if err != nil {
		return Message{}, fmt.Errorf("%w: %v: %w", ErrFraming, m.Type, err)
	}
	return m, nil
}

func messageLen(header []byte) (int, error) {
	if v := header[0] >> 5; v != version {
		return 0, fmt.Errorf("%w: version %d: %w", ErrFraming, v, ErrUnsupportedVersion)
	}
	n := int(be.Uint16(header[2:]))
	if n < headerLen {
		return 0, fmt.Errorf("%w: length %d is less than a header", ErrFraming, n)
	}
	return n, nil
}

// AppendBinary appends the encoded message to b. On an error it returns b at its old length.
func (m Message) AppendBinary(b []byte) ([]byte, error) {
	start, out := len(b), b
	out = append(out, version<<5|m.Flags&0x1f, byte(m.Type), 0, 0)
	for _, o := range m.Objects {
		var err error
		out, err = appendObject(out, o)
		if err != nil {
			return b, fmt.Errorf("encode %v: %w", m.Type, err)
		}
	}
	out = append(out, m.Payload...)
	// This one check covers the 16-bit lengths of the objects and TLVs inside too.
	n := len(out) - start
	if n > MaxMessageLen {
		return b, fmt.Errorf("%w: the %v needs %d bytes and the limit is %d", ErrTooLong, m.Type, n, MaxMessageLen)
	}
	be.PutUint16(out[start+2:], uint16(n))
	return out, nil
}

// MarshalBinary returns the encoded message.
func (m Message) MarshalBinary() ([]byte, error) { return m.AppendBinary(nil) }

// Find returns the first element of type T in a list of objects, subobjects or TLVs.
func Find[T, E any](list []E) (T, bool) {
	for _, e := range list {
		if t, ok := any(e).(T); ok {
			return t, true
		}
	}
	var zero T
	return zero, false
}

// All yields every element of type T in a list of objects, subobjects or TLVs.
func All[T, E any](list []E) iter.Seq[T] {
	return func(yield func(T) bool) {
		for _, e := range list {
			if t, ok := any(e).(T); ok && !yield(t) {
				return
			}
		}
	}
}

// clone copies b, giving nil for nothing so that decoded values compare equal to literals.
func clone(b []byte) []byte {
	if len(b) == 0 {
		return nil
	}
	return bytes.Clone(b)
}

func nameOf[T ~uint8 | ~uint32](names []string, v T, kind string) string {
	if uint64(v) < uint64(len(names)) && names[v] != "" {
		return names[v]
	}
	return fmt.Sprintf("%s %d", kind, uint32(v))
}
