package peering

import (
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/jwhited/corebgp"

	"github.com/pccd/pccd/internal/bgp/wire"
)

// runStateMachine gives a connection to a corebgp server of its own, and
// returns when both are finished.
func runStateMachine(c *connection) error {
	settings := &c.peer.settings
	server, err := corebgp.NewServer(settings.RouterID)
	if err != nil {
		return err
	}
	config := corebgp.PeerConfig{RemoteAddress: settings.Remote.Addr(), LocalAS: settings.LocalASN, RemoteAS: settings.RemoteASN}
	err = server.AddPeer(config, plugin{c}, corebgp.WithPassive(), corebgp.WithHoldTime(uint16(settings.HoldTime/time.Second)))
	if err != nil {
		return err
	}
	// Serve stops its peer and returns when its listener fails.
	_ = server.Serve([]net.Listener{&soleListener{connection: c}})
	return nil
}

// soleListener accepts one connection, and fails when that has ended.
type soleListener struct {
	connection *connection
	accepted   bool
}

func (l *soleListener) Accept() (net.Conn, error) {
	if !l.accepted {
		l.accepted = true
		return l.connection, nil
	}
	<-l.connection.closed
	return nil, net.ErrClosed
}

func (l *soleListener) Close() error   { return nil }
func (l *soleListener) Addr() net.Addr { return l.connection.LocalAddr() }

// plugin takes corebgp's calls for one connection.
type plugin struct{ *connection }

func (p plugin) GetCapabilities(corebgp.PeerConfig) (capabilities []corebgp.Capability) {
	for _, capability := range p.peer.capabilities() {
		capabilities = append(capabilities, corebgp.Capability(capability))
	}
	return capabilities
}

func (p plugin) OnOpenMessage(corebgp.PeerConfig, netip.Addr, []corebgp.Capability) *corebgp.Notification {
	if refusal := p.negotiate(); refusal != nil {
		return p.stopFor(refusal)
	}
	return p.stopFor(p.peer.resolveCollision(p.connection))
}

func (p plugin) negotiate() *wire.SessionError {
	settings, open := &p.peer.settings, p.open
	switch {
	case p.openErr != nil:
		return wire.OpenError.Because("%v", p.openErr)
	case open.HoldTime == 0:
		// Allowed by RFC 4271 section 6.2, and needed: corebgp would panic.
		return wire.UnacceptableHoldTime.Because("with hold time 0 a dead neighbor's paths would stay for ever")
	case open.RouterID.IsUnspecified():
		return wire.BadIdentifier.Because("the neighbor's router ID is 0.0.0.0")
	}
	p.session = Session{RouterID: open.RouterID, HoldTime: min(open.HoldTime, settings.HoldTime)}
	if settings.RestartTime > 0 {
		p.session.Restart = open.Restart
	}
	refusal := wire.UnsupportedCapability.Because("the neighbor offers none of the families %v", settings.Families)
	for _, family := range settings.Families {
		// A neighbor without multiprotocol capabilities speaks plain IPv4.
		if slices.Contains(open.Families, family) || len(open.Families) == 0 && family == wire.IPv4Unicast {
			p.session.Families = append(p.session.Families, family)
		}
		refusal.Data = wire.MultiprotocolCapability(family).Append(refusal.Data)
	}
	if len(p.session.Families) == 0 {
		return refusal
	}
	return nil
}

func (p plugin) OnEstablished(_ corebgp.PeerConfig, writer corebgp.UpdateMessageWriter) corebgp.UpdateMessageHandler {
	p.up = p.peer.establish(p.connection)
	if !p.up {
		return nil
	}
	p.peer.handler.Up(p.session)
	for _, family := range p.session.Families {
		_ = writer.WriteUpdate(wire.EndOfRIB(family)) // a failed write ends the connection
	}
	return func(_ corebgp.PeerConfig, body []byte) *corebgp.Notification {
		return p.stopFor(p.peer.handler.Update(body))
	}
}

func (plugin) OnClose(corebgp.PeerConfig) {}

// stopFor sends a refusal itself, to keep its reason, and has corebgp stop.
func (p plugin) stopFor(refusal *wire.SessionError) *corebgp.Notification {
	if refusal == nil {
		return nil
	}
	p.refuse(refusal)
	return &corebgp.Notification{Code: refusal.Notification.Code, Subcode: refusal.Notification.Subcode}
}
