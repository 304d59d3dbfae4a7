package policy

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
)

// Fallback is how far a colour looks beyond the exact endpoint: the CO bits
// of RFC 9256 section 8.8.1.
type Fallback uint8

// The values are those of the CO bits; 3 is reserved and acts as exact.
const (
	ExactEndpoint Fallback = iota
	NullEndpoint
	AnyEndpoint
)

// Color is one colour of a steering request.
type Color struct {
	Color    uint32
	Fallback Fallback
}

// Steering asks for a destination to enter a policy (RFC 9256 section 8.4).
// Of several colours the highest that has a policy wins, and of several
// requests for one destination the highest origin that has one.
type Steering struct {
	Destination
	Origin Origin
	// Endpoint is the route's next hop.
	Endpoint netip.Addr
	Colors   []Color
	// Fault, when not empty, is why the source rules the request out.
	Fault string
}

type route struct {
	destination Destination
	requests    []Steering // highest origin first
	policy      Key
	dirty       bool
}

type steeringTable struct {
	routes map[Destination]*route
	// watchers maps a policy to the routes that it could serve. A key with no
	// endpoint stands for any policy of its colour.
	watchers relation[Key, *route]
	// entered maps a policy to the routes that it does serve.
	entered relation[Key, *route]
	// endpoints holds the installed policies of each colour.
	endpoints relation[uint32, netip.Addr]
	// lowest caches a colour's lowest endpoint of each family. That is what "any
	// endpoint" means here, so that the choice does not depend on arrival order.
	lowest map[uint32][2]netip.Addr
	dirty  []*route
	// untried are the policies that this evaluation installs.
	untried map[Key]bool
}

func newSteeringTable() steeringTable {
	return steeringTable{
		routes: map[Destination]*route{}, watchers: relation[Key, *route]{}, entered: relation[Key, *route]{},
		endpoints: relation[uint32, netip.Addr]{}, lowest: map[uint32][2]netip.Addr{},
	}
}

// Steer adds a request, or replaces that of its destination and origin.
func (r *RIB) Steer(request Steering) error {
	target := r.steering.routes[request.Destination]
	if limit := r.options.Limits.Routes; (target == nil || len(target.requests) == 0) && r.used.Routes >= limit {
		return fmt.Errorf("%w: %d steered prefixes", ErrLimit, limit)
	}
	r.steer(request)
	return nil
}

func (r *RIB) steer(request Steering) {
	table := &r.steering
	target := table.routes[request.Destination]
	if target == nil {
		target = &route{destination: request.Destination}
		table.routes[request.Destination] = target
	}
	r.Unsteer(request.Destination, request.Origin)
	if len(target.requests) == 0 {
		r.used.Routes++
	}
	request.Colors = slices.Clone(request.Colors)
	slices.SortStableFunc(request.Colors, func(a, b Color) int { return cmp.Compare(b.Color, a.Color) })
	target.requests = append(target.requests, request)
	slices.SortFunc(target.requests, func(a, b Steering) int { return cmp.Compare(b.Origin, a.Origin) })
	table.watch(target, &request, +1)
}

// Unsteer removes a request, if it is there.
func (r *RIB) Unsteer(destination Destination, origin Origin) {
	target := r.steering.routes[destination]
	if target == nil {
		return
	}
	if i := slices.IndexFunc(target.requests, func(s Steering) bool { return s.Origin == origin }); i >= 0 {
		r.steering.watch(target, &target.requests[i], -1)
		target.requests = slices.Delete(target.requests, i, i+1)
		if len(target.requests) == 0 {
			r.used.Routes--
		}
	}
}

// choices lists the policies that a colour tries, in order.
func (c Color) choices(endpoint netip.Addr) []Key {
	own, other := netip.IPv4Unspecified(), netip.IPv6Unspecified()
	if endpoint.Is6() {
		own, other = other, own
	}
	all := []Key{{c.Color, endpoint}, {c.Color, own}, {c.Color, other}, {Color: c.Color}}
	switch c.Fallback {
	case NullEndpoint:
		return all[:3]
	case AnyEndpoint:
		return all
	}
	return all[:1]
}

