package pcep

import (
	"errors"
	"fmt"
)

// ERO is an intended path, first segment first (RFC 5440 section 7.9). It may be empty.
type ERO struct {
	Header
	Hops []Subobject
}

// Kind implements [Object].
func (*ERO) Kind() (Class, uint8) { return ClassERO, 1 }

func parseERO(h Header, _ uint8, b []byte) Object { return &ERO{h, parseHops(b, ClassERO)} }

func (o *ERO) appendBody(b []byte) ([]byte, error) { return appendHops(b, o.Hops, ClassERO) }

// RRO is the path in use, in the order of an [ERO] (RFC 5440 section 7.10).
// Its hops are never loose.
type RRO struct {
	Header
	Hops []Subobject
}

// Kind implements [Object].
func (*RRO) Kind() (Class, uint8) { return ClassRRO, 1 }

func parseRRO(h Header, _ uint8, b []byte) Object { return &RRO{h, parseHops(b, ClassRRO)} }

func (o *RRO) appendBody(b []byte) ([]byte, error) {
	return appendHops(b, o.Hops, ClassRRO)
}

// IRO lists what a path must pass through (RFC 5440 section 7.12).
type IRO struct {
	Header
	Hops []Subobject
}

// Kind implements [Object].
func (*IRO) Kind() (Class, uint8) { return ClassIRO, 1 }

func parseIRO(h Header, _ uint8, b []byte) Object { return &IRO{h, parseHops(b, ClassIRO)} }

func (o *IRO) appendBody(b []byte) ([]byte, error) { return appendHops(b, o.Hops, ClassIRO) }

// XRO lists what a path must avoid (RFC 5521).
type XRO struct {
	Header
	Flags uint16
	Hops  []Subobject
}

// Kind implements [Object].
func (*XRO) Kind() (Class, uint8) { return ClassXRO, 1 }

func parseXRO(h Header, _ uint8, b []byte) Object {
	return &XRO{h, be.Uint16(b[2:]), parseHops(b[4:], ClassXRO)}
}

func (o *XRO) appendBody(b []byte) ([]byte, error) {
	return appendHops(be.AppendUint16(append(b, 0, 0), o.Flags), o.Hops, ClassXRO)
}

// Subobject is one hop of a route: a *SRHop, *SRv6Hop, *UnknownSubobject or *MalformedSubobject.
type Subobject interface {
	appendHop(b []byte, in Class) ([]byte, error)
}

const (
	subobjectSR   = 36
	subobjectSRv6 = 40
	looseBit      = 0x80
)

// UnknownSubobject is a hop other than a segment, such as an RSVP-TE prefix.
type UnknownSubobject struct {
	Type uint8 // the whole first byte, which outside an RRO includes the L bit, 0x80
	Body []byte
}

func (s *UnknownSubobject) appendHop(b []byte, _ Class) ([]byte, error) {
	n := 2 + len(s.Body)
	if n > 0xff {
		return b, fmt.Errorf("subobject of %d bytes is over the limit of 255", n)
	}
	return append(append(b, s.Type, byte(n)), s.Body...), nil
}

// MalformedSubobject is a hop that breaks its layout's rules. If its length
// cannot be trusted it holds the rest of the route.
type MalformedSubobject struct {
	Raw []byte // from the type byte on
	Err error  // wraps an ErrorCode
}

func (s *MalformedSubobject) appendHop(b []byte, _ Class) ([]byte, error) {
	return append(b, s.Raw...), nil
}

// hopLen returns the length of the subobject at the start of b, or 0 if it is impossible.
func hopLen(b []byte) int {
	if len(b) < 2 || b[1] < 2 || int(b[1]) > len(b) {
		return 0
	}
	return int(b[1])
}

func hopType(first byte, in Class) byte {
	if in == ClassRRO {
		return first
	}
	return first &^ looseBit
}

func parseHops(b []byte, in Class) []Subobject {
	if len(b) == 0 {
		return nil
	}
	// Counting first lets all the segments of a route share one allocation.
	var count, srCount, srv6Count int
	for rest := b; hopLen(rest) > 0; rest = rest[hopLen(rest):] {
		count++
		switch hopType(rest[0], in) {
		case subobjectSR:
			srCount++
		case subobjectSRv6:
			srv6Count++
		}
	}
	hops, sr, srv6 := make([]Subobject, 0, count), make([]SRHop, srCount), make([]SRv6Hop, srv6Count)
	for len(b) > 0 {
		var hop Subobject
		var err error
		n := hopLen(b)
		switch typ := hopType(b[0], in); {
		case n == 0:
			n, err = len(b), ErrMalformedObject.Errorf("its length does not fit the %d bytes that remain", len(b))
		case typ == subobjectSR:
			hop = &sr[0]
			err = sr[0].parse(b[:n], in)
			sr = sr[1:]
		case typ == subobjectSRv6:
			hop = &srv6[0]
			err = srv6[0].parse(b[:n], in)
			srv6 = srv6[1:]
		default:
			hop = &UnknownSubobject{b[0], clone(b[2:n])}
		}
		if err != nil {
			hop = &MalformedSubobject{clone(b[:n]), err}
		}
		hops = append(hops, hop)
		b = b[n:]
	}
	return hops
}

func appendHops(b []byte, hops []Subobject, in Class) ([]byte, error) {
	for i, hop := range hops {
		err := errNilHop
		if hop != nil {
			b, err = hop.appendHop(b, in)
		}
		if err != nil {
			return b, fmt.Errorf("hop %d: %w", i+1, err)
		}
	}
	return b, nil
}

var errNilHop = errors.New("nil subobject")
