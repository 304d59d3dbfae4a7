package metrics

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

// collect reads the daemon when scraped, so that metrics cost nothing otherwise.
func (s Source) collect(ctx context.Context, settings *config.Metrics) (*page, error) {
	out := newPage()
	return out, cmp.Or(s.daemon(ctx, out), s.peers(ctx, out), s.neighbors(ctx, out), s.policies(ctx, out, settings))
}

func (s Source) daemon(ctx context.Context, out *page) error {
	summary, err := s.Reader.Summary(ctx)
	if err != nil {
		return err
	}
	process := s.Process()
	out.process(process.Started)
	out.put(buildInfo, 1, process.Version)
	out.put(reloadOK, truth(process.ReloadError == ""))
	out.put(storeWritable, truth(summary.StoreError == ""))
	out.put(logDropped, float64(s.Log.Dropped()))
	out.put(drains, float64(len(summary.Drains)))
	putTables(out, "rib", summary.Tables)

	kernel, err := s.Reader.Dataplane(ctx)
	putTables(out, "dataplane", kernel.Tables)
	out.put(problems, float64(len(kernel.Problems)))
	for name, count := range kernel.Counters {
		out.put(events, float64(count), name)
	}
	return err
}

func putTables(out *page, layer string, tables []dataplane.TableUse) {
	for _, table := range tables {
		out.put(tableUsed, float64(table.Used), layer, table.Name)
		out.put(tableLimit, float64(table.Limit), layer, table.Name)
	}
}

func (s Source) peers(ctx context.Context, out *page) error {
	peers, err := s.Reader.Peers(ctx, status.Filter{})
	for _, peer := range peers {
		name, address := peer.Name, peer.Address.String()
		out.put(pceUp, truth(peer.State == pcc.PeerUp), name, address)
		out.put(pceSynchronized, truth(peer.Synchronized), name, address)
		out.put(pceSessions, float64(peer.Sessions), name, address)
		out.put(pceRefused, float64(peer.Refused), name, address)
		out.put(pceDelegated, float64(peer.Delegated), name, address)
		out.put(pceUnanswered, float64(peer.Unanswered), name, address)
		for direction, counts := range map[string]map[string]uint64{"sent": peer.Sent, "received": peer.Received} {
			for kind, count := range counts {
				out.put(pceMessages, float64(count), name, address, direction, kind)
			}
		}
	}
	return err
}

func (s Source) neighbors(ctx context.Context, out *page) error {
	neighbors, err := s.Reader.Neighbors(ctx, status.Filter{})
	for _, neighbor := range neighbors {
		address := neighbor.Address.String()
		out.put(bgpUp, truth(neighbor.Up), address)
		out.put(bgpSessions, float64(neighbor.Counters.Sessions), address)
		out.put(bgpMessages, float64(neighbor.Counters.MessagesSent), address, "sent")
		out.put(bgpMessages, float64(neighbor.Counters.MessagesReceived), address, "received")
		out.put(bgpRefused, float64(neighbor.Counters.Refused), address)
		for _, family := range neighbor.Families {
			out.put(bgpRoutes, float64(family.Routes), address, family.Name)
			out.put(bgpStale, float64(family.Stale), address, family.Name)
		}
	}
	return err
}

func (s Source) policies(ctx context.Context, out *page, settings *config.Metrics) error {
	policyStates := map[string]int{"up": 0, "down": 0, "dropping": 0}
	listStates := map[string]int{}
	for state := range policy.ListActive + 1 {
		listStates[state.String()] = 0
	}
	policyReasons, listReasons := map[string]int{}, map[string]int{}
	err := s.Reader.Policies(ctx, status.Filter{}, func(p status.Policy) error {
		policyStates[p.State()]++
		if !p.Up {
			policyReasons[cmp.Or(p.CauseCode, p.ReasonCode)]++
		}
		labels := []string{fmt.Sprint(p.Color), p.Endpoint.String()}
		if settings.PerPolicy {
			putPolicy(out, &p, labels)
		}
		for _, path := range p.CandidatePaths {
			for i := range path.SegmentLists {
				list := &path.SegmentLists[i]
				listStates[list.State]++
				if list.State == policy.ListDown.String() {
					listReasons[list.ReasonCode]++
				}
				if settings.PerList && list.Role != policy.Reverse.String() {
					putList(out, list, slices.Concat(labels, []string{cmp.Or(path.Name, path.ID), fmt.Sprint(list.ID), list.Key}))
				}
			}
		}
		return nil
	})
	putCounts(out, policies, policyStates)
	putCounts(out, lists, listStates)
	putCounts(out, policiesDown, policyReasons)
	putCounts(out, listsDown, listReasons)
	return err
}

func putCounts(out *page, metric *series, byLabel map[string]int) {
	for label, count := range byLabel {
		out.put(metric, float64(count), label)
	}
}

func putPolicy(out *page, p *status.Policy, labels []string) {
	out.put(policyUp, truth(p.Up), labels...)
	out.put(policySteered, float64(p.Steered.Count), labels...)
	out.put(policyPackets, float64(p.Packets), labels...)
	out.put(policyBytes, float64(p.Bytes), labels...)
	for _, class := range p.Classes {
		labels := slices.Concat(labels, []string{fmt.Sprint(class.Class)})
		out.put(classPackets, float64(class.Packets), labels...)
		out.put(classBytes, float64(class.Bytes), labels...)
	}
}

func putList(out *page, list *status.List, labels []string) {
	out.put(listUp, truth(list.State != policy.ListDown.String()), labels...)
	out.put(listShare, list.Share, labels...)
	if list.InstalledShare != nil {
		out.put(listPackets, float64(list.Packets), labels...)
		out.put(listBytes, float64(list.Bytes), labels...)
	}
	if probes := list.Liveness; probes != nil {
		out.put(listProbes, float64(probes.Sent), labels...)
		out.put(listProbesLost, float64(probes.Lost), labels...)
		if probes.RTTSeconds > 0 {
			out.put(listRoundTrip, probes.RTTSeconds, labels...)
		}
	}
}
