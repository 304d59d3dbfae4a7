package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
)

type routeEntry struct {
	objects.BPFRoute
	adopted bool
}

// routeTable mirrors the map, so that only changes are written.
type routeTable struct {
	entries map[objects.BPFRouteKey]routeEntry
	// lengths counts the prefixes of each family and length.
	lengths [2][129]int
	// groups counts the routes that rely on the ingress program.
	groups int
	// orphans were adopted without their policies, and go at the start.
	orphans []objects.BPFRouteKey
}

var storedKinds = map[RouteKind]objects.BPFRouteKind{
	Group:         objects.BPFRouteKindROUTE_GROUP,
	Tunnel:        objects.BPFRouteKindROUTE_TUNNEL,
	TunnelBinding: objects.BPFRouteKindROUTE_TUNNEL_BINDING,
	GroupBinding:  objects.BPFRouteKindROUTE_GROUP_BINDING,
	Foreign:       objects.BPFRouteKindROUTE_FOREIGN,
}

func isKind(route objects.BPFRoute, kind RouteKind) bool {
	return route.Kind == uint16(storedKinds[kind])
}

func (d Destination) key() objects.BPFRouteKey {
	key := objects.BPFRouteKey{
		Prefix: addressWords(d.Prefix.Masked().Addr()), Table: d.Table, Family: objects.IPv6, Length: uint16(d.Prefix.Bits()),
	}
	if d.Prefix.Addr().Is4() {
		key.Family = objects.IPv4
	}
	return key
}

func destinationOf(key objects.BPFRouteKey) Destination {
	if key.Family == objects.MPLS {
		return Destination{Table: uint32(key.Prefix.Word[0])}
	}
	bytes := binary.NativeEndian.AppendUint64(binary.NativeEndian.AppendUint64(nil, key.Prefix.Word[0]), key.Prefix.Word[1])
	if key.Family == objects.IPv4 {
		bytes = bytes[:4]
	}
	address, _ := netip.AddrFromSlice(bytes)
	return Destination{key.Table, netip.PrefixFrom(address, int(key.Length))}
}

func labelKey(label uint32) objects.BPFRouteKey {
	return objects.BPFRouteKey{Prefix: objects.BPFAddress{Word: [2]uint64{uint64(label)}}, Family: objects.MPLS}
}

// Steer adds or replaces routes in one batch. It returns nil, or one error or
// nil for each route.
func (d *Datapath) Steer(routes []Route) []error {
	keys := make([]objects.BPFRouteKey, len(routes))
	for i, route := range routes {
		keys[i] = route.key()
	}
	return d.putRoutes(keys, routes)
}

// BindLabel makes the ingress program forward packets with this top label by an
// MPLS policy. What it cannot send, for want of a hop, is left to the kernel.
func (d *Datapath) BindLabel(label uint32, key policy.Key) error {
	return errors.Join(d.putRoutes([]objects.BPFRouteKey{labelKey(label)}, []Route{{Kind: TunnelBinding, Policy: key}})...)
}

func (d *Datapath) putRoutes(keys []objects.BPFRouteKey, routes []Route) (errs []error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hashWrites++
	fail := func(i int, err error) {
		if errs == nil {
			errs = make([]error, len(routes))
		}
		errs[i] = err
	}
	var batch struct {
		indexes []int
		keys    []objects.BPFRouteKey
		values  []objects.BPFRoute
	}
	for i, route := range routes {
		value, err := d.storedRoute(keys[i], route)
		if err != nil {
			fail(i, err)
			continue
		}
		// Counting the route first makes its length and policy ready for it.
		d.countRoute(keys[i], value, +1)
		if old, ok := d.routes.entries[keys[i]]; ok && old.BPFRoute == value {
			d.setRouteEntry(keys[i], value)
			continue
		}
		d.maps.uncacheRoute(keys[i])
		batch.indexes = append(batch.indexes, i)
		batch.keys = append(batch.keys, keys[i])
		batch.values = append(batch.values, value)
	}
	for next := 0; next < len(batch.keys); {
		written, err := d.maps.routes().BatchUpdate(batch.keys[next:], batch.values[next:], nil)
		if err != nil && next+written == len(batch.keys) {
			written = 0 // the kernel refused the call, and left the count as it was
		}
		for end := next + written; next < end; next++ {
			d.setRouteEntry(batch.keys[next], batch.values[next])
		}
		if err != nil {
			if errors.Is(err, unix.E2BIG) {
				err = fmt.Errorf("the BPF route table is full at %d entries", d.maps.routes().MaxEntries())
			}
			fail(batch.indexes[next], err)
			d.countRoute(batch.keys[next], batch.values[next], -1)
			next++
		}
	}
	return errs
}

func (d *Datapath) storedRoute(key objects.BPFRouteKey, route Route) (objects.BPFRoute, error) {
	kind, known := storedKinds[route.Kind]
	if !known || (key.Family != objects.MPLS && !route.Prefix.IsValid()) {
		return objects.BPFRoute{}, fmt.Errorf("route %v of kind %d is not valid", route.Prefix, route.Kind)
	}
	value := objects.BPFRoute{Kind: uint16(kind), ClassMark: route.ClassMark, Mirrored: flag[uint16](route.Mirrored)}
	if route.Kind == Foreign {
		return value, nil
	}
	entry, err := d.reserve(route.Policy)
	if err == nil {
		value.Policy = entry.slot
	}
	return value, err
}

