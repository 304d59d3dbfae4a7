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
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

// Datapath is the programs and tables of one network namespace. One goroutine,
// on a thread in that namespace, calls its methods; Counters is safe for any.
type Datapath struct {
	config     dataplane.Config
	maps       *mapSet
	programs   programSet
	notAdopted error
	started    bool

	// mu keeps Counters away from records that are being replaced or unmapped.
	mu       sync.RWMutex
	arena    *arena.Arena
	policies policyTable

	routes routeTable
	// hops holds the first SIDs in the maps: true for those set by this process.
	hops map[policy.Segment]bool
	// pinned holds the key of each pinned SID's hops.
	pinned     map[policy.Segment]uint32
	lastPinned uint32
	links      linkTable
	// devices holds the far end of each tunnel device that has our programs.
	devices map[int]int
	// hashWrites counts the changes to routes and hops, and so tells a stale copy.
	hashWrites uint64

	// smallestMTU is a lower bound over all members.
	smallestMTU int
}

// Open is [Load], [Datapath.Reconfigure] and [Datapath.Start].
func Open(config dataplane.Config) (*Datapath, error) {
	d, err := Load(config)
	if err != nil {
		return nil, err
	}
	err = d.Reconfigure(config)
	if err == nil {
		err = d.Start()
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// Load adopts the tables of the calling thread's network namespace, or creates
// them. It changes nothing that outlives Close or that a running program sees.
// Until [Datapath.Start], call only Prepare, Close and the methods that read.
//
// Adopted entries forward as they were until they are set again or swept.
// Tables too small for the limits are copied, and those of another layout are not
// read. The programs that use those go on beside ours until [Datapath.Sweep].
func Load(config dataplane.Config) (*Datapath, error) {
	config.Limits = config.Limits.WithDefaults()
	// Since Linux 5.11 the limit does not apply; before, creating a map reports it.
	_ = rlimit.RemoveMemlock()
	d, refusal := load(config, adoptMaps)
	if refusal == nil {
		// Stored paths may yet raise the limits, so it is for Prepare to shrink.
		if err := txn.Apply(d.prepareFit(config.Limits, false)); err != nil {
			return nil, errors.Join(err, d.Close())
		}
		return d, nil
	}
	d, err := load(config, createMaps)
	if err == nil && !errors.Is(refusal, errNoMaps) {
		d.notAdopted = refusal
	}
	return d, err
}

// NotAdopted says why Load could not use the tables of an earlier process. It
// is nil if Load did, or if there were none.
func (d *Datapath) NotAdopted() error { return d.notAdopted }

func load(config dataplane.Config, obtain func(*mapSet) error) (*Datapath, error) {
	maps, err := newMapSet(config.Limits)
	if err != nil {
		return nil, err
	}
	d := &Datapath{config: config, maps: maps, programs: programSet{}, devices: map[int]int{}, smallestMTU: math.MaxUint16}
	for _, step := range []func() error{
		func() error { return obtain(maps) },
		maps.share, d.restorePolicies, d.restoreRoutes, d.restoreHops, d.restoreLinks,
	} {
		if err := step(); err != nil {
			return nil, errors.Join(err, d.Close())
		}
	}
	return d, nil
}

// Start makes the tables outlive the process, and writes the settings. If it
// fails, it has changed nothing.
func (d *Datapath) Start() error {
	if d.started {
		return nil
	}
	if err := d.maps.persist(d.programs); err != nil {
		return err
	}
	d.started = true
	d.writeSettings()
	d.startRoutes()
	return nil
}

// Prepare does all of a change of configuration that can fail, and nothing that
// shows. It is valid before Start too, and only then shrinks tables.
//
// After committing a change of Source or Reduced, set every policy again; after
// one of XDP, call Attach. A change of Limits may replace the programs. The
// commit moves the links and tunnel devices to the new ones. Then ask Tunnel and
// Mend again and, if the name is new, move the routes, which meanwhile forward as they did.
func (d *Datapath) Prepare(config dataplane.Config) (txn.Change, error) {
	config.Limits = config.Limits.WithDefaults()
	tables, err := d.prepareTables(config.Limits)
	if err != nil {
		return txn.Change{}, err
	}
	commit := func() {
		if tables.Commit != nil {
			tables.Commit()
		}
		d.config = config
		if d.started {
			d.writeSettings()
		}
	}
	return txn.Change{Commit: commit, Abort: tables.Abort}, nil
}

// Generation changes when a commit replaces the programs and their tables.
func (d *Datapath) Generation() uint32 { return d.maps.generation }

// Reconfigure is [Datapath.Prepare] and its commit.
func (d *Datapath) Reconfigure(config dataplane.Config) error { return txn.Apply(d.Prepare(config)) }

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
// programs of earlier processes. No route may still use a [Program] whose name
// is out of date.
func (d *Datapath) Sweep() error {
	err := d.sweepRoutes()
	d.sweepPolicies()
	if err := errors.Join(err, d.sweepHops(), d.sweepLinks(), d.sweepDevices()); err != nil {
		return err
	}
	return d.forgetEarlierGenerations()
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
	if err := errors.Join(d.programs.close(), d.maps.close()); err != nil {
		return fmt.Errorf("close BPF objects: %w", err)
	}
	return nil
}
