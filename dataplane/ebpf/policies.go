package ebpf

import (
	"fmt"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/arena"
	"github.com/pccd/pccd/dataplane/internal/sticky"
	"github.com/pccd/pccd/policy"
)

// policyEntry holds a slot of the directory for as long as the policy has a
// record or a route, so that no route ever leads to another policy.
type policyEntry struct {
	key     policy.Key
	slot    uint32
	routes  int32
	adopted bool
}

type policyTable struct {
	byKey  map[policy.Key]*policyEntry
	bySlot []*policyEntry
	// free is a queue, so that a slot rests before it is used again.
	free []uint32
	// bytes is the size of all records.
	bytes int
}

func (d *Datapath) recordOf(entry *policyEntry) record {
	if entry == nil {
		return record{}
	}
	return record{d.arena, arena.Ref(d.maps.directory[entry.slot])}
}

// reserve and release need mu.
func (d *Datapath) reserve(key policy.Key) (*policyEntry, error) {
	table := &d.policies
	if entry := table.byKey[key]; entry != nil {
		return entry, nil
	}
	entry := &policyEntry{key: key, slot: uint32(len(table.bySlot))}
	switch {
	case len(table.bySlot) < len(d.maps.directory):
		table.bySlot = append(table.bySlot, entry)
	case len(table.free) > 0:
		entry.slot = table.free[0]
		table.free = table.free[1:]
		table.bySlot[entry.slot] = entry
	default:
		return nil, fmt.Errorf("the BPF policy table is full at %d entries", len(d.maps.directory))
	}
	table.byKey[key] = entry
	return entry, nil
}

func (d *Datapath) release(entry *policyEntry) {
	if entry.routes == 0 && d.recordOf(entry).ref == 0 {
		delete(d.policies.byKey, entry.key)
		d.policies.bySlot[entry.slot] = nil
		d.policies.free = append(d.policies.free, entry.slot)
	}
}

// SetPolicy replaces a policy in one step, or changes nothing. Lists that stay
// keep their counters and, as far as the weights allow, their flows. It writes
// to shared memory, so there is nothing to batch.
func (d *Datapath) SetPolicy(p Policy) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	entry, err := d.reserve(p.Key)
	if err != nil {
		return err
	}
	defer d.release(entry)
	old := d.recordOf(entry)
	draft, err := newDraft(p, old, d.config.Reduced)
	if err != nil {
		return err
	}
	ref, err := d.arena.Allocate(draft.size())
	if err != nil {
		return err
	}
	counters, err := d.countersFor(p.Members, old)
	if err != nil {
		d.arena.Retire(arena.Block{Ref: ref, Size: draft.size()})
		return err
	}
	next := record{d.arena, ref}
	draft.write(next, counters, d.config)
	if old.ref != 0 {
		next.ledger().Retired = old.ledger().Retired
	}
	d.lowerSmallestMTU(next)
	d.writeIngressFloor()
	d.publish(entry, next)
	return nil
}

func (d *Datapath) countersFor(members []Member, old record) ([]arena.Ref, error) {
	kept := make(map[policy.ListKey]arena.Ref, len(old.entries()))
	for _, entry := range old.entries() {
		kept[entry.Key] = old.counter(entry)
	}
	counters := make([]arena.Ref, len(members))
	var fresh []arena.Ref
	for i, member := range members {
		counters[i] = kept[member.Key]
		if counters[i] != 0 {
			delete(kept, member.Key)
			continue
		}
		counter, err := d.arena.NewCounter()
		if err != nil {
			for _, counter := range fresh {
				d.arena.RetireCounter(counter)
			}
			return nil, err
		}
		counters[i] = counter
		fresh = append(fresh, counter)
	}
	return counters, nil
}

// publish points the programs at next, which may be no record, and retires the old one.
func (d *Datapath) publish(entry *policyEntry, next record) {
	old := d.recordOf(entry)
	refs := uint64(next.ref)
	if members := next.entries(); len(members) > 0 {
		refs |= uint64(next.counter(members[0])) << 32
	}
	atomic.StoreUint64(&d.maps.directory[entry.slot], refs)
	entry.adopted = false
	d.policies.bytes += next.block().Size - old.block().Size
	if old.ref == 0 {
		return
	}
	classes := make(map[arena.Ref]uint8, len(next.entries()))
	for _, member := range next.entries() {
		classes[next.counter(member)] = next.member(member).Class
	}
	for _, member := range old.entries() {
		counter, was := old.counter(member), old.member(member).Class
		class, kept := classes[counter]
		if next.ref != 0 && (!kept || class != was) {
			// What a list has carried stays with the class that it was carried in.
			retired := &next.ledger().Retired
			packets, bytes := d.arena.ReadCounter(counter)
			retired[was].Packets += packets
			retired[was].Bytes += bytes
			if kept {
				retired[class].Packets -= packets
				retired[class].Bytes -= bytes
			}
		}
		if !kept {
			d.arena.RetireCounter(counter)
		}
	}
	d.arena.Retire(old.block())
}

