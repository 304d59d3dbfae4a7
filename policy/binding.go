package policy

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
)

// Why a policy cannot have a binding SID; they come wrapped in detail.
var (
	ErrBindingInvalid     = errors.New("not a valid binding SID")
	ErrBindingUnavailable = errors.New("binding SID unavailable")
	ErrBindingExhausted   = errors.New("no binding SID can be allocated")
)

// BindingHolder says which policy holds a binding SID. A policy holds one from
// the moment that any of its paths asks for it, and never shares it
// (RFC 9256 section 6.1).
type BindingHolder struct {
	SID Segment
	// Policy is the zero Key when the SID was released.
	Policy    Key
	Allocated bool
}

type bindingTable struct {
	holders map[Segment]BindingHolder
	held    map[Key][]Segment
	// refused keeps why each policy lacks a binding that it asks for.
	refused map[Key]map[Binding]error
	// waiting maps a specified SID to up to maxWaiting policies that want it too.
	waiting map[Segment]map[Key]struct{}
	// restored are held for policies whose paths may not be back yet.
	restored map[Key]struct{}
	// cursor makes allocation go round the range, so that a released SID is
	// the last to be used again.
	cursor map[Plane]uint64
	// exhausted keeps why a search of a range failed, so that many policies
	// that wait for a SID cost one search and not one each.
	exhausted map[Plane]error
}

// maxWaiting bounds the work when a SID changes hands. Further policies that
// want it are left to [RIB.Retry].
const maxWaiting = 16

func newBindingTable() bindingTable {
	return bindingTable{
		holders: map[Segment]BindingHolder{}, held: map[Key][]Segment{},
		refused: map[Key]map[Binding]error{}, waiting: map[Segment]map[Key]struct{}{},
		restored: map[Key]struct{}{}, cursor: map[Plane]uint64{}, exhausted: map[Plane]error{},
	}
}

// CheckBinding says why a policy could not have a binding now.
func (r *RIB) CheckBinding(key Key, binding Binding) error {
	_, err := r.offer(key, binding)
	return err
}

// RestoreBinding gives a policy back a binding SID from before a restart. Call
// it before any path is put, and [RIB.EndRestore] when the paths are back.
func (r *RIB) RestoreBinding(holder BindingHolder) {
	r.bindings.hold(holder)
	r.bindings.restored[holder.Policy] = struct{}{}
}

// EndRestore releases the restored binding SIDs that no path asks for.
func (r *RIB) EndRestore() {
	restored := r.bindings.restored
	r.bindings.restored = map[Key]struct{}{}
	for key := range restored {
		r.settleBindings(key)
		r.markDirty(key)
	}
}

// RecheckBinding takes a binding SID from its policy if the network now refuses
// it. An allocated one is replaced, and a specified one is left to [RIB.Retry].
func (r *RIB) RecheckBinding(sid Segment) {
	holder, held := r.bindings.holders[sid]
	if !held || r.network.CheckBinding(sid) == nil {
		return
	}
	r.release(holder.Policy, func(other Segment) bool { return other == sid })
	r.settleBindings(holder.Policy)
	r.markDirty(holder.Policy)
	r.offerToWaiting(sid)
}

func (t *bindingTable) hold(holder BindingHolder) {
	t.holders[holder.SID] = holder
	t.held[holder.Policy] = append(t.held[holder.Policy], holder.SID)
}

// answer is the held SID that meets a request, if any.
func (t *bindingTable) answer(key Key, binding Binding) Segment {
	for _, sid := range t.held[key] {
		if t.meets(sid, binding) {
			return sid
		}
	}
	return Segment{}
}

func (t *bindingTable) meets(sid Segment, binding Binding) bool {
	return sid == binding.SID || !binding.SID.IsValid() && sid.plane == binding.Plane && t.holders[sid].Allocated
}

// offer finds the SID that would meet a request, without taking it.
func (r *RIB) offer(key Key, binding Binding) (Segment, error) {
	if sid := r.bindings.answer(key, binding); sid.IsValid() {
		return sid, nil
	}
	sid := binding.SID
	switch {
	case !sid.IsValid():
		err := r.bindings.exhausted[binding.Plane]
		if err == nil {
			sid, err = r.nextFreeBinding(binding.Plane)
			r.bindings.exhausted[binding.Plane] = err
		}
		return sid, err
	case sid.plane == MPLS && sid.label < FirstUnreservedLabel:
		return sid, fmt.Errorf("%w: label %s is reserved", ErrBindingInvalid, sid)
	case sid.plane == SRv6 && (!sid.SID().IsGlobalUnicast() || sid.SID().Is4In6()):
		return sid, fmt.Errorf("%w: %s is not an IPv6 unicast address", ErrBindingInvalid, sid)
	}
	if holder, taken := r.bindings.holders[sid]; taken {
		return sid, fmt.Errorf("%w: %s belongs to %s", ErrBindingUnavailable, sid, holder.Policy)
	}
	if err := r.network.CheckBinding(sid); err != nil {
		return sid, fmt.Errorf("%w: %s: %w", ErrBindingUnavailable, sid, err)
	}
	return sid, nil
}

// maxRefusedByNetwork bounds the search, as a network that cannot install a
// plane's binding SIDs at all refuses every one.
const maxRefusedByNetwork = 256

