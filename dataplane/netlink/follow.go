package netlink

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

const notificationsPerDrain = 4096

// monitorBuffer is a variable so that a test can overrun it.
var monitorBuffer = 8 << 20

// watcher wakes the RIB's goroutine when notifications wait or a timer is due.
// That goroutine reads them itself, so it never acts on a view older than the
// kernel's last word.
type watcher struct {
	monitor *rtnl.Monitor
	wake    chan struct{}
	// polled lets the goroutine wait again, once notifications have been read.
	polled     chan struct{}
	quit, done chan struct{}
	timer      *time.Timer
}

func watch(conn *rtnl.Conn) (*watcher, error) {
	monitor, err := conn.Monitor(monitorBuffer)
	if err != nil {
		return nil, err
	}
	w := &watcher{
		monitor: monitor, wake: make(chan struct{}, 1), polled: make(chan struct{}, 1),
		quit: make(chan struct{}), done: make(chan struct{}),
	}
	w.timer = time.AfterFunc(time.Hour, func() { signal(w.wake) })
	w.timer.Stop()
	go w.run()
	return w, nil
}

func (w *watcher) run() {
	defer close(w.done)
	for w.monitor.Wait() == nil {
		signal(w.wake)
		select {
		case <-w.polled:
		case <-w.quit:
			return
		}
	}
}

