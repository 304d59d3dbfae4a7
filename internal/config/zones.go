package config

import (
	"cmp"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/pccd/pccd/internal/yamlfile"
)

// The addresses in this file are those of sockets, where a link-local one is
// nothing without the interface that its zone names.

func isLinkLocal(address netip.Addr) bool { return address.Is6() && address.IsLinkLocalUnicast() }

// scopedAddress reads an address that may have a zone if it is link-local.
func (v value) scopedAddress() netip.Addr {
	address := v.zonedAddress()
	if address.Zone() == "" {
		return address
	}
	if !isLinkLocal(address) {
		v.rejectZone(address)
		return netip.Addr{}
	}
	v.checkDevice(address.Zone())
	return address
}

func (v value) rejectZone(address netip.Addr) {
	v.fail("%s is not link-local, so a zone means nothing; remove the %% and what follows", address.WithZone(""))
}

// needZone gives a link-local address that has no zone the one that is implied.
func (v value) needZone(address netip.Addr, implied string) netip.Addr {
	if !isLinkLocal(address) {
		return address
	}
	zone := cmp.Or(address.Zone(), implied)
	if zone == "" {
		v.fail("%s is link-local, so it needs its interface, as in %[1]s%%eth0", address)
	}
	return address.WithZone(zone)
}

// sessionAddresses reads the two ends of a session. One zone serves both.
func sessionAddresses(peerKey, localKey value) (peer, local netip.Addr) {
	peer = peerKey.checkUnicast(peerKey.scopedAddress())
	local = localKey.checkUnicast(localKey.scopedAddress())
	localKey.checkFamily(local, peer)
	if peer.Zone() != "" && local.Zone() != "" && peer.Zone() != local.Zone() {
		localKey.fail("is on %s, but the peer is on %s", yamlfile.Quote(local.Zone()), yamlfile.Quote(peer.Zone()))
	}
	peer = peerKey.needZone(peer, local.Zone())
	if isLinkLocal(peer) && peer.Zone() == "" {
		return peer, local
	}
	return peer, localKey.needZone(local, peer.Zone())
}

func (v value) listenAddress() netip.Addr {
	address := v.scopedAddress()
	if isMulticastOrBroadcast(address) {
		v.rejectMulticastOrBroadcast(address)
	}
	return v.needZone(address, "")
}

// isMulticastOrBroadcast leaves out a subnet's broadcast address, which depends on the host.
func isMulticastOrBroadcast(address netip.Addr) bool {
	return address.IsMulticast() || address.Unmap() == netip.AddrFrom4([4]byte{255, 255, 255, 255})
}

func (v value) rejectMulticastOrBroadcast(address netip.Addr) {
	v.fail("%s is a multicast or broadcast address, to which no TCP client can connect", address.WithZone(""))
}

// hostAndPort reads where to listen, as [net.Listen] takes it.
func (v value) hostAndPort() string {
	text, ok := v.scalar()
	if !ok {
		return ""
	}
	host, port, err := net.SplitHostPort(text)
	address, addressErr := netip.ParseAddr(host)
	knownHost := host == "" || strings.EqualFold(host, "localhost") || addressErr == nil
	switch {
	case err != nil || !knownHost || !parses(strconv.ParseUint(port, 10, 16)):
		v.reject(text, `an address and port, such as 127.0.0.1:9189 or "[::1]:9189"`)
	case isMulticastOrBroadcast(address):
		v.rejectMulticastOrBroadcast(address)
	case address.Zone() == "":
		v.needZone(address, "")
	case isLinkLocal(address):
		v.checkDevice(address.Zone())
	case address.WithZone("").IsUnspecified():
		// This listens on every interface. On any other address a zone does no harm.
		v.rejectZone(address)
	}
	return text
}