func (d *Datapath) setRouteEntry(key objects.BPFRouteKey, value objects.BPFRoute) {
	if old, ok := d.routes.entries[key]; ok {
		d.countRoute(key, old.BPFRoute, -1)
	}
	d.routes.entries[key] = routeEntry{BPFRoute: value}
	d.maps.cacheRoute(key, value)
}

// countRoute keeps up all that depends on which routes there are.
func (d *Datapath) countRoute(key objects.BPFRouteKey, route objects.BPFRoute, change int) {
	if !isKind(route, Foreign) {
		entry := d.policies.bySlot[route.Policy]
		entry.routes += int32(change)
		d.release(entry)
	}
	if isKind(route, Group) || isKind(route, GroupBinding) || route.ClassMark != 0 {
		d.routes.groups += change
		if d.started {
			d.writeIngressFloor()
		}
	}
	if key.Family == objects.MPLS {
		return
	}
	count := &d.routes.lengths[key.Family][key.Length]
	*count += change
	if d.started && *count == max(change, 0) {
		d.linkLengths(key.Family)
	}
}

// linkLengths chains the lengths in use, longest first. Working upwards, and
// leaving unused entries linked, keeps the chain whole for a program on it.
func (d *Datapath) linkLengths(family uint16) {
	lengths, shorter := &d.maps.settings.Lengths[family], objects.LengthList
	ones := netip.MustParseAddr("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff")
	for length, count := range d.routes.lengths[family] {
		if count > 0 {
			lengths[length].Mask = addressWords(netip.PrefixFrom(ones, length).Masked().Addr())
			atomic.StoreUint32(&lengths[length].Next, shorter)
			shorter = uint32(length)
		}
	}
	atomic.StoreUint32(&lengths[objects.LengthList].Next, shorter)
}

// Unsteer removes routes in one batch; unknown ones are ignored.
func (d *Datapath) Unsteer(destinations []Destination) error {
	keys := make([]objects.BPFRouteKey, len(destinations))
	for i, destination := range destinations {
		keys[i] = destination.key()
	}
	return d.deleteRoutes(keys)
}

// UnbindLabel undoes BindLabel.
func (d *Datapath) UnbindLabel(label uint32) error {
	return d.deleteRoutes([]objects.BPFRouteKey{labelKey(label)})
}

func (d *Datapath) deleteRoutes(keys []objects.BPFRouteKey) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hashWrites++
	for _, key := range keys {
		d.maps.uncacheRoute(key)
	}
	for rest := keys; len(rest) > 0; {
		deleted, err := d.maps.routes().BatchDelete(rest, nil)
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			deleted++
		} else if err != nil {
			return fmt.Errorf("remove BPF routes: %w", err)
		}
		rest = rest[deleted:]
	}
	for _, key := range keys {
		if old, ok := d.routes.entries[key]; ok {
			delete(d.routes.entries, key)
			d.countRoute(key, old.BPFRoute, -1)
		}
	}
	return nil
}

func (d *Datapath) restoreRoutes() error {
	d.routes.entries = map[objects.BPFRouteKey]routeEntry{}
	return eachBatch(d.maps.routes(), func(keys []objects.BPFRouteKey, values []objects.BPFRoute) error {
		for i, route := range values {
			if !isKind(route, Foreign) && (int(route.Policy) >= len(d.policies.bySlot) || d.policies.bySlot[route.Policy] == nil) {
				d.routes.orphans = append(d.routes.orphans, keys[i])
				continue
			}
			d.routes.entries[keys[i]] = routeEntry{route, true}
			d.countRoute(keys[i], route, +1)
		}
		return nil
	})
}

// startRoutes writes what depends on the adopted routes.
func (d *Datapath) startRoutes() {
	// Deleting from a hash map that we hold fails only for a missing key.
	_ = d.deleteRoutes(d.routes.orphans)
	d.routes.orphans = nil
	for key, route := range d.routes.entries {
		d.maps.cacheRoute(key, route.BPFRoute)
	}
	d.linkLengths(objects.IPv4)
	d.linkLengths(objects.IPv6)
	d.writeIngressFloor()
}

// Adopted returns, by policy, the routes that an earlier process left and that
// have not been steered again. A bound label is a Table without a Prefix, and
// foreign routes are under the zero key.
func (d *Datapath) Adopted() map[policy.Key][]Destination {
	adopted := map[policy.Key][]Destination{}
	for key, route := range d.routes.entries {
		if !route.adopted {
			continue
		}
		var owner policy.Key
		if !isKind(route.BPFRoute, Foreign) {
			owner = d.policies.bySlot[route.Policy].key
		}
		adopted[owner] = append(adopted[owner], destinationOf(key))
	}
	return adopted
}

func (d *Datapath) sweepRoutes() error {
	var stale []objects.BPFRouteKey
	for key, route := range d.routes.entries {
		if route.adopted {
			stale = append(stale, key)
		}
	}
	return d.deleteRoutes(stale)
}
