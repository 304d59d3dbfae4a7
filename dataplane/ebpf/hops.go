package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
)

// SetHops records the next hops towards a first SID; none forgets it. The programs
// use the first 16 of a label, or of a pinned SID, that are resolved.
func (d *Datapath) SetHops(first policy.Segment, hops []Hop) (err error) {
	d.hashWrites++
	if first.Plane() == policy.MPLS {
		err = d.storeHops(first.Label(), hops)
	} else {
		err = d.storeSID(first, hops)
	}
	switch {
	case len(hops) == 0:
		delete(d.hops, first)
	case err == nil:
		d.hops[first] = true
	}
	return err
}

func (d *Datapath) storeHops(key uint32, hops []Hop) error {
	if len(hops) == 0 {
		return deleteKey(d.maps.hops(), key)
	}
	stored, err := storedHops(hops)
	if err != nil {
		return err
	}
	return putFirstSID(d.maps.hops(), key, stored)
}

// storeSID writes pinned hops before the SID that names them, and deletes them after.
func (d *Datapath) storeSID(sid policy.Segment, hops []Hop) error {
	key := addressWords(sid.SID())
	if len(hops) == 0 {
		return errors.Join(deleteKey(d.maps.sids(), key), d.unpin(sid))
	}
	value := objects.BPFFirstSid{Link: uint32(hops[0].Interface), Hops: uint32(len(hops))}
	if !hops[0].Pinned {
		if err := putFirstSID(d.maps.sids(), key, value); err != nil {
			return err
		}
		return d.unpin(sid)
	}
	if d.pinned[sid] == 0 {
		d.lastPinned = (d.lastPinned + 1) | objects.Pinned
		d.pinned[sid] = d.lastPinned
	}
	value.Link = d.pinned[sid]
	if err := d.storeHops(value.Link, hops); err != nil {
		return err
	}
	return putFirstSID(d.maps.sids(), key, value)
}

func (d *Datapath) unpin(sid policy.Segment) error {
	key := d.pinned[sid]
	if key == 0 {
		return nil
	}
	delete(d.pinned, sid)
	return deleteKey(d.maps.hops(), key)
}

func putFirstSID(table *ebpf.Map, key, value any) error {
	err := table.Put(key, value)
	if errors.Is(err, unix.E2BIG) {
		return fmt.Errorf("the BPF table of first SIDs is full at %d entries", table.MaxEntries())
	}
	if err != nil {
		return fmt.Errorf("store the hops of a first SID: %w", err)
	}
	return nil
}

func storedHops(hops []Hop) (*objects.BPFHops, error) {
	var stored objects.BPFHops
	for _, hop := range hops {
		if len(hop.Labels) > objects.MaxHopLabels {
			return nil, fmt.Errorf("a next hop has %d labels, and at most %d are supported", len(hop.Labels), objects.MaxHopLabels)
		}
		if hop.Destination == [6]byte{} && !hop.Bare || int(stored.Count) == objects.MaxHops {
			continue
		}
		next := &stored.Hop[stored.Count]
		next.Link, next.Mtu = uint32(hop.Interface), storedMTU(hop.MTU)
		*(*[3]uint16)(next.Macs[:3]), *(*[3]uint16)(next.Macs[3:]) = macWords(hop.Destination), macWords(hop.Source)
		next.LabelCount = uint16(copy(next.Labels[:], hop.Labels))
		stored.Count++
	}
	return &stored, nil
}

func macWords(mac [6]byte) (words [3]uint16) {
	for i := range words {
		words[i] = binary.NativeEndian.Uint16(mac[2*i:])
	}
	return words
}

func (d *Datapath) restoreHops() error {
	d.hops = map[policy.Segment]bool{}
	d.pinned = map[policy.Segment]uint32{}
	errSIDs := eachBatch(d.maps.sids(), func(keys [][16]byte, values []objects.BPFFirstSid) error {
		for i, key := range keys {
			sid := policy.SID(netip.AddrFrom16(key))
			d.hops[sid] = false
			if values[i].Link&objects.Pinned != 0 {
				d.pinned[sid] = values[i].Link
			}
		}
		return nil
	})
	keys, errLabels := keysOf[uint32](d.maps.hops())
	for _, key := range keys {
		if key&objects.Pinned == 0 {
			d.hops[policy.Label(key)] = false
		} else {
			d.lastPinned = max(d.lastPinned, key)
		}
	}
	return errors.Join(errSIDs, errLabels)
}

func (d *Datapath) sweepHops() error {
	var errs []error
	for first, current := range d.hops {
		if !current {
			errs = append(errs, d.SetHops(first, nil))
		}
	}
	return errors.Join(errs...)
}
