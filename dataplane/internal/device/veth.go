package device

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/sysctl"
)

// Each route has the MTU of its policy, so the device's must never be the lower.
const mtu = 65535

// nearAddress tells pccd's devices from another program's of the same name.
var nearAddress = [6]byte{0x02, 0x70, 0x63, 0x63, 0x64, 0x00}

// setUpPair creates a pair or corrects what differs. It calls attach before the pair comes up.
func setUpPair(name string, master int, attach func(near, far int) error) (nearIndex, farIndex int, err error) {
	near, err := findOrCreate(name)
	if err != nil {
		return 0, 0, err
	}
	far, err := netlink.LinkByIndex(near.Attrs().ParentIndex)
	if err != nil || near.Attrs().NetNsID >= 0 {
		return 0, 0, errors.Join(errors.New("its far end has left the namespace"), netlink.LinkDel(near))
	}
	if err := rename(far, farName(name)); err != nil {
		return 0, 0, err
	}
	if err := errors.Join(configure(near, master), configure(far, master), segmentInSoftware(name)); err != nil {
		return 0, 0, err
	}
	if err := attach(near.Attrs().Index, far.Attrs().Index); err != nil {
		return 0, 0, err
	}
	for _, end := range []netlink.Link{far, near} {
		if end.Attrs().Flags&net.FlagUp == 0 {
			err = errors.Join(err, netlink.LinkSetUp(end))
		}
	}
	return near.Attrs().Index, far.Attrs().Index, err
}

func findOrCreate(name string) (netlink.Link, error) {
	link, err := netlink.LinkByName(name)
	if _, missing := errors.AsType[netlink.LinkNotFoundError](err); missing {
		link, err = restoreOrCreate(name)
	}
	if err != nil {
		return nil, err
	}
	if !isEnd(link, nearAddress) {
		return nil, errors.New("another link has that name; rename or delete it")
	}
	return link, nil
}

func farName(near string) string { return near + "p" }

func isEnd(link netlink.Link, address [6]byte) bool {
	return link.Type() == "veth" && bytes.Equal(link.Attrs().HardwareAddr, address[:])
}

// restoreOrCreate finds, by its far end, a near end that someone has renamed or moved.
func restoreOrCreate(name string) (netlink.Link, error) {
	far, err := netlink.LinkByName(farName(name))
	if err != nil || !isEnd(far, ebpf.StackAddress()) {
		return create(name)
	}
	if far.Attrs().NetNsID >= 0 {
		if err := netlink.LinkDel(far); err != nil {
			return nil, err
		}
		return create(name)
	}
	near, err := netlink.LinkByIndex(far.Attrs().ParentIndex)
	if err != nil {
		return nil, err
	}
	return near, rename(near, name)
}

// rename gives an end the name that firewalls know it by.
func rename(end netlink.Link, name string) error {
	attrs := end.Attrs()
	if attrs.Name == name {
		return nil
	}
	err := netlink.LinkSetName(end, name)
	// Before Linux 6.2 only a link that is down can be renamed.
	if errors.Is(err, unix.EBUSY) {
		attrs.Flags &^= net.FlagUp
		err = errors.Join(netlink.LinkSetDown(end), netlink.LinkSetName(end, name))
	}
	if err != nil {
		return fmt.Errorf("renaming %s back to %s: %w", attrs.Name, name, err)
	}
	attrs.Name = name
	return nil
}

func create(name string) (netlink.Link, error) {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	attrs.MTU = mtu
	attrs.HardwareAddr = nearAddress[:]
	pair := netlink.NewVeth(attrs)
	stack := ebpf.StackAddress()
	pair.PeerName = farName(name)
	pair.PeerHardwareAddr = stack[:]
	err := netlink.LinkAdd(pair)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil, errors.New("this kernel has no veth (CONFIG_VETH)")
	}
	if errors.Is(err, unix.EEXIST) {
		return nil, fmt.Errorf("another link has the name of its far end, %s; rename or delete it", pair.PeerName)
	}
	if err != nil {
		return nil, fmt.Errorf("creating it and %s: %w", pair.PeerName, err)
	}
	return netlink.LinkByName(name)
}

// configure leaves an end with no address, and no packets of its own to send.
func configure(end netlink.Link, master int) error {
	attrs := end.Attrs()
	// IPv6 forwarding is inherited: writing it would delete the routes of router advertisements.
	// Where /proc/sys is read-only the defaults stay, which serve all but rare paths.
	for path, value := range map[string]string{
		"ipv6/conf/%s/disable_ipv6": "0", "ipv4/conf/%s/forwarding": "1",
		"ipv6/conf/%s/accept_ra": "0", "ipv4/conf/%s/accept_local": "1", "ipv4/conf/%s/rp_filter": "0",
	} {
		path = "net/" + fmt.Sprintf(path, attrs.Name)
		if now, _ := (sysctl.Current{}).Read(path); now != value {
			_ = sysctl.Current{}.Write(path, value)
		}
	}
	var errs []error
	if attrs.RawFlags&unix.IFF_NOARP == 0 {
		errs = append(errs, netlink.LinkSetIP6AddrGenMode(end, nl.IN6_ADDR_GEN_MODE_NONE), netlink.LinkSetMulticastOff(end), netlink.LinkSetARPOff(end))
	}
	if attrs.MTU != mtu {
		errs = append(errs, netlink.LinkSetMTU(end, mtu))
	}
	if attrs.MasterIndex != master {
		errs = append(errs, netlink.LinkSetMasterByIndex(end, master))
	}
	return errors.Join(errs...)
}

// segmentInSoftware has the kernel cut up each aggregate that crosses the pair.
// Checksum offload stays on: without it the router's own UDP_SEGMENT is refused.
func segmentInSoftware(name string) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	features, err := tool.Features(name)
	if err != nil {
		return fmt.Errorf("reading its offloads: %w", err)
	}
	off := map[string]bool{}
	for feature, on := range features {
		if on && feature != "tx-generic-segmentation" && (strings.HasSuffix(feature, "-segmentation") || feature == "tx-gso-list") {
			off[feature] = false
		}
	}
	if len(off) == 0 {
		return nil
	}
	if err := tool.Change(name, off); err != nil {
		return fmt.Errorf("turning off its segmentation offloads: %w", err)
	}
	return nil
}

func deletePair(near int) error {
	err := netlink.LinkDel(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: near}})
	if errors.Is(err, unix.ENODEV) {
		return nil
	}
	return err
}
