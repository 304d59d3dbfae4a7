package liveness

import (
	"crypto/subtle"
	"errors"
	"time"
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
		if pause, busy := p.settle(batch); busy {
			timer.Reset(pause)
		} else {
			timer.Stop()
		}
	}
}

func (p *Prober) recordReply(payload []byte, fromReflector bool, age time.Duration) {
	now := p.now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if fromReflector {
		reply, ok := parseReflection(payload)
		if s := p.byDiscriminator[reply.initiator]; ok && s != nil {
			p.change(s, func() { s.recordReflection(reply, now-age) })
		}
		return
	}
	if len(payload) != echoSize {
		return
	}
	reply := parseEcho(payload)
	s := p.byDiscriminator[reply.token.discriminator()]
	if s == nil || s.mode == None || subtle.ConstantTimeCompare(reply.token[:], s.token[:]) == 0 {
		return
	}
	if reply.sent <= 0 || reply.sent > now {
		return
	}
	if s.accept(reply.number, now-age-reply.sent) {
		p.change(s, func() { s.recordLife(now-age, s.config) })
	}
}

// takeDue passes the verdicts that are due, and takes the sessions that must
// send off the schedule.
func (p *Prober) takeDue(batch []departure, now instant) []departure {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(batch) < batchSize && len(p.schedule) > 0 && p.schedule[0].wake <= now {
		s := p.schedule[0]
		p.change(s, func() { s.expire(now, s.obstacle, s.config) })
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
	first := plan.probe.Segments[0]
	hops, err := p.nextHops(first)
	if err != nil {
		return err
	}
	if len(hops) == 0 {
		return errors.New("the first SID has no next hop")
	}
	hop := hops[d.number%uint64(len(hops))]
	if !hop.Gateway.IsValid() {
		hop.Gateway = first.SID()
	}
	payload := d.request[:]
	if plan.mode != SBFD {
		if plan.source.Is4() {
			if err := p.wire.expectIPv4Echoes(); err != nil {
				return err
			}
		}
		payload = echo{token: plan.token, number: d.number, sent: p.now()}.append(make([]byte, 0, echoSize))
	}
	packet, etherType := plan.appendProbe(buffer, hop.Labels, p.wire.port(), payload)
	return p.wire.send(hop, etherType, packet, d.suspect)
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
		case s.state == unprobed:
			continue
		case errors.Is(d.err, errResolving):
			s.due = now + min(s.interval(), 2*recheckAfter) + s.grid()
		default:
			s.obstacle = d.err
			s.lastSent = d.started
			s.recordProbe(now, s.interval(), s.config)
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