func (d *Datapath) lowerSmallestMTU(r record) {
	for _, entry := range r.entries() {
		for _, carriage := range &r.member(entry).Carriage {
			if carriage.Mtu != 0 {
				d.smallestMTU = min(d.smallestMTU, int(carriage.Mtu))
			}
		}
	}
}

// Narrow keeps flows on their lists while the kernel's group changes to that of
// next: each list gets only those hashes that lead to it in both groups. Where
// there are none, its flows take another list until SetPolicy.
func (d *Datapath) Narrow(next Policy) {
	current := d.recordOf(d.policies.byKey[next.Key])
	for _, entry := range current.entries() {
		heir := -1
		for i, member := range next.Members {
			if member.Key == entry.Key {
				heir = i
			}
		}
		for i := 0; heir < 0 && i < len(next.Members); i++ {
			if next.Members[i].Class == current.member(entry).Class && fingerprint(next.Members[i].Segments) == entry.Fingerprint {
				heir = i
			}
		}
		if heir < 0 {
			continue
		}
		for family, carriage := range []Carriage{next.Members[heir].IPv4, next.Members[heir].IPv6} {
			stored := &current.member(entry).Carriage[family].Range
			now, then := loadHashRange(*stored), carriage.Slot.hashes()
			if both := (hashRange{max(now.start, then.start), min(now.end, then.end)}); both.start < both.end {
				atomic.StoreUint64(stored, both.stored())
			}
		}
	}
}

// RemovePolicy forgets a policy and its counters.
func (d *Datapath) RemovePolicy(key policy.Key) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if entry := d.policies.byKey[key]; entry != nil {
		d.publish(entry, record{})
		d.release(entry)
	}
}

// Counters reads a policy's counters and shares. A packet counts towards the
// class of the list that carried it. It is safe for concurrent use.
func (d *Datapath) Counters(key policy.Key) dataplane.Counters {
	d.mu.RLock()
	defer d.mu.RUnlock()
	current := d.recordOf(d.policies.byKey[key])
	if current.ref == 0 {
		return dataplane.Counters{}
	}
	counters := dataplane.Counters{
		Members: make(map[policy.ListKey]dataplane.MemberCounters, len(current.entries())),
		Classes: current.ledger().Retired,
	}
	for _, entry := range current.entries() {
		packets, bytes := d.arena.ReadCounter(current.counter(entry))
		counters.Members[entry.Key] = dataplane.MemberCounters{
			Count: dataplane.Count{Packets: packets, Bytes: bytes}, Share: float64(entry.Points) / sticky.Buckets,
		}
		class := &counters.Classes[current.member(entry).Class]
		class.Packets += packets
		class.Bytes += bytes
	}
	return counters
}

func (d *Datapath) restorePolicies() error {
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return err
	}
	d.arena = arena.New(d.maps, cpus, d.maps.memory)
	if d.maps.resized {
		d.arena.Freeze()
	}
	d.policies = policyTable{byKey: map[policy.Key]*policyEntry{}}
	if len(d.maps.memory) == 0 {
		return nil
	}
	var blocks []arena.Block
	var counters []arena.Ref
	for slot, ref := range d.maps.directory {
		if ref == 0 {
			continue
		}
		found := record{d.arena, arena.Ref(ref)}
		if err := found.check(); err != nil {
			return err
		}
		for len(d.policies.bySlot) < slot {
			d.policies.free = append(d.policies.free, uint32(len(d.policies.bySlot)))
			d.policies.bySlot = append(d.policies.bySlot, nil)
		}
		entry := &policyEntry{key: found.key(), slot: uint32(slot), adopted: true}
		d.policies.byKey[entry.key] = entry
		d.policies.bySlot = append(d.policies.bySlot, entry)
		d.lowerSmallestMTU(found)
		d.policies.bytes += found.block().Size
		blocks = append(blocks, found.block())
		for _, member := range found.entries() {
			counters = append(counters, found.counter(member))
		}
	}
	return d.arena.Restore(blocks, counters)
}

func (d *Datapath) sweepPolicies() {
	for key, entry := range d.policies.byKey {
		if entry.adopted {
			d.RemovePolicy(key)
		}
	}
}
