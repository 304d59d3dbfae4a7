package pcc

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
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

func (c *Client) configure(config Config) {
	c.config = config
	former := c.peers
	var kept []*peer
	var forgiven peerSet
	for _, p := range former {
		if slices.ContainsFunc(config.PCEs, func(settings PCE) bool { return settings.Address == p.settings.Address }) {
			kept = append(kept, p)
		}
	}
	for _, p := range former {
		if !slices.Contains(kept, p) {
			c.disconnect(p, "the PCE was removed from the configuration")
			c.alarms.Cancel(&p.redelegation)
			forgiven, p.bit = forgiven|p.bit, 0
		}
	}
	var peers []*peer
	for _, settings := range config.PCEs {
		var p *peer
		reconnect := true
		if at := slices.IndexFunc(kept, func(p *peer) bool { return p.settings.Address == settings.Address }); at < 0 {
			p = c.newPeer(settings, kept)
			kept = append(kept, p)
		} else {
			p = kept[at]
			if reconnect = p.offer != config.offerTo(&settings) || !sameTransport(&p.settings, &settings); reconnect {
				c.disconnect(p, "the settings for the PCE have changed")
			}
			c.configurePeer(p, settings)
		}
		if peers = append(peers, p); reconnect && c.started {
			c.connect(p)
		}
	}
	c.peers = peers
	if len(former) == 0 && len(peers) > 0 {
		c.noticeAll()
	}
	c.startReview(forgiven)
}

func (c *Client) disconnect(p *peer, why string) {
	if p.stop != nil {
		cause := link.Closing(pcep.CloseUnspecified, errors.New(why))
		p.stop(cause)
		c.sessionDown(p, cause)
	}
}

func (c *Client) noticeAll() {
	for _, key := range slices.SortedFunc(c.rib.Policies(), policy.Key.Compare) {
		state, _ := c.rib.Policy(key)
		for _, path := range state.Paths {
			c.notice(path.Path.Ref)
		}
	}
}

func sameTransport(a, b *PCE) bool {
	if a.Source != b.Source || a.MD5Key != b.MD5Key || (a.TLS == nil) != (b.TLS == nil) {
		return false
	}
	x, y := a.TLS, b.TLS
	return x == nil || x.Roots.Equal(y.Roots) && x.ServerName == y.ServerName && x.AllowCleartext == y.AllowCleartext &&
		slices.Equal(x.Fingerprints, y.Fingerprints) &&
		slices.EqualFunc(x.Certificate.Certificate, y.Certificate.Certificate, bytes.Equal)
}

func flagIf[T ~uint16 | ~uint32](set bool, flag T) T { return flag * T(bit(set)) }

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

func (c *Config) rulesFor(p *PCE) wire.Rules {
	return wire.Rules{
		SRGB: c.SRGB, SRLB: c.SRLB, RejectBackups: c.Multipath.RejectBackups, AdminDown: p.AdminDown, DefaultColor: p.DefaultColor,
	}
}
