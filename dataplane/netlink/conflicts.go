package netlink

import (
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/conflict"
	"github.com/pccd/pccd/dataplane/internal/firewall"
	"github.com/pccd/pccd/dataplane/internal/install"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/policy"
)

// conflicts holds what the last [conflict.Verdict] depended on, where no part owns that.
type conflicts struct {
	firewall                    firewall.State
	carriers                    install.Carriers
	sourceTaken, outerFragments bool
	// adopted is what an earlier process told the programs.
	adopted ebpf.Router
	stale   bool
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
	verdict := conflict.Router{
		View: r.mirror.View(), SIDs: r.sids, Encap: r.encap, Firewall: c.firewall, SourceTaken: sourceTaken,
		Carriers: carriers, Tables: r.steering.Tables(), Ingress: r.xdpLinks.Routed, Devices: r.devices.Names(),
		OuterFragments: outerFragments, PlainLinks: r.steering.PlainLinks(),
		TrafficControl: r.xdpLinks.TrafficControl, Families: r.steering.Families(),
	}.Assess()
	told := verdict.Programs
	// These two depend on policies, and the adopted ones forward before their sources are back.
	if !r.swept {
		told.Checks = told.Checks || c.adopted.Checks
		told.ProtectsOuter = told.ProtectsOuter || c.adopted.ProtectsOuter
	}
	r.programs.SetRouter(told)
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
