package steering

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/fib"
	"github.com/pccd/pccd/dataplane/internal/fwmark"
	"github.com/pccd/pccd/dataplane/internal/install"
	"github.com/pccd/pccd/dataplane/internal/owntable"
	"github.com/pccd/pccd/dataplane/internal/plan"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

var (
	errBindingSID = errors.New("it is a binding SID")
	errExempt     = errors.New("it is a first SID or the address of a peer")
	errLocal      = errors.New("it is an address of this headend")
)

// decider says what is desired at a key. It holds all that this depends on, and
// changes none of it.
type decider struct {
	view     Network
	policies Policies
	bindings Bindings
	prefixes *prefixes
	exempt   *exempt
	oversize map[rtnl.RouteKey]rtnl.Route
	// These are set if the kernel has MPLS, and if seg6 may encapsulate.
	mpls, seg6 bool
}

// desired also says why a prefix that is steered at the key does not get its route.
func (d *decider) desired(key rtnl.RouteKey) (desired fib.Desired, refusal error) {
	_, holder, bound := d.bindings.At(key)
	switch {
	case key.IsLabel() && bound:
		return d.bindingLabel(key, holder), nil
	case key.IsLabel() || fwmark.IsTable(key.Table):
		return fib.Desired{Route: d.oversize[key]}, nil
	case bound && !d.isTaken(key):
		desired, _ = d.intoPolicy(key, owntable.Routes(key.Table), holder, plan.BindingUse())
		return desired, errBindingSID
	}
	covering := d.prefixes.covering(key)
	exempt := d.isExempt(key, covering)
	switch {
	case exempt:
		refusal = errExempt
	case d.isLocal(key):
		refusal = errLocal
	case covering != nil && covering.key() == key:
		desired, refusal = d.steered(covering)
		if refusal == nil || !desired.Backup.IsZero() {
			return desired, refusal
		}
	}
	if covering != nil {
		desired = d.handedBack(key, covering, exempt)
	}
	if detour := d.detour(key); !detour.IsZero() {
		desired.Route = detour
	}
	return desired, refusal
}

// isExempt is for first SIDs and peers, which are not in a VRF, and for the multicast
// and broadcast inside a wider prefix.
func (d *decider) isExempt(key rtnl.RouteKey, covering *steered) bool {
	if covering == nil {
		return false
	}
	if isNotUnicast(key.Prefix) {
		return covering.key() != key
	}
	return covering.table.vrf == "" && key.Prefix.IsSingleIP() && d.exempt.anyInside(key.Prefix)
}

func isNotUnicast(prefix netip.Prefix) bool { return slices.Contains(fib.NotUnicast(), prefix) }

// isLocal also finds the addresses of a VRF, whose routes are in its table.
func (d *decider) isLocal(key rtnl.RouteKey) bool {
	routes := d.view.At(key)
	return key.Prefix.IsSingleIP() && (d.view.IsLocal(key.Prefix) || len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL)
}

// handedBack is for what lies in a steered prefix and follows ordinary routing:
// a more specific route of others, a first SID or a peer.
func (d *decider) handedBack(key rtnl.RouteKey, covering *steered, exempt bool) (desired fib.Desired) {
	foreign := d.view.At(key)
	if (exempt || len(foreign) > 0) && !covering.isLastResort() {
		desired.Route = fib.NewThrow(owntable.Routes(key.Table), key)
	}
	if outermost := d.prefixes.at(defaultKey(key)); exempt && outermost != nil && outermost.isLastResort() {
		desired.Second = fib.NewThrow(outermost.ownTable(), key)
	}
	local := d.view.At(rtnl.RouteKey{Table: unix.RT_TABLE_LOCAL, Prefix: key.Prefix})
	// The programs leave multicast and broadcast alone as it is.
	if (exempt && !isNotUnicast(key.Prefix) || len(foreign)+len(local) > 0) && covering.table.mirrored || d.view.Encapsulates(foreign) {
		desired.Entry = fib.Entry{Kind: ebpf.Foreign}
	}
	return desired
}

// detour returns the host route that keeps seg6 off a dead hop which the route to
// a first SID still lists. seg6 routes its outer packets by itself.
func (d *decider) detour(key rtnl.RouteKey) rtnl.Route {
	if !d.seg6 || key.Table != rtnl.MainTable || !key.Prefix.IsSingleIP() {
		return rtnl.Route{}
	}
	hops := slices.Clone(d.exempt.workingHops(key.Prefix.Addr()))
	if len(hops) == 0 {
		return rtnl.Route{}
	}
	// An IPv6 route can have several hops only if each has a gateway.
	if slices.ContainsFunc(hops, func(h rtnl.Hop) bool { return !h.Gateway.IsValid() }) {
		hops = hops[:1]
	}
	for i := range hops {
		hops[i].Weight = 1
	}
	route := fib.NewRoute(rtnl.HostKey(owntable.Routes(key.Table), key.Prefix.Addr()))
	route.Hops = hops
	return route
}

