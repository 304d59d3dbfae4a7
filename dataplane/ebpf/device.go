package ebpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync/atomic"

	"github.com/vishvananda/netlink"

	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
)

const hookTunnel = "tunnel"

// StackAddress is the MAC address that the far end of a tunnel device must have.
// The programs give packets back to the stack by it.
func StackAddress() [6]byte { return [6]byte{0x02, 0x70, 0x63, 0x63, 0x64, 0x01} }

// TunnelKey is what a nexthop on a tunnel device tells the programs, as
// `encap ip6 id ID src Source`. It holds while the policy has a record or a [Route].
type TunnelKey struct {
	ID     uint32
	Source netip.Addr
}

// Entrance is a kind of route into a policy through a tunnel device.
type Entrance struct {
	// Binding has the packet's own SRH advanced first (RFC 8986 section 4.13).
	Binding bool
	// PlainMark is set on packets of an empty class 0, which the far end of the
	// device then receives. With OwnTable, those that the main table or the
	// device's VRF sends unencapsulated leave at once instead.
	PlainMark uint32
	OwnTable  bool
}

// TunnelKey returns the key that leads into a policy. It reserves the policy's
// slot. SetPolicy or ReleaseTunnelKey must follow.
func (d *Datapath) TunnelKey(key policy.Key, entrance Entrance) (TunnelKey, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	entry, err := d.reserve(key)
	if err != nil {
		return TunnelKey{}, err
	}
	id := entry.slot | flag[uint32](entrance.Binding)*objects.TunnelBinding | flag[uint32](entrance.OwnTable)*objects.TunnelOwnTable
	return d.tunnelKey(id, entrance.PlainMark), nil
}

// ReleaseTunnelKey frees the slot of a policy that has neither a record nor a route.
func (d *Datapath) ReleaseTunnelKey(key policy.Key) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if entry := d.policies.byKey[key]; entry != nil {
		d.release(entry)
	}
}

// FragmentsKey returns the key for the routes that an oversize mark leads to. It
// differs by MTU only so that those routes share no nexthop.
func (d *Datapath) FragmentsKey(mtu int) TunnelKey {
	return d.tunnelKey(objects.TunnelFragments|uint32(storedMTU(mtu)), 0)
}

func (d *Datapath) tunnelKey(id, mark uint32) TunnelKey {
	var source [16]byte
	binary.BigEndian.PutUint32(source[8:], d.maps.arenaID)
	binary.BigEndian.PutUint32(source[12:], mark)
	return TunnelKey{ID: id, Source: netip.AddrFrom16(source)}
}

// Router says what else on the router has a say in a packet's fate.
type Router struct {
	// Checks is set if the stack would filter what XDP sends. XDP then passes everything.
	Checks bool
	// Reroutes is set if netfilter may change a packet's address or mark before
	// routing. The ingress program then drops none, and sets no mark of its own accord.
	Reroutes bool
	// ProtectsOuter is set if an IPsec policy matches outer packets. The stack then sends them.
	ProtectsOuter bool
}

// SetRouter tells the programs at once.
func (d *Datapath) SetRouter(router Router) {
	flags := flag[uint32](router.Checks)*objects.RouterChecks |
		flag[uint32](router.Reroutes)*objects.RouterReroutes |
		flag[uint32](router.ProtectsOuter)*objects.RouterProtectsOuter
	d.setRouterBits(objects.RouterChecks|objects.RouterReroutes|objects.RouterProtectsOuter, flags)
}

// Router returns what the programs were last told, perhaps by an earlier process.
func (d *Datapath) Router() Router {
	word := atomic.LoadUint32(&d.maps.settings.Router)
	return Router{
		Checks: word&objects.RouterChecks != 0, Reroutes: word&objects.RouterReroutes != 0,
		ProtectsOuter: word&objects.RouterProtectsOuter != 0,
	}
}

// setRouterBits spares the flag that a program may set meanwhile.
func (d *Datapath) setRouterBits(mask, bits uint32) {
	word := &d.maps.settings.Router
	for done := false; !done; {
		old := atomic.LoadUint32(word)
		done = atomic.CompareAndSwapUint32(word, old, old&^mask|bits&mask)
	}
}

