// Package liveness probes segment lists and says which of them are dead.
// docs/liveness.md describes the probes and the rules.
package liveness

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

// Verdict is a change in a list's liveness.
type Verdict struct {
	Policy policy.Key
	List   policy.ListKey
	// Dead is the reason, or empty for a list that is alive.
	Dead string
}

// Stats describe the probing of one list.
type Stats struct {
	Mode Mode `json:"mode"`
	// State is unknown, up, down, recovering or unprobed.
	State string `json:"state"`
	// Reason is why it is not up, or what its probes leave out.
	Reason string `json:"reason,omitempty"`
	// RTTSeconds is the smoothed round-trip time, or 0 before any reply.
	RTTSeconds float64 `json:"rtt_seconds"`
	Sent       uint64  `json:"sent"`
	Received   uint64  `json:"received"`
	Lost       uint64  `json:"lost"`
	// Loss is the part of the latest probes, at most 64, that was lost.
	Loss float64 `json:"loss"`
	// Failures counts the times the list was declared dead.
	Failures uint64 `json:"failures"`
}

// Prober probes lists from one goroutine. Its methods are safe for concurrent
// use, and its tables hold one entry for each list that it was given.
type Prober struct {
	wire     wire
	nextHops func(first policy.Segment) ([]dataplane.NextHop, error)
	log      logrus.FieldLogger
	epoch    time.Time

	wake, changed chan struct{}
	stop          func()

	// mu guards what follows, and is never held across a system call.
	mu       sync.Mutex
	config   *Config
	sessions map[policy.ListKey]*session
	// byDiscriminator finds the session that a reply names.
	byDiscriminator map[uint32]*session
	schedule        schedule
	verdicts        map[policy.ListKey]Verdict
	// unanswerable tallies, by reason, the lists that have turned so and are not yet logged.
	unanswerable map[string]int
	undecided    int
	// nextStart spreads the first probes of lists that start together.
	nextStart instant
}

// New returns a prober with no lists, in the calling thread's network namespace.
// Until Update gives it one, it has only opened sockets: it sends and changes nothing.
func New(config Config, nextHops func(first policy.Segment) ([]dataplane.NextHop, error), log logrus.FieldLogger) (*Prober, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	sockets, err := openSockets()
	if err != nil {
		return nil, fmt.Errorf("liveness: %w", err)
	}
	return start(config, sockets, nextHops, log), nil
}

func start(config Config, wire wire, nextHops func(policy.Segment) ([]dataplane.NextHop, error), log logrus.FieldLogger) *Prober {
	p := &Prober{
		wire: wire, nextHops: nextHops, log: log, config: &config,
		// The clock starts above 0, which means never.
		epoch: time.Now().Add(-time.Second),
		wake:  make(chan struct{}, 1), changed: make(chan struct{}, 1),
		sessions: map[policy.ListKey]*session{}, byDiscriminator: map[uint32]*session{},
		verdicts: map[policy.ListKey]Verdict{}, unanswerable: map[string]int{},
	}
	var done sync.WaitGroup
	closing := make(chan struct{})
	done.Go(func() { p.run(closing) })
	p.stop = sync.OnceFunc(func() {
		close(closing)
		done.Wait()
		wire.close()
	})
	return p
}

func (p *Prober) now() instant { return time.Since(p.epoch) }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Update stops and starts the probing of lists. A known list keeps its state,
// and is announced again if it is dead.
func (p *Prober) Update(stop []policy.ListKey, start []policy.Probe) {
	if len(stop)+len(start) == 0 {
		return
	}
	unprobed := map[string]int{}
	defer p.warn(unprobed)
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, key := range stop {
		p.remove(key)
	}
	for _, probe := range start {
		s := p.sessions[probe.Key]
		if s == nil {
			s = p.add(probe)
		}
		p.replan(s, probe)
		if s.isDead() {
			p.announce(s)
		}
		p.countUnprobed(unprobed, s)
	}
	signal(p.changed)
}

func (p *Prober) add(probe policy.Probe) *session {
	var secret token
	for secret.discriminator() == 0 || p.byDiscriminator[secret.discriminator()] != nil {
		_, _ = rand.Read(secret[:]) // it never fails
	}
	blank := &plan{token: secret}
	s := &session{plan: blank, whole: blank, health: health{state: unprobed}, slot: -1}
	p.sessions[probe.Key] = s
	p.byDiscriminator[secret.discriminator()] = s
	return s
}

func (p *Prober) remove(key policy.ListKey) {
	s := p.sessions[key]
	if s == nil {
		return
	}
	p.change(s, func() { s.state = unprobed })
	p.schedule.remove(s)
	delete(p.sessions, key)
	delete(p.byDiscriminator, s.token.discriminator())
	delete(p.verdicts, key)
}

