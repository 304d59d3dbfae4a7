package wire

import (
	"fmt"
	"math"

	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// entryBits are the TC, S and TTL of a label stack entry.
const entryBits = 0xfff

// readRoute gives a list the segments of an ERO, all or none.
func (n *Negotiated) readRoute(route *pcep.ERO, setup pcep.SetupType, list *policy.List) error {
	if len(route.Hops) == 0 {
		return nil
	}
	list.Segments = make([]policy.Segment, len(route.Hops))
	for i, hop := range route.Hops {
		var err error
		switch hop := hop.(type) {
		case *pcep.SRHop:
			list.Segments[i], err = n.readLabel(hop, setup)
		case *pcep.SRv6Hop:
			list.Segments[i], err = readSID(hop, setup)
			if hop.Flags&pcep.SRv6Verify != 0 {
				list.Verify = append(list.Verify, list.Segments[i])
			}
		default:
			err = pcep.ErrUnacceptableParameters.Errorf("it is not a Segment Routing subobject")
		}
		if err != nil {
			return fmt.Errorf("hop %d: %w", i+1, err)
		}
	}
	limit, tooMany := n.offer.MaxLabels, pcep.ErrTooManyLabels
	if setup == pcep.SetupSRv6 {
		limit, tooMany = n.offer.MaxSIDs, pcep.ErrTooManySRv6SIDs
	}
	if list.Role == policy.Reverse {
		limit = math.MaxUint8 // the far end pushes it, and may have any MSD
	}
	if depth := len(list.Segments); depth > int(limit) {
		return tooMany.Errorf("%d segments, and the limit is %d", depth, limit)
	}
	return nil
}

var errNoSID = pcep.ErrUnsupportedParameter.Errorf("it has no SID, and this headend does not resolve NAIs")

// readLabel applies RFC 8664 section 5.2.2.
func (n *Negotiated) readLabel(hop *pcep.SRHop, setup pcep.SetupType) (policy.Segment, error) {
	label, isLabel := hop.Label()
	switch {
	case setup != pcep.SetupSRMPLS:
		return policy.Segment{}, pcep.ErrUnacceptableParameters.Errorf("an SR-MPLS segment in an LSP of type %v", setup)
	case hop.Flags&pcep.SRNoSID != 0:
		return policy.Segment{}, errNoSID
	case !isLabel && hop.NAI.Type >= pcep.NAIIPv4Adjacency:
		return labelAt(n.rules.SRLB, hop.SID, pcep.ErrNoSRLB, pcep.ErrIndexBeyondSRLB)
	case !isLabel:
		return labelAt(n.rules.SRGB, hop.SID, pcep.ErrNoSRGB, pcep.ErrIndexBeyondSRGB)
	case label < policy.FirstUnreservedLabel && label != policy.IPv4ExplicitNull && label != policy.IPv6ExplicitNull:
		return policy.Segment{}, pcep.ErrBadLabel.Errorf("label %d is reserved", label)
	case hop.Flags&pcep.SRFullEntry != 0:
		n.session.Tolerate("the TC, S and TTL that the PCE sets in labels are overridden")
	}
	return policy.Label(label), nil
}

func labelAt(block policy.LabelRange, index uint32, absent, beyond pcep.ErrorCode) (policy.Segment, error) {
	switch {
	case block == policy.LabelRange{}:
		return policy.Segment{}, absent.Errorf("index %d needs one to be configured", index)
	case index > block.Last-block.First:
		return policy.Segment{}, beyond.Errorf("index %d does not fit labels %d to %d", index, block.First, block.Last)
	}
	return policy.Label(block.First + index), nil
}

// readSID applies RFC 9603 section 5.2.2.
func readSID(hop *pcep.SRv6Hop, setup pcep.SetupType) (policy.Segment, error) {
	switch {
	case setup != pcep.SetupSRv6:
		return policy.Segment{}, pcep.ErrSRv6NotAdvertised.Errorf("an SRv6 segment in an LSP of type %v", setup)
	case hop.Flags&pcep.SRv6NoSID != 0:
		return policy.Segment{}, errNoSID
	case !hop.SID.IsGlobalUnicast() || hop.SID.Is4In6():
		return policy.Segment{}, pcep.ErrUnacceptableParameters.Errorf("SID %s is not an IPv6 unicast address", hop.SID)
	}
	return policy.SID(hop.SID), nil
}

// isPlain reports whether the segments alone give the route back.
func isPlain(route *pcep.ERO) bool {
	for _, hop := range route.Hops {
		switch hop := hop.(type) {
		case *pcep.SRHop:
			if label, _ := hop.Label(); *hop != *pcep.LabelHop(label) {
				return false
			}
		case *pcep.SRv6Hop:
			if *hop != *pcep.SIDHop(hop.SID) {
				return false
			}
		}
	}
	return true
}

// routeAsUsed copies a route without the label bits that we override.
func routeAsUsed(route *pcep.ERO) *pcep.ERO {
	used := &pcep.ERO{}
	for _, hop := range route.Hops {
		if label, ok := hop.(*pcep.SRHop); ok && label.Flags&pcep.SRLabel != 0 {
			hop = &pcep.SRHop{Loose: label.Loose, Flags: label.Flags &^ pcep.SRFullEntry, SID: label.SID &^ entryBits, NAI: label.NAI}
		}
		used.Hops = append(used.Hops, hop)
	}
	return used
}

// hopsOf encodes a list. One that the setup type cannot express, as BGP may
// give, has no hops rather than some.
func (s *scratch) hopsOf(list *policy.List, setup pcep.SetupType) []pcep.Subobject {
	for _, segment := range list.Segments {
		if list.Fault != "" || !segment.IsValid() || setupTypeOf(segment.Plane()) != setup {
			return nil
		}
	}
	hops := s.hops.take(len(list.Segments))
	if setup == pcep.SetupSRv6 {
		sids := s.sids.take(len(hops))
		for i, segment := range list.Segments {
			sids[i] = *pcep.SIDHop(segment.SID())
			hops[i] = &sids[i]
		}
		return hops
	}
	labels := s.labels.take(len(hops))
	for i, segment := range list.Segments {
		labels[i] = *pcep.LabelHop(segment.Label())
		hops[i] = &labels[i]
	}
	return hops
}
