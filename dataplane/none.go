package dataplane

import (
	"errors"

	"github.com/pccd/pccd/policy"
)

// None returns the dataplane of [EncapNone]. It touches nothing, needs no
// privileges, and counts every first SID as resolved.
func None() Dataplane { return none{} }

type none struct{}

var errNoForwarding = errors.New("dataplane.encap is none, so nothing is forwarded")

func (none) Track(policy.Segment) error                 { return nil }
func (none) Untrack(policy.Segment)                     {}
func (none) CheckList([]policy.Segment) error           { return nil }
func (none) CheckBinding(policy.Segment) error          { return nil }
func (none) Apply(policy.Changes) []Failure             { return nil }
func (none) Wake() <-chan struct{}                      { return nil }
func (none) Poll() Events                               { return Events{} }
func (none) Sweep() error                               { return nil }
func (none) RouteError(policy.Destination) error        { return nil }
func (none) Counters(policy.Key) Counters               { return Counters{} }
func (none) NextHops(policy.Segment) ([]NextHop, error) { return nil, errNoForwarding }
func (none) Trace(Flow) (Verdict, error)                { return Verdict{Reason: errNoForwarding.Error()}, nil }
func (none) Close(bool) error                           { return nil }

func (none) Reconfigure(config Config) error {
	if config.Encap != EncapNone {
		return errors.New("changing dataplane.encap from none needs a restart")
	}
	return nil
}

func (none) Status() Status {
	return Status{Encap: map[string]string{"srv6": string(EncapNone), "mpls": string(EncapNone)}}
}
