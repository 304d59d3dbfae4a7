package rtnl

import "golang.org/x/sys/unix"

// Options are a route's RTAX_ values other than its MTU, such as advmss, initcwnd
// and congctl, as the kernel encodes them. A route that is read back has the same.
type Options string

const mtuLock = 1 << unix.RTAX_MTU

// readMetrics takes the lock of an IPv6 MTU out of the options, as encodeMetrics puts it in.
func (r *Route) readMetrics(family uint8, b []byte) {
	locks := asUint32(FindAttr(b, unix.RTAX_LOCK))
	r.MTU = asUint32(FindAttr(b, unix.RTAX_MTU))
	if family == unix.AF_INET6 {
		r.MTUUnlocked = r.MTU != 0 && locks&mtuLock == 0
		locks &^= mtuLock
	}
	var options []byte
	if locks != 0 {
		options = appendUint32(options, unix.RTAX_LOCK, locks)
	}
	for kind, value := range Attrs(b) {
		if kind != unix.RTAX_MTU && kind != unix.RTAX_LOCK {
			options = appendAttr(options, kind, value)
		}
	}
	r.Options = Options(options)
}

func encodeMetrics(family uint8, mtu uint32, options Options) []byte {
	b := []byte(options)
	if mtu == 0 {
		return b
	}
	b = appendUint32(b, unix.RTAX_MTU, mtu)
	// IPv6 forwarding heeds only a locked MTU. For IPv4 a lock would end path MTU discovery.
	if family == unix.AF_INET6 {
		// Of two locks the kernel keeps the later.
		b = appendUint32(b, unix.RTAX_LOCK, asUint32(FindAttr(b, unix.RTAX_LOCK))|mtuLock)
	}
	return b
}
