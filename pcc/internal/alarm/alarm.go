// Package alarm keeps any number of deadlines on one timer, for one goroutine.
package alarm

import (
	"container/heap"
	"time"
)

// Alarm is one deadline.
type Alarm struct {
	at    time.Time
	order uint64
	index int
	ring  func()
}

// At is when the alarm rings; it is the zero time for nil.
func (a *Alarm) At() time.Time {
	if a == nil {
		return time.Time{}
	}
	return a.at
}

// Clock holds the alarms that have not rung.
type Clock struct {
	queue queue
	set   uint64
	timer *time.Timer
	armed time.Time
}

// NewClock returns a clock that calls wake, from another goroutine, when
// [Clock.Ring] has work.
func NewClock(wake func()) *Clock {
	c := &Clock{timer: time.AfterFunc(time.Hour, wake)}
	c.timer.Stop()
	return c
}

// Set adds an alarm. Those of one moment ring in the order they were set.
func (c *Clock) Set(at time.Time, ring func()) *Alarm {
	c.set++
	a := &Alarm{at: at, order: c.set, ring: ring}
	heap.Push(&c.queue, a)
	return a
}

// Cancel takes out an alarm, which may be nil or have rung, and forgets it.
func (c *Clock) Cancel(a **Alarm) {
	if *a != nil && (*a).index >= 0 {
		heap.Remove(&c.queue, (*a).index)
	}
	*a = nil
}

// Ring runs at most limit of the alarms that are due.
func (c *Clock) Ring(limit int) {
	for now := time.Now(); limit > 0 && len(c.queue) > 0 && !c.queue[0].at.After(now); limit-- {
		c.armed = time.Time{}
		heap.Pop(&c.queue).(*Alarm).ring()
	}
}

// Arm sets the timer after alarms were set, cancelled or rung.
func (c *Clock) Arm() {
	switch {
	case len(c.queue) == 0:
		c.Stop()
	case !c.queue[0].at.Equal(c.armed):
		c.armed = c.queue[0].at
		c.timer.Reset(time.Until(c.armed))
	}
}

// Stop stops the timer until the next [Clock.Arm].
func (c *Clock) Stop() {
	c.armed = time.Time{}
	c.timer.Stop()
}

type queue []*Alarm

func (q queue) Len() int { return len(q) }

func (q queue) Less(i, j int) bool {
	return q[i].at.Before(q[j].at) || q[i].at.Equal(q[j].at) && q[i].order < q[j].order
}

func (q queue) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].index, q[j].index = i, j
}

func (q *queue) Push(item any) {
	a := item.(*Alarm)
	a.index = len(*q)
	*q = append(*q, a)
}

func (q *queue) Pop() any {
	last := len(*q) - 1
	a := (*q)[last]
	a.index = -1
	(*q)[last] = nil
	*q = (*q)[:last]
	return a
}
