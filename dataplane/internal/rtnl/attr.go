package rtnl

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"strings"

	"golang.org/x/sys/unix"
)

var native = binary.NativeEndian

const attrTypeMask = ^uint16(unix.NLA_F_NESTED | unix.NLA_F_NET_BYTEORDER)

func align(n int) int { return (n + 3) &^ 3 }

func appendAttr(b []byte, kind uint16, value []byte) []byte {
	b = native.AppendUint16(b, uint16(unix.SizeofRtAttr+len(value)))
	b = native.AppendUint16(b, kind)
	b = append(b, value...)
	return append(b, make([]byte, align(len(value))-len(value))...)
}

func appendUint32(b []byte, kind uint16, value uint32) []byte {
	return appendAttr(b, kind, native.AppendUint32(make([]byte, 0, 4), value))
}

func appendString(b []byte, kind uint16, value string) []byte {
	return appendAttr(b, kind, append([]byte(value), 0))
}

// Attrs yields the attributes in b, and stops at the first that is cut short.
func Attrs(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.SizeofRtAttr {
			size := int(native.Uint16(b))
			if size < unix.SizeofRtAttr || size > len(b) {
				return
			}
			if !yield(native.Uint16(b[2:])&attrTypeMask, b[unix.SizeofRtAttr:size]) {
				return
			}
			b = b[min(align(size), len(b)):]
		}
	}
}

// FindAttr returns the first attribute of a kind, or nil.
func FindAttr(b []byte, wanted uint16) []byte {
	for kind, value := range Attrs(b) {
		if kind == wanted {
			return value
		}
	}
	return nil
}

func asUint32(b []byte) uint32 {
	if len(b) < 4 {
		return 0
	}
	return native.Uint32(b)
}

func asUint16(b []byte) uint16 {
	if len(b) < 2 {
		return 0
	}
	return native.Uint16(b)
}

func asString(b []byte) string { return strings.TrimRight(string(b), "\x00") }

func asAddr(b []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

// Family returns AF_INET or AF_INET6.
func Family(addr netip.Addr) uint8 {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}
