package pcc

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// maxShownRequests bounds [PeerStatus.Requests].
const maxShownRequests = 16

// Status describes each configured PCE, in the order of the configuration.
func (c *Client) Status() []PeerStatus {
	statuses := make([]PeerStatus, len(c.peers))
	for i, p := range c.peers {
		status := &statuses[i]
		*status = PeerStatus{
			Name: p.name, Address: p.settings.Address, Precedence: p.settings.Precedence,
			State: p.state, Since: p.since, Reason: p.reason, NextAttempt: p.nextAttempt, Security: p.security(),
			Ours: describeOpen(p.offer.Open(0, 0), false), RedelegationDeadline: p.redelegation.At(),
			Sessions: p.sessions, Sent: countsByName(p.traffic.sent[:]), Received: countsByName(p.traffic.received[:]),
			Delegated: p.delegated, Initiated: p.initiated, Refused: p.refused, Errors: slices.Clone(p.errors),
		}
		if nanoseconds := p.traffic.lastReceived.Load(); nanoseconds != 0 {
			status.LastReceived = time.Unix(0, nanoseconds)
		}
		if p.isUp() {
			p.session.describe(status)
		} else if timeout := c.config.StateTimeout; timeout != Forever && p.sessions+uint64(p.delegated) > 0 && time.Since(p.lostAt) < timeout {
			status.StateDeadline = p.lostAt.Add(timeout)
		}
	}
	return statuses
}

func (s *session) describe(status *PeerStatus) {
	theirs := describeOpen(s.theirs, s.terms.Offer.Draft)
	theirs.MaxLabels, theirs.MaxSIDs = 0, 0 // a PCE's mean nothing
	status.Ours, status.Theirs, status.Local = describeOpen(s.ours, false), &theirs, s.conn.Local()
	status.Synchronized, status.Overloaded, status.Unanswered = s.syncCursor == synchronized, s.overloaded, len(s.requests)
	ids := slices.Sorted(maps.Keys(s.requests))
	for _, id := range ids[:min(len(ids), maxShownRequests)] {
		r := s.requests[id]
		status.Requests = append(status.Requests, PendingRequest{ID: id, LSP: r.lsp.name, Since: r.since, Attempts: r.attempts})
	}
}

func (p *peer) security() string {
	var layers []string
	switch {
	case p.isUp() && p.session.tlsVersion != "":
		layers = append(layers, p.session.tlsVersion)
	case !p.isUp() && p.settings.TLS != nil:
		layers = append(layers, "TLS")
	}
	if p.settings.MD5Key != "" {
		layers = append(layers, "tcp-md5")
	}
	return cmp.Or(strings.Join(layers, "+"), "none")
}

func countsByName(counts []atomic.Uint64) map[string]uint64 {
	named := map[string]uint64{}
	for kind := range counts {
		switch n := counts[kind].Load(); {
		case n == 0:
		case kind == 0:
			named["unknown"] = n
		default:
			named[pcep.MessageType(kind).String()] = n
		}
	}
	return named
}

// wordsFor names the flags that are set; words go from the lowest bit up.
func wordsFor[T ~uint16 | ~uint32](flags T, words ...string) []string {
	set := []string{}
	for position, word := range words {
		if flags&(1<<position) != 0 && word != "" {
			set = append(set, word)
		}
	}
	return set
}

func describeOpen(open *pcep.Open, draft bool) Capabilities {
	d := Capabilities{Keepalive: open.Keepalive, DeadTimer: open.DeadTimer, Features: []string{}}
	add := func(present bool, words ...string) {
		if present {
			d.Features = append(d.Features, words...)
		}
	}
	stateful, isStateful := pcep.Find[pcep.StatefulCapability](open.TLVs)
	add(isStateful, "stateful")
	add(true, wordsFor(stateful, "update", "sync-avoidance", "initiate", "triggered-resync", "delta-sync", "triggered-initial-sync")...)
	add(stateful&pcep.StatefulColor != 0, "color")

	setup, _ := pcep.Find[pcep.SetupTypeCapability](open.TLVs)
	_, legacy := pcep.Find[pcep.SRCapability](open.TLVs)
	add(slices.Contains(setup.Types, pcep.SetupRSVP), "rsvp-te")
	add(slices.Contains(setup.Types, pcep.SetupSRMPLS) || legacy, "sr-mpls")
	add(slices.Contains(setup.Types, pcep.SetupSRv6), "srv6")
	mpls, _ := pcep.Find[pcep.SRCapability](setup.SubTLVs)
	d.MaxLabels = int(mpls.MSD)
	if srv6, _ := pcep.Find[pcep.SRv6Capability](setup.SubTLVs); len(srv6.MSDs) > 0 {
		d.MaxSIDs = int(srv6.MSDs[0].Value)
	}

	associations, _ := pcep.Find[pcep.AssociationTypes](open.TLVs)
	srPolicy, hasSRPolicy := pcep.Find[pcep.SRPolicyCapability](open.TLVs)
	add(hasSRPolicy && slices.Contains(associations, pcep.AssociationSRPolicy), "sr-policy")
	add(true, wordsFor(srPolicy, "priority", "explicit-null", "drop-upon-invalid", "", "path-requests")...)
	add(slices.Contains(associations, pcep.AssociationBidirectionalSR), "bidirectional")
	if multipath, ok := pcep.Find[pcep.MultipathCapability](open.TLVs); ok {
		if draft && multipath.MaxPaths == wire.DraftNoLimit {
			multipath.MaxPaths = 0
		}
		d.Multipath = describeMultipath(multipath)
	}
	speaker, _ := pcep.Find[pcep.SpeakerID](open.TLVs)
	d.SpeakerID = string(speaker)
	return d
}

func describeMultipath(capability pcep.MultipathCapability) *MultipathCapability {
	return &MultipathCapability{
		MaxPaths: int(capability.MaxPaths),
		Flags:    wordsFor(capability.Flags, "weight", "backup", "opposite-direction", "forward-class", "composite"),
	}
}

// LSP describes a candidate path, if it is an LSP.
func (c *Client) LSP(ref policy.Ref) (LSPStatus, bool) {
	l := c.lsps.byRef[ref]
	if l == nil || l.base == nil {
		return LSPStatus{}, false
	}
	status := LSPStatus{
		PLSPID: l.id, Name: l.name, Initiated: l.initiated, Orphan: l.initiated && !l.delegated,
		Expires: l.expiry.At(), Problem: cmp.Or(l.unreportable, l.problem, c.standingProblem(l)),
	}
	if l.delegated {
		status.DelegatedTo = l.holder.name
	}
	if group := l.extras.Group(); group != (wire.Group{}) {
		status.Bidirectional = group.String()
	}
	p := c.bestPeer(func(p *peer) bool { return p.offer.Multipath && (!l.delegated || l.holder == p) })
	if p != nil {
		if capability, own := p.offer.Capability(l.base, &l.extras); own {
			status.Multipath = describeMultipath(capability)
		}
	}
	return status, true
}

func (c *Client) standingProblem(l *lsp) string {
	if r := l.request; r != nil {
		return fmt.Sprintf("waiting for %s to answer path request %d", r.session.peer.name, r.id)
	}
	for _, p := range c.peers {
		if p.isUp() && !p.session.terms.Carries(l.path, &l.extras) {
			return fmt.Sprintf("not reported to %s: its data plane is not in both Opens", p.name)
		}
	}
	if l.base.Dynamic != nil && !l.delegated && !l.isOverridden() {
		return "no PCE that is up takes path requests for it"
	}
	return ""
}