func (r *RIB) nextFreeBinding(plane Plane) (Segment, error) {
	size, nth := r.bindingRange(plane)
	if size == 0 {
		return Segment{}, fmt.Errorf("%w: no %s range is configured", ErrBindingExhausted, plane)
	}
	refusals := 0
	for range size {
		sid := nth(r.bindings.cursor[plane] % size)
		if _, taken := r.bindings.holders[sid]; !taken {
			err := r.network.CheckBinding(sid)
			if err == nil {
				return sid, nil
			}
			refusals++
			if refusals == maxRefusedByNetwork {
				return Segment{}, fmt.Errorf("%w: %w", ErrBindingExhausted, err)
			}
		}
		r.bindings.cursor[plane]++
	}
	return Segment{}, fmt.Errorf("%w: the %s range is used up", ErrBindingExhausted, plane)
}

// bindingRange numbers the SIDs of a plane's range from 0.
func (r *RIB) bindingRange(plane Plane) (size uint64, nth func(uint64) Segment) {
	labels, prefix := r.options.BindingLabels, r.options.BindingSIDs
	switch {
	case plane == MPLS && labels.First >= FirstUnreservedLabel && labels.Last >= labels.First:
		return uint64(labels.Last-labels.First) + 1, func(n uint64) Segment { return Label(labels.First + uint32(n)) }
	case plane == SRv6 && prefix.IsValid():
		// The prefix's own address is the subnet-router anycast, so skip it.
		return 1<<min(128-prefix.Bits(), 32) - 1, func(n uint64) Segment {
			sid := prefix.Masked().Addr().As16()
			binary.BigEndian.PutUint64(sid[8:], binary.BigEndian.Uint64(sid[8:])+n+1)
			return SID(netip.AddrFrom16(sid))
		}
	}
	return 0, nil
}

// settleBindings makes a policy hold what its paths ask for and no more. It
// runs as paths change, so that two requests in one batch cannot both win.
func (r *RIB) settleBindings(key Key) {
	var wanted []Binding
	if e := r.policies[key]; e != nil {
		for _, p := range e.paths {
			wanted = append(wanted, p.current.Bindings...)
		}
	}
	table := &r.bindings
	for binding := range table.refused[key] {
		delete(table.waiting[binding.SID], key)
		if len(table.waiting[binding.SID]) == 0 {
			delete(table.waiting, binding.SID)
		}
	}
	delete(table.refused, key)
	released := r.releaseUnwanted(key, wanted)
	for _, binding := range wanted {
		r.claim(key, binding)
	}
	for _, sid := range released {
		r.offerToWaiting(sid)
	}
}

func (r *RIB) offerToWaiting(sid Segment) {
	for _, waiter := range slices.SortedFunc(maps.Keys(r.bindings.waiting[sid]), Key.Compare) {
		r.settleBindings(waiter)
		r.markDirty(waiter)
	}
}

func (r *RIB) releaseUnwanted(key Key, wanted []Binding) []Segment {
	table := &r.bindings
	if _, restoring := table.restored[key]; restoring || len(table.held[key]) == 0 {
		return nil
	}
	return r.release(key, func(sid Segment) bool {
		return !slices.ContainsFunc(wanted, func(binding Binding) bool { return table.meets(sid, binding) })
	})
}

func (r *RIB) release(key Key, goes func(Segment) bool) (released []Segment) {
	table := &r.bindings
	table.held[key] = slices.DeleteFunc(table.held[key], func(sid Segment) bool {
		if !goes(sid) {
			return false
		}
		released = append(released, sid)
		delete(table.holders, sid)
		delete(table.exhausted, sid.plane)
		r.pending.bindings = append(r.pending.bindings, BindingHolder{SID: sid})
		return true
	})
	if len(table.held[key]) == 0 {
		delete(table.held, key)
	}
	return released
}

func (r *RIB) claim(key Key, binding Binding) {
	table := &r.bindings
	sid, err := r.offer(key, binding)
	_, taken := table.holders[sid]
	if err == nil {
		if !taken {
			holder := BindingHolder{SID: sid, Policy: key, Allocated: !binding.SID.IsValid()}
			table.hold(holder)
			if holder.Allocated {
				table.cursor[sid.plane]++
			}
			r.pending.bindings = append(r.pending.bindings, holder)
		}
		return
	}
	if table.refused[key] == nil {
		table.refused[key] = map[Binding]error{}
	}
	table.refused[key][binding] = err
	switch {
	case taken && len(table.waiting[sid]) < maxWaiting:
		if table.waiting[sid] == nil {
			table.waiting[sid] = map[Key]struct{}{}
		}
		table.waiting[sid][key] = struct{}{}
	case !errors.Is(err, ErrBindingInvalid):
		r.needsRetry[key] = struct{}{}
	}
}

// boundTo answers each of a path's requests, with the first refusal.
func (r *RIB) boundTo(candidate *CandidatePath) (sids []Segment, fault string) {
	for _, binding := range candidate.Bindings {
		sids = append(sids, r.bindings.answer(candidate.Policy, binding))
		if err := r.bindings.refused[candidate.Policy][binding]; err != nil && fault == "" {
			fault = err.Error()
		}
	}
	return sids, fault
}

// activeBindings are the active path's. An allocated one is the policy's, and
// outlives a change to a path that has none (RFC 9256 section 6.2.1).
func (r *RIB) activeBindings(key Key, own []Segment) (sids []Segment) {
	for _, sid := range own {
		if sid.IsValid() && !slices.Contains(sids, sid) {
			sids = append(sids, sid)
		}
	}
	if len(sids) > 0 {
		return sids
	}
	for _, sid := range r.bindings.held[key] {
		if r.bindings.holders[sid].Allocated {
			sids = append(sids, sid)
		}
	}
	return sids
}
