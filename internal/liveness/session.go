package liveness

import (
	"cmp"
	"container/heap"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/pccd/pccd/policy"
)

// token is a list's random secret, which a reply must repeat.
type token [16]byte

// discriminator is the part of the token that fits an S-BFD packet.
func (t token) discriminator() uint32 { return binary.BigEndian.Uint32(t[:]) }

// plan says how one list is probed. It does not change once it is made.
type plan struct {
	probe  policy.Probe
	config *Config
	token  token
	mode   Mode
	// source is where replies come to; its family is that of the probe.
	source netip.Addr
	// reflector is the far end's S-BFD discriminator.
	reflector uint32
	// segments are those that a probe visits, of which back are a reverse list.
	segments []policy.Segment
	back     int
	// via is the adjacency that it leaves by, if any.
	via policy.Segment
	// ping makes the probe an ICMP echo request to the endpoint.
	ping bool
}

// newPlan chooses the mode. If that is None, why says so in words.
func newPlan(probe policy.Probe, config *Config, secret token) (p *plan, why string) {
	p = &plan{probe: probe, config: config, token: secret, mode: config.WithoutReverse, segments: probe.Segments, via: probe.Via}
	if config.Loopback && len(probe.Reverse) > 0 {
		p.mode = Loopback
		p.segments = slices.Concat(probe.Segments, probe.Reverse)
		p.back = len(probe.Reverse)
	}
	endpoint := probe.Path.Policy.Endpoint
	switch {
	case p.isSRv6():
		p.source = config.Source6
	case endpoint.Is4():
		p.source = cmp.Or(config.Source4, config.Source6)
	default:
		p.source = cmp.Or(config.Source6, config.Source4)
	}
	p.reflector = config.Reflectors[endpoint]
	if p.reflector == 0 && endpoint.Is4() {
		p.reflector = binary.BigEndian.Uint32(endpoint.AsSlice())
	}
	switch {
	case p.mode == None:
		why = "it has no reverse path to use, and liveness.without_reverse is none"
	case !p.source.IsValid():
		why = "the headend has no IPv6 address for probes to return to"
	case p.mode == SBFD && p.reflector == 0:
		why = fmt.Sprintf("liveness.sbfd_reflectors has no discriminator for %s", endpoint)
	case p.isSRv6() && len(p.segments) > maxSIDs:
		why = fmt.Sprintf("a probe would need %d SIDs, and an SRH holds %d", len(p.segments), maxSIDs)
	default:
		return p, ""
	}
	p.mode = None
	return p, why
}

func (p *plan) isSRv6() bool { return p.probe.Segments[0].Plane() == policy.SRv6 }

// first is the SID whose next hops a probe takes.
func (p *plan) first() policy.Segment { return cmp.Or(p.via, p.segments[0]) }

func (p *plan) sameProbes(other *plan) bool {
	return p.mode == other.mode && p.source == other.source && p.via == other.via && slices.Equal(p.segments, other.segments)
}

// session is the probing of one list.
type session struct {
	// plan is whole, unless the survey has found that the list ends in a service.
	*plan
	whole *plan
	// survey is nil once a probe has returned from the list's last segment.
	survey *survey
	health
	// due is when the next probe leaves, and lastSent when the latest did.
	due, lastSent instant
	// obstacle is why the latest probe could not leave.
	obstacle error
	// leastInterval and polled are what an S-BFD reflector last asked for.
	leastInterval time.Duration
	polled        bool

	// wake orders the schedule, and slot is the index in it, or -1.
	wake instant
	slot int
}

func (s *session) interval() time.Duration { return max(s.config.Interval, s.leastInterval) }

// grid is what send times are rounded down to, so that many lists share one wake-up.
func (s *session) grid() time.Duration { return min(s.config.Interval/20, 5*time.Millisecond) }

func (s *session) sendTime() instant {
	if s.state == unanswerable {
		return math.MaxInt64
	}
	return s.due.Truncate(s.grid())
}

// forgetPath allows for probes that take another way, which may be much longer.
func (s *session) forgetPath() {
	s.silent, s.deadline = 0, 0
	s.rtt, s.leastInterval = 0, 0
}

// advance sets the next probe's time. Probes that were missed are not made up
// for, as a burst of them would use up the multiplier at once.
func (s *session) advance(now instant) {
	gap := s.interval()
	if s.mode == SBFD {
		// RFC 5880 section 6.8.7 takes up to a quarter off, at random.
		gap -= gap/10 + rand.N(gap/10)
	}
	s.due = max(s.due+gap, now+gap*9/10)
}

// schedule is a heap of the sessions by when they next need attention.
type schedule []*session

func (q schedule) Len() int           { return len(q) }
func (q schedule) Less(i, j int) bool { return q[i].wake < q[j].wake }

func (q schedule) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].slot, q[j].slot = i, j
}

func (q *schedule) Push(item any) {
	s := item.(*session)
	s.slot = len(*q)
	*q = append(*q, s)
}

func (q *schedule) Pop() any {
	last := len(*q) - 1
	s := (*q)[last]
	s.slot = -1
	(*q)[last] = nil
	*q = (*q)[:last]
	return s
}

func (q *schedule) put(s *session) {
	s.wake = s.sendTime()
	if s.deadline != 0 {
		s.wake = min(s.wake, s.deadline)
	}
	if s.survey != nil && s.survey.due != 0 {
		s.wake = min(s.wake, s.survey.due)
	}
	if s.slot < 0 {
		heap.Push(q, s)
	} else {
		heap.Fix(q, s.slot)
	}
}

func (q *schedule) remove(s *session) {
	if s.slot >= 0 {
		heap.Remove(q, s.slot)
	}
}
