package netlink

import (
	"fmt"
	"slices"

	"github.com/pccd/pccd/dataplane/internal/conflict"
	"github.com/pccd/pccd/dataplane/internal/firewall"
	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/dataplane/internal/install"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/set"
	"github.com/pccd/pccd/dataplane/internal/sysctl"
	"github.com/pccd/pccd/policy"
)

// conflicts holds what the last [conflict.Verdict] depended on, where no part owns that.
type conflicts struct {
	firewall                    firewall.State
	ingress                     []string
	carriers                    install.Carriers
	sourceTaken, outerFragments bool
	trafficControl              string
	stale                       bool
}

// followFirewall takes the latest reading of netfilter and IPsec.
func (d *Dataplane) followFirewall() {
	state, changed := d.firewall.Take()
	if !changed {
		return
	}
	d.parts.conflicts.firewall = state
	d.parts.conflicts.stale = true
	d.relay.setFirewalled(state.Prerouting != "" || state.Host != "")
}

// readTrafficControl names what XDP would bypass on the links of steered packets,
// and on their ports.
func (r *reconciler) readTrafficControl() string {
	if !r.encap.XDP {
		return ""
	}
	view, underlay, ingress := r.mirror.View(), r.sids.Links(), set.Of[string]{}
	for _, name := range r.conflicts.ingress {
		ingress.Add(name)
	}
	in, out := map[int]string{}, map[int]string{}
	for _, link := range view.Links() {
		if ingress.Has(link.Name) || ingress.Has(view.Link(link.Master).Name) {
			in[link.Index] = link.Name
		}
		if slices.Contains(underlay, link.Index) || slices.Contains(underlay, link.Master) {
			out[link.Index] = link.Name
		}
	}
	found, err := hook.Others(in, out)
	if err != nil {
		return fmt.Sprintf("traffic control, which could not be read (%v)", err)
	}
	return found
}

// giveWay makes steering give way to what else runs on the router, if that has changed.
func (r *reconciler) giveWay() {
	c := &r.conflicts
	carriers, sourceTaken := r.policies.Carriers().InUse(), r.sysctls.TunnelSourceConflict()
	outerFragments := r.programs.SawOuterFragments()
	if !r.started || !c.stale && carriers == c.carriers && sourceTaken == c.sourceTaken && outerFragments == c.outerFragments {
		return
	}
	c.stale = false
	c.carriers = carriers
	c.sourceTaken = sourceTaken
	c.outerFragments = outerFragments
	allRPFilter, _ := sysctl.Current{}.Read("net/ipv4/conf/all/rp_filter")
	verdict := conflict.Router{
		View: r.mirror.View(), SIDs: r.sids, Encap: r.encap, Firewall: c.firewall, SourceTaken: sourceTaken,
		Carriers: carriers, Tables: r.steering.Tables(), Ingress: c.ingress, Devices: r.devices.Names(),
		AllRPFilter: allRPFilter != "0", OuterFragments: outerFragments, PlainLinks: r.steering.PlainLinks(),
		TrafficControl: c.trafficControl,
	}.Assess()
	r.programs.SetRouter(verdict.Programs)
	for code, text := range verdict.Problems {
		r.problems.Set(problem.Key{Code: code}, text)
	}
	encap := r.encap
	encap.Diverted = verdict.Diversions[policy.SRv6] != ""
	encap.LabelsDiverted = verdict.Diversions[policy.MPLS] != ""
	encap.Protected = verdict.Programs.ProtectsOuter
	if encap != r.encap {
		r.setEncap(encap, verdict.Diversions)
	}
}
