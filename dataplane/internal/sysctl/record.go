package sysctl

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pccd/pccd/dataplane/internal/hook"
)

// The record is kept in marker filters, which live as long as the namespace. A
// marker's name is "setting:VERSION PATH FROM TO", then one or more links.
const (
	markerPrefix  = "setting:"
	markerVersion = markerPrefix + "1"
	// A name stops growing here, within the kernel's 256 bytes. That is some 30 links.
	fullMarker = 220
)

var errUnknownRecord = errors.New("the record of settings is of another version")

// change is a setting that pccd changed, or that a write of pccd's resets.
type change struct {
	// path has * in place of a link's name.
	path string
	// link is an index, as names change. With a path that has *, 0 is "default",
	// and stands also for each link that has no change of its own.
	link     int
	from, to string
}

// record has one change for a setting, or two after a kill in mid-change.
type record []change

func loadRecord() (record, error) {
	markers, err := hook.ReadMarkers()
	if err != nil {
		return nil, err
	}
	var r record
	for _, marker := range markers.Ours {
		if !strings.HasPrefix(marker.Name, markerPrefix) {
			continue
		}
		changes, ok := parseMarker(marker.Name)
		if !ok {
			return nil, fmt.Errorf("%w: %q", errUnknownRecord, marker.Name)
		}
		r = append(r, changes...)
	}
	return r, nil
}

func parseMarker(name string) (changes []change, ok bool) {
	fields := strings.Fields(name)
	if len(fields) < 5 || fields[0] != markerVersion {
		return nil, false
	}
	for _, text := range fields[4:] {
		link, err := strconv.Atoi(text)
		if err != nil {
			return nil, false
		}
		changes = append(changes, change{path: fields[1], link: link, from: fields[2], to: fields[3]})
	}
	return changes, true
}

func (r record) markerNames() (names []string) {
	sorted := slices.SortedFunc(slices.Values(r), func(a, b change) int {
		return cmp.Or(cmp.Compare(a.path, b.path), cmp.Compare(a.from, b.from), cmp.Compare(a.to, b.to), cmp.Compare(a.link, b.link))
	})
	for _, c := range slices.Compact(sorted) {
		head := strings.Join([]string{markerVersion, c.path, c.from, c.to}, " ")
		if len(names) == 0 || !strings.HasPrefix(names[len(names)-1], head+" ") || len(names[len(names)-1]) >= fullMarker {
			names = append(names, head)
		}
		names[len(names)-1] += " " + strconv.Itoa(c.link)
	}
	return names
}

// save adds before it removes.
func (r record) save() error {
	names := r.markerNames()
	markers, err := hook.ReadMarkers()
	if err != nil {
		return err
	}
	for _, name := range names {
		if markers.Find(name) != nil {
			continue
		}
		if err := hook.AddMarker(name); err != nil {
			return err
		}
	}
	return markers.Remove(func(marker hook.Filter) bool {
		return strings.HasPrefix(marker.Name, markerPrefix) && !slices.Contains(names, marker.Name)
	})
}

// of returns the changes that speak for a setting.
func (r record) of(path string, link int) (changes record) {
	for _, c := range r {
		if c.path == path && c.link == link {
			changes = append(changes, c)
		}
	}
	if changes == nil && link != 0 {
		return r.of(path, 0)
	}
	return changes
}

// original returns the value that a setting had before pccd, if it is still as
// pccd left it. Otherwise the value is someone else's, and is returned as it is.
func (r record) original(path string, link int, now string) string {
	for _, c := range r.of(path, link) {
		if c.to == now {
			return c.from
		}
	}
	return now
}

// continuing returns a change of a setting that is not per link. If it continues
// an earlier change it keeps that one's original value.
func continuing(path, now, to string) change {
	r, _ := loadRecord() // recorded says so if there is none
	return change{path: path, from: r.original(path, 0, now), to: to}
}

// with returns the record once some changes are made.
func (r record) with(changes []change) record {
	after := slices.Clone(changes)
	for _, old := range r {
		// A change of "default" comes with every link that differs from it.
		if !slices.ContainsFunc(changes, func(c change) bool { return c.path == old.path && (c.link == old.link || c.link == 0) }) {
			after = append(after, old)
		}
	}
	return after
}

func (r record) without(paths ...string) record {
	return slices.DeleteFunc(slices.Clone(r), func(c change) bool { return slices.Contains(paths, c.path) })
}

// forget drops the changes of settings that someone else has since taken over.
func forget(paths ...string) error {
	r, err := loadRecord()
	if err != nil {
		return err
	}
	return r.without(paths...).save()
}
