package config

import (
	"bytes"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/yamlfile"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

// Difference holds what differs between two lists of a file. Added and Changed
// have the new file's items, and Removed the old one's.
type Difference[T any] struct {
	Added, Changed, Removed []T
}

func compare[K comparable, T any](previous, next []T, key func(T) K, same func(a, b T) bool) (d Difference[T]) {
	left := make(map[K]T, len(previous))
	for _, item := range previous {
		left[key(item)] = item
	}
	for _, item := range next {
		switch old, known := left[key(item)]; {
		case !known:
			d.Added = append(d.Added, item)
		case !same(old, item):
			d.Changed = append(d.Changed, item)
		}
		delete(left, key(item))
	}
	for _, item := range previous {
		if _, removed := left[key(item)]; removed {
			d.Removed = append(d.Removed, item)
		}
	}
	return d
}

func deepEqual[T any](a, b T) bool { return reflect.DeepEqual(a, b) }

// ComparePaths compares the candidate paths of c with those of next.
func (c *Config) ComparePaths(next *Config) Difference[*policy.CandidatePath] {
	return compare(c.Paths, next.Paths, func(path *policy.CandidatePath) policy.Ref { return path.Ref }, deepEqual)
}

// CompareSteering compares the steering of c with that of next.
func (c *Config) CompareSteering(next *Config) Difference[policy.Steering] {
	return compare(c.Steering, next.Steering, func(request policy.Steering) policy.Destination { return request.Destination }, deepEqual)
}

// CompareListSettings compares the list settings of c with those of next.
func (c *Config) CompareListSettings(next *Config) Difference[policy.ListSelector] {
	return compare(slices.Collect(maps.Keys(c.ListSettings)), slices.Collect(maps.Keys(next.ListSettings)),
		func(list policy.ListSelector) policy.ListSelector { return list },
		func(list, _ policy.ListSelector) bool {
			return deepEqual(c.ListSettings[list], next.ListSettings[list])
		})
}

func (c *Config) comparePCEs(next *Config) Difference[pcc.PCE] {
	return compare(c.PCC.PCEs, next.PCC.PCEs, func(p pcc.PCE) netip.AddrPort { return p.Address }, samePCE)
}

func (c *Config) compareNeighbors(next *Config) Difference[bgp.Neighbor] {
	return compare(c.BGP.Neighbors, next.BGP.Neighbors, func(n bgp.Neighbor) netip.Addr { return n.Address }, deepEqual)
}

// Change sums up how one part of the file differs. A part that is not a list
// counts as one item.
type Change struct {
	Part    string `json:"part"`
	Added   int    `json:"added"`
	Changed int    `json:"changed"`
	Removed int    `json:"removed"`
}

func (d Difference[T]) count(part string) Change {
	return Change{Part: part, Added: len(d.Added), Changed: len(d.Changed), Removed: len(d.Removed)}
}

// Changes lists the parts of the file in which next differs from c.
func (c *Config) Changes(next *Config) []Change {
	changes := []Change{
		c.ComparePaths(next).count("candidate_paths"),
		c.CompareSteering(next).count("steering"),
		c.CompareListSettings(next).count("list_settings"),
		c.comparePCEs(next).count("pces"),
		c.compareNeighbors(next).count("bgp.neighbors"),
	}
	before, after := c.sections(), next.sections()
	for _, part := range slices.Sorted(maps.Keys(before)) {
		if !deepEqual(before[part], after[part]) {
			changes = append(changes, sectionChange(part, c.written[part], next.written[part]))
		}
	}
	return slices.DeleteFunc(changes, func(change Change) bool { return change.Added+change.Changed+change.Removed == 0 })
}

func sectionChange(part string, wasWritten, isWritten bool) Change {
	switch {
	case isWritten && !wasWritten:
		return Change{Part: part, Added: 1}
	case wasWritten && !isWritten:
		return Change{Part: part, Removed: 1}
	}
	return Change{Part: part, Changed: 1}
}

// writtenSections tells which of [Config.sections] a file has.
func (c *Config) writtenSections(file *section) map[string]bool {
	written := map[string]bool{}
	for part := range c.sections() {
		i := yamlfile.Find(file.entries, part)
		written[part] = i >= 0 && !yamlfile.IsBlank(file.entries[i].Value)
	}
	return written
}

// sections gives each key's settings, less those that come from another key.
func (c *Config) sections() map[string]any {
	pcep := c.PCC
	pcep.PCEs, pcep.Addresses = nil, nil
	pcep.SRGB, pcep.SRLB = policy.LabelRange{}, policy.LabelRange{}
	pcep.Multipath = pcc.Config{}.Multipath
	speaker := c.BGP
	speaker.Neighbors = nil
	plane := c.Dataplane
	plane.Protected = nil
	plane.Limits = policy.Limits{}
	plane.DSCPClass, plane.TCClass = [64]uint8{}, [8]uint8{}
	return map[string]any{
		"headend":            []any{c.Addresses, c.PCC.SRGB, c.PCC.SRLB},
		"control_socket":     c.ControlSocket,
		"control_group":      c.ControlGroup,
		"log":                c.Log,
		"metrics":            c.Metrics,
		"limits":             c.GivenLimits,
		"dataplane":          []any{plane, c.HashSeed, c.CleanupOnStop, c.SweepAfter},
		"forwarding_classes": []any{c.Dataplane.DSCPClass, c.Dataplane.TCClass},
		"binding_sids":       []any{c.RIB.BindingLabels, c.RIB.BindingSIDs},
		"selection":          c.RIB.PreferInstalled,
		"pcep":               pcep,
		"multipath":          []any{c.PCC.Multipath, c.RIB.PromoteBackups},
		"bgp":                speaker,
		"liveness":           c.Liveness,
	}
}

// samePCE compares certificates by their bytes, since a pool holds functions.
func samePCE(a, b pcc.PCE) bool {
	x, y := a.TLS, b.TLS
	a.TLS, b.TLS = nil, nil
	if x == nil || y == nil {
		return a == b && x == y
	}
	return a == b && x.Roots.Equal(y.Roots) && x.ServerName == y.ServerName && x.AllowCleartext == y.AllowCleartext &&
		slices.Equal(x.Fingerprints, y.Fingerprints) && slices.EqualFunc(x.Certificate.Certificate, y.Certificate.Certificate, bytes.Equal)
}
