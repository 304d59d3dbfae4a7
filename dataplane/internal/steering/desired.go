package steering

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/copied"
	"github.com/pccd/pccd/dataplane/internal/fib"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/install"
	"github.com/pccd/pccd/dataplane/internal/plan"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

var (
	errBindingSID = errors.New("it is a binding SID")
	errExempt     = errors.New("it is a first SID or the address of a peer")
)

// decider says what is desired at a key. It holds all that this depends on, and
// changes none of it.
type decider struct {
	view     Network
	policies Policies
	bindings Bindings
	prefixes *prefixes
	exempt   *exempt
	copies   *copied.Routes
	oversize map[rtnl.RouteKey]rtnl.Route
	mpls     bool
}

// desired also says why a prefix that is steered at the key does not get its route.
func (d *decider) desired(key rtnl.RouteKey) (desired fib.Desired, refusal error) {
	_, holder, bound := d.bindings.At(key)
	switch {
	case key.IsLabel() && bound:
		return d.bindingLabel(key, holder), nil
	case key.IsLabel() || fwmark.IsTable(key.Table):
		return fib.Desired{Route: d.oversize[key]}, nil
	case bound:
		desired, _ = d.intoPolicy(key, holder, plan.BindingUse())
		return desired, errBindingSID
	}
	if bypass := d.bypass(key); !bypass.IsZero() {
		refusal = errExempt
		if !d.copies.WouldDisplace(key) {
			desired.Route = bypass
		}
	} else if s := d.prefixes.at(key); s != nil {
		desired, refusal = d.intoPolicy(key, s.Policy, s.use())
		if refusal == nil {
			desired.Entry.Mirrored = s.table.mirrored
			return desired, nil
		}
	}
	if d.needsForeignEntry(key, desired.Route) {
		desired.Entry = fib.Entry{Kind: ebpf.Foreign}
	}
	return desired, refusal
}

// needsForeignEntry reports whether the programs must know of a route inside a
// steered prefix that leads into no policy.
func (d *decider) needsForeignEntry(key rtnl.RouteKey, bypass rtnl.Route) bool {
	s := d.prefixes.covering(key)
	if s == nil {
		return false
	}
	foreign := d.view.At(key)
	local := d.view.At(rtnl.RouteKey{Table: unix.RT_TABLE_LOCAL, Prefix: key.Prefix})
	exists := !bypass.IsZero() || len(foreign)+len(local) > 0
	return exists && s.table.mirrored || d.view.Encapsulates(foreign)
}

func (d *decider) bindingLabel(key rtnl.RouteKey, holder policy.Key) (desired fib.Desired) {
	if _, taken := d.view.LabelRoute(key.Label); taken {
		return desired
	}
	desired.Entry = fib.Entry{Kind: ebpf.Group, Policy: holder}
	if hops := d.policies.LabelHops(holder); d.mpls && len(hops) > 0 {
		desired.Route = rtnl.Route{RouteKey: key, Type: unix.RTN_UNICAST, Protocol: rtnl.Protocol, Hops: hops}
	}
	return desired
}

// lostBinding returns a binding SID that cannot be installed. One that outranks
// a competing route still forwards, and so is kept.
func (d *decider) lostBinding(key rtnl.RouteKey) (sid policy.Segment, lost bool) {
	sid, _, bound := d.bindings.At(key)
	if !bound {
		return sid, false
	}
	if key.IsLabel() {
		_, taken := d.view.LabelRoute(key.Label)
		return sid, taken
	}
	_, err := d.outranking(key)
	return sid, err != nil || d.view.IsLocal(key.Prefix)
}

func (d *decider) intoPolicy(key rtnl.RouteKey, into policy.Key, use plan.Use) (fib.Desired, error) {
	target := d.policies.Target(into, use)
	route, err := d.outranking(key)
	switch {
	case err != nil:
		return fib.Desired{}, err
	case target.Group == 0:
		return fib.Desired{}, fmt.Errorf("policy %s is not installed", into)
	case key.Prefix.IsSingleIP() && d.view.IsLocal(key.Prefix):
		return fib.Desired{}, errors.New("it is an address of this headend")
	case (target.HasClasses || target.Plain) && key.Table > fwmark.MaxTable:
		return fib.Desired{}, fmt.Errorf("forwarding classes need a table below %d", fwmark.MaxTable+1)
	}
	route.Nexthop = target.Group
	if target.Purpose == plan.ForTunnel {
		route.MTU = target.RouteMTU
	}
	desired := fib.Desired{Route: route, Marked: d.marked(key, target, use)}
	desired.Entry = fib.Entry{Kind: entryKind(target.Purpose, use), Policy: into, Mark: desired.Marked.Table}
	if target.Backup {
		desired.Backup = d.backup(key)
	}
	return desired, nil
}

