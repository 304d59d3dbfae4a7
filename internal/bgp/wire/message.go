// Package wire reads the BGP messages that carry SR Policies (RFC 9830,
// RFC 9831) and colored unicast routes. It knows no sockets and no policy.
package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
)

// Sizes of RFC 4271 section 4.1.
const (
	HeaderLength     = 19
	MaxMessageLength = 4096
	markerLength     = 16
)

// Message types.
const (
	TypeOpen         = 1
	TypeUpdate       = 2
	TypeNotification = 3
	TypeKeepalive    = 4
	TypeRouteRefresh = 5
)

var (
	order  = binary.BigEndian
	marker = bytes.Repeat([]byte{0xff}, markerLength)
)

// MessageLength reads a header and returns the length of the whole message,
// which may be that of an extended one (RFC 8654).
func MessageLength(header []byte) (int, error) {
	if len(header) < HeaderLength {
		return 0, fmt.Errorf("%d bytes are too few for a BGP header", len(header))
	}
	if !bytes.HasPrefix(header, marker) {
		return 0, errors.New("the BGP marker is not all ones")
	}
	length := int(order.Uint16(header[markerLength:]))
	if length < HeaderLength {
		return 0, fmt.Errorf("message length %d is below that of the header", length)
	}
	return length, nil
}

// minimumLengths are those of RFC 4271 section 4 and RFC 2918.
var minimumLengths = [...]int{TypeOpen: 29, TypeUpdate: 23, TypeNotification: 21, TypeKeepalive: 19, TypeRouteRefresh: 23}

// CheckHeader is [MessageLength] with the checks that a session makes
// (RFC 4271 section 6.1).
func CheckHeader(header []byte) (length int, refusal *SessionError) {
	length, kind := int(order.Uint16(header[markerLength:])), MessageType(header)
	switch {
	case !bytes.HasPrefix(header, marker):
		refusal = NotSynchronized.Because("the marker is not all ones")
	case kind < TypeOpen || kind > TypeRouteRefresh:
		refusal = BadMessageType.Because("message type %d is unknown", kind)
		refusal.Data = []byte{kind}
	case length < minimumLengths[kind] || length > MaxMessageLength || kind == TypeKeepalive && length != HeaderLength:
		refusal = BadMessageLength.Because("a message of type %d cannot have %d bytes", kind, length)
		refusal.Data = order.AppendUint16(nil, uint16(length))
	}
	return length, refusal
}

// MessageType reads the type from a whole header.
func MessageType(header []byte) uint8 { return header[HeaderLength-1] }

// Frame puts a header before a message's body.
func Frame(messageType uint8, body []byte) []byte {
	message := order.AppendUint16(bytes.Clone(marker), uint16(HeaderLength+len(body)))
	return append(append(message, messageType), body...)
}

// cursor takes fields off the front of a value whose length has been checked.
type cursor []byte

func (c *cursor) take(n int) []byte {
	field := (*c)[:n:n]
	*c = (*c)[n:]
	return field
}

func (c *cursor) uint8() uint8   { return c.take(1)[0] }
func (c *cursor) uint16() uint16 { return order.Uint16(c.take(2)) }
func (c *cursor) uint32() uint32 { return order.Uint32(c.take(4)) }

// counted takes a length of one or two bytes and the value that it measures.
func (c *cursor) counted(lengthBytes int) ([]byte, error) {
	if len(*c) < lengthBytes {
		return nil, errors.New("is cut off before its length")
	}
	length := int(c.uint8())
	if lengthBytes == 2 {
		length = length<<8 | int(c.uint8())
	}
	if length > len(*c) {
		return nil, fmt.Errorf("has length %d, but %d bytes remain", length, len(*c))
	}
	return c.take(length), nil
}

// checkLength says why a value has none of the allowed lengths.
func checkLength(value []byte, allowed ...int) error {
	for _, length := range allowed {
		if len(value) == length {
			return nil
		}
	}
	words := make([]string, len(allowed))
	for i, length := range allowed {
		words[i] = fmt.Sprint(length)
	}
	return fmt.Errorf("has length %d, not %s", len(value), strings.Join(words, " or "))
}
