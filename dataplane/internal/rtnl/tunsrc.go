package rtnl

import (
	"errors"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From linux/seg6_genl.h.
const (
	seg6SetTunnelSource = 3
	seg6GetTunnelSource = 4
	seg6Address         = 1
	genlHeaderSize      = 4
)

// TunnelSource returns the outer source address of seg6 in the calling
// thread's network namespace.
func TunnelSource() (netip.Addr, error) {
	replies, err := seg6Command(seg6GetTunnelSource, 0, nil)
	if err != nil {
		return netip.Addr{}, err
	}
	if len(replies) == 0 || len(replies[0]) < genlHeaderSize {
		return netip.Addr{}, errors.New("the kernel did not say its tunnel source")
	}
	return asAddr(FindAttr(replies[0][genlHeaderSize:], seg6Address)), nil
}

// SetTunnelSource sets what [TunnelSource] returns.
func SetTunnelSource(source netip.Addr) error {
	_, err := seg6Command(seg6SetTunnelSource, unix.NLM_F_ACK, appendAttr(nil, seg6Address, source.AsSlice()))
	return err
}

func seg6Command(command uint8, flags int, attributes []byte) ([][]byte, error) {
	family, err := netlink.GenlFamilyGet("SEG6")
	if err != nil {
		return nil, err
	}
	request := nl.NewNetlinkRequest(int(family.ID), flags)
	request.AddRawData(append([]byte{command, byte(family.Version), 0, 0}, attributes...))
	return request.Execute(unix.NETLINK_GENERIC, 0)
}
