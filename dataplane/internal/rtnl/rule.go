package rtnl

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// Rule sends the packets that match all its set fields to a table.
type Rule struct {
	Family, Protocol uint8
	Priority, Table  uint32
	Mark             uint32
	From             netip.Addr
	Incoming         string
	// Stock is read, never written: the rule is one that the kernel made.
	Stock bool
}

// Create adds the rule, and fails if it is there.
func (r Rule) Create() Request { return r.write(unix.RTM_NEWRULE, unix.NLM_F_CREATE|unix.NLM_F_EXCL) }

// Delete removes the rule.
func (r Rule) Delete() Request { return r.write(unix.RTM_DELRULE, 0) }

func (r Rule) write(kind, flags uint16) Request {
	b := make([]byte, unix.SizeofRtMsg)
	b[0], b[7] = r.Family, unix.FR_ACT_TO_TBL
	b = appendUint32(b, unix.FRA_PRIORITY, r.Priority)
	b = appendUint32(b, unix.FRA_TABLE, r.Table)
	b = appendAttr(b, unix.FRA_PROTOCOL, []byte{r.Protocol})
	if r.Mark != 0 {
		b = appendUint32(b, unix.FRA_FWMARK, r.Mark)
	}
	if r.From.IsValid() {
		b[2] = byte(r.From.BitLen())
		b = appendAttr(b, unix.FRA_SRC, r.From.AsSlice())
	}
	if r.Incoming != "" {
		b = appendString(b, unix.FRA_IIFNAME, r.Incoming)
	}
	return Request{kind, flags, b}
}

// Rule reads a rule message.
func (m Message) Rule() (r Rule, ok bool) {
	if len(m.body) < unix.SizeofRtMsg {
		return r, false
	}
	r.Family = m.body[0]
	for kind, value := range attrs(m.body[unix.SizeofRtMsg:]) {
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
		case unix.FRA_SRC:
			r.From = asAddr(value)
		case unix.FRA_IIFNAME:
			r.Incoming = asString(value)
		}
	}
	return r, true
}
