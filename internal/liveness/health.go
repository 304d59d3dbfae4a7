package liveness

import (
	"fmt"
	"math/bits"
	"time"
)

// instant is a time on the prober's monotonic clock; 0 is never.
type instant = time.Duration

// state is where a list stands:
//
//	unknown ──reply──► up ──silence──► down ◄──silence── recovering
//	   └───────────────▲───silence────►  └──────reply──────► │
//	                   └───────────────hold-down over────────┘
type state uint8

const (
	unknown state = iota
	up
	down
	recovering
	unprobed
	// unanswerable is unprobed too, while a survey looks for a probe that returns.
	unanswerable
)

func (s state) String() string {
	return [...]string{"unknown", "up", "down", "recovering", "unprobed", "unprobed"}[s]
}

const (
	// firstReplyWait stands in for a round-trip time that is not yet known.
	firstReplyWait = 500 * time.Millisecond
	// leastReplyWait covers the jitter that a quiet path has not shown yet.
	leastReplyWait = 2 * time.Millisecond
	// window is how many probes are remembered, one bit each.
	window = 64
)

// health decides whether one list is alive, from its probes and replies. It reads no clock.
//
// Silence is counted in probes that really left, not in time, so a process
// that was kept from running finds no fault in its lists when it resumes.
type health struct {
	state state
	// reason is why the list is down, recovering or unprobed.
	reason string

	// sent numbers the probes from 1. Bit n of answered is probe newest-n.
	sent, newest, answered uint64
	received, failures     uint64
	// lost only grows, though a reply may turn up after it was given up.
	lost uint64

	// silent counts the probes since the last reply. When they reach the
	// multiplier, the last of them has until deadline to return.
	silent   int
	deadline instant
	// rtt and rttSpread are smoothed as in RFC 6298.
	rtt, rttSpread time.Duration

	// since is when the list began to answer again, or came back into use.
	since    instant
	streak   int
	holdDown time.Duration
}

func (h *health) isDead() bool { return h.state == down || h.state == recovering }

// recordProbe records a probe that has left, or could not.
func (h *health) recordProbe(now instant, interval time.Duration, config *Config) {
	h.sent++
	h.silent++
	if h.silent >= config.Multiplier && h.deadline == 0 && h.state != down {
		h.deadline = now + h.replyWait(interval)
	}
	h.lost = max(h.lost, h.newest+h.overdue(interval)-h.received)
}

// replyWait is how long after a probe the next reply is due. On a path longer
// than the interval that is the reply to an earlier probe.
func (h *health) replyWait(interval time.Duration) time.Duration {
	if h.rtt == 0 {
		return firstReplyWait
	}
	return min(h.rtt+4*h.rttSpread, interval) + leastReplyWait
}

// overdue counts the probes after the newest answered that should be back by now.
func (h *health) overdue(interval time.Duration) uint64 {
	wait := h.rtt + 4*h.rttSpread
	if h.rtt == 0 {
		wait = firstReplyWait
	}
	waiting := h.sent - h.newest
	return waiting - min(waiting, 1+uint64(wait/interval))
}

// loss is the part of the latest probes that got no reply.
func (h *health) loss(interval time.Duration) float64 {
	overdue := h.overdue(interval)
	settled := min(h.newest+overdue, window)
	if settled == 0 {
		return 0
	}
	return 1 - float64(bits.OnesCount64(h.answered<<overdue))/float64(settled)
}

// accept records the reply to a probe, unless it is a copy or a replay.
func (h *health) accept(number uint64, rtt time.Duration) bool {
	switch age := h.newest - number; {
	case number == 0 || number > h.sent:
		return false
	case number > h.newest:
		h.answered = h.answered<<(number-h.newest) | 1
		h.newest = number
	case age < window && h.answered>>age&1 == 0:
		h.answered |= 1 << age
	default:
		return false
	}
	h.received++
	h.silent, h.deadline = 0, 0
	rtt = max(rtt, 1)
	if h.rtt == 0 {
		h.rtt, h.rttSpread = rtt, rtt/2
	} else {
		h.rttSpread += ((h.rtt - rtt).Abs() - h.rttSpread) / 4
		h.rtt += (rtt - h.rtt) / 8
	}
	return true
}

// recordLife moves the state on for a reply that was accepted.
func (h *health) recordLife(now instant, config *Config) {
	switch h.state {
	case unknown:
		h.state = up
	case down:
		h.state, h.since = recovering, now
		h.streak = 0
	}
	if h.state != recovering {
		return
	}
	h.streak++
	if h.streak >= config.Multiplier && now-h.since >= min(h.holdDown, config.MaxHoldDown) {
		h.state, h.reason, h.since = up, "", now
	}
}

// expire declares the list dead if its deadline has passed. The caller has read
// every reply that arrived before now. obstacle is why probes cannot leave.
func (h *health) expire(now instant, obstacle error, config *Config) {
	if h.deadline == 0 || now < h.deadline {
		return
	}
	if obstacle != nil {
		h.fail(now, "liveness probes cannot be sent: "+obstacle.Error(), config)
	} else {
		h.fail(now, fmt.Sprintf("no reply to %d liveness probes in a row", config.Multiplier), config)
	}
}

// fail doubles the hold-down of a list that fails soon after it came back.
func (h *health) fail(now instant, reason string, config *Config) {
	if !h.isDead() {
		if h.failures == 0 || now-h.since > config.MaxHoldDown {
			h.holdDown = 0
		}
		h.holdDown = min(max(2*h.holdDown, config.HoldDown), config.MaxHoldDown)
		h.failures++
	}
	h.state, h.reason = down, reason
	h.deadline = 0
}
