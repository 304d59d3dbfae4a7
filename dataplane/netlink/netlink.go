// Package netlink forwards SR Policies with the Linux kernel's nexthop
// objects, groups and routes, and drives the BPF programs of package ebpf.
//
// It works by reconciling. A change from the RIB or from the network marks
// policies and places in routing tables as dirty; flush works out what each
// should be and writes the difference, the new before removing the old.
package netlink

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/gaissmai/bart"
	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/toobig"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

const (
	// protocol marks every nexthop, route and rule that pccd owns.
	protocol  = 165
	mainTable = unix.RT_TABLE_MAIN
)

type set[T comparable] map[T]struct{}

func (s set[T]) add(item T) { s[item] = struct{}{} }

func (s set[T]) has(item T) bool {
	_, ok := s[item]
	return ok
}

// counts is a multiset.
type counts[T comparable] map[T]int

// add reports whether the item came or went.
func (c counts[T]) add(item T, n int) bool {
	before := c[item]
	if c[item] = before + n; before+n == 0 {
		delete(c, item)
	}
	return (before == 0) != (before+n == 0)
}

// Dataplane implements [dataplane.Dataplane]. All of it belongs to the RIB's
// goroutine, except where a comment says otherwise.
type Dataplane struct {
	started  bool
	log      logrus.FieldLogger
	features features
	lock     int
	conn     *rtnl.Conn
	programs *ebpf.Datapath
	watcher  *watcher
	relay    *toobig.Relay

	// mu lets NextHops read these; the RIB's goroutine takes it only to write.
	mu     sync.RWMutex
	config dataplane.Config
	labels map[uint32][]dataplane.LabelHop
	view   *network.View
	firsts map[policy.Segment]*first
	// shares holds, by policy, the shares of its lists when its group alone balances.
	shares sync.Map

	// What the RIB asked for.
	policies map[policy.Key]*carried
	steering steering
	bindings map[policy.Segment]*carried

	// What that depends on.
	neighbours map[rtnl.Adjacency]*neighbour
	sheltered  bart.Table[struct{}] // first SIDs and peers
	underlay   counts[int]          // links by the first SIDs they lead to
	spreading  counts[int]          // the same, for SRv6 SIDs with several hops
	oversize   counts[int]          // inner MTUs by the seg6 policies that have them

	// What is in the kernel.
	nexthops    *nexthops
	routes      routes
	mend        *group
	attachments []dataplane.Attachment
	labelRoom   uint32 // the size of the MPLS table, once a binding label has needed it
	// The links, tables and policies that an earlier process used, until Sweep.
	foundLinks    set[int]
	foundTables   set[uint32]
	foundPolicies map[policy.Key][]ebpf.Destination

	dirty    dirty
	repair   repair
	events   dataplane.Events
	problems map[string]string
	counters map[string]uint64
}

// dirty is the work left to do.
type dirty struct {
	firsts     set[*first]
	neighbours set[rtnl.Adjacency]
	policies   set[*carried]
	places     set[rtnl.Place]
	// support are those of the places that a new list may rely on.
	support set[rtnl.Place]
	// plain is set when the routes that copy others' routes may be out of date.
	plain, attachments, rules, mend bool
}

// Open takes charge of pccd's kernel objects in the calling thread's network
// namespace, and adopts those that an earlier process left.
func Open(config dataplane.Config, log logrus.FieldLogger) (dataplane.Dataplane, error) {
	if config.Encap == dataplane.EncapNone {
		return dataplane.None(), nil
	}
	k, err := New(config, log)
	if err != nil {
		return nil, err
	}
	if err := k.Start(); err != nil {
		k.release()
		return nil, err
	}
	return k, nil
}

// New locks the calling thread's network namespace and reads it. Nothing is
// written before [Dataplane.Start]; until then Track, Untrack, CheckList,
// CheckBinding, NextHops, Prepare and Close may be called. For
// [dataplane.EncapNone] use [dataplane.None] instead.
func New(config dataplane.Config, log logrus.FieldLogger) (*Dataplane, error) {
	if config.Encap == dataplane.EncapNone {
		return nil, errors.New("dataplane.encap is none, which needs no kernel dataplane")
	}
	lock, err := lockNamespace()
	if err != nil {
		return nil, err
	}
	k := &Dataplane{
		log: log, lock: lock,
		firsts: map[policy.Segment]*first{}, policies: map[policy.Key]*carried{},
		steering: newSteering(), bindings: map[policy.Segment]*carried{},
		neighbours: map[rtnl.Adjacency]*neighbour{},
		underlay:   counts[int]{}, spreading: counts[int]{}, oversize: counts[int]{},
		routes: newRoutes(), foundLinks: set[int]{}, foundTables: set[uint32]{},
		dirty: dirty{
			firsts: set[*first]{}, neighbours: set[rtnl.Adjacency]{}, policies: set[*carried]{},
			places: set[rtnl.Place]{}, support: set[rtnl.Place]{},
		},
		repair:   newRepair(),
		problems: map[string]string{},
		counters: map[string]uint64{countRepairs: 0, countOverruns: 0, countRefusals: 0, countRelayed: 0},
	}
	if err := k.load(config); err != nil {
		k.release()
		return nil, err
	}
	return k, nil
}

