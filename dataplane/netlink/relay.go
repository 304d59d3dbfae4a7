package netlink

import (
	"net/netip"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/toobig"
)

// relay passes on to senders the errors about packets that are too big further
// along a list, or that reached seg6 past no tc program.
type relay struct {
	wake     func()
	problems *problem.List
	log      logrus.FieldLogger

	sockets *toobig.Relay // nil until start
	relayed uint64
}

func newRelay(wake func(), problems *problem.List, log logrus.FieldLogger) *relay {
	return &relay{wake: wake, problems: problems, log: log}
}

func (r *relay) start() {
	if r.sockets != nil {
		return
	}
	key := problem.Key{Code: problem.Relay}
	sockets, err := toobig.Listen(r.wake)
	if err != nil {
		r.problems.Raise(key, "senders will not hear of a smaller MTU further along an SRv6 list: "+err.Error())
		return
	}
	r.problems.Clear(key)
	r.sockets = sockets
}

// forward passes on only errors about packets that pccd would encapsulate.
func (r *relay) forward(source netip.Addr, isSteered func(netip.Addr) bool) {
	if r.sockets == nil {
		return
	}
	for report, ok := r.sockets.Next(); ok; report, ok = r.sockets.Next() {
		if report.Outer != source || !isSteered(report.Destination) {
			continue
		}
		if err := r.sockets.Send(report); err != nil {
			r.log.WithError(err).Debug("could not relay an ICMP error")
			continue
		}
		r.relayed++
	}
}

func (r *relay) close() {
	if r.sockets != nil {
		r.sockets.Close()
	}
}
