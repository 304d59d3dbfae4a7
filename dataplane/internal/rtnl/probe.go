package rtnl

import (
	"errors"
	"net/netip"
	"strings"

	"golang.org/x/sys/unix"
)

// The probes make requests that the kernel parses and then refuses, so that
// they change nothing.

const unusedID = 1<<32 - 2

// HasEncap reports whether the kernel has this kind of tunnel. It may load a module.
func (c *Conn) HasEncap(encap Encap) (bool, error) {
	absent := Route{
		RouteKey: RouteKey{Table: unusedID, Prefix: netip.MustParsePrefix("100::/128")},
		Hops:     []Hop{{Encap: encap}},
	}
	switch err := Do(c, absent.write(unix.RTM_DELROUTE, 0)); {
	case errors.Is(err, unix.ESRCH):
		return true, nil
	case errors.Is(err, unix.EOPNOTSUPP):
		return false, nil
	default:
		return false, err
	}
}

// MaxWeight returns the highest weight of a group's member.
func (c *Conn) MaxWeight() (uint32, error) {
	const narrow, wide = 1 << 8, 1<<16 - 1
	err := Do(c, Nexthop{ID: unusedID, Members: []Weighted{{unusedID, wide}}}.Replace())
	switch {
	case !errors.Is(err, unix.EINVAL):
		return narrow, err
	case strings.Contains(err.Error(), "Invalid nexthop id"):
		// The weight is checked first, and passed.
		return wide, nil
	}
	return narrow, nil
}
