package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"sync"

	"github.com/cilium/ebpf/rlimit"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/arena"
	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
)

// Datapath is the programs and tables of one network namespace. One goroutine,
// on a thread in that namespace, calls its methods; Counters is safe for any.
type Datapath struct {
	config     dataplane.Config
	maps       *mapSet
	programs   map[programKey]*loadedProgram
	notAdopted error

	// mu keeps Counters away from records that are being replaced or unmapped.
	mu       sync.RWMutex
	arena    *arena.Arena
	policies policyTable

	routes routeTable
	// hops holds the first SIDs in the maps: true for those set by this process.
	hops  map[policy.Segment]bool
	links linkTable

	// smallestMTU is a lower bound over all members.
	smallestMTU int
}

// Open adopts the tables of the calling thread's network namespace, or creates
// them. Adopted entries forward as they were until they are set again or swept.
//
// Tables made for other limits are copied, and those of another layout are not
// read. The programs that use those go on beside ours until [Datapath.Sweep].
func Open(config dataplane.Config) (*Datapath, error) {
	config.Limits = config.Limits.WithDefaults()
	// Since Linux 5.11 the limit does not apply; before, creating a map reports it.
	_ = rlimit.RemoveMemlock()
	d, refusal := open(config, takeOverMaps)
	if refusal == nil {
		return d, nil
	}
	d, err := open(config, createMaps)
	if err == nil && !errors.Is(refusal, errNoMaps) {
		d.notAdopted = refusal
	}
	return d, err
}

// NotAdopted says why Open could not use the tables of an earlier process. It
// is nil if Open did, or if there were none.
func (d *Datapath) NotAdopted() error { return d.notAdopted }

func open(config dataplane.Config, obtain func(*mapSet) error) (*Datapath, error) {
	maps, err := newMapSet(config.Limits)
	if err != nil {
		return nil, err
	}
	d := &Datapath{config: config, maps: maps, programs: map[programKey]*loadedProgram{}, smallestMTU: math.MaxUint16}
	for _, step := range []func() error{
		func() error { return obtain(maps) },
		maps.share, d.restorePolicies, d.restoreRoutes, d.restoreHops, d.restoreLinks, maps.anchor,
	} {
		if err := step(); err != nil {
			return nil, errors.Join(err, d.Close())
		}
	}
	d.writeSettings()
	d.writeIngressFloor()
	return d, nil
}

// Reconfigure applies new settings. After a change of Source or Reduced, set
// every policy again; after a change of XDP, call Attach. Limits cannot change.
func (d *Datapath) Reconfigure(config dataplane.Config) error {
	config.Limits = config.Limits.WithDefaults()
	if config.Limits != d.config.Limits {
		return errors.New("the limits size the BPF tables, so changing them needs a restart")
	}
	d.config = config
	d.writeSettings()
	return nil
}

func (d *Datapath) writeSettings() {
	settings := d.maps.settings
	settings.Source = addressWords(d.config.Source)
	// Spread over all the bits, so that the seed does not act as a change of address.
	settings.Seed = (uint64(d.config.HashSeed) + 1) * 0xd6e8feb86659fd93
	settings.DscpClass, settings.TcClass = d.config.DSCPClass, d.config.TCClass
}

// With tunnel routes alone, the ingress program has work only for big packets.
func (d *Datapath) writeIngressFloor() {
	floor := d.smallestMTU
	if d.routes.groups > 0 {
		floor = 0
	}
	d.maps.settings.IngressFloor = uint32(floor)
}

// addressWords lays an address out as the programs load it from a packet.
func addressWords(address netip.Addr) objects.BPFAddress {
	bytes := address.As16()
	if address.Is4() {
		bytes = [16]byte{bytes[12], bytes[13], bytes[14], bytes[15]}
	}
	return objects.BPFAddress{Word: [2]uint64{binary.NativeEndian.Uint64(bytes[:8]), binary.NativeEndian.Uint64(bytes[8:])}}
}

// Sweep removes what was adopted and has not been set again, and detaches the
// programs of earlier processes.
func (d *Datapath) Sweep() error {
	err := d.sweepRoutes()
	d.sweepPolicies()
	return errors.Join(err, d.sweepHops(), d.sweepLinks())
}

// Events reads the named drops and events.
func (d *Datapath) Events() map[string]uint64 {
	events := make(map[string]uint64, len(objects.EventNames))
	for event, name := range objects.EventNames {
		var perCPU []uint64
		if d.maps.events().Lookup(uint32(event), &perCPU) != nil {
			continue
		}
		var total uint64
		for _, count := range perCPU {
			total += count
		}
		events[name] = total
	}
	return events
}

// Tables reports the fill of each table.
func (d *Datapath) Tables() []dataplane.TableUse {
	sids := 0
	for first := range d.hops {
		if first.Plane() == policy.SRv6 {
			sids++
		}
	}
	return []dataplane.TableUse{
		{Name: "bpf_policies", Used: len(d.policies.byKey), Limit: len(d.maps.directory)},
		{Name: "bpf_routes", Used: len(d.routes.entries), Limit: int(d.maps.routes().MaxEntries())},
		{Name: "bpf_first_sids", Used: sids, Limit: int(d.maps.sids().MaxEntries())},
		{Name: "bpf_first_labels", Used: len(d.hops) - sids, Limit: int(d.maps.hops().MaxEntries())},
		{Name: "bpf_list_mebibytes", Used: (d.policies.bytes + 1<<20 - 1) >> 20, Limit: arena.MaxChunks * arena.ChunkSize >> 20},
	}
}

// Close releases the process's handles. Forwarding goes on until [Cleanup].
func (d *Datapath) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.policies = policyTable{}
	var errs []error
	for _, program := range d.programs {
		errs = append(errs, program.Close())
	}
	clear(d.programs)
	if err := errors.Join(append(errs, d.maps.close())...); err != nil {
		return fmt.Errorf("close BPF objects: %w", err)
	}
	return nil
}