// SawOuterFragments reports whether seg6 has ever sent an outer packet in fragments,
// as it does for a datagram of the router's own that is above its list's MTU.
func (d *Datapath) SawOuterFragments() bool {
	return atomic.LoadUint32(&d.maps.settings.Router)&objects.RouterOuterFragments != 0
}

// SetStackLink names the far end of the tunnel device outside any VRF. Outer
// packets that the programs cannot send are received there, and forwarded.
func (d *Datapath) SetStackLink(index int) {
	d.setRouterBits(objects.RouterStackLink, uint32(index))
}

// deviceHook is one of the two places where a tunnel device's program runs.
type deviceHook struct {
	link      int
	direction hook.Direction
}

// deviceHooks has the far end first, which is then ready for what the near end lets cross.
func deviceHooks(near, far int) []deviceHook {
	return []deviceHook{{far, hook.Ingress}, {near, hook.Egress}}
}

func (h deviceHook) filters() (*hook.Filters, error) {
	return hook.List(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: h.link}}, h.direction)
}

// LoadDevice loads the program of tunnel devices ahead of need, to show that it can.
func (d *Datapath) LoadDevice() error {
	_, err := d.program(programKey{name: objects.BPFProgPccdDevice})
	return err
}

// AttachDevice makes a veth pair a tunnel device, and reports whether it had to
// put back programs that someone had detached. Routes lead to the near end, which
// needs its segmentation offloads off and no ARP. The far end needs [StackAddress].
//
// The programs of a process with other tables stay until Sweep, for its nexthops.
func (d *Datapath) AttachDevice(near, far int) (repaired bool, err error) {
	for _, h := range deviceHooks(near, far) {
		added, err := d.putDeviceFilter(h)
		if err != nil {
			return false, err
		}
		repaired = repaired || added && d.devices[near] == far
	}
	d.devices[near] = far
	return repaired, nil
}

// ForgetDevice follows the deletion of a tunnel device.
func (d *Datapath) ForgetDevice(near int) { delete(d.devices, near) }

func (d *Datapath) deviceFilterName() string { return filterName(hookTunnel, d.maps.arenaID) }

func (d *Datapath) putDeviceFilter(h deviceHook) (added bool, err error) {
	program, err := d.program(programKey{name: objects.BPFProgPccdDevice})
	if err != nil {
		return false, err
	}
	filters, err := h.filters()
	if err != nil {
		return false, err
	}
	name := d.deviceFilterName()
	old := filters.Find(name)
	if old != nil && old.Program == program.id {
		return false, nil
	}
	if err := filters.Put(name, program.FD(), func(filter hook.Filter) bool { return filter.Name == name }); err != nil {
		return false, fmt.Errorf("tunnel device: %w", err)
	}
	return old == nil, nil
}

// reattachDevices moves the devices to a new generation's programs. What fails is
// tried again, and reported, by the next AttachDevice.
func (d *Datapath) reattachDevices() {
	for near, far := range d.devices {
		_, _ = d.AttachDevice(near, far)
	}
}

func (d *Datapath) sweepDevices() error {
	var errs []error
	for near, far := range d.devices {
		errs = append(errs, detachDevice(near, far, d.deviceFilterName()))
	}
	return errors.Join(errs...)
}

// detachDevice leaves only the filters of one name.
func detachDevice(near, far int, keep string) error {
	var errs []error
	for _, h := range deviceHooks(near, far) {
		filters, err := h.filters()
		if err == nil {
			err = filters.Remove(func(filter hook.Filter) bool {
				return strings.HasPrefix(filter.Name, hookTunnel) && filter.Name != keep
			})
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// detachDevices knows a tunnel device by the address of its far end.
func detachDevices() error {
	links, err := hook.Links()
	stack := StackAddress()
	for _, link := range links {
		if far := link.Attrs(); bytes.Equal(far.HardwareAddr, stack[:]) {
			err = errors.Join(err, detachDevice(far.ParentIndex, far.Index, ""))
		}
	}
	return err
}
