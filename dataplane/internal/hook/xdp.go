package hook

import (
	"encoding/binary"
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// XDP is the XDP program on a link.
type XDP struct {
	// Program is the program's ID, or 0 for none.
	Program uint32
	// Generic is set when it runs in the stack and not in the driver.
	Generic bool
}

// XDPOf says what was attached when the link was read.
func XDPOf(link netlink.Link) XDP {
	state := link.Attrs().Xdp
	if state == nil || !state.Attached {
		return XDP{}
	}
	// Several programs in different modes come without an ID; they are not ours.
	if state.ProgId == 0 {
		return XDP{Program: ^uint32(0)}
	}
	return XDP{state.ProgId, state.AttachMode == nl.XDP_ATTACHED_SKB}
}

func (x XDP) flags() int {
	if x.Generic {
		return unix.XDP_FLAGS_SKB_MODE
	}
	return unix.XDP_FLAGS_DRV_MODE
}

// PutXDP attaches a program, in the driver if it can. The caller has made sure
// that any program on the link is its own, which is replaced in one step.
func PutXDP(link netlink.Link, programFD int) (generic bool, err error) {
	if old := XDPOf(link); old.Program != 0 {
		return old.Generic, netlink.LinkSetXdpFdWithFlags(link, programFD, old.flags())
	}
	// From the driver we may send only on links known to take XDP frames, and
	// without the kernel's word that cannot be known of a veth.
	if _, known := features(link); known || link.Type() != "veth" {
		if netlink.LinkSetXdpFdWithFlags(link, programFD, unix.XDP_FLAGS_DRV_MODE|unix.XDP_FLAGS_UPDATE_IF_NOEXIST) == nil {
			return false, nil
		}
	}
	return true, netlink.LinkSetXdpFdWithFlags(link, programFD, unix.XDP_FLAGS_SKB_MODE|unix.XDP_FLAGS_UPDATE_IF_NOEXIST)
}

// RemoveXDP detaches the link's program, which the caller knows to be its own.
func RemoveXDP(link netlink.Link) error {
	if err := netlink.LinkSetXdpFdWithFlags(link, -1, XDPOf(link).flags()); err != nil {
		return fmt.Errorf("detach XDP from %s: %w", link.Attrs().Name, err)
	}
	return nil
}

// From linux/netdev.h.
const (
	netdevGet         = 1
	netdevIndex       = 1
	netdevXDPFeatures = 3
	featureTransmit   = 4
)

// SendsXDP reports whether a driver takes redirected frames. Before Linux 6.3
// the kernel does not say, and a program in the driver is the best sign.
func SendsXDP(link netlink.Link, programInDriver bool) bool {
	if bits, known := features(link); known {
		return bits&featureTransmit != 0
	}
	return programInDriver
}

func features(link netlink.Link) (bits uint64, known bool) {
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return 0, false
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	// nl.Genlmsg leaves stray bytes in the reserved field, which this family refuses.
	request.AddRawData(append([]byte{netdevGet, 1, 0, 0}, nl.NewRtAttr(netdevIndex, nl.Uint32Attr(uint32(link.Attrs().Index))).Serialize()...))
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(replies) == 0 {
		return 0, false
	}
	attributes, _ := nl.ParseRouteAttr(replies[0][nl.SizeofGenlmsg:])
	for _, attribute := range attributes {
		if attribute.Attr.Type == netdevXDPFeatures && len(attribute.Value) == 8 {
			return binary.NativeEndian.Uint64(attribute.Value), true
		}
	}
	return 0, false
}
