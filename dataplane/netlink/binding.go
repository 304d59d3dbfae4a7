package netlink

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

var bindingUse = use{table: mainTable, family: unix.AF_INET6, binding: true}

func bindingPlace(sid policy.Segment) rtnl.Place {
	if sid.Plane() == policy.MPLS {
		return rtnl.Place{Label: sid.Label()}
	}
	return hostPlace(mainTable, sid.SID())
}

// boundAt returns the policy whose binding SID is at a place, or nil.
func (k *Dataplane) boundAt(place rtnl.Place) *carried {
	switch {
	case place.IsLabel():
		return k.bindings[policy.Label(place.Label)]
	case place.Table == mainTable && place.Prefix.Bits() == 128:
		return k.bindings[policy.SID(place.Prefix.Addr())]
	}
	return nil
}

// CheckBinding implements [policy.Network].
func (k *Dataplane) CheckBinding(sid policy.Segment) error {
	k.drain()
	defer k.wakeIfBusy()
	if _, err := k.features.carrier(&k.config, sid.Plane()); err != nil {
		return err
	}
	place := bindingPlace(sid)
	if sid.Plane() == policy.SRv6 {
		switch addr := sid.SID(); {
		case !addr.IsGlobalUnicast():
			return fmt.Errorf("%s is not a unicast address", sid)
		case k.view.IsLocal(place.Prefix):
			return fmt.Errorf("%s is an address of this headend", sid)
		case slices.Contains(k.config.Protected, addr):
			return fmt.Errorf("%s is the address of a peer", sid)
		case len(k.view.At(place)) > 0:
			return fmt.Errorf("%s is in use by another route", sid)
		}
		return nil
	}
	_, routed := k.view.Labels[sid.Label()]
	switch {
	case sid.Label() < policy.FirstUnreservedLabel:
		return fmt.Errorf("label %s is reserved", sid)
	case routed || k.labels[sid.Label()] != nil:
		return fmt.Errorf("label %s is in use by another route", sid)
	case !k.features.mpls && len(k.config.Interfaces) == 0:
		return errors.New("this kernel has no MPLS, so a binding label needs dataplane.interfaces")
	}
	return nil
}

// noteLostBinding tells the RIB of a binding SID that cannot be installed. One
// that outranks another's route still forwards, and so is kept.
func (k *Dataplane) noteLostBinding(place rtnl.Place) {
	if k.boundAt(place) == nil {
		return
	}
	if place.IsLabel() {
		if _, taken := k.view.Labels[place.Label]; taken {
			k.events.LostBindings = append(k.events.LostBindings, policy.Label(place.Label))
		}
	} else if _, err := k.ownRoute(place); err != nil || k.view.IsLocal(place.Prefix) {
		k.events.LostBindings = append(k.events.LostBindings, policy.SID(place.Prefix.Addr()))
	}
}

// rebind gives a policy new binding SIDs. One may already have passed to
// another policy, or still be another's.
func (k *Dataplane) rebind(c *carried, sids []policy.Segment) {
	touch := func(sid policy.Segment) {
		k.dirty.places.add(bindingPlace(sid))
		if f := k.firsts[sid]; f != nil {
			k.dirty.firsts.add(f)
		}
	}
	for _, sid := range c.BindingSIDs {
		if k.bindings[sid] == c && !slices.Contains(sids, sid) {
			delete(k.bindings, sid)
			touch(sid)
		}
	}
	for _, sid := range sids {
		// A repair must not take back what the RIB has given to another.
		if k.bindings[sid] == nil || !slices.Contains(c.BindingSIDs, sid) {
			k.bindings[sid] = c
		}
		touch(sid)
	}
}
