package netlink

import (
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/attach"
	"github.com/pccd/pccd/dataplane/internal/audit"
	"github.com/pccd/pccd/dataplane/internal/binding"
	"github.com/pccd/pccd/dataplane/internal/device"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/fib"
	"github.com/pccd/pccd/dataplane/internal/install"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/nexthop"
	"github.com/pccd/pccd/dataplane/internal/oversize"
	"github.com/pccd/pccd/dataplane/internal/plan"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/steering"
	"github.com/pccd/pccd/dataplane/internal/sysctl"
	"github.com/pccd/pccd/dataplane/internal/xdplinks"
	"github.com/pccd/pccd/policy"
)

// reconciler joins the parts. A change makes some of a part's state stale, and
// the reconciler has it brought up to date, after all that it depends on.
type reconciler struct {
	log      logrus.FieldLogger
	mirror   *network.Mirror
	programs *ebpf.Datapath
	problems *problem.List

	// A part uses only those above it.
	auditor  *audit.Auditor
	sysctls  *sysctl.Manager
	bindings *binding.Table
	sids     *resolver.Resolver
	devices  *device.Devices
	nexthops *nexthop.Table
	fib      *fib.Table
	policies *install.Policies
	oversize *oversize.Tables
	steering *steering.Routes
	attacher *attach.Attacher
	xdpLinks xdplinks.Links

	// encap is that of the settings, diverted as conflicts demand.
	encap     features.Encap
	conflicts conflicts
	// adoptedLinks are those of an earlier process's nexthops.
	adoptedLinks   []int
	started, swept bool
	// ticked is set from the mirror's tick until the settings are polled.
	ticked bool
	// refusals counts the policies that could not be installed.
	refusals uint64
}

// newReconciler adopts what an earlier process left, and writes nothing.
func newReconciler(conn rtnl.Batcher, mirror *network.Mirror, programs *ebpf.Datapath, kernel features.Kernel, owned network.Owned, log logrus.FieldLogger) *reconciler {
	view := mirror.View()
	r := &reconciler{log: log, mirror: mirror, programs: programs, problems: problem.NewList(log)}
	r.auditor = audit.New(log, r.problems)
	r.sysctls = sysctl.NewManager(r.problems, log)
	r.bindings = binding.NewTable()
	r.sids = resolver.New(view, r.bindings, kernel, log)
	r.devices = device.New(view, programs, r.problems, log)
	r.nexthops = nexthop.NewTable(conn, view)
	r.fib = fib.NewTable(conn, view, programs, r.sysctls, r.problems, log)
	r.policies = install.New(r.sids, r.nexthops, r.bindings, programs, r.fib)
	r.oversize = oversize.New(r.nexthops, r.devices, programs, r.fib, r.problems)
	r.steering = steering.New(view, r.sids, r.policies, r.bindings, r.fib, kernel)

	r.adoptedLinks = r.nexthops.Adopt(owned.Nexthops)
	r.adoptedLinks = slices.DeleteFunc(r.adoptedLinks, func(link int) bool { return view.Link(link).IsTunnelDevice() })
	r.conflicts.adopted = programs.Router()
	adoptedTables := r.fib.Adopt(owned)
	r.attacher = attach.New(view, programs, attach.Needs{Underlay: r.adoptedLinks, Tables: adoptedTables}, r.problems, log)
	if len(owned.Nexthops)+len(owned.Routes) > 0 {
		log.WithFields(logrus.Fields{"nexthops": len(owned.Nexthops), "routes": len(owned.Routes)}).
			Info("adopted the forwarding of an earlier process")
	}
	return r
}

// start lets the parts write.
func (r *reconciler) start(conn rtnl.Batcher) {
	r.started = true
	r.devices.Repair()
	r.sids.Start(conn, r.programs, r.adoptedLinks)
	r.auditor.Schedule(r.fib.Start())
}

func (r *reconciler) configure(config dataplane.Config, encap features.Encap) {
	encap.Diverted = r.encap.Diverted
	encap.LabelsDiverted = r.encap.LabelsDiverted && config.Encap != dataplane.EncapKernel
	encap.Protected = r.encap.Protected
	if encap != r.encap {
		r.setEncap(encap, nil)
	}
	r.sids.Configure(config.Labels)
	r.steering.Configure(config.Protected, config.Limits.Routes, encap.MayUseSeg6())
	r.attacher.Configure(config.Interfaces)
	r.conflicts.stale = true
}

