package pcc

import (
	"cmp"
	"time"

	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/pcc/internal/command"
	"github.com/pccd/pccd/pcc/internal/delegation"
	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/pathreq"
	"github.com/pccd/pccd/pcc/internal/report"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// Reconfigure applies new settings, or changes nothing and says why. A session
// is restarted only if its transport or our Open has changed, and its PCE keeps
// its LSPs meanwhile. Timeouts that are running keep their deadlines.
func (c *Client) Reconfigure(config Config) error { return txn.Apply(c.Prepare(config)) }

// Prepare is the half of [Client.Reconfigure] that can fail, and changes
// nothing. It may be called before [Client.Start].
func (c *Client) Prepare(config Config) (txn.Change, error) {
	if err := config.check(); err != nil {
		return txn.Change{}, err
	}
	return txn.Change{Commit: func() { c.configure(config) }}, nil
}

// Each PCE needs a bit.
const _ session.Set = 1<<MaxPCEs - 1

func (c *Client) configure(config Config) {
	hadPCEs := c.hasPCEs()
	c.configureParts(&config)
	if !hadPCEs && c.hasPCEs() {
		c.lsps.TrackAll()
	}
	c.restartReview()
}

func (c *Client) configureParts(config *Config) {
	c.delegations.SetTimeouts(delegation.Timeouts{Redelegation: config.RedelegationTimeout, State: config.StateTimeout})
	c.requests.SetTimeout(config.RequestTimeout)
	var sessions []session.Config
	for i := range config.PCEs {
		sessions = append(sessions, config.sessionWith(&config.PCEs[i]))
	}
	c.peers.Configure(sessions)

	// Each part sees a PCE through an interface of its own.
	var forDelegations []delegation.Peer
	var forRequests []pathreq.Peer
	var forReports []report.Peer
	var forCommands []command.Peer
	for _, p := range c.peers.ByPrecedence() {
		forDelegations = append(forDelegations, p)
		forRequests = append(forRequests, p)
		forReports = append(forReports, p)
		forCommands = append(forCommands, p)
	}
	c.delegations.SetPeers(forDelegations)
	c.requests.SetPeers(forRequests)
	c.reports.SetPeers(forReports)
	c.commands.Configure(forCommands, command.Limits{Initiated: config.MaxInitiated, PerMinute: config.MaxInitiateRate})
}

func (c *Config) sessionWith(p *PCE) session.Config {
	name := cmp.Or(p.Name, p.Address.String())
	config := session.Config{
		Name: name, Precedence: p.Precedence, ReconnectMin: p.ReconnectMin, ReconnectMax: p.ReconnectMax,
		Target: link.Target{Address: p.Address, Source: p.Source, MD5Key: string(p.MD5Key)},
		Offer:  c.offerTo(p),
		Rules: wire.Rules{
			PCE: name, SRGB: c.SRGB, SRLB: c.SRLB, RejectBackups: c.Multipath.RejectBackups, AdminDown: p.AdminDown, DefaultColor: p.DefaultColor,
		},
	}
	if tls := p.TLS; tls != nil {
		config.TLS = &link.Trust{
			Certificate: tls.Certificate, Roots: tls.Roots, Fingerprints: tls.Fingerprints, Optional: tls.AllowCleartext,
			ServerName: cmp.Or(tls.ServerName, p.Address.Addr().WithZone("").String()),
		}
	}
	return config
}

func flagIf[T ~uint16 | ~uint32](set bool, flag T) T {
	if set {
		return flag
	}
	return 0
}

func (c *Config) offerTo(p *PCE) wire.Offer {
	m := c.Multipath
	offer := wire.Offer{
		Keepalive: uint8(p.Keepalive / time.Second),
		Stateful: pcep.StatefulUpdate | pcep.StatefulColor | flagIf(p.Initiate, pcep.StatefulInitiate) |
			flagIf(p.SyncAvoidance, pcep.StatefulDBVersion) | flagIf(p.TriggeredResync, pcep.StatefulTriggeredResync) |
			flagIf(p.TriggeredInitialSync, pcep.StatefulTriggeredSync),
		SRv6: p.SRv6, MaxLabels: uint8(c.MaxLabels), MaxSIDs: uint8(c.MaxSIDs), MaxPaths: m.MaxPaths,
		Multipath: p.Multipath, Draft: p.Dialect == DialectDraft, SpeakerID: c.SpeakerID,
		Vendor: map[Encoding]wire.Vendor{EncodingCisco: wire.Cisco, EncodingJuniper: wire.Juniper}[p.Encoding],
	}
	if offer.Keepalive != 0 { // RFC 5440 section 7.3
		offer.DeadTimer = uint8(p.DeadTimer / time.Second)
	}
	if p.Multipath {
		offer.MultipathFlags = flagIf(m.Weights, pcep.MultipathWeight) | flagIf(m.OppositeDirection, pcep.MultipathOpposite) |
			flagIf(m.ForwardClass, pcep.MultipathForwardClass) | flagIf(m.Composite, pcep.MultipathComposite) |
			flagIf(offer.Draft && !m.RejectBackups, pcep.MultipathBackup)
	}
	for i, address := range c.Addresses {
		offer.Headend[i] = address.WithZone("")
	}
	return offer
}
