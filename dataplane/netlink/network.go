package netlink

import (
	"errors"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/binding"
	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/policy"
)

// Track implements [policy.Network].
func (d *Dataplane) Track(segment policy.Segment) error {
	defer d.wakeIfBusy()
	d.parts.follow()
	return d.parts.sids.Track(segment)
}

// Untrack implements [policy.Network].
func (d *Dataplane) Untrack(segment policy.Segment) {
	defer d.wakeIfBusy()
	d.parts.sids.Untrack(segment)
}

// LocalSID implements [policy.LocalSIDs].
func (d *Dataplane) LocalSID(tracked policy.Segment) (policy.LocalSID, bool) {
	resolution, _ := d.parts.sids.Resolution(tracked)
	return resolution.Local, resolution.IsLocal
}

// CheckList implements [policy.Network].
func (d *Dataplane) CheckList(segments []policy.Segment) error { return d.encap().CheckList(segments) }

// CheckBinding implements [policy.Network].
func (d *Dataplane) CheckBinding(sid policy.Segment) error {
	defer d.wakeIfBusy()
	d.parts.follow()
	return binding.Check(sid, d.mirror.View(), d.parts.sids, d.encap(), d.config.Protected)
}

// NextHops implements [dataplane.Dataplane].
func (d *Dataplane) NextHops(segment policy.Segment) ([]dataplane.NextHop, error) {
	if !segment.IsValid() {
		return nil, errors.New("no segment to resolve")
	}
	var resolution resolver.Resolution
	d.mirror.Read(func() { resolution = d.parts.sids.Lookup(segment) })
	var hops []dataplane.NextHop
	for _, hop := range resolution.Hops {
		hops = append(hops, dataplane.NextHop{Interface: hop.Link, Gateway: hop.Gateway, Labels: hop.Labels})
	}
	return hops, resolution.Err
}
