package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
)

// SetHops records the next hops towards a first SID; none forgets it. The programs
// use the first 16 hops of a label that are resolved.
func (d *Datapath) SetHops(first policy.Segment, hops []Hop) error {
	d.hashWrites++
	table, key := d.maps.sids(), any(addressWords(first.SID()))
	if first.Plane() == policy.MPLS {
		table, key = d.maps.hops(), first.Label()
	}
	if len(hops) == 0 {
		delete(d.hops, first)
		return deleteKey(table, key)
	}
	var value any = objects.BPFFirstSid{Link: uint32(hops[0].Interface), Hops: uint32(len(hops))}
	if first.Plane() == policy.MPLS {
		stored, err := storedHops(hops)
		if err != nil {
			return err
		}
		value = stored
	}
	if err := table.Put(key, value); errors.Is(err, unix.E2BIG) {
		return fmt.Errorf("the BPF table of first SIDs is full at %d entries", table.MaxEntries())
	} else if err != nil {
		return fmt.Errorf("store the hops of %v: %w", first, err)
	}
	d.hops[first] = true
	return nil
}

func storedHops(hops []Hop) (*objects.BPFHops, error) {
	var stored objects.BPFHops
	for _, hop := range hops {
		if len(hop.Labels) > objects.MaxHopLabels {
			return nil, fmt.Errorf("a next hop has %d labels, and at most %d are supported", len(hop.Labels), objects.MaxHopLabels)
		}
		if hop.Destination == [6]byte{} || int(stored.Count) == objects.MaxHops {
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
	sids, errSIDs := keysOf[[16]byte](d.maps.sids())
	labels, errLabels := keysOf[uint32](d.maps.hops())
	d.hops = make(map[policy.Segment]bool, len(sids)+len(labels))
	for _, sid := range sids {
		d.hops[policy.SID(netip.AddrFrom16(sid))] = false
	}
	for _, label := range labels {
		d.hops[policy.Label(label)] = false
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