// replan fits a session to its probe and the settings in force.
func (p *Prober) replan(s *session, probe policy.Probe) {
	before := s.whole
	plan, why := newPlan(probe, p.config, s.token)
	changed := !plan.sameProbes(before)
	s.whole = plan
	if changed {
		s.survey = &survey{}
	}
	s.useChosen()
	p.change(s, func() {
		switch {
		case s.mode == None:
			s.state, s.reason = unprobed, why
			s.deadline = 0
			p.schedule.remove(s)
			return
		case s.state == unprobed || s.state == unanswerable && changed:
			s.state, s.reason = unknown, ""
			s.due = p.firstDue()
		case s.config.Interval != before.config.Interval:
			s.due = p.firstDue()
		}
		if changed {
			s.forgetPath()
		}
		p.schedule.put(s)
	})
}

// firstDue starts a few lists at once, and spreads many over one interval.
func (p *Prober) firstDue() instant {
	const spacing = 100 * time.Microsecond
	now := p.now()
	p.nextStart += spacing
	if p.nextStart < now || p.nextStart >= now+p.config.Interval {
		p.nextStart = now
	}
	return p.nextStart
}

// countUnprobed tallies the lists that the operator wanted probed and are not.
func (p *Prober) countUnprobed(byReason map[string]int, s *session) {
	if s.mode == None && (p.config.WithoutReverse != None || p.config.Loopback && len(s.probe.Reverse) > 0) {
		byReason[s.reason]++
	}
}

func (p *Prober) warn(unprobed map[string]int) {
	for reason, lists := range unprobed {
		p.log.WithFields(logrus.Fields{"event": "list.unprobed", "lists": lists, "reason": reason}).Warn("segment lists are used without being probed")
	}
}

// change runs a step of a session, and publishes what it did to its state.
func (p *Prober) change(s *session, step func()) {
	wasUnknown, wasUnanswerable, wasDead := s.state == unknown, s.state == unanswerable, s.deadReason()
	step()
	if s.state == unanswerable && !wasUnanswerable {
		p.unanswerable[s.reason]++
	}
	if isUnknown := s.state == unknown; isUnknown && !wasUnknown {
		p.undecided++
	} else if wasUnknown && !isUnknown {
		// Whoever waits for Undecided to reach 0 need not poll.
		p.undecided--
		if p.undecided == 0 {
			signal(p.wake)
		}
	}
	if s.deadReason() != wasDead {
		p.announce(s)
	}
}

func (h *health) deadReason() string {
	if h.isDead() {
		return h.reason
	}
	return ""
}

func (p *Prober) announce(s *session) {
	p.verdicts[s.probe.Key] = Verdict{Policy: s.probe.Path.Policy, List: s.probe.Key, Dead: s.deadReason()}
	signal(p.wake)
}

// Wake is ready when Verdicts has something, or Undecided has reached 0.
func (p *Prober) Wake() <-chan struct{} { return p.wake }

// Verdicts takes the latest change of each list.
func (p *Prober) Verdicts() []Verdict {
	p.mu.Lock()
	defer p.mu.Unlock()
	verdicts := slices.Collect(maps.Values(p.verdicts))
	clear(p.verdicts)
	return verdicts
}

// Undecided counts the lists with neither a reply nor a dead verdict yet.
func (p *Prober) Undecided() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.undecided
}

// Stats describes one list.
func (p *Prober) Stats(list policy.ListKey) (Stats, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.sessions[list]
	if s == nil {
		return Stats{}, false
	}
	return Stats{
		Mode: s.mode, State: s.state.String(), Reason: cmp.Or(s.reason, s.remark()), RTTSeconds: s.rtt.Seconds(),
		Sent: s.sent, Received: s.received, Lost: s.lost, Loss: s.loss(s.interval()), Failures: s.failures,
	}, true
}

// Prepare checks new settings, which the commit applies. Lists keep their state.
func (p *Prober) Prepare(config Config) (txn.Change, error) {
	if err := config.check(); err != nil {
		return txn.Change{}, err
	}
	return txn.Change{Commit: func() { p.configure(config) }}, nil
}

func (p *Prober) configure(config Config) {
	unprobed := map[string]int{}
	defer p.warn(unprobed)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.config = &config
	for _, s := range p.sessions {
		p.replan(s, s.probe)
		p.countUnprobed(unprobed, s)
	}
	signal(p.changed)
}

// Close stops all probing and waits for that.
func (p *Prober) Close() { p.stop() }