func (d *decider) bindingLabel(key rtnl.RouteKey, holder policy.Key) (desired fib.Desired) {
	if d.isTaken(key) {
		return desired
	}
	desired.Entry = fib.Entry{Kind: ebpf.Group, Policy: holder}
	if hops := d.policies.LabelHops(holder); d.mpls && len(hops) > 0 {
		desired.Route = rtnl.Route{RouteKey: key, Type: unix.RTN_UNICAST, Protocol: rtnl.Protocol, Hops: hops}
	}
	return desired
}

// isTaken reports whether another program has a route or an address at a binding SID's key.
func (d *decider) isTaken(key rtnl.RouteKey) bool {
	if key.IsLabel() {
		_, taken := d.view.LabelRoute(key.Label)
		return taken
	}
	return len(d.view.At(key)) > 0 || d.view.IsLocal(key.Prefix)
}

func (d *decider) steered(s *steered) (fib.Desired, error) {
	desired, err := d.intoPolicy(s.key(), s.ownTable(), s.Policy, s.use())
	if err != nil || desired.Unchanged {
		return desired, err
	}
	desired.Entry.Mirrored = s.table.mirrored
	// IPv4 accepts a VRF's address as a source only in the VRF's table.
	if s.table.vrf == "" || s.Prefix.Addr().Is6() {
		desired.Route.Source = s.plain.source
	}
	if s.table.vrf != "" && desired.Entry.Mark == 0 {
		desired.Second = d.hidden(s, desired.Route)
	}
	return desired, nil
}

func (d *decider) intoPolicy(key rtnl.RouteKey, table uint32, into policy.Key, use plan.Use) (fib.Desired, error) {
	target := d.policies.Target(into, use)
	switch {
	case target.Pending:
		return fib.Desired{Unchanged: true}, nil
	case target.Group == 0 && !target.Backup:
		return fib.Desired{}, notInstalled(into)
	case target.Plain && key.Table > fwmark.MaxTable:
		return fib.Desired{}, fmt.Errorf("a policy without class 0 needs a table below %d", fwmark.MaxTable+1)
	}
	desired := fib.Desired{Entry: entryFor(into, target, use)}
	// The kernel deletes a policy's routes with its last link, and under drop-upon-invalid
	// nothing may follow plain routing before the RIB has acted, or while pccd is not running.
	if target.Backup {
		backup := rtnl.RouteKey{Table: table, Prefix: key.Prefix, Backup: true}
		desired.Backup = rtnl.Route{RouteKey: backup, Type: unix.RTN_BLACKHOLE, Protocol: rtnl.Protocol, Metric: fib.BackupMetric}
	}
	if target.Group == 0 {
		return desired, notInstalled(into)
	}
	desired.Route = fib.NewRoute(rtnl.RouteKey{Table: table, Prefix: key.Prefix})
	desired.Route.Nexthop = target.Group
	if target.Purpose == plan.ForTunnel {
		desired.Route.MTU = target.RouteMTU
		if key.Prefix.Addr().Is4() {
			desired.Route.MTU -= target.Margin
		}
		desired.Route.MTU = min(desired.Route.MTU, cmp.Or(use.Tuning.MTU, math.MaxUint32))
		desired.Route.Options = use.Tuning.Options
	}
	return desired, nil
}

func notInstalled(key policy.Key) error { return fmt.Errorf("policy %s is not installed", key) }

func entryFor(into policy.Key, target install.Target, use plan.Use) fib.Entry {
	switch {
	case target.Purpose != plan.ForTunnel:
		return fib.Entry{Kind: ebpf.Group, Policy: into}
	case use.Binding:
		return fib.Entry{Kind: ebpf.TunnelBinding, Policy: into}
	case target.Plain:
		return fib.Entry{Kind: ebpf.Tunnel, Policy: into, Mark: fwmark.Plain(use.Table)}
	}
	return fib.Entry{Kind: ebpf.Tunnel, Policy: into}
}

// hidden returns the route that steers the router's own traffic in a VRF. No rule
// can select that traffic before Linux 6.15, so the route is in the VRF's table.
func (d *decider) hidden(s *steered, route rtnl.Route) rtnl.Route {
	route.RouteKey = s.key()
	route.Hidden = true
	route.Metric = fib.HiddenMetric
	route.Source = s.plain.source
	if competing := d.view.At(s.key()); len(competing) == 0 || competing[0].Metric > route.Metric {
		return route
	}
	if route.Prefix.Addr().Is6() {
		return rtnl.Route{}
	}
	route.Metric = 0
	return route
}