func entryKind(purpose plan.Purpose, use plan.Use) ebpf.RouteKind {
	switch {
	case purpose == plan.ForBinding:
		return ebpf.GroupBinding
	case purpose == plan.ForTunnel && use.Binding:
		return ebpf.TunnelBinding
	case purpose == plan.ForTunnel:
		return ebpf.Tunnel
	}
	return ebpf.Group
}

// marked returns the route for the classes that the programs mark, if they mark any.
func (d *decider) marked(key rtnl.RouteKey, target install.Target, use plan.Use) rtnl.Route {
	if target.Plain {
		return d.copies.Plain(fib.NewRoute(rtnl.RouteKey{Table: fwmark.Plain(key.Table), Prefix: key.Prefix}), key, use.InVRF)
	}
	if target.ClassGroup == 0 {
		return rtnl.Route{}
	}
	route := fib.NewRoute(rtnl.RouteKey{Table: fwmark.Classes(key.Table), Prefix: key.Prefix})
	route.Nexthop = target.ClassGroup
	return route
}

// outranking starts a route that wins over competing routes of the same prefix.
func (d *decider) outranking(key rtnl.RouteKey) (rtnl.Route, error) {
	route := fib.NewRoute(key)
	if competing := d.view.At(key); len(competing) > 0 && competing[0].Metric <= fib.Metric {
		if key.Prefix.Addr().Is6() {
			return route, fmt.Errorf("another route to %s has metric %d, which pccd cannot outrank", key.Prefix, fib.Metric)
		}
		route.Metric = 0
	}
	return route, nil
}

// backup returns the backup blackhole route of drop-upon-invalid. The kernel
// deletes a policy's routes with its last link, and nothing may follow plain
// routing before pccd has acted, or while it is not running.
//
// There is none where a competing route would come first. Nor over a first SID
// or a peer: FRR would withdraw its own route for that prefix.
func (d *decider) backup(key rtnl.RouteKey) rtnl.Route {
	if competing := d.view.At(key); d.exempt.anyInside(key.Prefix) || len(competing) > 0 && competing[0].Metric <= fib.BackupMetric {
		return rtnl.Route{}
	}
	key.Backup = true
	return rtnl.Route{RouteKey: key, Type: unix.RTN_BLACKHOLE, Protocol: rtnl.Protocol, Metric: fib.BackupMetric}
}

// bypass returns the host route that keeps a first SID or a peer out of a
// steered prefix, or a first SID off a dead hop that its own route still lists.
func (d *decider) bypass(key rtnl.RouteKey) rtnl.Route {
	if !key.Prefix.IsSingleIP() || !d.exempt.anyInside(key.Prefix) || d.view.IsLocal(key.Prefix) {
		return rtnl.Route{}
	}
	var working []rtnl.Hop
	if key.Table == rtnl.MainTable {
		working = d.exempt.workingHops(key.Prefix.Addr())
	}
	route, err := d.outranking(key)
	if err != nil || !d.isCaptured(key) && len(working) == 0 {
		return rtnl.Route{}
	}
	if key.Table != rtnl.MainTable {
		route.Type = unix.RTN_THROW
		return route
	}
	route = d.copies.Plain(route, key, false)
	if len(working) > 0 {
		return copied.Via(route, working)
	}
	return route
}

// isCaptured reports whether a steered prefix is the best match for a host. A
// VRF captures nothing of the underlay, since rules send outer packets past it.
func (d *decider) isCaptured(host rtnl.RouteKey) bool {
	s := d.prefixes.covering(host)
	if s == nil || s.table.vrf != "" {
		return false
	}
	routes := d.view.Match(host.Table, host.Prefix)
	return len(routes) == 0 || routes[0].Prefix.Bits() <= s.Prefix.Bits()
}
