package netlink

import (
	"github.com/pccd/pccd/dataplane/internal/toobig"
	"github.com/pccd/pccd/policy"
)

// startRelay listens for errors about packets that are too big further along a
// list, or that reached seg6 past no tc program.
func (k *Dataplane) startRelay() {
	const problem = "relay"
	if _, err := k.features.carrier(&k.config, policy.SRv6); err != nil || k.relay != nil {
		return
	}
	var err error
	wake := k.watcher.wake
	if k.relay, err = toobig.Listen(func() { signal(wake) }); err != nil {
		k.report(problem, "senders will not hear of a smaller MTU further along an SRv6 list: "+err.Error())
	} else {
		delete(k.problems, problem)
	}
}

// relayTooBig passes on only errors about packets that pccd would encapsulate.
func (k *Dataplane) relayTooBig() {
	if k.relay == nil {
		return
	}
	for report, ok := k.relay.Next(); ok; report, ok = k.relay.Next() {
		if report.Outer != k.config.Source || !k.isRelayed(report) {
			continue
		}
		if err := k.relay.Send(report); err != nil {
			k.log.WithError(err).Debug("could not relay an ICMP error")
			continue
		}
		k.counters[countRelayed]++
	}
}

// isRelayed leaves out VRFs: the error does not say which one the sender is in.
func (k *Dataplane) isRelayed(report toobig.Report) bool {
	steered := k.boundAt(hostPlace(mainTable, report.Destination)) != nil
	for _, table := range k.steering.tables {
		if table.Contains(report.Destination) {
			if table.vrf != "" {
				return false
			}
			steered = true
		}
	}
	return steered
}
