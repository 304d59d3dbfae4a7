package netlink

import (
	"math"
	"slices"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/time/rate"

	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

const (
	// gatherDelay lets a burst of notifications lead to one repair.
	gatherDelay   = 10 * time.Millisecond
	retryDelay    = time.Second
	maxRetryDelay = 30 * time.Second
	// Repairs are limited, so that a fight with another daemon stays cheap.
	repairInterval = 500 * time.Millisecond
	repairBurst    = 4
	// auditRest times the length of an audit passes before the next.
	auditRest = 4
)

// repair schedules audits, which read the kernel afresh, and checks of the
// attached programs. With nothing due no timer runs.
type repair struct {
	auditDue, attachDue time.Time
	notBefore           time.Time
	limiter             *rate.Limiter
	backoff             time.Duration
	retrying            bool
	// cause is why drift is suspected.
	cause   string
	overrun bool
}

func newRepair() repair {
	return repair{backoff: retryDelay, limiter: rate.NewLimiter(rate.Every(repairInterval), repairBurst)}
}

func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// next is when the next repair may run, or zero if none is due.
func (r *repair) next() time.Time {
	due := earliest(r.auditDue, r.attachDue)
	if !due.IsZero() && due.Before(r.notBefore) {
		return r.notBefore
	}
	return due
}

func (k *Dataplane) scheduleAudit() {
	k.repair.auditDue = earliest(k.repair.auditDue, time.Now().Add(gatherDelay))
}

// scheduleRetry follows a write that failed. The wait doubles while each audit ends in another.
func (k *Dataplane) scheduleRetry() {
	k.repair.retrying = true
	k.repair.auditDue = earliest(k.repair.auditDue, time.Now().Add(k.repair.backoff))
}

func (k *Dataplane) scheduleAttach(delay time.Duration) {
	k.repair.attachDue = earliest(k.repair.attachDue, time.Now().Add(delay))
}

func (k *Dataplane) suspect(cause string) {
	k.repair.cause = cause
	k.scheduleAudit()
}

func (k *Dataplane) repairIfDue() {
	r, start := &k.repair, time.Now()
	if due := r.next(); due.IsZero() || start.Before(due) {
		return
	}
	r.attachDue, k.dirty.attachments = time.Time{}, true
	if !r.auditDue.IsZero() && !start.Before(r.auditDue) {
		if r.backoff = min(2*r.backoff, maxRetryDelay); !r.retrying {
			r.backoff = retryDelay
		}
		r.auditDue, r.retrying = time.Time{}, false
		k.audit()
	}
	now := time.Now()
	r.notBefore = now.Add(max(r.limiter.ReserveN(now, 1).DelayFrom(now), auditRest*now.Sub(start)))
}

// audit replaces the view and the records by what the kernel holds, and marks
// all that may differ from what is wanted.
func (k *Dataplane) audit() {
	const problem = "audit"
	if k.repair.overrun {
		// What waits is older than what was lost, and must not undo the reading.
		_ = k.watcher.monitor.Read(math.MaxInt32, func(rtnl.Message) {})
	}
	view, owned, err := network.Load(k.conn, protocol)
	if err != nil {
		k.report(problem, "cannot read the kernel's tables: "+err.Error())
		k.scheduleRetry()
		return
	}
	delete(k.problems, problem)
	k.replaceView(view)
	drift := k.auditNexthops(owned.Nexthops) + k.auditRoutes(owned) + k.auditRules(owned.Rules)
	if drift > 0 || k.repair.cause != "" {
		k.noteRepair(k.repair.cause)
	}
	k.repair.cause, k.repair.overrun = "", false

	k.followVRFs()
	k.dirtyFirsts()
	k.dirtyBroken()
	k.dirty.mend = true
	for number, table := range k.steering.tables {
		k.dirtyTable(number, table)
	}
	for place := range k.routes.mirror {
		k.dirty.places.add(place)
	}
	for place := range k.routes.failed {
		k.dirty.places.add(place)
	}
	for sid := range k.bindings {
		k.dirty.places.add(bindingPlace(sid))
	}
	for host := range k.sheltered.All() {
		k.dirtyEverywhere(host)
	}
}

func (k *Dataplane) noteRepair(cause string) {
	if cause == "" {
		cause = "the kernel removed objects, as it does when a link goes down"
	}
	k.counters[countRepairs]++
	k.log.WithFields(logrus.Fields{"event": "dataplane.repair", "cause": cause}).Warn("repairing the dataplane")
}

func (k *Dataplane) replaceView(view *network.View) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for link := range k.underlay {
		if view.Links[link].MTU != k.view.Links[link].MTU {
			for _, c := range k.policies {
				k.dirtyPolicy(c)
			}
		}
	}
	k.view = view
	for adjacency := range k.neighbours {
		entry := view.Neighbours[adjacency]
		entry.Adjacency = adjacency
		k.noteNeighbour(entry, false)
	}
}

// auditNexthops returns how many differ from the records, as the others do.
func (k *Dataplane) auditNexthops(actual []rtnl.Nexthop) (drift int) {
	n := k.nexthops
	present := set[uint32]{}
	var strays []rtnl.Request
	for _, object := range actual {
		h, g := n.singles[object.ID], n.groups[object.ID]
		switch {
		case g != nil:
			if !slices.Equal(g.written, object.Members) {
				g.written = nil
			}
		case h == nil || h.target != object.Target:
			strays = append(strays, rtnl.DeleteNexthop(object.ID))
			continue
		}
		present.add(object.ID)
	}
	for id := range n.singles {
		if !present.has(id) {
			n.forget(id)
			drift++
		}
	}
	for id := range n.groups {
		if !present.has(id) {
			n.forget(id)
			drift++
		}
	}
	if len(strays) > 0 {
		// Groups and routes may go with them, so look again afterwards.
		if err := firstRealError(k.conn.Batch(strays)); err != nil {
			k.scheduleRetry()
		} else {
			k.scheduleAudit()
		}
	}
	return drift + len(strays)
}

func (k *Dataplane) auditRoutes(actual network.Owned) (drift int) {
	present := make(set[rtnl.Place], len(actual.Routes))
	var strays []rtnl.Request
	for _, route := range actual.Routes {
		if route = recognise(route); actual.Outranked[route.Place] || present.has(route.Place) {
			strays = append(strays, route.Delete())
			continue
		}
		present.add(route.Place)
		if !route.Equal(k.routes.installed[route.Place]) {
			k.recordRoute(route.Place, route)
			k.dirty.places.add(ownerOf(route.Place))
			drift++
		}
	}
	for place := range k.routes.installed {
		if !present.has(place) {
			k.recordRoute(place, rtnl.Route{})
			k.dirty.places.add(ownerOf(place))
			drift++
		}
	}
	if len(strays) > 0 && !k.started {
		k.scheduleAudit()
	} else if firstRealError(k.conn.Batch(strays)) != nil {
		k.scheduleRetry()
	}
	return drift
}

func (k *Dataplane) auditRules(actual []rtnl.Rule) (drift int) {
	before := k.routes.rules
	k.routes.rules = set[rtnl.Rule]{}
	for _, rule := range actual {
		k.routes.rules.add(rule)
		delete(before, rule)
	}
	k.dirty.rules = true
	return len(before)
}