// setEncap has all policies installed again.
func (r *reconciler) setEncap(encap features.Encap, reasons map[policy.Plane]string) {
	for _, plane := range planes {
		now := encap.Describe(plane)
		if r.encap.Wanted != "" && now == r.encap.Describe(plane) {
			continue
		}
		fields := logrus.Fields{"plane": plane.String(), "encap": now}
		if reason := reasons[plane]; reason != "" {
			fields["reason"] = reason
		}
		r.log.WithFields(fields).Info("chose the encapsulation")
	}
	r.encap = encap
	r.attacher.SetEncap(encap)
	r.policies.Configure(plan.NewPlanner(encap, r.mirror.View(), r.sids, r.devices, r.programs))
}

// freeReplacedTables lets go of the records that only an earlier generation of
// programs read. Before the sweep, an earlier process's nexthops may still run those.
func (r *reconciler) freeReplacedTables() {
	if !r.swept {
		return
	}
	if err := r.programs.Sweep(); err != nil {
		r.log.WithError(err).Warn("could not free the BPF tables of the earlier limits")
	}
}

// follow reads the kernel's notifications, so that nothing acts on a view older
// than the kernel's last word.
func (r *reconciler) follow() {
	if changes := r.mirror.Follow(); !changes.IsZero() {
		r.notice(changes)
	}
}

// notice tells each part what changed in the network.
func (r *reconciler) notice(changes network.Changes) {
	r.ticked = r.ticked || changes.Tick
	r.auditor.Notice(changes)
	r.sids.Notice(changes)
	lost, doubt := r.nexthops.Notice(changes)
	r.auditor.Schedule(doubt)
	r.auditor.Schedule(r.fib.Notice(changes))
	r.devices.Notice(changes)
	if lost || changes.Reloaded {
		r.policies.InvalidateBroken()
		r.oversize.Invalidate()
	}
	r.steering.Notice(changes)
	r.attacher.Notice(changes)
	r.xdpLinks.Notice(changes)
	routed := r.encap.XDP && len(changes.Routes) > 0 && r.mirror.View().HasPolicyRouting()
	r.conflicts.stale = r.conflicts.stale || changes.Rules || changes.ReversePath || changes.Forwarding || changes.Rerouted || routed
}

// resolve brings the first SIDs up to date.
func (r *reconciler) resolve() {
	r.sids.Resolve()
	r.propagate()
}

// propagate tells each part what changed in the others.
func (r *reconciler) propagate() {
	for _, sid := range r.bindings.TakeChanged() {
		r.sids.Invalidate(sid)
		r.steering.Invalidate(binding.RouteKey(sid))
	}
	sids := r.sids.TakeChanges()
	r.auditor.Schedule(sids.Audit)
	r.policies.InvalidateUsers(sids.Moved)
	r.steering.NoticeFirstSIDs(sids)

	tablesChanged := r.steering.TakeTablesChanged()
	if sids.Links || tablesChanged {
		r.attacher.Invalidate()
	}
	if mtusChanged := r.policies.TakeMTUsChanged(); mtusChanged {
		r.oversize.Invalidate()
	}
	plainLinksChanged := r.steering.TakePlainLinksChanged()
	r.conflicts.stale = r.conflicts.stale || sids.Links || tablesChanged || plainLinksChanged || len(sids.AddedOrRemoved)+len(sids.Rerouted) > 0
	r.giveWay()
}

// isBusy reports whether a part has work to do or something to tell. Call propagate first.
func (r *reconciler) isBusy() bool {
	return r.ticked || r.isFailingOver() || r.sids.IsStale() || r.policies.HasFailures() ||
		r.fib.IsStale() || r.oversize.IsStale() || r.steering.IsStale() || r.attacher.IsStale() || r.devices.IsStale()
}

// isFailingOver reports whether traffic may still have to be moved.
func (r *reconciler) isFailingOver() bool { return r.policies.Stale() > 0 || r.sids.HasReachable() }
