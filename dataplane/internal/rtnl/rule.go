package rtnl

import (
	"math"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// Rule is a routing rule. It is comparable, and one that is read back equals the
// one that was written.
type Rule struct {
	Family, Protocol uint8
	// Table is 0 in a rule that does something other than look one up.
	Priority, Table uint32
	Selector
	// MinLength makes the rule pass over shorter prefixes. It is suppress_prefixlength + 1.
	MinLength uint32
	// These are read, never written: the rule is one that the kernel made, it looks
	// up the table of the packet's VRF, and it jumps to this priority.
	Stock, ByVRF bool
	Goto         uint32
}

// Selector is the packets that a rule applies to: those that match all its set fields.
type Selector struct {
	From, To           netip.Prefix
	Incoming, Outgoing string
	Mark, Mask         uint32
	tos                uint8
	flags              uint32
	// others are the remaining attributes, as the kernel gave them.
	others string
}

// Marked returns the selector of exactly one mark.
func Marked(mark uint32) Selector { return Selector{Mark: mark, Mask: math.MaxUint32} }

// IsInverted reports whether the rule applies to the packets that do not match.
func (s Selector) IsInverted() bool { return s.flags&unix.FIB_RULE_INVERT != 0 }

// Excludes reports whether it is plain to see that no packet matches both selectors.
func (s Selector) Excludes(other Selector) bool {
	apart := func(a, b netip.Prefix) bool { return a.IsValid() && b.IsValid() && !a.Overlaps(b) }
	return !s.IsInverted() && !other.IsInverted() &&
		(apart(s.From, other.From) || apart(s.To, other.To) || (s.Mark^other.Mark)&s.Mask&other.Mask != 0 ||
			s.Incoming != "" && other.Incoming != "" && s.Incoming != other.Incoming)
}

// Append adds the rule behind all others of its priority, even an equal one.
func (r Rule) Append() Request { return r.write(unix.RTM_NEWRULE, unix.NLM_F_CREATE) }

// Delete removes the first rule that has all the set fields of this one.
func (r Rule) Delete() Request { return r.write(unix.RTM_DELRULE, 0) }

func (r Rule) write(kind, flags uint16) Request {
	b := make([]byte, unix.SizeofRtMsg)
	b[0], b[3], b[7] = r.Family, r.tos, unix.FR_ACT_TO_TBL
	native.PutUint32(b[8:], r.flags)
	b = appendUint32(b, unix.FRA_PRIORITY, r.Priority)
	b = appendUint32(b, unix.FRA_TABLE, r.Table)
	b = appendAttr(b, unix.FRA_PROTOCOL, []byte{r.Protocol})
	if r.Mask != 0 {
		b = appendUint32(appendUint32(b, unix.FRA_FWMARK, r.Mark), unix.FRA_FWMASK, r.Mask)
	}
	if r.To.IsValid() {
		b[1] = byte(r.To.Bits())
		b = appendAttr(b, unix.FRA_DST, r.To.Addr().AsSlice())
	}
	if r.From.IsValid() {
		b[2] = byte(r.From.Bits())
		b = appendAttr(b, unix.FRA_SRC, r.From.Addr().AsSlice())
	}
	if r.Incoming != "" {
		b = appendString(b, unix.FRA_IIFNAME, r.Incoming)
	}
	if r.Outgoing != "" {
		b = appendString(b, unix.FRA_OIFNAME, r.Outgoing)
	}
	if r.MinLength != 0 {
		b = appendUint32(b, unix.FRA_SUPPRESS_PREFIXLEN, r.MinLength-1)
	}
	return Request{kind, flags, slices.Concat(b, []byte(r.others))}
}

// Rule reads a rule message.
func (m Message) Rule() (r Rule, ok bool) {
	b := m.body
	if len(b) < unix.SizeofRtMsg {
		return r, false
	}
	r.Family, r.tos = b[0], b[3]
	r.flags = native.Uint32(b[8:]) & (unix.FIB_RULE_INVERT | unix.FIB_RULE_FIND_SADDR)
	for kind, value := range Attrs(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.FRA_PRIORITY:
			r.Priority = asUint32(value)
		case unix.FRA_TABLE:
			r.Table = asUint32(value)
		case unix.FRA_PROTOCOL:
			if len(value) > 0 {
				r.Protocol, r.Stock = value[0], value[0] == unix.RTPROT_KERNEL
			}
		case unix.FRA_FWMARK:
			r.Mark = asUint32(value)
		case unix.FRA_FWMASK:
			r.Mask = asUint32(value)
		case unix.FRA_DST:
			r.To = netip.PrefixFrom(asAddr(value), int(b[1]))
		case unix.FRA_SRC:
			r.From = netip.PrefixFrom(asAddr(value), int(b[2]))
		case unix.FRA_IIFNAME:
			r.Incoming = asString(value)
		case unix.FRA_OIFNAME:
			r.Outgoing = asString(value)
		case unix.FRA_SUPPRESS_PREFIXLEN:
			r.MinLength = asUint32(value) + 1
		case unix.FRA_GOTO:
			r.Goto = asUint32(value)
		case unix.FRA_L3MDEV:
			r.ByVRF = true
		default:
			r.others += string(appendAttr(nil, kind, value))
		}
	}
	if b[7] != unix.FR_ACT_TO_TBL {
		r.Table = 0
	}
	return r, true
}
