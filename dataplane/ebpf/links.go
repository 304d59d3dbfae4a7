package ebpf

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/objects"
)

// linkTable mirrors what the programs know of links. An entry is true if this
// process wrote it; the others are adopted, and stay until the sweep.
type linkTable struct {
	entries map[objects.BPFLinkKey]bool
	values  map[objects.BPFLinkKey]objects.BPFLink
	senders map[uint32]bool
	// attached holds the generation of each program that this process has put on a link.
	attached map[attachment]uint32
	// onTCX holds the ID of each of those that is on a tcx hook.
	onTCX map[attachment]uint32
	// wanted is what Attach was last given.
	wanted []Interface
	checks checks
}

func (t *linkTable) forget(at attachment) {
	delete(t.attached, at)
	delete(t.onTCX, at)
}

// describeLinks returns the entries for the wanted links and their VLANs.
func describeLinks(wanted map[int]Interface, present map[int]netlink.Link, generic map[int]bool) map[objects.BPFLinkKey]objects.BPFLink {
	describe := func(link netlink.Link) objects.BPFLink {
		attrs := link.Attrs()
		value := objects.BPFLink{Index: uint32(attrs.Index), GenericXdp: flag[uint8](generic[attrs.Index])}
		if attrs.EncapType == "ether" || attrs.EncapType == "loopback" {
			const etherSize = 14
			var mac [6]byte
			copy(mac[:], attrs.HardwareAddr) // the loopback's is left out
			value.HeaderLen, value.Mac = etherSize, macWords(mac)
		}
		value.Tables[0] = unix.RT_TABLE_MAIN
		if vrf, ok := present[attrs.MasterIndex].(*netlink.Vrf); ok {
			value.Tables[0] = vrf.Table
		}
		copy(value.Tables[:], wanted[attrs.Index].Tables)
		return value
	}
	entries := map[objects.BPFLinkKey]objects.BPFLink{}
	for index := range wanted {
		entries[objects.BPFLinkKey{Index: uint32(index)}] = describe(present[index])
	}
	parentOf := func(link netlink.Link) (netlink.Link, bool) {
		vlan, ok := link.(*netlink.Vlan)
		if !ok || vlan.NetNsID >= 0 {
			return nil, false
		}
		return present[vlan.ParentIndex], present[vlan.ParentIndex] != nil
	}
	for index, link := range present {
		parent, isVLAN := parentOf(link)
		if !isVLAN || isPort(link, present) {
			continue
		}
		grandparent, stacked := parentOf(parent)
		if wanted[parent.Attrs().Index].Ingress || (stacked && wanted[grandparent.Attrs().Index].Ingress) {
			value := describe(link)
			value.Hooked = flag[uint8](wanted[index].Ingress)
			entries[objects.BPFLinkKey{Index: uint32(parent.Attrs().Index), Vlan: uint32(link.(*netlink.Vlan).VlanId)}] = value
		}
	}
	return entries
}

// isPort reports whether a link belongs to a bridge, bond or the like.
func isPort(link netlink.Link, present map[int]netlink.Link) bool {
	master := present[link.Attrs().MasterIndex]
	return master != nil && master.Type() != "vrf"
}

func (d *Datapath) writeLinks(entries map[objects.BPFLinkKey]objects.BPFLink) error {
	var errs []error
	for key, current := range d.links.entries {
		if _, wanted := entries[key]; current && !wanted {
			errs = append(errs, deleteKey(d.maps.links(), key))
			delete(d.links.entries, key)
			delete(d.links.values, key)
		}
	}
	for key, value := range entries {
		if d.links.values[key] == value {
			continue
		}
		if err := d.maps.links().Put(key, value); err != nil {
			errs = append(errs, fmt.Errorf("store link %d: %w", value.Index, err))
			continue
		}
		d.links.entries[key] = true
		d.links.values[key] = value
	}
	return errors.Join(errs...)
}

// presenceBit marks the entries among the senders that only say that a link with
// XDP is still here. A link takes its program along to another network namespace,
// but the kernel deletes its entry, and the program then passes every frame.
const presenceBit = objects.Receiver

func presenceKey(link int) uint32 { return uint32(link) | presenceBit }

func (d *Datapath) setSender(index uint32, sends bool) error {
	if !sends {
		delete(d.links.senders, index)
		// This kind of map answers EINVAL for a key that it lacks.
		if err := deleteKey(d.maps.senders(), index); !errors.Is(err, unix.EINVAL) {
			return err
		}
		return nil
	}
	// The kernel drops the entry when the link goes, and its index may come back.
	var stored uint32
	if d.maps.senders().Lookup(index, &stored) != nil {
		if err := d.maps.senders().Put(index, index&^presenceBit); err != nil {
			return err
		}
	}
	d.links.senders[index] = true
	return nil
}

func (d *Datapath) restoreLinks() error {
	d.links = linkTable{
		entries: map[objects.BPFLinkKey]bool{}, values: map[objects.BPFLinkKey]objects.BPFLink{},
		senders: map[uint32]bool{}, attached: map[attachment]uint32{}, onTCX: map[attachment]uint32{},
	}
	links, errLinks := keysOf[objects.BPFLinkKey](d.maps.links())
	senders, errSenders := keysOf[uint32](d.maps.senders())
	for _, key := range links {
		d.links.entries[key] = false
	}
	for _, index := range senders {
		d.links.senders[index] = false
	}
	return errors.Join(errLinks, errSenders)
}

func (d *Datapath) sweepLinks() error {
	errs := []error{d.sweepPrograms()}
	for key, current := range d.links.entries {
		if !current {
			errs = append(errs, deleteKey(d.maps.links(), key))
			delete(d.links.entries, key)
		}
	}
	for index, current := range d.links.senders {
		if !current {
			errs = append(errs, d.setSender(index, false))
		}
	}
	return errors.Join(errs...)
}
