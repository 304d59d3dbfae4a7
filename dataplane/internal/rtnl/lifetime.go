package rtnl

import (
	"time"

	"golang.org/x/sys/unix"
)

// RouteLifetime reads from a route message how long an IPv6 route has left. It is
// negative for one that has expired: the kernel no longer uses that, but may list
// it for half a minute more.
func (m Message) RouteLifetime() (lifetime time.Duration, expires bool) {
	const expiresOffset, tick = 8, 10 * time.Millisecond // of struct rta_cacheinfo; USER_HZ
	if len(m.body) < unix.SizeofRtMsg || m.body[0] != unix.AF_INET6 {
		return 0, false
	}
	info := FindAttr(m.body[unix.SizeofRtMsg:], unix.RTA_CACHEINFO)
	ticks := int32(asUint32(info[min(expiresOffset, len(info)):]))
	return time.Duration(ticks) * tick, ticks != 0
}
