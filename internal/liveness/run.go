package liveness

import (
	"crypto/subtle"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
)

const (
	// batchSize is how many probes leave between two readings of the sockets.
	batchSize = 64
	// Replies carry the kernel's time and wake nobody. They are read before
	// every verdict, and at least this often, or sooner while one is awaited.
	readEvery     = 100 * time.Millisecond
	readEveryOpen = 5 * time.Millisecond
)

// departure is one probe on its way out, with what sending it needs to know.
type departure struct {
	session *session
	plan    *plan
	number  uint64
	// request is the S-BFD packet, if that is the mode.
	request [sbfdSize]byte
	// suspect is set when a list that is in use has just lost a probe.
	suspect bool
	// round is set if a survey's trials leave instead of a probe.
	round *round

	started instant
	err     error
}

func (p *Prober) run(closing <-chan struct{}) {
	batch, buffer := make([]departure, 0, batchSize), make([]byte, 0, 4096)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-closing:
			return
		case <-p.changed:
		case <-timer.C:
		}
		// The time is taken first: a deadline before it has had all its replies read.
		now := p.now()
		p.wire.receive(p.recordReply)
		batch = p.takeDue(batch[:0], now)
		for i := range batch {
			batch[i].started = p.now()
			batch[i].err = p.send(&batch[i], buffer)
		}
		p.warn(p.takeUnanswerable())
		if pause, busy := p.settle(batch); busy {
			timer.Reset(pause)
		} else {
			timer.Stop()
		}
	}
}

func (p *Prober) takeUnanswerable() map[string]int {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.unanswerable) == 0 {
		return nil
	}
	taken := p.unanswerable
	p.unanswerable = map[string]int{}
	return taken
}

func (p *Prober) recordReply(r reply) {
	now := p.now()
	arrived := now - r.age
	p.mu.Lock()
	defer p.mu.Unlock()
	if r.fromReflector {
		reflected, ok := parseReflection(r.payload)
		if s := p.byDiscriminator[reflected.initiator]; ok && s != nil {
			p.change(s, func() { s.recordReflection(reflected, arrived) })
		}
		return
	}
	if len(r.payload) != echoSize {
		return
	}
	echoed := parseEcho(r.payload)
	s := p.byDiscriminator[echoed.token.discriminator()]
	if s == nil || s.mode == None || subtle.ConstantTimeCompare(echoed.token[:], s.token[:]) == 0 {
		return
	}
	// A probe that passes by with forward segments left has not returned.
	if echoed.sent <= 0 || echoed.sent > now || r.left > s.back {
		return
	}
	if t := echoed.number ^ trialNumber; t < uint64(trials) {
		p.recordTrial(s, trial(t), r.left, now)
	} else if s.accept(echoed.number, arrived-echoed.sent) {
		s.recordAnswer()
		p.change(s, func() { s.recordLife(arrived, s.config) })
	}
}

func (p *Prober) recordTrial(s *session, t trial, left int, now instant) {
	if left > 0 && t >= lastAlone {
		return // it has no reverse list
	}
	p.change(s, func() { s.recordTrial(t, now) })
	p.schedule.put(s)
}

// takeDue passes the verdicts that are due, and takes the sessions that must
// send off the schedule.
func (p *Prober) takeDue(batch []departure, now instant) []departure {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(batch) < batchSize && len(p.schedule) > 0 && p.schedule[0].wake <= now {
		s := p.schedule[0]
		if s.surveyIsDue(now) {
			p.change(s, func() { batch = append(batch, departure{session: s, plan: s.whole, round: s.nextRound(now)}) })
			p.schedule.put(s)
			continue
		}
		p.change(s, func() {
			s.concludeBeforeExpiry(now)
			s.expire(now, s.obstacle, s.config)
		})
		if s.sendTime() > now {
			p.schedule.put(s)
			continue
		}
		p.schedule.remove(s)
		next := departure{session: s, plan: s.plan, number: s.sent + 1, suspect: s.state == up && s.silent > 0}
		if s.mode == SBFD {
			s.appendRequest(next.request[:0])
		}
		batch = append(batch, next)
	}
	return batch
}

// send takes the next hops towards the first SID in turn.
func (p *Prober) send(d *departure, buffer []byte) error {
	plan := d.plan
	if d.round != nil {
		p.sendRound(plan, d.round, buffer)
		return nil
	}
	hops, err := p.nextHops(plan.first())
	if err != nil {
		return err
	}
	if len(hops) == 0 {
		return errors.New("the first SID has no next hop")
	}
	payload := d.request[:]
	if plan.mode != SBFD {
		payload = echo{token: plan.token, number: d.number, sent: p.now()}.append(make([]byte, 0, echoSize))
	}
	return p.transmit(plan, hops[d.number%uint64(len(hops))], payload, d.suspect, buffer)
}

func (p *Prober) transmit(plan *plan, hop dataplane.NextHop, payload []byte, suspect bool, buffer []byte) error {
	if err := p.expectReply(plan); err != nil {
		return err
	}
	if !hop.Gateway.IsValid() {
		hop.Gateway = plan.first().SID()
	}
	packet, etherType := plan.appendProbe(buffer, hop.Labels, p.wire.port(), payload)
	return p.wire.send(hop, etherType, packet, suspect)
}

// expectReply asks for the taps that a probe's reply may need.
func (p *Prober) expectReply(plan *plan) (err error) {
	endsInOurSID := plan.back > 0 && plan.isSRv6() && plan.segments[len(plan.segments)-1].SID() != plan.source
	if plan.source.Is4() && plan.mode != SBFD {
		err = p.wire.expect(unix.ETH_P_IP)
	} else if plan.ping || endsInOurSID {
		err = p.wire.expect(unix.ETH_P_IPV6)
	}
	if plan.back > 0 && !plan.isSRv6() {
		err = errors.Join(err, p.wire.expect(unix.ETH_P_MPLS_UC))
	}
	return err
}

// settle counts the probes that have left, and says how long to sleep. With no
// lists there is nothing to wake for.
func (p *Prober) settle(batch []departure) (pause time.Duration, busy bool) {
	now := p.now()
	p.mu.Lock()
	defer p.mu.Unlock()
	for i := range batch {
		d, s := &batch[i], batch[i].session
		switch {
		case d.round != nil:
			d.round.survey.routes = d.round.routes
			continue
		case s.state == unprobed:
			continue
		case errors.Is(d.err, errResolving):
			s.due = now + min(s.interval(), 2*recheckAfter) + s.grid()
		default:
			s.obstacle = d.err
			s.lastSent = d.started
			s.recordProbe(now, s.interval(), s.config)
			s.beginSurvey(now)
			s.advance(now)
		}
		p.schedule.put(s)
	}
	if len(p.schedule) == 0 {
		return 0, false
	}
	if p.undecided > 0 {
		return min(p.schedule[0].wake-now, readEveryOpen), true
	}
	return min(p.schedule[0].wake-now, readEvery), true
}
