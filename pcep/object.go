package pcep

import (
	"errors"
	"fmt"
)

// Class identifies a kind of object.
type Class uint8

// Object classes.
const (
	ClassOpen              Class = 1
	ClassRP                Class = 2
	ClassNoPath            Class = 3
	ClassEndPoints         Class = 4
	ClassBandwidth         Class = 5
	ClassMetric            Class = 6
	ClassERO               Class = 7
	ClassRRO               Class = 8
	ClassLSPA              Class = 9
	ClassIRO               Class = 10
	ClassSVEC              Class = 11
	ClassNotification      Class = 12
	ClassError             Class = 13
	ClassLoadBalancing     Class = 14
	ClassClose             Class = 15
	ClassXRO               Class = 17
	ClassObjectiveFunction Class = 21
	ClassLSP               Class = 32
	ClassSRP               Class = 33
	ClassVendorInformation Class = 34
	ClassAssociation       Class = 40
	ClassPathAttrib        Class = 45
)

// classSpec says how to decode a class. Its object types count from 1, and
// fixed holds for each the length of the part that must be present.
type classSpec struct {
	name  string
	fixed []int
	exact bool // nothing may follow the fixed part
	parse func(h Header, typ uint8, body []byte) Object
}

var classes = [256]classSpec{
	ClassOpen:              {"OPEN", []int{4}, false, parseOpen},
	ClassRP:                {"RP", []int{8}, false, parseRP},
	ClassNoPath:            {"NO-PATH", []int{4}, false, parseNoPath},
	ClassEndPoints:         {"END-POINTS", []int{8, 32}, true, parseEndPoints},
	ClassBandwidth:         {"BANDWIDTH", []int{4, 4}, true, parseBandwidth},
	ClassMetric:            {"METRIC", []int{8}, true, parseMetric},
	ClassERO:               {"ERO", []int{0}, false, parseERO},
	ClassRRO:               {"RRO", []int{0}, false, parseRRO},
	ClassLSPA:              {"LSPA", []int{16}, false, parseLSPA},
	ClassIRO:               {"IRO", []int{0}, false, parseIRO},
	ClassSVEC:              {"SVEC", []int{4}, false, parseSVEC},
	ClassNotification:      {"NOTIFICATION", []int{4}, false, parseNotification},
	ClassError:             {"PCEP-ERROR", []int{4}, false, parseErrorObject},
	ClassLoadBalancing:     {"LOAD-BALANCING", []int{8}, true, parseLoadBalancing},
	ClassClose:             {"CLOSE", []int{4}, false, parseClose},
	ClassXRO:               {"XRO", []int{4}, false, parseXRO},
	ClassObjectiveFunction: {"OF", []int{4}, false, parseObjectiveFunction},
	ClassLSP:               {"LSP", []int{4}, false, parseLSP},
	ClassSRP:               {"SRP", []int{8}, false, parseSRP},
	ClassVendorInformation: {"VENDOR-INFORMATION", []int{4}, false, parseVendorInformation},
	ClassAssociation:       {"ASSOCIATION", []int{12, 24}, false, parseAssociation},
	ClassPathAttrib:        {"PATH-ATTRIB", []int{8}, false, parsePathAttrib},
}

// String returns the name that the RFCs use.
func (c Class) String() string {
	if name := classes[c].name; name != "" {
		return name
	}
	return fmt.Sprintf("class %d", uint8(c))
}

// Object is a pointer to one of this package's object types.
type Object interface {
	// Kind returns the object's class and its type within that class.
	Kind() (Class, uint8)
	// ObjectHeader returns the flags common to all objects.
	ObjectHeader() Header
	appendBody(b []byte) ([]byte, error)
}

// Header holds the flags common to all objects (RFC 5440 section 7.2).
type Header struct {
	Process bool // P: the receiver must take the object into account
	Ignored bool // I: the PCE ignored this optional object
}

// ObjectHeader implements [Object] for the types that embed Header.
func (h Header) ObjectHeader() Header { return h }

const (
	flagProcess = 0x02
	flagIgnored = 0x01
)

// UnknownObject is an object of a class or type that this package does not decode.
type UnknownObject struct {
	Header
	Class Class
	Type  uint8
	Body  []byte
}

// Kind implements [Object].
func (o *UnknownObject) Kind() (Class, uint8) { return o.Class, o.Type }

func (o *UnknownObject) appendBody(b []byte) ([]byte, error) { return append(b, o.Body...), nil }

// MalformedObject is a known object whose length does not fit its layout.
type MalformedObject struct {
	Header
	Class Class
	Type  uint8
	Body  []byte
	Err   error // wraps an ErrorCode
}

// Kind implements [Object].
func (o *MalformedObject) Kind() (Class, uint8) { return o.Class, o.Type }

func (o *MalformedObject) appendBody(b []byte) ([]byte, error) { return append(b, o.Body...), nil }

// parseObjects checks all the framing first, which also sizes the list.
func parseObjects(b []byte) ([]Object, error) {
	count := 0
	for rest := b; len(rest) > 0; count++ {
		if len(rest) < headerLen {
			return nil, fmt.Errorf("%d stray bytes after the last object", len(rest))
		}
		n := int(be.Uint16(rest[2:]))
		switch {
		case n < headerLen || n%4 != 0:
			return nil, fmt.Errorf("%v object has length %d, not a positive multiple of 4", Class(rest[0]), n)
		case n > len(rest):
			return nil, fmt.Errorf("%v object has length %d, but only %d bytes remain", Class(rest[0]), n, len(rest))
		}
		rest = rest[n:]
	}
	if count == 0 {
		return nil, nil
	}
	objects := make([]Object, count)
	for i := range objects {
		n := be.Uint16(b[2:])
		objects[i] = parseObject(b[:n])
		b = b[n:]
	}
	return objects, nil
}

func parseObject(b []byte) Object {
	class, typ, body := Class(b[0]), b[1]>>4, b[headerLen:]
	h := Header{Process: b[1]&flagProcess != 0, Ignored: b[1]&flagIgnored != 0}
	spec := &classes[class]
	if typ == 0 || int(typ) > len(spec.fixed) {
		return &UnknownObject{h, class, typ, clone(body)}
	}
	if want := spec.fixed[typ-1]; len(body) < want || spec.exact && len(body) != want {
		err := ErrMalformedObject.Errorf("%v object has a body of %d bytes where its layout takes %d", class, len(body), want)
		return &MalformedObject{h, class, typ, clone(body), err}
	}
	return spec.parse(h, typ, body)
}

func appendObject(b []byte, o Object) ([]byte, error) {
	if o == nil {
		return b, errors.New("nil object")
	}
	class, typ := o.Kind()
	if typ > 0xf {
		return b, fmt.Errorf("%v object: type %d does not fit 4 bits", class, typ)
	}
	h, second := o.ObjectHeader(), typ<<4
	if h.Process {
		second |= flagProcess
	}
	if h.Ignored {
		second |= flagIgnored
	}
	start := len(b)
	b, err := o.appendBody(append(b, byte(class), second, 0, 0))
	if err != nil {
		return b, fmt.Errorf("%v object: %w", class, err)
	}
	n := len(b) - start
	if n%4 != 0 {
		return b, fmt.Errorf("%v object: length %d is not a multiple of 4", class, n)
	}
	be.PutUint16(b[start+2:], uint16(n))
	return b, nil
}
