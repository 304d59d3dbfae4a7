package netlink

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/toobig"
)

// relay passes on to senders the errors about packets that are too big further
// along a list, or that reached seg6 past no tc program.
type relay struct {
	wake     func()
	problems *problem.List
	log      logrus.FieldLogger

	sockets    *toobig.Relay // nil until start
	firewalled bool
	relayed    uint64
}

func newRelay(wake func(), problems *problem.List, log logrus.FieldLogger) *relay {
	return &relay{wake: wake, problems: problems, log: log}
}

// start listens for errors about packets from an outer source, in place of any earlier one.
func (r *relay) start(source netip.Addr) {
	if r.sockets != nil {
		r.sockets.SetSource(source)
		r.report(r.sockets.SetTapping(r.firewalled))
		return
	}
	sockets, err := toobig.Listen(source, r.wake)
	if err == nil {
		r.sockets = sockets
		err = sockets.SetTapping(r.firewalled)
	}
	r.report(err)
}

// setFirewalled says whether a prerouting or input chain might drop the errors.
func (r *relay) setFirewalled(firewalled bool) {
	r.firewalled = firewalled
	if r.sockets != nil {
		r.report(r.sockets.SetTapping(firewalled))
	}
}

func (r *relay) report(err error) {
	key := problem.Key{Code: problem.Relay}
	if err != nil {
		r.problems.Raise(key, "senders may not hear of a smaller MTU further along an SRv6 list: "+err.Error())
	} else {
		r.problems.Clear(key)
	}
}

// forward passes on only errors about packets that pccd would encapsulate.
func (r *relay) forward(vrfOf func(toobig.Report) (vrf int, ok bool)) {
	if r.sockets == nil {
		return
	}
	for report, ok := r.sockets.Next(); ok; report, ok = r.sockets.Next() {
		vrf, known := vrfOf(report)
		if !known {
			continue
		}
		if err := r.sockets.Send(report, vrf); err != nil {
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

// senderVRF returns the link index of the VRF that an inner packet came from, or
// 0 if it came from none. An error does not say, and it quotes the packet, so it
// goes nowhere unless only one can be meant: the one that steers the destination
// or, of several, the one with a route back.
func (r *reconciler) senderVRF(report toobig.Report) (index int, ok bool) {
	view := r.mirror.View()
	var candidates []rtnl.Link
	// Binding SIDs are in the main table, whether or not it has a steered prefix.
	for _, table := range slices.Concat(r.steering.Tables(), []uint32{rtnl.MainTable}) {
		if _, err := r.steering.Lookup(table, report.Destination); err != nil {
			continue
		}
		vrf, _ := view.VRF(table)
		if !slices.ContainsFunc(candidates, func(other rtnl.Link) bool { return other.Index == vrf.Index }) {
			candidates = append(candidates, vrf)
		}
	}
	if len(candidates) > 1 {
		candidates = slices.DeleteFunc(candidates, func(vrf rtnl.Link) bool {
			table := cmp.Or(vrf.Table, rtnl.MainTable)
			back := view.Match(table, rtnl.HostKey(table, report.Source).Prefix)
			return len(back) == 0 || back[0].Type != unix.RTN_UNICAST && back[0].Type != unix.RTN_LOCAL
		})
	}
	if len(candidates) != 1 {
		return 0, false
	}
	return candidates[0].Index, true
}