func (k *Dataplane) load(config dataplane.Config) (err error) {
	if k.conn, err = rtnl.Dial(); err != nil {
		return err
	}
	if k.features, err = probe(k.conn); err != nil {
		return err
	}
	// Subscribing before reading leaves no gap in which a change is missed.
	if k.watcher, err = watch(k.conn); err != nil {
		return err
	}
	view, owned, err := network.Load(k.conn, protocol)
	if err != nil {
		return fmt.Errorf("reading the kernel's tables: %w", err)
	}
	config.Limits = config.Limits.WithDefaults()
	k.view, k.nexthops = view, newNexthops(k.conn, func(id uint32) bool {
		_, taken := k.view.Nexthops[id]
		return taken
	})
	k.adopt(owned)
	k.configure(config)
	return nil
}

// Start makes the first writes. If it fails it has changed nothing.
func (k *Dataplane) Start() error {
	if k.started {
		return nil
	}
	programs, err := ebpf.Open(k.config)
	if err != nil {
		return fmt.Errorf("loading the BPF programs: %w", err)
	}
	k.programs = programs
	k.started = true
	k.foundPolicies = k.programs.Adopted()
	k.dropDeadHoles()
	k.enforce()
	return nil
}

// Reconfigure implements [dataplane.Dataplane].
func (k *Dataplane) Reconfigure(config dataplane.Config) error { return txn.Apply(k.Prepare(config)) }

// Prepare checks new settings and reserves what they need. Nothing shows until
// the change is committed.
func (k *Dataplane) Prepare(config dataplane.Config) (txn.Change, error) {
	config.Limits = config.Limits.WithDefaults()
	switch {
	case config.Encap != k.config.Encap:
		return txn.Change{}, errors.New("changing dataplane.encap needs a restart")
	case k.started && config.Limits != k.config.Limits:
		return txn.Change{}, errors.New("changing the limits needs a restart")
	}
	return txn.Change{Commit: func() {
		old := k.config
		k.configure(config)
		if !k.started {
			return
		}
		_ = k.programs.Reconfigure(config) // it refuses only other limits
		if old.Source != config.Source || old.Reduced != config.Reduced || old.XDP != config.XDP || !slices.Equal(old.Interfaces, config.Interfaces) {
			for _, c := range k.policies {
				k.dirty.policies.add(c)
			}
		}
		k.enforce()
	}}, nil
}

// enforce makes the kernel follow the settings.
func (k *Dataplane) enforce() {
	k.applySettings()
	k.startRelay()
	k.dirtyFirsts()
	k.dirty.attachments, k.dirty.rules = true, true
	k.settle()
}

func (k *Dataplane) configure(config dataplane.Config) {
	labels := make(map[uint32][]dataplane.LabelHop, len(config.Labels))
	for _, route := range config.Labels {
		labels[route.Label] = route.Via
	}
	config.Protected = slices.Clone(config.Protected)
	for i, peer := range config.Protected {
		config.Protected[i] = peer.Unmap().WithZone("")
	}
	k.mu.Lock()
	old := k.config
	k.config, k.labels = config, labels
	k.mu.Unlock()

	for _, plane := range []policy.Plane{policy.SRv6, policy.MPLS} {
		if now := k.features.describe(config, plane); old.Encap == "" || now != k.features.describe(old, plane) {
			k.log.WithFields(logrus.Fields{"plane": plane.String(), "encap": now}).Info("chose the encapsulation")
		}
	}
	for _, peer := range slices.Concat(old.Protected, config.Protected) {
		k.reshelter(peer)
	}
	k.dirtyFirsts()
}

// Close implements [dataplane.Dataplane].
func (k *Dataplane) Close(remove bool) (err error) {
	if k.lock < 0 {
		return nil
	}
	if remove {
		err = removeAll(k.conn, k.log)
	}
	k.release()
	return err
}

func (k *Dataplane) release() {
	if k.watcher != nil {
		k.watcher.stop()
	}
	if k.relay != nil {
		k.relay.Close()
	}
	if k.programs != nil {
		k.programs.Close()
	}
	if k.conn != nil {
		k.conn.Close()
	}
	unix.Close(k.lock)
	k.lock = -1
}

func hostPlace(table uint32, addr netip.Addr) rtnl.Place {
	return rtnl.Place{Table: table, Prefix: network.Host(addr)}
}
