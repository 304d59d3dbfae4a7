package netlink

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// Trace implements [dataplane.Dataplane].
func (k *Dataplane) Trace(flow dataplane.Flow) (dataplane.Verdict, error) {
	if !flow.Destination.IsValid() || flow.Source.IsValid() && flow.Source.Is4() != flow.Destination.Is4() {
		return dataplane.Verdict{}, errors.New("a trace needs a source and a destination of one family")
	}
	k.drain()
	defer k.wakeIfBusy()
	table, err := k.tableOf(flow.Table, flow.VRF)
	if err != nil {
		return dataplane.Verdict{}, err
	}
	c, route, reason := k.entered(hostPlace(table, flow.Destination.WithZone("")))
	if c == nil {
		return dataplane.Verdict{Reason: reason}, nil
	}
	choice, err := k.programs.Select(c.Policy, flow)
	if err != nil {
		return dataplane.Verdict{}, err
	}
	verdict := dataplane.Verdict{Steered: true, Route: route, Class: choice.Class, Dropped: choice.Dropped}
	p, failure := k.plan(c.Forwarding, false)
	switch {
	case choice.Dropped:
		verdict.Reason = "the policy is invalid and drops its traffic"
	case failure != nil:
		return dataplane.Verdict{}, failure.Err
	case choice.List == 0:
		verdict.Reason = "class 0 has no segment list, so the packet follows plain routing"
	case k.groupBalances(c.shape) && len(p.ways) > 1:
		verdict.Reason, verdict.MTU = "dataplane.interfaces is empty, so the kernel's own hash picks the list", p.mtu
	default:
		verdict.List = choice.List
		if i := slices.IndexFunc(p.ways, func(w way) bool { return w.Key == choice.List }); i >= 0 {
			verdict.Headers = k.headers(&p.ways[i], flow, choice.FlowLabel)
			verdict.MTU = p.ways[i].carriage(rtnl.Family(flow.Destination)).MTU
		}
	}
	return verdict, nil
}

// entered returns the policy that a packet for a host enters, or why none.
func (k *Dataplane) entered(host rtnl.Place) (*carried, policy.Route, string) {
	refuse := func(format string, a ...any) (*carried, policy.Route, string) {
		return nil, policy.Route{}, fmt.Sprintf(format, a...)
	}
	addr := host.Prefix.Addr()
	if k.view.IsLocal(host.Prefix) {
		return refuse("%s is an address of this headend", addr)
	}
	if c := k.boundAt(host); c != nil {
		return c, policy.Route{Destination: policy.Destination{Prefix: host.Prefix}, Policy: c.Policy}, ""
	}
	table := k.steering.tables[host.Table]
	if table == nil || !table.Contains(addr) {
		return refuse("no steered prefix covers %s", addr)
	}
	if isShelter(k.routes.installed[host]) {
		return refuse("%s is a first SID or the address of a peer, which is never steered", addr)
	}
	others := k.view.Match(host.Table, host.Prefix)
	for prefix, s := range table.Supernets(host.Prefix) {
		if len(others) > 0 && others[0].Prefix.Bits() > prefix.Bits() {
			return refuse("the route to %s is more specific than the steered %s", others[0].Prefix, prefix)
		}
		if k.RouteError(s.Destination) == nil {
			return s.owner, s.Route, ""
		}
	}
	s := k.steering.covering(host)
	return refuse("%s is not in the kernel: %v", s.Prefix, k.RouteError(s.Destination))
}

func (k *Dataplane) headers(w *way, flow dataplane.Flow, flowLabel uint32) (lines []string) {
	if w.plane() == policy.MPLS {
		var choices []string
		for _, hop := range w.hops {
			labels := strings.Trim(fmt.Sprint(w.stack(hop, rtnl.Family(flow.Destination))), "[]")
			if labels == "" {
				labels = "(none)"
			}
			choices = append(choices, fmt.Sprintf("labels %s via %s on %s", labels, hop.Gateway, k.view.Links[hop.Link].Name))
		}
		return []string{"MPLS " + strings.Join(choices, ", or ")}
	}
	lines = []string{fmt.Sprintf("IPv6 %s > %s, DSCP %d, flow label 0x%05x", k.config.Source, w.Segments[0], flow.DSCP, flowLabel)}
	listed := w.Segments
	if k.config.Reduced {
		listed = listed[1:]
	}
	if len(listed) > 0 {
		lines = append(lines, fmt.Sprintf("SRH %s, segments left %d", strings.Trim(fmt.Sprint(listed), "[]"), len(w.Segments)-1))
	}
	return lines
}
