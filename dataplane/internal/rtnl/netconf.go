package rtnl

import "golang.org/x/sys/unix"

const sizeofNetconfmsg = 4 // with its padding

// These stand for a link in the settings under conf/all and conf/default.
const (
	AllLinks = -1
	NewLinks = -2
)

// From NETCONFA_ of linux/netconf.h.
const (
	netconfLink       = 1
	netconfForwarding = 2
	netconfRPFilter   = 3
)

// Setting is a value of a link, or of [AllLinks] or [NewLinks], in an address family.
type Setting struct {
	Family      uint8
	Link, Value int
}

// RPFilter reads a netconf message. It refuses those without rp_filter.
func (m Message) RPFilter() (link, value int, ok bool) {
	s, ok := m.setting(netconfRPFilter)
	return s.Link, s.Value, ok && s.Family == unix.AF_INET
}

// Forwarding reads a netconf message. It refuses those without that setting.
func (m Message) Forwarding() (Setting, bool) { return m.setting(netconfForwarding) }

func (m Message) setting(kind uint16) (Setting, bool) {
	if len(m.body) < sizeofNetconfmsg {
		return Setting{}, false
	}
	settings := m.body[sizeofNetconfmsg:]
	link, found := FindAttr(settings, netconfLink), FindAttr(settings, kind)
	return Setting{m.body[0], int(int32(asUint32(link))), int(int32(asUint32(found)))}, found != nil
}
