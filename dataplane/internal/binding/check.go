package binding

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// Network is what others have put in the kernel.
type Network interface {
	At(key rtnl.RouteKey) []rtnl.Route
	IsLocal(prefix netip.Prefix) bool
	LabelRoute(label uint32) (rtnl.Route, bool)
}

// Labels are those of dataplane.labels.
type Labels interface {
	IsConfigured(label uint32) bool
}

// Check says why a segment cannot be a binding SID, or nil.
func Check(sid policy.Segment, view Network, labels Labels, encap features.Encap, peers []netip.Addr) error {
	if _, err := encap.Mode(sid.Plane()); err != nil {
		return err
	}
	if sid.Plane() == policy.SRv6 {
		return checkSID(sid, view, peers)
	}
	_, routed := view.LabelRoute(sid.Label())
	switch {
	case sid.Label() < policy.FirstUnreservedLabel:
		return fmt.Errorf("label %s is reserved", sid)
	case routed || labels.IsConfigured(sid.Label()):
		return fmt.Errorf("label %s is in use by another route", sid)
	case !encap.MPLS && !encap.Ingress:
		return errors.New("this kernel has no MPLS, so a binding label needs dataplane.interfaces")
	}
	return nil
}

func checkSID(sid policy.Segment, view Network, peers []netip.Addr) error {
	key := RouteKey(sid)
	switch {
	case !sid.SID().IsGlobalUnicast():
		return fmt.Errorf("%s is not a unicast address", sid)
	case view.IsLocal(key.Prefix):
		return fmt.Errorf("%s is an address of this headend", sid)
	case slices.Contains(peers, sid.SID()):
		return fmt.Errorf("%s is the address of a peer", sid)
	case len(view.At(key)) > 0:
		return fmt.Errorf("%s is in use by another route", sid)
	}
	return nil
}