func (w *watcher) stop() {
	w.timer.Stop()
	close(w.quit)
	w.monitor.Close()
	<-w.done
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Wake implements [dataplane.Dataplane].
func (k *Dataplane) Wake() <-chan struct{} { return k.watcher.wake }

// Poll implements [dataplane.Dataplane].
func (k *Dataplane) Poll() dataplane.Events {
	k.drain()
	signal(k.watcher.polled)
	k.resolveDirty()
	// Moving traffic off a failure goes before the audit that follows it.
	if len(k.dirty.policies) == 0 && len(k.events.Reachable) == 0 {
		k.repairIfDue()
		k.resolveDirty()
	}
	k.reinstallDirty(policiesPerBatch)
	k.flush()
	k.relayTooBig()
	events := k.events
	k.events = dataplane.Events{}
	k.wakeIfBusy()
	return events
}

func (k *Dataplane) isBusy() bool {
	d := &k.dirty
	return len(d.firsts)+len(d.neighbours)+len(d.policies)+len(d.places)+len(k.events.Reachable)+len(k.events.Failures) > 0 ||
		len(k.events.LostBindings) > 0 || d.plain || d.attachments || d.rules || d.mend
}

func (k *Dataplane) wakeIfBusy() {
	if k.isBusy() {
		signal(k.watcher.wake)
	} else if due := k.repair.next(); !due.IsZero() {
		k.watcher.timer.Reset(time.Until(due))
	}
}

// noticed is what a run of notifications calls for, beyond the marks of each.
type noticed struct {
	routes, everything, vrfs, lostLink bool
}

// drain brings the view up to date, and marks what depends on the changes.
func (k *Dataplane) drain() {
	var n noticed
	k.mu.Lock()
	err := k.watcher.monitor.Read(notificationsPerDrain, func(m rtnl.Message) { k.notice(m, &n) })
	k.mu.Unlock()
	if errors.Is(err, rtnl.ErrOverrun) {
		k.counters[countOverruns]++
	}
	if err != nil {
		k.repair.overrun = true
		k.suspect(err.Error())
	}
	if n.vrfs {
		k.followVRFs()
	}
	if n.routes {
		k.describeTables()
		for label := range k.labels {
			k.dirtyFirst(policy.Label(label))
		}
	}
	if n.everything {
		k.dirtyFirsts()
	}
	if n.lostLink {
		k.dirtyBroken()
	}
	if n.routes || n.everything {
		k.dirty.plain = k.dirty.plain || len(k.routes.copies) > 0
	}
}

func (k *Dataplane) notice(m rtnl.Message, n *noticed) {
	switch m.Type {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		if link, ok := m.Link(); ok {
			k.noticeLink(link, m.Type == unix.RTM_DELLINK, n)
		}
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if route, ok := m.Route(); ok {
			k.noticeRoute(route, m)
			n.routes = true
		}
	case unix.RTM_NEWNEXTHOP, unix.RTM_DELNEXTHOP:
		if nexthop, ok := m.Nexthop(); ok {
			k.noticeNexthop(nexthop, m.Type == unix.RTM_DELNEXTHOP, n)
		}
	case unix.RTM_NEWNEIGH:
		if entry, ok := m.Neighbour(); ok {
			k.view.Neighbours[entry.Adjacency] = entry
			k.noteNeighbour(entry, m.Sender == 0)
		}
	case unix.RTM_DELNEIGH:
		if entry, ok := m.Neighbour(); ok {
			delete(k.view.Neighbours, entry.Adjacency)
			k.noteNeighbour(rtnl.Neighbour{Adjacency: entry.Adjacency}, false)
		}
	case unix.RTM_DELADDR, unix.RTM_NEWRULE, unix.RTM_DELRULE:
		// IPv4 routes go with an address, unannounced.
		k.scheduleAudit()
	case unix.RTM_DELTFILTER, unix.RTM_NEWTFILTER, unix.RTM_DELQDISC:
		k.scheduleAttach(gatherDelay)
	}
}

func (k *Dataplane) noticeLink(link rtnl.Link, deleted bool, n *noticed) {
	old, known := k.view.Links[link.Index]
	if deleted {
		link.Up = false
		delete(k.view.Links, link.Index)
	} else if k.view.Links[link.Index] = link; link == old {
		return
	}
	if old.XDP != link.XDP {
		k.scheduleAttach(gatherDelay)
		if old.XDP = link.XDP; link == old && !deleted {
			return
		}
	}
	n.everything = true
	n.vrfs = n.vrfs || link.Table != 0
	if deleted || !known || old.Name != link.Name || old.Master != link.Master {
		k.dirty.attachments = true
	}
	if old.MTU != link.MTU && k.underlay[link.Index] > 0 {
		for _, c := range k.policies {
			k.dirtyPolicy(c)
		}
	}
	if old.Up && !link.Up {
		n.lostLink = k.nexthops.forgetLink(link.Index) || n.lostLink
	}
	fell := old.Up && !link.Up || old.Enabled && !link.Enabled || deleted
	if fell && (n.lostLink || k.view.UsesLink(link.Index)) {
		// So do others' nexthops and IPv4 routes go unannounced.
		k.scheduleAudit()
	}
}

func (k *Dataplane) noticeRoute(route rtnl.Route, m rtnl.Message) {
	if route.Protocol == protocol {
		route = recognise(route)
	}
	own, exists := k.routes.installed[route.Place]
	if route.Protocol == protocol {
		if m.Type == unix.RTM_DELROUTE && exists && own.Metric == route.Metric && own.Nexthop == route.Nexthop {
			k.recordRoute(route.Place, rtnl.Route{})
		}
		if m.Sender == 0 {
			k.scheduleAudit()
		} else {
			k.suspect("another program changed pccd's routes")
		}
		return
	}
	if m.Type == unix.RTM_DELROUTE {
		k.view.DeleteRoute(route)
	} else {
		k.view.AddRoute(route, m.Flags)
		if exists && own.Metric == route.Metric {
			// Theirs replaced ours, or went ahead of it or behind: only the audit tells.
			k.scheduleAudit()
			if route.Metric != 0 || route.IsLabel() {
				k.suspect("another program replaced one of pccd's routes")
				k.recordRoute(route.Place, rtnl.Route{})
			}
		}
	}
	if route.IsLabel() {
		k.dirtyFirst(policy.Label(route.Label))
		if k.boundAt(route.Place) != nil {
			k.dirty.places.add(route.Place)
		}
		return
	}
	local := route.Table == unix.RT_TABLE_LOCAL
	if local {
		k.dirtyEverywhere(route.Prefix)
	} else if k.steering.covering(route.Place) != nil || k.boundAt(route.Place) != nil {
		k.dirty.places.add(route.Place)
	}
	if local || route.Table == mainTable || k.steering.tables[route.Table] != nil {
		for host := range k.sheltered.Subnets(route.Prefix) {
			k.dirtyEverywhere(host)
			k.dirtyFirst(policy.SID(host.Addr()))
		}
	}
}

func (k *Dataplane) noticeNexthop(nexthop rtnl.Nexthop, deleted bool, n *noticed) {
	h, g := k.nexthops.singles[nexthop.ID], k.nexthops.groups[nexthop.ID]
	if nexthop.Protocol == protocol || h != nil || g != nil {
		if deleted || nexthop.Protocol != protocol {
			k.nexthops.forget(nexthop.ID)
		} else if g != nil && !slices.Equal(g.written, nexthop.Members) {
			g.written = nil
		}
		k.suspect("another program changed pccd's nexthops; systemd-networkd does so unless ManageForeignNextHops=no")
	}
	if nexthop.Protocol == protocol {
		return
	}
	_, known := k.view.Nexthops[nexthop.ID]
	if deleted {
		delete(k.view.Nexthops, nexthop.ID)
		if k.view.UsesNexthop(nexthop.ID) {
			k.scheduleAudit()
		}
	} else {
		k.view.Nexthops[nexthop.ID] = nexthop
	}
	n.everything = n.everything || known
}

func (k *Dataplane) dirtyFirst(segment policy.Segment) {
	if f := k.firsts[segment]; f != nil {
		k.dirty.firsts.add(f)
	}
}

func (k *Dataplane) dirtyPolicy(c *carried) {
	if c.installed {
		k.dirty.policies.add(c)
	}
}

// dirtyBroken marks the policies that have lost a nexthop or a group.
func (k *Dataplane) dirtyBroken() {
	for _, c := range k.policies {
		if !c.isIntact() {
			k.dirtyPolicy(c)
		}
	}
	k.dirty.mend = k.dirty.mend || k.mend != nil && !k.mend.isIntact()
}
