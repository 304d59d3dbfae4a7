// Package device owns the tunnel devices, on which eBPF encapsulates. Each is a
// veth pair: pccd0 and pccd0p, and one more for each VRF that is steered, named
// after its table. A device is made when a policy first needs it, and stays until
// its VRF goes, or a sweep finds it unused.
package device

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// Network is what others have put in the kernel.
type Network interface {
	Links() []rtnl.Link
	VRF(table uint32) (rtnl.Link, bool)
}

// Programs attaches the programs that encapsulate.
type Programs interface {
	AttachDevice(near, far int) (repaired bool, err error)
	ForgetDevice(near int)
	SetStackLink(index int)
}

// Devices keeps the tunnel devices.
type Devices struct {
	view     Network
	programs Programs
	problems *problem.List
	log      logrus.FieldLogger

	// near holds each device's link, by the table of its VRF or by 0.
	near     map[uint32]int
	stale    bool
	repaired bool
}

// New adopts the devices of an earlier process, and writes nothing.
func New(view Network, programs Programs, problems *problem.List, log logrus.FieldLogger) *Devices {
	d := &Devices{view: view, programs: programs, problems: problems, log: log, near: find(view)}
	d.stale = len(d.near) > 0
	return d
}

// find gives the far end of a device whose near end someone has renamed.
func find(view Network) map[uint32]int {
	near := map[uint32]int{}
	for _, link := range view.Links() {
		var table uint32
		if _, err := fmt.Sscanf(link.Name, "pccd%d", &table); err != nil {
			continue
		}
		isNear := link.Name == Name(table) && link.Address == nearAddress
		isFar := link.Name == farName(Name(table)) && link.Address == ebpf.StackAddress()
		if isNear || isFar && near[table] == 0 {
			near[table] = link.Index
		}
	}
	return near
}

// Name returns that of the device for a VRF's table, or for 0.
func Name(vrfTable uint32) string { return fmt.Sprint("pccd", vrfTable) }

// Names returns those of the devices that exist.
func (d *Devices) Names() (names []string) {
	for _, table := range slices.Sorted(maps.Keys(d.near)) {
		names = append(names, Name(table))
	}
	return names
}

// Link returns the link that routes in a VRF lead to, or with 0 those in any other table.
func (d *Devices) Link(vrfTable uint32) (int, error) {
	d.Repair()
	// Outer packets reach the stack by the device outside any VRF.
	for _, table := range []uint32{0, vrfTable} {
		if d.near[table] != 0 {
			continue
		}
		if err := d.setUp(table); err != nil {
			return 0, err
		}
		d.log.WithField("interface", Name(table)).Info("set up the tunnel device")
	}
	return d.near[vrfTable], nil
}

func (d *Devices) setUp(table uint32) error {
	var vrf rtnl.Link
	if table != 0 {
		vrf, _ = d.view.VRF(table)
	}
	near, far, err := setUpPair(Name(table), vrf.Index, func(near, far int) error {
		repaired, err := d.programs.AttachDevice(near, far)
		d.repaired = d.repaired || repaired
		return err
	})
	if old := d.near[table]; old != near {
		d.programs.ForgetDevice(old)
	}
	key := problem.Key{Code: problem.TunnelDevice, Subject: Name(table)}
	if err != nil {
		delete(d.near, table)
		err = fmt.Errorf("cannot set up the tunnel device %s: %w", Name(table), err)
		d.problems.Raise(key, err.Error())
		return err
	}
	d.problems.Clear(key)
	d.near[table] = near
	if table == 0 {
		d.programs.SetStackLink(far)
	}
	return nil
}

// Notice looks for changes to the devices and to VRFs.
func (d *Devices) Notice(changes network.Changes) {
	for _, c := range changes.Links {
		if c.Old.IsTunnelDevice() || c.Old.Table != 0 {
			d.Invalidate()
		}
	}
}

// Invalidate records that a device, or a program on one, may have changed.
func (d *Devices) Invalidate() { d.stale = len(d.near) > 0 }

// IsStale reports whether Repair has work.
func (d *Devices) IsStale() bool { return d.stale }

// Repair puts right what others have changed. A device that cannot be repaired
// is forgotten, so that Link tries again and fails the policies that need it.
func (d *Devices) Repair() {
	if !d.stale {
		return
	}
	d.stale = false
	for _, table := range slices.Sorted(maps.Keys(d.near)) {
		if _, exists := d.view.VRF(table); table != 0 && !exists {
			d.remove(table)
		} else {
			_ = d.setUp(table) // it stands as a problem
		}
	}
}

// TakeRepaired reports whether programs that someone had detached were put back since the last call.
func (d *Devices) TakeRepaired() bool {
	repaired := d.repaired
	d.repaired = false
	return repaired
}

// Sweep deletes the devices that no nexthop uses.
func (d *Devices) Sweep(isUsed func(link int) bool) {
	for _, table := range slices.Backward(slices.Sorted(maps.Keys(d.near))) {
		if !isUsed(d.near[table]) && (table != 0 || len(d.near) == 1) {
			d.remove(table)
		}
	}
}

func (d *Devices) remove(table uint32) {
	if err := deletePair(d.near[table]); err != nil {
		d.log.WithError(err).WithField("interface", Name(table)).Warn("could not delete the tunnel device")
	}
	d.programs.ForgetDevice(d.near[table])
	delete(d.near, table)
}

// DeleteAll deletes every tunnel device.
func DeleteAll(view Network) error {
	var errs []error
	for table, near := range find(view) {
		if err := deletePair(near); err != nil {
			errs = append(errs, fmt.Errorf("deleting the tunnel device %s: %w", Name(table), err))
		}
	}
	return errors.Join(errs...)
}
