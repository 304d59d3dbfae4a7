package rtnl

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// From linux/seg6_iptunnel.h, seg6_local.h and lwtunnel.h.
const (
	seg6TunnelSRH    = 1
	seg6ModeEncap    = 1
	seg6ModeEncapRed = 3

	seg6LocalAction   = 1
	seg6LocalSRH      = 2
	seg6LocalB6Encaps = 10

	lwtBPFXmit     = 3
	lwtBPFHeadroom = 4
	lwtBPFProgFD   = 1
	lwtBPFProgName = 2
)

// Encap is a lightweight tunnel. One that is read back from a nexthop equals
// the one that was written.
type Encap struct {
	kind  uint16
	attrs string
}

// IsZero reports whether there is no tunnel.
func (e Encap) IsZero() bool { return e.kind == unix.LWTUNNEL_ENCAP_NONE }

// Seg6 is H.Encaps, or with reduced H.Encaps.Red (RFC 8986 section 5).
func Seg6(sids []netip.Addr, reduced bool) Encap {
	mode := uint32(seg6ModeEncap)
	if reduced {
		mode = seg6ModeEncapRed
	}
	value := appendSRH(native.AppendUint32(nil, mode), sids)
	return Encap{unix.LWTUNNEL_ENCAP_SEG6, string(appendAttr(nil, seg6TunnelSRH, value))}
}

// B6Encaps is the binding SID behavior End.B6.Encaps (RFC 8986 section 4.13).
func B6Encaps(sids []netip.Addr) Encap {
	b := appendUint32(nil, seg6LocalAction, seg6LocalB6Encaps)
	return Encap{unix.LWTUNNEL_ENCAP_SEG6_LOCAL, string(appendAttr(b, seg6LocalSRH, appendSRH(nil, sids)))}
}

// appendSRH writes the header of RFC 8754 section 2, last segment first.
func appendSRH(b []byte, sids []netip.Addr) []byte {
	const routingType = 4
	last := byte(len(sids) - 1)
	b = append(b, 0, byte(2*len(sids)), routingType, last, last, 0, 0, 0)
	for _, sid := range slices.Backward(sids) {
		b = append(b, sid.AsSlice()...)
	}
	return b
}

// MPLS pushes labels, outermost first. With none it is no tunnel.
func MPLS(labels []uint32) Encap {
	if len(labels) == 0 {
		return Encap{}
	}
	return Encap{unix.LWTUNNEL_ENCAP_MPLS, string(appendAttr(nil, unix.MPLS_IPTUNNEL_DST, encodeLabels(labels)))}
}

// BPF runs the named program on transmission; see [Nexthop.Program].
func BPF(name string) Encap { return Encap{unix.LWTUNNEL_ENCAP_BPF, name} }

// IsBPF reports whether the tunnel runs a program.
func (e Encap) IsBPF() bool { return e.kind == unix.LWTUNNEL_ENCAP_BPF }

// Program is the part of a BPF tunnel that the kernel does not report back.
type Program struct {
	FD int
	// Headroom is taken off the MTU.
	Headroom int
}

func (p Program) encode(name string) Encap {
	program := appendString(appendUint32(nil, lwtBPFProgFD, uint32(p.FD)), lwtBPFProgName, name)
	b := appendAttr(nil, lwtBPFXmit|unix.NLA_F_NESTED, program)
	return Encap{unix.LWTUNNEL_ENCAP_BPF, string(appendUint32(b, lwtBPFHeadroom, uint32(p.Headroom)))}
}

func (e Encap) programName() string {
	return asString(findAttr(findAttr([]byte(e.attrs), lwtBPFXmit), lwtBPFProgName))
}

func (e Encap) append(b []byte, typeAttr, valueAttr uint16) []byte {
	if e.IsZero() {
		return b
	}
	b = appendAttr(b, typeAttr, native.AppendUint16(nil, e.kind))
	return appendAttr(b, valueAttr|unix.NLA_F_NESTED, []byte(e.attrs))
}

func encodeLabels(labels []uint32) []byte {
	const bottomOfStack = 1 << 8
	b := make([]byte, 0, 4*len(labels))
	for i, label := range labels {
		entry := label << 12
		if i == len(labels)-1 {
			entry |= bottomOfStack
		}
		b = binary.BigEndian.AppendUint32(b, entry)
	}
	return b
}

func decodeLabels(b []byte) (labels []uint32) {
	for ; len(b) >= 4; b = b[4:] {
		labels = append(labels, binary.BigEndian.Uint32(b)>>12)
	}
	return labels
}
