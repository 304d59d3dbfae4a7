package pcc

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// maxShownRequests bounds [PeerStatus.Requests].
const maxShownRequests = 16

// Status describes each configured PCE, in the order of the configuration.
func (c *Client) Status() []PeerStatus {
	statuses := make([]PeerStatus, len(c.peers.All()))
	for i, p := range c.peers.All() {
		statuses[i] = c.describePeer(p)
	}
	return statuses
}

func (c *Client) describePeer(p *session.Peer) PeerStatus {
	s, d := p.Status(), c.delegations.PeerStatus(p)
	status := PeerStatus{
		Name: p.Name(), Address: p.Address(), Local: s.Local, Precedence: s.Precedence,
		State: PeerState(s.State), Since: s.Since, Reason: s.Reason, NextAttempt: s.NextAttempt, Security: s.Security,
		Overloaded: p.IsOverloaded(), Ours: describeOpen(s.Ours, false), LastReceived: s.LastReceived,
		Sessions: s.Sessions, Sent: s.Sent, Received: s.Received, Refused: s.Refused,
		RedelegationDeadline: d.RedelegationDeadline, StateDeadline: d.StateDeadline, Delegated: d.Delegated, Initiated: d.Initiated,
	}
	for _, e := range s.Errors {
		status.Errors = append(status.Errors, PeerError(e))
	}
	if !p.IsUp() {
		return status
	}
	theirs := describeOpen(s.Theirs, p.Offer().Draft)
	theirs.MaxLabels, theirs.MaxSIDs = 0, 0 // a PCE's mean nothing
	status.Theirs = &theirs
	status.Synchronized = c.reports.Feed(p).IsSynchronized()
	unanswered, oldest := c.requests.Unanswered(p, maxShownRequests)
	status.Unanswered = unanswered
	for _, request := range oldest {
		status.Requests = append(status.Requests, PendingRequest(request))
	}
	return status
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
	l := c.lsps.ByRef(ref)
	if l == nil || !l.IsInitiated() && l.Configured() == nil {
		return LSPStatus{}, false
	}
	delegate := c.delegations.Delegate(l)
	status := LSPStatus{
		PLSPID: l.ID(), Name: l.Name(), Initiated: l.IsInitiated(), Orphan: l.IsInitiated() && delegate == nil,
		Expires: c.delegations.Expires(l), Multipath: c.describeOwnMultipath(l), Problem: c.problemOf(l),
	}
	if delegate != nil {
		status.DelegatedTo = delegate.Name()
	}
	if group := wire.GroupOf(l.Attributes()); group != (wire.Group{}) {
		status.Bidirectional = group.String()
	}
	return status, true
}

// describeOwnMultipath gives what the LSP's delegate, or else the best PCE, is told.
func (c *Client) describeOwnMultipath(l *lspdb.LSP) *MultipathCapability {
	delegate := c.delegations.Delegate(l)
	for _, p := range c.peers.ByPrecedence() {
		if !p.Offer().Multipath || delegate != nil && delegate != p {
			continue
		}
		var theirs wire.LSPMultipath
		if p.IsUp() {
			theirs = c.reports.Feed(p).Multipath(l)
		}
		if capability, own := p.Offer().Capability(l.Base(), theirs); own {
			return describeMultipath(capability)
		}
		break
	}
	return nil
}

func (c *Client) problemOf(l *lspdb.LSP) string {
	var alarm string
	if attributes := l.Attributes(); attributes != nil {
		alarm = attributes.Alarm.String()
	}
	if problem := cmp.Or(c.reports.Problem(l), alarm, c.requests.Problem(l)); problem != "" {
		return problem
	}
	for _, p := range c.peers.All() {
		if p.IsUp() && !p.Negotiated().Carries(l.Path(), l.Attributes()) {
			return fmt.Sprintf("not reported to %s: its data plane is not in both Opens", p.Name())
		}
	}
	if l.Attributes() == nil && l.Configured().Dynamic != nil && c.delegations.Delegate(l) == nil {
		return "no PCE that is up takes path requests for it"
	}
	return ""
}