func (t *steeringTable) watch(target *route, request *Steering, delta int) {
	for _, color := range request.Colors {
		for _, key := range color.choices(request.Endpoint) {
			t.watchers.add(key, target, delta)
		}
		if t.watchers.size(Key{Color: color.Color}) == 0 {
			delete(t.lowest, color.Color)
		}
	}
	t.queue(target)
}

func (t *steeringTable) queue(target *route) {
	if !target.dirty {
		target.dirty = true
		t.dirty = append(t.dirty, target)
	}
}

func familyOf(address netip.Addr) int {
	if address.Is4() {
		return 0
	}
	return 1
}

func (t *steeringTable) policyChanged(key Key, installed bool) {
	if installed {
		t.endpoints.add(key.Color, key.Endpoint, +1)
		if t.untried == nil {
			t.untried = map[Key]bool{}
		}
		t.untried[key] = true
	} else {
		t.endpoints.add(key.Color, key.Endpoint, -1)
	}
	for target := range t.watchers.members(key) {
		t.queue(target)
	}
	// Routes depend on any endpoint only through the cache.
	cached, inUse := t.lowest[key.Color]
	if lowest := cached[familyOf(key.Endpoint)]; inUse && (!lowest.IsValid() || !lowest.Less(key.Endpoint)) {
		delete(t.lowest, key.Color)
		for target := range t.watchers.members(Key{Color: key.Color}) {
			t.queue(target)
		}
	}
}

// anyEndpoint returns a colour's lowest endpoint, of like's family if it can.
func (t *steeringTable) anyEndpoint(color uint32, like netip.Addr) netip.Addr {
	lowest, cached := t.lowest[color]
	if !cached {
		for endpoint := range t.endpoints.members(color) {
			if known := &lowest[familyOf(endpoint)]; !known.IsValid() || endpoint.Less(*known) {
				*known = endpoint
			}
		}
		t.lowest[color] = lowest
	}
	return cmp.Or(lowest[familyOf(like)], lowest[1-familyOf(like)])
}

// resolve finds the installed policy that a request enters.
func (r *RIB) resolve(request *Steering) (Key, bool) {
	if request.Fault != "" {
		return Key{}, false
	}
	for _, color := range request.Colors {
		for _, key := range color.choices(request.Endpoint) {
			if !key.Endpoint.IsValid() {
				key.Endpoint = r.steering.anyEndpoint(color.Color, request.Endpoint)
			}
			if e := r.policies[key]; e != nil && e.installed {
				return key, true
			}
		}
	}
	return Key{}, false
}

func (r *RIB) evaluateRoutes(changes *Changes) {
	table := &r.steering
	var waiting []*route
	for _, target := range table.dirty {
		var key Key
		for i, found := 0, false; i < len(target.requests) && !found; i++ {
			key, found = r.resolve(&target.requests[i])
		}
		// A route leaves a working policy only for one that the dataplane has
		// accepted, or each failed install would send its traffic astray.
		if old := r.policies[target.policy]; table.untried[key] && old != nil && old.installed {
			waiting = append(waiting, target)
			continue
		}
		if key != target.policy {
			changes.route(target.destination, key)
		}
		table.enter(target, key)
		target.dirty = false
		if len(target.requests) == 0 {
			delete(table.routes, target.destination)
		}
	}
	table.dirty, table.untried = waiting, nil
}

// route steers a destination into a policy, or with the zero Key into none.
func (c *Changes) route(destination Destination, key Key) {
	if key == (Key{}) {
		c.Unsteer = append(c.Unsteer, destination)
		return
	}
	c.Steer = append(c.Steer, Route{destination, key})
}

// enter moves a route to a policy, or with the zero Key to none.
func (t *steeringTable) enter(target *route, key Key) {
	if target.policy != (Key{}) {
		t.entered.add(target.policy, target, -1)
	}
	target.policy = key
	if key != (Key{}) {
		t.entered.add(key, target, +1)
	}
}
