package wire

import (
	"fmt"
	"net/netip"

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

// Group returns the LSP's bidirectional association.
func (x *Extras) Group() Group { return groupOf(x.echo().group) }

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
func (t *Terms) readGroups(associations []*pcep.Association, v *Version, kept *echo) error {
	var joined []*pcep.Association
	for _, a := range associations {
		switch member := groupOf(kept.group); {
		case a.Type == pcep.AssociationSRPolicy || a.Type == pcep.AssociationJuniperSRPolicy:
		case a.Type != pcep.AssociationBidirectionalSR || !t.bidirectional:
			return pcep.ErrUnsupportedAssociation.Errorf("association type %d is not in both Opens", uint16(a.Type))
		case a.Flags&pcep.AssociationRemove == 0:
			joined = append(joined, a)
		case groupOf(a) == member || a.ID == allGroups && a.Source == member.source:
			kept.group = nil
		case a.ID != allGroups:
			return pcep.ErrUnknownAssociation.Errorf("the LSP is not in %v", groupOf(a))
		}
	}
	for _, a := range joined {
		switch {
		case a.ID == 0 || a.ID == allGroups:
			return pcep.ErrCannotJoinAssociation.Errorf("association ID %d is reserved", a.ID)
		case kept.group != nil && groupOf(kept.group) != groupOf(a):
			return pcep.ErrBidirectionalGroup.Errorf("the LSP is in %v already", groupOf(kept.group))
		}
		kept.group = &pcep.Association{Type: a.Type, ID: a.ID, Source: a.Source}
		for _, tlv := range a.TLVs {
			switch tlv := tlv.(type) {
			case pcep.GlobalSource, pcep.ExtendedID:
				kept.group.TLVs = append(kept.group.TLVs, tlv)
			case pcep.Bidirectional:
				if tlv&pcep.BidirectionalReverse != 0 {
					v.Alarm = "the bidirectional association has the reverse flag, which is ignored"
				}
				kept.group.TLVs = append(kept.group.TLVs, tlv&pcep.BidirectionalCoRouted)
			}
		}
	}
	if kept.group != nil && !agreesOnCoRouting(kept.group, v.Path.Lists) {
		v.Alarm = "the bidirectional association and the opposite paths disagree on co-routing"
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
