package rtnl

import "golang.org/x/sys/unix"

// Options are a route's RTAX_ values other than its MTU, such as advmss, initcwnd
// and congctl, as the kernel encodes them. A route that is read back has the same.
type Options string

const mtuLock = 1 << unix.RTAX_MTU

func readMetrics(b []byte) (mtu uint32, options Options) {
	var others []byte
	for kind, value := range attrs(b) {
		switch {
		case kind == unix.RTAX_MTU:
			mtu = asUint32(value)
		case kind != unix.RTAX_LOCK:
			others = appendAttr(others, kind, value)
		case asUint32(value) != mtuLock:
			others = appendUint32(others, kind, asUint32(value)&^mtuLock)
		}
	}
	return mtu, Options(others)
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
		b = appendUint32(b, unix.RTAX_LOCK, asUint32(findAttr(b, unix.RTAX_LOCK))|mtuLock)
	}
	return b
}
