package network

import (
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/set"
)

// notForwarding is where forwarding is off. IPv4 decides by the incoming link, and IPv6 for all.
type notForwarding struct {
	ipv4 set.Of[int]
	ipv6 bool
}

func (n *notForwarding) set(s rtnl.Setting) {
	switch {
	case s.Family == unix.AF_INET6 && s.Link == rtnl.AllLinks:
		n.ipv6 = s.Value == 0
	case s.Family == unix.AF_INET && s.Value != 0:
		delete(n.ipv4, s.Link)
	case s.Family == unix.AF_INET && s.Link > 0:
		n.ipv4.Add(s.Link)
	}
}

// Forwards reports whether packets of a family that arrive on a link are forwarded.
func (v *View) Forwards(family uint8, link int) bool {
	if family == unix.AF_INET {
		return !v.notForwarding.ipv4.Has(link)
	}
	return !v.notForwarding.ipv6
}

func (v *View) followForwarding(s rtnl.Setting) {
	before := v.Forwards(s.Family, s.Link)
	v.notForwarding.set(s)
	v.pending.Forwarding = v.pending.Forwarding || v.Forwards(s.Family, s.Link) != before
}
