package bgp

import (
	"bytes"
	"errors"
	"time"
	"unique"

	"github.com/pccd/pccd/internal/bgp/wire"
	"github.com/pccd/pccd/policy"
)

// retryInterval is how often routes that found the RIB full try again.
const retryInterval = time.Second

// routeKey names what routes compete for. Prefixes that neighbors steer into
// different tables do not compete.
type routeKey struct {
	nlri wire.NLRI
	fib  unique.Handle[fib]
}

// fib names a routing table of the kernel. It is the zero value for an SR Policy.
type fib struct {
	table uint32
	vrf   string
}

// destination is one NLRI with all the routes to it.
type destination struct {
	key    routeKey
	routes []*route
	// installed is the advertisement that the RIB has, and from its table.
	installed *advertisement
	from      *table
}

// choose gives the RIB a destination's best route, if it lacks that.
func (s *Speaker) choose(d *destination) {
	delete(s.waiting, d)
	switch best := bestOf(d.routes); {
	case best == nil:
		s.uninstall(d)
	case d.from == best.table && d.installed.originator == best.originator && bytes.Equal(d.installed.record, best.record):
		d.installed = best.advertisement
	default:
		s.install(d, best)
	}
}

// install puts the new before it removes the old, so that a binding SID which
// both ask for is never released.
func (s *Speaker) install(d *destination, best *route) {
	err := s.put(d.key, best.advertisement)
	if errors.Is(err, policy.ErrLimit) && d.installed != nil {
		s.uninstall(d)
		err = s.put(d.key, best.advertisement)
	}
	if err != nil {
		if _, retried := s.waiting[d]; !retried {
			best.table.neighbor.findings.record(d.key.nlri, d.key.nlri.String(), finding{actionNoRoom, err.Error()})
		}
		s.waiting[d] = struct{}{}
		s.retryLater()
		return
	}
	if old := d.installed; old != nil {
		d.from.best--
		if d.key.nlri.Family.IsSRPolicy() && old.originator != best.originator {
			s.headend.RIB.Delete(refOf(d.key.nlri, old.originator))
		}
	}
	delete(s.waiting, d)
	d.installed, d.from = best.advertisement, best.table
	d.from.best++
	d.from.neighbor.findings.clearAction(d.key.nlri, actionNoRoom)
}

func (s *Speaker) put(key routeKey, a *advertisement) error {
	if key.nlri.Family.IsSRPolicy() {
		return s.headend.RIB.Put(candidatePath(key.nlri, a, s.sids))
	}
	return s.headend.RIB.Steer(policy.Steering{
		Destination: key.steered(), Origin: policy.OriginBGP, Endpoint: a.nextHop, Colors: a.colors, Fault: a.unsteerable,
	})
}

func (s *Speaker) uninstall(d *destination) {
	switch {
	case d.installed == nil:
		return
	case d.key.nlri.Family.IsSRPolicy():
		s.headend.RIB.Delete(refOf(d.key.nlri, d.installed.originator))
	default:
		s.headend.RIB.Unsteer(d.key.steered(), policy.OriginBGP)
	}
	d.from.best--
	d.installed, d.from = nil, nil
}

func (k routeKey) steered() policy.Destination {
	fib := k.fib.Value()
	return policy.Destination{Table: fib.table, VRF: fib.vrf, Prefix: k.nlri.Prefix()}
}

// retryLater tries waiting routes for as long as some find room. Other sources
// share the RIB's limits, so room may appear without any BGP event.
func (s *Speaker) retryLater() {
	if s.retrying {
		return
	}
	s.retrying = true
	s.after(retryInterval, func() {
		s.inSteps(func() bool {
			before := len(s.waiting)
			s.retryBatch()
			if len(s.waiting) < before {
				return true
			}
			s.retrying = false
			if before > 0 {
				s.retryLater()
			}
			return false
		})
	})
}

func (s *Speaker) retryBatch() {
	tried := 0
	for d := range s.waiting {
		if best := bestOf(d.routes); best != nil {
			s.install(d, best)
		}
		tried++
		if tried == batchSize {
			return
		}
	}
}

// resolveAgain installs every SR Policy anew, after the table of SIDs changed.
func (s *Speaker) resolveAgain() {
	var pending []*destination
	for _, n := range s.neighbors {
		for _, t := range n.tables[:2] {
			for e := t.routes.Front(); e != nil; e = e.Next() {
				pending = append(pending, e.Value.(*route).destination)
			}
		}
	}
	s.inSteps(func() bool {
		count := min(len(pending), batchSize)
		for _, d := range pending[:count] {
			if best := bestOf(d.routes); best != nil && d.installed != nil {
				s.install(d, best)
			}
		}
		pending = pending[count:]
		return len(pending) > 0
	})
}
