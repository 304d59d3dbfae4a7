package netlink

import (
	"errors"
	"maps"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

// The counters that this package adds to those of the BPF programs.
const (
	countRepairs  = "repairs"
	countOverruns = "netlink_overruns"
	countRelayed  = "icmp_relayed"
	countRefusals = "install_failures"
)

// Status implements [dataplane.Dataplane].
func (d *Dataplane) Status() dataplane.Status {
	parts := d.parts
	if !d.polling {
		parts.sysctls.Follow() // so that a problem that was mended does not stand
	}
	status := dataplane.Status{
		Encap:       map[string]string{},
		Attachments: parts.attacher.Attachments(),
		Tables:      d.programs.Tables(),
		Counters: map[string]uint64{
			countRepairs:  parts.auditor.Repairs(),
			countOverruns: parts.auditor.Overruns(),
			countRelayed:  d.relay.relayed,
			countRefusals: parts.refusals + parts.fib.Refusals(),
		},
		Problems: slices.Concat(parts.attacher.Problems(), parts.problems.Texts(), parts.fib.Problems()),
	}
	for _, plane := range planes {
		status.Encap[plane.String()] = parts.encap.Describe(plane)
	}
	maps.Copy(status.Counters, d.programs.Events())
	slices.Sort(status.Problems)
	return status
}

// RouteError implements [dataplane.Dataplane].
func (d *Dataplane) RouteError(destination policy.Destination) error {
	return d.parts.steering.Err(destination)
}

// Counters implements [dataplane.Dataplane].
func (d *Dataplane) Counters(key policy.Key) dataplane.Counters {
	counters := d.programs.Counters(key)
	if shares, ok := d.parts.policies.Shares(key); ok {
		for list, member := range counters.Members {
			member.Share = shares[list]
			counters.Members[list] = member
		}
	}
	return counters
}

// Trace implements [dataplane.Dataplane].
func (d *Dataplane) Trace(flow dataplane.Flow) (dataplane.Verdict, error) {
	if !flow.Destination.IsValid() || flow.Source.IsValid() && flow.Source.Is4() != flow.Destination.Is4() {
		return dataplane.Verdict{}, errors.New("a trace needs a source and a destination of one family")
	}
	defer d.wakeIfBusy()
	d.parts.follow()
	table, err := d.parts.steering.TableOf(flow.Table, flow.VRF)
	if err != nil {
		return dataplane.Verdict{}, err
	}
	route, unsteered := d.parts.steering.Lookup(table, flow.Destination.WithZone(""))
	if unsteered != nil {
		return dataplane.Verdict{Reason: unsteered.Error()}, nil
	}
	choice, err := d.programs.Select(route.Policy, flow)
	if err != nil {
		return dataplane.Verdict{}, err
	}
	return d.parts.policies.Explain(route, flow, choice)
}
