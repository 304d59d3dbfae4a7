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

	seg6LocalAction = 1

	ip6TunnelID     = 1
	ip6TunnelSource = 3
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

// TunnelKey pushes nothing. It gives each packet values that the link's program can read.
func TunnelKey(id uint32, source netip.Addr) Encap {
	b := appendAttr(nil, ip6TunnelID, binary.BigEndian.AppendUint64(nil, uint64(id)))
	return Encap{unix.LWTUNNEL_ENCAP_IP6, string(appendAttr(b, ip6TunnelSource, source.AsSlice()))}
}

// normalized leaves out of a tunnel key the fields that the kernel adds.
func (e Encap) normalized() Encap {
	if e.kind != unix.LWTUNNEL_ENCAP_IP6 {
		return e
	}
	b := appendAttr(nil, ip6TunnelID, FindAttr([]byte(e.attrs), ip6TunnelID))
	return Encap{e.kind, string(appendAttr(b, ip6TunnelSource, FindAttr([]byte(e.attrs), ip6TunnelSource)))}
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
