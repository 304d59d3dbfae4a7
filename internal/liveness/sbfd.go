package liveness

import (
	"cmp"
	"math"
	"math/bits"
	"time"
)

// The control packet of RFC 5880 section 4.1, as RFC 7880 and RFC 7881 use it.
const (
	sbfdPort    = 7784
	sbfdSize    = 24
	sbfdVersion = 1

	sbfdAdminDown = 0
	sbfdDown      = 1
	sbfdUp        = 3

	flagPoll           = 0x20
	flagFinal          = 0x10
	flagAuthentication = 0x04
	flagDemand         = 0x02
	flagMultipoint     = 0x01

	// outOfServiceInterval is the back-off of RFC 7880 section 7.3.3.
	outOfServiceInterval = time.Second
	// slowestInterval keeps a reflector from putting off detection for long.
	slowestInterval = time.Minute
)

// appendRequest writes the initiator's packet (RFC 7880 section 7.3.2).
func (s *session) appendRequest(b []byte) []byte {
	flags := byte(sbfdDown<<6 | flagDemand)
	if s.state == up || s.state == recovering {
		flags = sbfdUp<<6 | flagDemand
	}
	if s.polled {
		flags |= flagFinal
		s.polled = false
	}
	b = append(b, sbfdVersion<<5, flags, byte(s.config.Multiplier), sbfdSize)
	b = order.AppendUint32(order.AppendUint32(b, s.token.discriminator()), s.reflector)
	b = order.AppendUint32(b, uint32(min(s.config.Interval.Microseconds(), math.MaxUint32)))
	return order.AppendUint64(b, 0)
}

// reflection is a reflector's answer.
type reflection struct {
	reflector, initiator uint32
	inService, poll      bool
	leastInterval        time.Duration
}

// parseReflection applies RFC 5880 section 6.8.6 and RFC 7880 section 7.3.3.
func parseReflection(b []byte) (reflection, bool) {
	if len(b) < sbfdSize || b[0]>>5 != sbfdVersion || b[2] == 0 || b[3] < sbfdSize || int(b[3]) > len(b) {
		return reflection{}, false
	}
	state, flags := b[1]>>6, b[1]
	if flags&(flagAuthentication|flagDemand|flagMultipoint) != 0 || state != sbfdUp && state != sbfdAdminDown {
		return reflection{}, false
	}
	return reflection{
		reflector:     order.Uint32(b[4:]),
		initiator:     order.Uint32(b[8:]),
		inService:     state == sbfdUp,
		poll:          flags&flagPoll != 0,
		leastInterval: min(time.Duration(order.Uint32(b[16:]))*time.Microsecond, slowestInterval),
	}, true
}

// recordReflection credits the latest unanswered probe, as S-BFD numbers none.
func (s *session) recordReflection(reply reflection, arrived instant) {
	if s.mode != SBFD || reply.reflector != s.reflector || s.sent == 0 {
		return
	}
	s.recordAnswer()
	number, rtt := s.sent, arrived-s.lastSent
	if s.newest == number {
		number -= uint64(bits.TrailingZeros64(^s.answered))
	}
	if rtt < 0 {
		// It was read late, and the time of its probe is no longer known.
		rtt = cmp.Or(s.rtt, s.interval())
	}
	if !s.accept(number, rtt) && s.received < s.newest {
		s.received++ // it answers a probe that is no longer remembered
	}
	s.silent, s.deadline = 0, 0
	s.leastInterval = reply.leastInterval
	s.polled = s.polled || reply.poll
	if reply.inService {
		s.recordLife(arrived, s.config)
	} else {
		s.leastInterval = max(s.leastInterval, outOfServiceInterval)
		s.fail(arrived, "the S-BFD reflector answers that it is out of service", s.config)
	}
	if s.leastInterval > s.config.Interval {
		s.due = max(s.due, s.lastSent+s.leastInterval+s.grid())
	}
}
