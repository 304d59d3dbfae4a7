package liveness

import (
	"fmt"
	"slices"
	"time"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

const (
	// The gap between a survey's rounds doubles from the first to the longest.
	firstRoundGap   = 100 * time.Millisecond
	longestRoundGap = 2 * time.Second
	// trialNumber marks an echo whose number is a trial.
	trialNumber = 1 << 63
)

// survey sends trials for as long as no probe has returned from a list's last
// segment. It begins when the list is about to be found dead.
type survey struct {
	findings
	// chosen is the trial that probes the list.
	chosen trial
	// due is when the next round leaves, or 0 before the survey has begun.
	due instant
	gap time.Duration
	// concluded is set once the first round has had its time to return.
	concluded bool
}

// round is the trials that leave together.
type round struct {
	survey *survey
	wanted [trials]bool
	routes routeFacts
}

func (s *session) surveyIsDue(now instant) bool {
	return s.survey != nil && s.survey.due != 0 && s.survey.due <= now
}

// beginSurvey leaves the probe that has just left some time to make it needless.
func (s *session) beginSurvey(now instant) {
	if s.survey != nil && s.survey.due == 0 && (s.deadline != 0 || s.state == down) {
		s.survey.due = now + firstRoundGap
	}
}

// nextRound asks what is still open. Once a trial stands in for the list, that
// is only whether a better one answers.
func (s *session) nextRound(now instant) *round {
	v := s.survey
	if v.concluded {
		s.conclude(now)
	}
	if v.gap == 0 && s.deadline != 0 {
		s.deadline = max(s.deadline, now+firstReplyWait-firstRoundGap)
	}
	v.concluded = v.concluded || s.state == down
	v.gap = min(max(2*v.gap, firstRoundGap), longestRoundGap)
	v.due = now + v.gap
	r := &round{survey: v}
	for t := range trials {
		r.wanted[t] = !v.answered[t] && (v.chosen == whole || t < v.chosen)
	}
	return r
}

// concludeBeforeExpiry keeps a list that ends in a service from being found dead.
func (s *session) concludeBeforeExpiry(now instant) {
	if s.survey != nil && s.deadline != 0 && now >= s.deadline && s.obstacle == nil {
		s.survey.concluded = true
		s.conclude(now)
	}
}

func (s *session) conclude(now instant) {
	chosen, ok := s.whole.choose(&s.survey.findings)
	if !ok {
		s.state = unanswerable
		s.reason = s.whole.whyUnanswerable()
		s.deadline = 0
		return
	}
	if chosen != s.survey.chosen || s.state == unanswerable {
		s.survey.chosen = chosen
		s.useChosen()
		s.startAfresh(now)
	}
}

func (s *session) useChosen() {
	s.plan = s.whole
	if s.survey != nil && s.survey.chosen != whole {
		s.plan = s.whole.variant(s.survey.chosen)
	}
}

// startAfresh forgets the probes that could not have returned.
func (s *session) startAfresh(now instant) {
	if s.state == unknown || s.state == unanswerable {
		s.health = health{state: unknown, failures: s.failures}
	}
	s.forgetPath()
	s.due = now
}

// recordTrial ends the survey once the last segment is known to return probes.
func (s *session) recordTrial(t trial, now instant) {
	if s.survey == nil {
		return
	}
	s.survey.answered[t] = true
	if t != whole && t != lastAlone {
		return
	}
	wasAside := s.survey.chosen != whole || s.state == unanswerable
	s.survey = nil
	s.plan = s.whole
	if wasAside {
		s.startAfresh(now)
	}
}

// recordAnswer notes a reply to one of the list's regular probes.
func (s *session) recordAnswer() {
	if s.survey != nil && s.survey.chosen == whole && s.state != unanswerable {
		s.survey = nil
	}
}

func (p *plan) lastSegment() policy.Segment { return p.probe.Segments[len(p.probe.Segments)-1] }

func (p *plan) whyUnanswerable() string {
	remedy := "the endpoint passes no SRH on; on Linux set seg6_enabled there"
	if !p.canPing() {
		remedy = "the policy has no endpoint that could be probed instead"
	}
	return fmt.Sprintf("%s returns no probe and may be a service, and %s", p.lastSegment(), remedy)
}

// remark says what the probes of a list leave out, if anything.
func (s *session) remark() string {
	if s.survey == nil || s.survey.chosen == whole {
		return ""
	}
	return fmt.Sprintf("%s returns no probe and is taken for a service, so probes cover the way to it", s.lastSegment())
}

// sendRound sends each trial by every next hop, as a list's fault may be on one.
// A trial that cannot leave is one without an answer.
func (p *Prober) sendRound(list *plan, r *round, buffer []byte) {
	for t := range trials {
		if !r.wanted[t] {
			continue
		}
		variant := list.variant(t)
		if variant == nil {
			continue
		}
		hops, _ := p.nextHops(variant.first())
		for _, hop := range hops {
			payload := echo{token: list.token, number: trialNumber | uint64(t), sent: p.now()}.append(nil)
			_ = p.transmit(variant, hop, payload, false, buffer)
		}
	}
	if list.isSRv6() {
		r.routes = p.readRoutes(list)
	}
}

func (p *Prober) readRoutes(list *plan) (facts routeFacts) {
	last, _ := p.nextHops(list.lastSegment())
	facts.lastUnrouted = len(last) == 0
	if list.canPing() {
		endpoint, _ := p.nextHops(policy.SID(list.probe.Path.Policy.Endpoint))
		facts.endpointUnrouted = len(endpoint) == 0
	}
	if segments := list.probe.Segments; len(segments) > 1 {
		before, _ := p.nextHops(segments[len(segments)-2])
		facts.sameHops = slices.EqualFunc(last, before, func(a, b dataplane.NextHop) bool {
			return a.Interface == b.Interface && a.Gateway == b.Gateway
		})
	}
	return facts
}
