package bgp

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/bgp/peering"
	"github.com/pccd/pccd/internal/bgp/wire"
)

// receiver takes a peering's messages on the session's goroutine, and posts
// what follows from them to the loop.
type receiver struct {
	neighbor *neighbor
	config   sessionConfig
	peer     *peering.Peer

	// These describe the session, and belong to its goroutine.
	routerID netip.Addr
	enabled  []wire.Family
	disabled []wire.Family
}

func newReceiver(n *neighbor, config sessionConfig, restartTime time.Duration) *receiver {
	settings := config.neighbor
	if settings.NoGracefulRestart {
		restartTime = 0
	}
	r := &receiver{neighbor: n, config: config}
	r.peer = peering.NewPeer(peering.Settings{
		RouterID: config.routerID, LocalASN: config.asn, LocalAddress: settings.LocalAddress,
		Remote: netip.AddrPortFrom(settings.Address, settings.Port), RemoteASN: settings.ASN,
		Passive: settings.Passive, HoldTime: settings.HoldTime, ConnectRetry: settings.ConnectRetry,
		MD5Key: string(settings.MD5Key), Families: settings.families(), RestartTime: restartTime,
		Restarted: slices.ContainsFunc(n.tables, func(t *table) bool { return t.routes.Len() > 0 }),
	}, r)
	return r
}

// post blocks while the loop is behind, which slows the neighbor down.
func (r *receiver) post(work func(n *neighbor)) {
	s := r.neighbor.speaker
	s.headend.Post(s.ctx, func() {
		if r.neighbor.receiver == r {
			work(r.neighbor)
		}
	})
}

func (r *receiver) Up(session peering.Session) {
	r.routerID = session.RouterID
	r.enabled = slices.Clone(session.Families)
	r.disabled = nil
	r.post(func(n *neighbor) { n.sessionUp(session) })
}

func (r *receiver) Down(ending peering.Ending) { r.post(func(n *neighbor) { n.sessionDown(ending) }) }

func (r *receiver) Failed(reason string) { r.post(func(n *neighbor) { n.attemptFailed(reason) }) }

func (r *receiver) Message(message []byte, sent bool) {
	n := r.neighbor
	direction, count := "received", &n.received
	if sent {
		direction, count = "sent", &n.sent
	}
	count.Add(1)
	if n.speaker.trace.Load() {
		n.log.WithFields(logrus.Fields{
			"direction": direction, "decoded": wire.Describe(message).String(), "hex": fmt.Sprintf("%x", message),
		}).Info("BGP message")
	}
}

func (r *receiver) Update(body []byte) *wire.SessionError {
	r.neighbor.updates.Add(1)
	update, refusal := wire.ParseUpdate(body, r.config.external())
	if refusal != nil {
		return refusal
	}
	if slices.Contains(r.enabled, update.EndOfRIB) {
		r.post(func(n *neighbor) { n.endOfRIB(update.EndOfRIB) })
	}
	// Withdrawals come first, so that a route in both fields stays (RFC 4271 section 4.3).
	for i, routes := range slices.Concat(update.Withdrawn, update.Announced) {
		announced := i >= len(update.Withdrawn)
		switch {
		case !slices.Contains(r.enabled, routes.Family):
			if announced && !slices.Contains(r.disabled, routes.Family) {
				r.ignore(routes.Family)
			}
		case routes.Err != nil:
			if refusal := r.disable(routes); refusal != nil {
				return refusal
			}
		case announced:
			r.deliver(routes, r.config.validate(announcement{routes.Family, r.routerID, routes.NextHop, &update.Attributes}))
		default:
			r.deliver(routes, verdict{})
		}
	}
	return nil
}

func (r *receiver) deliver(routes wire.Routes, shared verdict) {
	if len(routes.Skipped) > 0 {
		skipped := routes.Skipped[0]
		r.post(func(n *neighbor) {
			n.findings.record(wire.NLRI{Family: routes.Family}, fmt.Sprintf("NLRI %x", skipped.Bytes), finding{actionWithdrawn, skipped.Reason})
		})
	}
	fib := r.config.fib(routes.Family)
	for batch := range slices.Chunk(routes.NLRI, batchSize) {
		r.post(func(n *neighbor) {
			t := n.table(routes.Family)
			for _, nlri := range batch {
				t.receive(routeKey{nlri, fib}, shared.forRoute(nlri))
			}
		})
	}
}

func (r *receiver) ignore(family wire.Family) {
	found := finding{actionIgnored, "the family was not negotiated"}
	switch {
	case family.IsLabeled():
		found = finding{actionUnsteered, "the family's routes need a service label or SID, which pccd does not push"}
	case family.IsUnicast() && !r.config.neighbor.Steering.Enabled:
		found.reason = "steering is not enabled for this neighbor"
	}
	r.post(func(n *neighbor) { n.findings.record(wire.NLRI{Family: family}, everyRoute, found) })
}

// disable handles routes that cannot be told apart: the family goes, and with
// the last one the session (RFC 9830 section 5, RFC 7606 section 5.3).
func (r *receiver) disable(routes wire.Routes) *wire.SessionError {
	r.enabled = slices.DeleteFunc(r.enabled, func(family wire.Family) bool { return family == routes.Family })
	r.disabled = append(r.disabled, routes.Family)
	switch {
	case len(r.enabled) > 0:
		r.post(func(n *neighbor) { n.disable(routes.Family, routes.Err.Error()) })
		return nil
	case routes.Family == wire.IPv4Unicast:
		return wire.InvalidNetworkField.Because("%s: %v", routes.Family, routes.Err)
	}
	return wire.OptionalAttributeError.Because("%s: %v", routes.Family, routes.Err)
}
