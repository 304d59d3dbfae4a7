package network

// The kernel deletes or alters some routes without a notification. This file
// knows when, so that the view is read afresh then and not after every change.

import (
	"os"
	"time"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

const (
	// expiryMargin lets a lifetime end by the kernel's coarser clock too.
	expiryMargin = 50 * time.Millisecond
	// expiredInterval is how often an expired route is looked at. Until the kernel
	// collects it, a router advertisement can revive it unannounced.
	expiredInterval = 5 * time.Second
)

func (v *View) count(routes []rtnl.Route, n int) {
	for _, route := range routes {
		if route.Nexthop != 0 {
			v.byNexthop.Add(route.Nexthop, n)
		}
		byLink := v.byLink6
		if route.Prefix.Addr().Is4() {
			byLink = v.byLink4
		}
		for _, hop := range route.Hops {
			byLink.Add(hop.Link, n)
		}
	}
}

// linkChangesRoutes reports whether routes or nexthops may have changed with a link.
func (v *View) linkChangesRoutes(c LinkChange) bool {
	index := c.New.Index
	disabled := c.Deleted || c.Old.Enabled && !c.New.Enabled
	if (disabled || c.WentDown()) && (v.byLink4[index] > 0 || v.hasNexthopOn(index)) {
		return true
	}
	if v.byLink6[index] == 0 {
		return false
	}
	lostIPv6 := disabled || !c.Old.IPv6Off && c.New.IPv6Off
	// IPv6 routes with an MTU of their own follow the link's.
	return c.Old.MTU6 != c.New.MTU6 || lostIPv6 && skipsNotifications()
}

func (v *View) hasNexthopOn(link int) bool {
	for _, nexthop := range v.nexthops {
		if nexthop.Link == link {
			return true
		}
	}
	return false
}

// addressChangesRoutes reports whether routes may have changed with the loss of an
// address. IPv4 routes go with their source, and IPv6 routes lose it. A link-local
// address is the only sign that IPv6 was off for a moment.
func addressChangesRoutes(address rtnl.Address) bool {
	return address.Local.Is4() || !address.Local.IsLinkLocalUnicast() || skipsNotifications()
}

// skipsNotifications reports whether IPv6 routes go unannounced with their link in the
// calling thread's namespace. Routing daemons ask for that.
func skipsNotifications() bool {
	value, _ := os.ReadFile("/proc/sys/net/ipv6/route/skip_notify_on_dev_down")
	return string(value) != "0\n"
}

// watchLifetime has a route looked at when it is due to expire. It may have been
// renewed by then, which is not announced either.
func (v *View) watchLifetime(lifetime time.Duration) {
	if lifetime < 0 {
		lifetime = expiredInterval
	}
	if due := time.Now().Add(lifetime + expiryMargin); v.expiry.IsZero() || due.Before(v.expiry) {
		v.expiry = due
	}
}

func (v *View) checkLifetimes() {
	if !v.expiry.IsZero() && time.Now().After(v.expiry) {
		v.expiry = time.Time{}
		v.pending.Unannounced = true
	}
}
