package bgp

import (
	"bytes"
	"container/list"
	"math"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/bgp/wire"
)

// table is one family's routes from one neighbor: its Adj-RIB-In.
//
// A route bears the generation in which it was last received. It is fresh in
// the table's own generation, dead below floor, and stale in between, so a
// whole table changes state without a walk. Dead routes are removed in steps.
type table struct {
	neighbor *neighbor
	family   wire.Family
	// routes are *route, the least recently received first.
	routes            list.List
	generation, floor uint64
	fresh, best       int
	sweeping          bool

	// deadline is set while End-of-RIB is awaited; stale routes go with it.
	deadline time.Time
	timer    *time.Timer
	// deadlineIsFinal is set once the neighbor has been back, so that a
	// flapping one cannot keep routes stale for ever.
	deadlineIsFinal bool
	// ownRestart is set when pccd, not the neighbor, made the routes stale.
	ownRestart bool

	negotiated, endOfRIB bool
	disabled             string
}

// route is one neighbor's advertisement of one destination.
type route struct {
	*advertisement
	table       *table
	destination *destination
	generation  uint64
	element     *list.Element
}

func (r *route) isDead() bool { return r.generation < r.table.floor }

func (t *table) find(key routeKey) *route {
	if d := t.neighbor.speaker.destinations[key]; d != nil {
		for _, r := range d.routes {
			if r.table == t {
				return r
			}
		}
	}
	return nil
}

// receive applies what an UPDATE says of one route.
func (t *table) receive(key routeKey, verdict verdict) {
	n, r := t.neighbor, t.find(key)
	limit, used := n.limit(t.family)
	if verdict.accepted != nil && used >= limit && (r == nil || r.generation != t.generation) {
		verdict = refuse(actionOverLimit, "the neighbor's limit of %d routes of this kind is reached", limit)
	}
	if verdict.action == "" {
		n.findings.clear(key.nlri)
	} else {
		n.findings.record(key.nlri, key.nlri.String(), verdict.finding)
	}
	if verdict.accepted == nil {
		if r != nil {
			t.remove(r)
		}
		return
	}
	if r == nil || !bytes.Equal(r.record, verdict.accepted.record) {
		n.speaker.headend.Store.Put(storeTable, storeKey(n.settings.Address, key), verdict.accepted.record)
	}
	t.hold(r, key, verdict.accepted)
}

// hold makes an advertisement fresh, in place of r if that is not nil.
func (t *table) hold(r *route, key routeKey, accepted *advertisement) {
	s := t.neighbor.speaker
	if r == nil {
		d := s.destinations[key]
		if d == nil {
			d = &destination{key: key}
			s.destinations[key] = d
		}
		r = &route{table: t, destination: d, generation: t.generation}
		r.element = t.routes.PushBack(r)
		d.routes = append(d.routes, r)
		t.fresh++
	} else if r.generation != t.generation {
		r.generation = t.generation
		t.routes.MoveToBack(r.element)
		t.fresh++
	}
	r.advertisement = accepted
	s.choose(r.destination)
}

func (t *table) remove(r *route) {
	s, d := t.neighbor.speaker, r.destination
	if r.generation == t.generation {
		t.fresh--
	}
	t.routes.Remove(r.element)
	d.routes = slices.DeleteFunc(d.routes, func(other *route) bool { return other == r })
	s.headend.Store.Delete(storeTable, storeKey(t.neighbor.settings.Address, d.key))
	s.choose(d)
	if len(d.routes) == 0 {
		delete(s.destinations, d.key)
	}
}

// nextGeneration leaves no route fresh.
func (t *table) nextGeneration() {
	t.generation++
	t.fresh = 0
}

// keepStale makes every route stale, and keeps them for a time.
func (t *table) keepStale(wait time.Duration) {
	t.nextGeneration()
	if !t.deadlineIsFinal || wait < time.Until(t.deadline) {
		t.arm(wait)
	}
	if count := t.routes.Len(); count > 0 {
		t.logStale(count).WithField("seconds", math.Round(time.Until(t.deadline).Seconds())).Info("keeping stale BGP routes until the neighbor is back")
	}
}

func (t *table) arm(wait time.Duration) {
	t.disarm()
	var timer *time.Timer
	timer = t.neighbor.speaker.after(wait, func() {
		if t.timer == timer {
			t.expire("no End-of-RIB came in time")
		}
	})
	t.timer = timer
	t.deadline = time.Now().Add(wait)
}

func (t *table) disarm() {
	if t.timer != nil {
		t.timer.Stop()
	}
	t.timer = nil
	t.deadline = time.Time{}
}

func (t *table) expire(reason string) {
	if count := t.routes.Len() - t.fresh; count > 0 && t.floor < t.generation {
		t.logStale(count).WithField("reason", reason).Info("removing stale BGP routes")
	}
	t.dropStale()
}

func (t *table) logStale(count int) logrus.FieldLogger {
	return t.neighbor.log.WithFields(logrus.Fields{"event": "bgp.stale", "family": t.family.String(), "routes": count})
}

func (t *table) dropAll() {
	t.nextGeneration()
	t.dropStale()
}

func (t *table) dropStale() {
	t.disarm()
	t.floor = t.generation
	t.ownRestart = false
	t.deadlineIsFinal = false
	if t.sweeping {
		return
	}
	t.sweeping = t.sweep()
	if !t.sweeping {
		return
	}
	t.neighbor.speaker.inSteps(func() bool {
		if t.sweep() {
			return true
		}
		t.sweeping = false
		t.neighbor.forgetIfRemoved()
		return false
	})
}

// sweep removes a batch of dead routes, and says whether there may be more.
func (t *table) sweep() bool {
	for range batchSize {
		oldest := t.routes.Front()
		if oldest == nil || !oldest.Value.(*route).isDead() {
			return false
		}
		t.remove(oldest.Value.(*route))
	}
	return true
}
