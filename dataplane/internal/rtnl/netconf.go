package rtnl

import "golang.org/x/sys/unix"

const sizeofNetconfmsg = 4 // with its padding

// These stand for a link in the settings under conf/all and conf/default.
const (
	AllLinks = -1
	NewLinks = -2
)

// RPFilter reads a netconf message. It refuses those without rp_filter.
func (m Message) RPFilter() (link, value int, ok bool) {
	const ifindex, rpFilter = 1, 3 // NETCONFA_ of linux/netconf.h
	if len(m.body) < sizeofNetconfmsg || m.body[0] != unix.AF_INET {
		return 0, 0, false
	}
	settings := m.body[sizeofNetconfmsg:]
	found := findAttr(settings, rpFilter)
	return int(int32(asUint32(findAttr(settings, ifindex)))), int(int32(asUint32(found))), found != nil
}
