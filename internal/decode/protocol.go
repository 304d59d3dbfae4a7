package decode

import (
	"encoding/binary"
	"fmt"

	"github.com/pccd/pccd/internal/bgp/wire"
	"github.com/pccd/pccd/pcep"
)

var be = binary.BigEndian

// protocol is what framing a stream needs to know.
type protocol struct {
	name string
	port uint16
	// length returns the length of the message at the start of b, or of its header if b is shorter.
	length func(b []byte) (int, error)
	// starts says whether a message really begins at b, where nothing else says so.
	starts      func(b []byte) verdict
	isKeepalive func(message []byte) bool
	describe    func(message []byte) string
}

type verdict int

const (
	no verdict = iota
	tooShort
	yes
)

const (
	pcepFirstByte = 0x20 // version 1, no flags
	pcepHeaderLen = 4
)

var pcepProtocol = &protocol{
	name: "PCEP", port: pcep.Port, length: pcepLength, starts: pcepStarts, describe: PCEP,
	isKeepalive: func(m []byte) bool { return len(m) == pcepHeaderLen && pcep.MessageType(m[1]) == pcep.MsgKeepalive },
}

func pcepLength(b []byte) (int, error) {
	if b[0]>>5 != pcepFirstByte>>5 {
		return 0, fmt.Errorf("first byte %#02x is not PCEP version 1", b[0])
	}
	if len(b) < pcepHeaderLen {
		return pcepHeaderLen, nil
	}
	n := int(be.Uint16(b[2:]))
	if n < pcepHeaderLen {
		return 0, fmt.Errorf("length %d is less than a header", n)
	}
	return n, nil
}

// pcepStarts looks at the first object too, since the header alone is weak
// evidence: every address in 2001::/16 begins like an Open.
func pcepStarts(b []byte) verdict {
	if b[0] != pcepFirstByte {
		return no
	}
	if len(b) < pcepHeaderLen {
		return tooShort
	}
	typ, n := pcep.MessageType(b[1]), int(be.Uint16(b[2:]))
	switch {
	case typ == pcep.MsgKeepalive || typ == pcep.MsgStartTLS:
		return verdictOf(n == pcepHeaderLen)
	case !typ.Known() || n%4 != 0:
		return no
	case len(b) < 2*pcepHeaderLen:
		return tooShort
	}
	objectLen := int(be.Uint16(b[6:]))
	if b[5]>>2 != 1<<2 || objectLen < 8 || objectLen%4 != 0 || pcepHeaderLen+objectLen > n {
		return no
	}
	switch pcep.Class(b[4]) {
	case pcep.ClassOpen:
		return verdictOf(typ == pcep.MsgOpen)
	case pcep.ClassSRP, pcep.ClassLSP, pcep.ClassRP, pcep.ClassSVEC, pcep.ClassNotification, pcep.ClassError, pcep.ClassClose:
		return verdictOf(typ != pcep.MsgOpen)
	}
	return no
}

const (
	bgpPort      = 179
	bgpMarkerLen = 16
)

var bgpProtocol = &protocol{
	name: "BGP", port: bgpPort, length: bgpLength, starts: bgpStarts,
	isKeepalive: func(m []byte) bool { return len(m) == wire.HeaderLength && wire.MessageType(m) == wire.TypeKeepalive },
	describe:    func(m []byte) string { return wire.Describe(m).String() },
}

func bgpLength(b []byte) (int, error) {
	if len(b) < wire.HeaderLength {
		return wire.HeaderLength, nil
	}
	return wire.MessageLength(b)
}

func bgpStarts(b []byte) verdict {
	for _, c := range b[:min(len(b), bgpMarkerLen)] {
		if c != 0xff {
			return no
		}
	}
	if len(b) < wire.HeaderLength {
		return tooShort
	}
	// A length that starts with 0xff is more likely the marker after a message that ends in 0xff.
	_, err := wire.MessageLength(b)
	typ := wire.MessageType(b)
	return verdictOf(err == nil && b[bgpMarkerLen] != 0xff && typ >= wire.TypeOpen && typ <= wire.TypeRouteRefresh)
}

func verdictOf(ok bool) verdict {
	if ok {
		return yes
	}
	return no
}

var protocols = []*protocol{pcepProtocol, bgpProtocol}
