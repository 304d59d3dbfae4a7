package wire

import (
	"fmt"
	"net/netip"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// allGroups, as the ID of an association that is left, means any (RFC 8697 section 6.1).
const allGroups = 0xffff

// Group is the key of a bidirectional SR association (RFC 10067). The zero
// value is no group.
type Group struct {
	id       uint16
	source   netip.Addr
	global   pcep.GlobalSource
	extended pcep.ExtendedID
}

func (g Group) String() string { return fmt.Sprintf("association %d of %s", g.id, g.source) }

// GroupOf returns the bidirectional association that a PCE set. pce may be nil.
func GroupOf(pce *pceattr.Attributes) Group { return groupOf(echoOf(pce).group) }

func groupOf(a *pcep.Association) Group {
	if a == nil {
		return Group{}
	}
	g := Group{id: a.ID, source: a.Source}
	g.global, _ = pcep.Find[pcep.GlobalSource](a.TLVs)
	g.extended, _ = pcep.Find[pcep.ExtendedID](a.TLVs)
	return g
}

// readGroups applies the associations that do not name the policy. Those that
// are left go first, so that one update can move an LSP to another group.
func (n *Negotiated) readGroups(associations []*pcep.Association, pce *pceattr.Attributes, echoed *echo) error {
	var joined []*pcep.Association
	for _, a := range associations {
		if a.Type == pcep.AssociationSRPolicy || a.Type == pcep.AssociationJuniperSRPolicy {
			continue
		}
		switch member := groupOf(echoed.group); {
		case a.Type != pcep.AssociationBidirectionalSR || !n.bidirectional:
			return pcep.ErrUnsupportedAssociation.Errorf("association type %d is not in both Opens", uint16(a.Type))
		case a.Flags&pcep.AssociationRemove == 0:
			joined = append(joined, a)
		case groupOf(a) == member || a.ID == allGroups && a.Source == member.source:
			echoed.group = nil
		case a.ID != allGroups:
			return pcep.ErrUnknownAssociation.Errorf("the LSP is not in %v", groupOf(a))
		}
	}
	for _, a := range joined {
		switch {
		case a.ID == 0 || a.ID == allGroups:
			return pcep.ErrCannotJoinAssociation.Errorf("association ID %d is reserved", a.ID)
		case echoed.group != nil && groupOf(echoed.group) != groupOf(a):
			return pcep.ErrBidirectionalGroup.Errorf("the LSP is in %v already", groupOf(echoed.group))
		}
		echoed.group = &pcep.Association{Type: a.Type, ID: a.ID, Source: a.Source}
		for _, tlv := range a.TLVs {
			switch tlv := tlv.(type) {
			case pcep.GlobalSource, pcep.ExtendedID:
				echoed.group.TLVs = append(echoed.group.TLVs, tlv)
			case pcep.Bidirectional:
				if tlv&pcep.BidirectionalReverse != 0 {
					pce.Alarm = pceattr.AlarmReverseFlag
				}
				echoed.group.TLVs = append(echoed.group.TLVs, tlv&pcep.BidirectionalCoRouted)
			}
		}
	}
	if echoed.group != nil && !agreesOnCoRouting(echoed.group, pce.Lists) {
		pce.Alarm = pceattr.AlarmCoRouting
	}
	return nil
}

func agreesOnCoRouting(group *pcep.Association, lists []policy.List) bool {
	flags, stated := pcep.Find[pcep.Bidirectional](group.TLVs)
	for i := range lists {
		for _, opposite := range lists[i].Opposites {
			if stated && (flags&pcep.BidirectionalCoRouted != 0) != (opposite.SameNodes || opposite.SameLinks) {
				return false
			}
		}
	}
	return true
}
