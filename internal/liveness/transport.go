package liveness

import (
	"net/netip"
	"slices"

	"github.com/pccd/pccd/policy"
)

// A list may end in a service: a SID or label that hands the packet to a VRF or
// a customer, from where no probe returns. Nothing in the list says so. This
// file has the packets that tell such a list from a broken one, and what their
// answers mean; survey.go says when they are sent.

// trial is one kind of packet in a survey.
type trial uint8

const (
	whole trial = iota
	// These follow the list, and so can stand in for it. They differ in the last segment.
	toLocator  // its last 16 bits that are set are cleared, which leaves its node's End or uN
	toEndpoint // it is replaced by the policy's endpoint
	withoutLast
	// These take plain routing, and show what would answer if the list worked.
	lastAlone
	locatorAlone
	firstUSIDAlone
	endpointAlone
	// ping asks the endpoint for an ICMP echo. It takes plain routing for SRv6.
	// For MPLS it must expire unless all labels but the last lead to the endpoint.
	ping
	trials
)

// findings are what a survey has learned of a list.
type findings struct {
	answered [trials]bool
	routes   routeFacts
}

// routeFacts are what the headend's own routes say of an SRv6 list.
type routeFacts struct {
	lastUnrouted, endpointUnrouted bool
	// sameHops is set if the last two SIDs may be one node's.
	sameHops bool
}

// canPing reports whether the endpoint is a node, and of the probe's family.
func (p *plan) canPing() bool {
	endpoint := p.probe.Path.Policy.Endpoint
	return !endpoint.IsUnspecified() && endpoint.Is4() == p.source.Is4()
}

// choose returns the trial that is to probe a list whose own probes have never
// returned. That is whole if the fault is the list's. It fails if nothing can tell.
func (p *plan) choose(f *findings) (chosen trial, ok bool) {
	answered := &f.answered
	if !p.isSRv6() {
		if answered[withoutLast] && answered[ping] {
			return withoutLast, true
		}
		return whole, !answered[withoutLast] || p.canPing()
	}
	endpointLives := answered[ping] && !f.routes.endpointUnrouted || !p.canPing()
	switch {
	case f.routes.lastUnrouted && !f.routes.endpointUnrouted:
		// A node advertises its locator wherever it does its address.
		return whole, true
	case answered[toLocator] && !f.routes.endpointUnrouted:
		return toLocator, true
	case answered[firstUSIDAlone]:
		// The last SID is a carrier, whose path the other trials would leave out.
		return whole, true
	case answered[toEndpoint]:
		return toEndpoint, true
	case answered[withoutLast] && f.routes.sameHops && endpointLives:
		// Linux does not pass a packet from an End SID to an address of the same node.
		return withoutLast, true
	}
	return whole, answered[locatorAlone] || answered[endpointAlone] || !endpointLives
}

// variant returns the plan of a trial, or nil if it does not apply to the list.
func (p *plan) variant(t trial) *plan {
	v := *p
	v.ping = t == ping
	if p.mode == SBFD {
		v.mode = Routed
	}
	if t == whole {
		return &v
	}
	v.segments = p.trialSegments(t)
	if t >= lastAlone {
		v.back = 0
		v.via = policy.Segment{}
	}
	if len(v.segments) == 0 || v.isSRv6() && len(v.segments) > maxSIDs {
		return nil
	}
	return &v
}

func (p *plan) trialSegments(t trial) []policy.Segment {
	forward := p.probe.Segments
	front, last := forward[:len(forward)-1], forward[len(forward)-1]
	reverse := p.segments[len(forward):]
	if p.isSRv6() {
		return p.trialSIDs(t, front, last, reverse)
	}
	switch {
	case t == withoutLast && len(front) > 0:
		return slices.Concat(front, reverse)
	case t == ping && p.canPing():
		return front
	}
	return nil
}

// trialSIDs lead back to the headend, so that no node has to decapsulate.
func (p *plan) trialSIDs(t trial, front []policy.Segment, last policy.Segment, reverse []policy.Segment) []policy.Segment {
	home := []policy.Segment{policy.SID(p.source)}
	if len(reverse) == 0 {
		reverse = home
	}
	through := func(before []policy.Segment, turn policy.Segment, after []policy.Segment) []policy.Segment {
		if !turn.IsValid() {
			return nil
		}
		return slices.Compact(slices.Concat(before, []policy.Segment{turn}, after))
	}
	var endpoint policy.Segment
	if p.canPing() {
		endpoint = policy.SID(p.probe.Path.Policy.Endpoint)
	}
	locator, firstUSID := partsOf(last.SID())
	switch {
	case t == toLocator:
		return through(front, locator, reverse)
	case t == toEndpoint:
		return through(front, endpoint, reverse)
	case t == withoutLast && len(front) > 0:
		return slices.Concat(front, reverse)
	case t == lastAlone && p.mode == Loopback:
		return through(nil, last, home)
	case t == lastAlone:
		return through(nil, last, nil)
	case t == locatorAlone:
		return through(nil, locator, home)
	case t == firstUSIDAlone:
		return through(nil, firstUSID, home)
	case t == endpointAlone:
		return through(nil, endpoint, home)
	case t == ping:
		return through(nil, endpoint, nil)
	}
	return nil
}

// partsOf reads a SID in the usual format, with a block of 32 bits and uSIDs of
// 16 (RFC 9800 section 4.1). It has a first uSID if it could hold three.
func partsOf(sid netip.Addr) (locator, firstUSID policy.Segment) {
	const block, uSID = 32, 16
	first := func(bits int) netip.Addr { return netip.PrefixFrom(sid, bits).Masked().Addr() }
	end := sid.BitLen()
	for end > block && first(end-uSID) == sid {
		end -= uSID
	}
	if end >= block+2*uSID {
		locator = policy.SID(first(end - uSID))
	}
	packed := block
	for packed < end && first(packed+uSID) != first(packed) {
		packed += uSID
	}
	if packed == end && end >= block+3*uSID {
		firstUSID = policy.SID(first(block + uSID))
	}
	return locator, firstUSID
}
