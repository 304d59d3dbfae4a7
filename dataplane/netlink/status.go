package netlink

import (
	"fmt"
	"maps"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// The counters that this package adds to those of the BPF programs.
const (
	countRepairs  = "repairs"
	countOverruns = "netlink_overruns"
	countRelayed  = "icmp_relayed"
	countRefusals = "install_failures"
)

// maxRouteProblems keeps Status short; RouteError tells of every route.
const maxRouteProblems = 10

// report records a standing problem, and logs it when it is new.
func (k *Dataplane) report(subject, text string) {
	if k.problems[subject] != text {
		k.problems[subject] = text
		k.log.Warn(text)
	}
}

// Status implements [dataplane.Dataplane].
func (k *Dataplane) Status() dataplane.Status {
	status := dataplane.Status{
		Encap:       map[string]string{},
		Attachments: slices.Clone(k.attachments),
		Tables:      k.programs.Tables(),
		Counters:    maps.Clone(k.counters),
		Problems:    slices.AppendSeq(k.attachmentProblems(), maps.Values(k.problems)),
	}
	for _, plane := range []policy.Plane{policy.SRv6, policy.MPLS} {
		status.Encap[plane.String()] = k.features.describe(k.config, plane)
	}
	maps.Copy(status.Counters, k.programs.Events())
	shown := 0
	for place, err := range k.routes.failed {
		if shown++; shown > maxRouteProblems {
			status.Problems = append(status.Problems, fmt.Sprintf("routes not installed in all: %d", len(k.routes.failed)))
			break
		}
		status.Problems = append(status.Problems, fmt.Sprintf("%s: %v", describePlace(place), err))
	}
	slices.Sort(status.Problems)
	return status
}

func describePlace(place rtnl.Place) string {
	if place.IsLabel() {
		return fmt.Sprintf("label %d", place.Label)
	}
	return fmt.Sprintf("%s in table %d", place.Prefix, place.Table)
}

// groupBalances reports whether no program picks the lists of a policy.
func (k *Dataplane) groupBalances(s shape) bool { return !s.tunnel && len(k.config.Interfaces) == 0 }

func (k *Dataplane) publishShares(p *plan) {
	if !k.groupBalances(p.shape) {
		k.shares.Delete(p.key)
		return
	}
	shares := make(map[policy.ListKey]float64, len(p.ways))
	for i := range p.ways {
		slot := p.ways[i].IPv6.Slot
		shares[p.ways[i].Key] = float64(slot.Weight) / float64(slot.Total)
	}
	k.shares.Store(p.key, shares)
}

// Counters implements [dataplane.Dataplane].
func (k *Dataplane) Counters(key policy.Key) dataplane.Counters {
	counters := k.programs.Counters(key)
	if shares, ok := k.shares.Load(key); ok {
		for list, member := range counters.Members {
			member.Share = shares.(map[policy.ListKey]float64)[list]
			counters.Members[list] = member
		}
	}
	return counters
}
