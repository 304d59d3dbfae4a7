package bgp

import (
	"container/list"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/time/rate"

	"github.com/pccd/pccd/internal/bgp/wire"
)

// What can become of an advertisement; see [Finding].
const (
	actionWithdrawn = "treated as withdrawn"
	actionUnusable  = "not usable"
	actionOverLimit = "over limit"
	actionNoRoom    = "waiting for room"
	actionUnsteered = "not steered"
	actionIgnored   = "ignored"
	actionUsed      = "used"
)

const (
	maxFindings = 256
	// A neighbor can make the log grow by this many lines at once, and then
	// by one a second.
	logBurst = 20
	// everyRoute stands for the route in a finding about a whole family.
	everyRoute = "all"
)

type finding struct{ action, reason string }

// findings are the latest faults in one neighbor's advertisements. Each stands
// until its route is corrected or withdrawn, or the session ends.
type findings struct {
	log     logrus.FieldLogger
	logRate *rate.Limiter
	// newest holds *findingEntry; byRoute indexes it.
	newest  *list.List
	byRoute map[wire.NLRI]*list.Element
	refused uint64
}

type findingEntry struct {
	Finding
	nlri wire.NLRI
}

func newFindings(log logrus.FieldLogger) findings {
	return findings{log: log, logRate: rate.NewLimiter(1, logBurst), newest: list.New(), byRoute: map[wire.NLRI]*list.Element{}}
}

func (f *findings) record(nlri wire.NLRI, route string, found finding) {
	f.clear(nlri)
	if f.newest.Len() == maxFindings {
		f.clear(f.newest.Back().Value.(*findingEntry).nlri)
	}
	entry := &findingEntry{Finding{time.Now(), nlri.Family.String(), route, found.action, found.reason}, nlri}
	f.byRoute[nlri] = f.newest.PushFront(entry)

	event, message := "bgp.warning", "BGP advertisement is flawed"
	if found.action != actionUsed {
		event, message = "bgp.refused", "BGP advertisement refused"
		f.refused++
	}
	if f.logRate.Allow() {
		f.log.WithFields(logrus.Fields{
			"event": event, "family": entry.Family, "route": route, "action": found.action, "reason": found.reason,
		}).Warn(message)
	}
}

func (f *findings) clear(nlri wire.NLRI) {
	if element := f.byRoute[nlri]; element != nil {
		f.newest.Remove(element)
		delete(f.byRoute, nlri)
	}
}

// clearAction ends a route's finding only if it is of one kind.
func (f *findings) clearAction(nlri wire.NLRI, action string) {
	if element := f.byRoute[nlri]; element != nil && element.Value.(*findingEntry).Action == action {
		f.clear(nlri)
	}
}

func (f *findings) reset() {
	f.newest.Init()
	clear(f.byRoute)
}

func (f *findings) snapshot() (refused, warnings []Finding) {
	refused, warnings = []Finding{}, []Finding{}
	for element := f.newest.Front(); element != nil; element = element.Next() {
		if found := element.Value.(*findingEntry).Finding; found.Action == actionUsed {
			warnings = append(warnings, found)
		} else {
			refused = append(refused, found)
		}
	}
	return refused, warnings
}
