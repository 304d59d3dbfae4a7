package sysctl

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/sirupsen/logrus"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// tunnelSource is the path, in the record, of what `ip sr tunsrc` shows: the
// outer source of seg6, one address for the namespace.
const tunnelSource = "tunsrc"

// wantedSource does not ask whether seg6 is in use now. A conflict ends that
// use, and must still be watched.
func wantedSource(encap features.Encap) netip.Addr {
	if encap.MayUseSeg6() {
		return encap.Source
	}
	return netip.Addr{}
}

// TunnelSourceConflict reports whether someone else has given seg6 another
// source than pccd's, as of the last Apply or Follow.
func (m *Manager) TunnelSourceConflict() bool { return m.conflict }

func (m *Manager) ensureTunnelSource() error {
	m.conflict = false
	if !m.source.IsValid() {
		return nil
	}
	now, err := read(tunnelSource)
	if err != nil {
		return fmt.Errorf("cannot read the SRv6 tunnel source: %w", err)
	}
	if now == m.source.String() {
		return nil
	}
	r, _ := loadRecord() // without one, only an unset source is free
	if now != netip.IPv6Unspecified().String() && r.original(tunnelSource, 0, now) == now {
		m.conflict = true
		if len(r.of(tunnelSource, 0)) > 0 {
			m.startAfresh(tunnelSource)
		}
		return fmt.Errorf("another program has set the SRv6 tunnel source (`ip sr tunsrc`) to %s, so seg6 cannot send from %s; "+
			"give both the same address, or set dataplane.encap to ebpf", now, m.source)
	}
	if !m.mayWrite {
		return fmt.Errorf("the SRv6 tunnel source is %s; run `ip sr tunsrc set %s`", now, m.source)
	}
	c := continuing(tunnelSource, now, m.source.String())
	if err := m.recorded([]change{c}, func() error { return write(c.path, c.to) }); err != nil {
		return fmt.Errorf("cannot set the SRv6 tunnel source: %w", err)
	}
	m.watcher.lookAgain()
	m.log.WithFields(logrus.Fields{"from": now, "to": c.to}).Info("set the SRv6 tunnel source")
	return nil
}

// read reads a sysctl or the tunnel source.
func read(path string) (string, error) {
	if path != tunnelSource {
		return Current{}.Read(path)
	}
	source, err := rtnl.TunnelSource()
	return source.String(), err
}

func write(path, value string) error {
	if path != tunnelSource {
		return Current{}.Write(path, value)
	}
	source, err := netip.ParseAddr(value)
	if err != nil {
		return err
	}
	return rtnl.SetTunnelSource(source)
}

// askForSource returns a socket of the calling thread's namespace, and the
// request that the kernel answers on it with the tunnel source.
func askForSource() (fd int, request []byte, err error) {
	family, err := netlink.GenlFamilyGet("SEG6")
	if err != nil {
		return -1, nil, err
	}
	const getTunnelSource = 4 // linux/seg6_genl.h
	request, err = binary.Append(nil, binary.NativeEndian, unix.NlMsghdr{
		Len: unix.SizeofNlMsghdr + unix.GENL_HDRLEN, Type: family.ID, Flags: unix.NLM_F_REQUEST,
	})
	if err != nil {
		return -1, nil, err
	}
	fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_GENERIC)
	return fd, append(request, getTunnelSource, byte(family.Version), 0, 0), err
}
