// Package hook attaches BPF programs to links and finds them again, leaving
// everyone else's alone.
//
// It uses clsact filters rather than tcx links: Linux 6.1 has them, they
// outlive the process without a BPF file system, and they carry a name.
package hook

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Direction is one of a link's two tc hooks.
type Direction uint32

// The directions are the parents of their filters.
const (
	Ingress Direction = netlink.HANDLE_MIN_INGRESS
	Egress  Direction = netlink.HANDLE_MIN_EGRESS
)

const (
	namePrefix = "pccd:"
	// A filter's handle also records whether pccd added the qdisc, and so may
	// remove it. Notes are numbered above these two bytes.
	handleGuest, handleOwner = 0x9cc0, 0x9cc1
	usualPriority            = 3277
	// No packet enters this chain.
	noteChain = 0x9ccd
)

// Filter is one of pccd's filters.
type Filter struct {
	Name    string
	Program uint32
	attrs   netlink.FilterAttrs
}

// Filters are those on one hook of a link.
type Filters struct {
	Ours      []Filter
	link      netlink.Link
	direction Direction
	foreign   []netlink.Filter
}

// List reads the filters that packets pass.
func List(link netlink.Link, direction Direction) (*Filters, error) {
	return list(link, direction, 0)
}

func list(link netlink.Link, direction Direction, chain uint32) (*Filters, error) {
	filters := &Filters{link: link, direction: direction}
	all, err := retry(func() ([]netlink.Filter, error) { return netlink.FilterList(link, uint32(direction)) })
	if err != nil {
		return nil, fmt.Errorf("list tc filters: %w", err)
	}
	for _, filter := range all {
		attrs := *filter.Attrs()
		if attrs.Chain != nil && *attrs.Chain != chain {
			continue
		}
		if bpf, ok := filter.(*netlink.BpfFilter); ok && strings.HasPrefix(bpf.Name, namePrefix) {
			filters.Ours = append(filters.Ours, Filter{bpf.Name[len(namePrefix):], uint32(bpf.Id), attrs})
		} else {
			filters.foreign = append(filters.foreign, filter)
		}
	}
	return filters, nil
}

// retry repeats a dump that changes in the kernel interrupted.
func retry[T any](dump func() (T, error)) (result T, err error) {
	for range 5 {
		if result, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return result, err
}

// Links lists the namespace's links.
func Links() ([]netlink.Link, error) { return retry(netlink.LinkList) }

// Find returns our filter of that name, or nil.
func (f *Filters) Find(name string) *Filter {
	if i := slices.IndexFunc(f.Ours, func(filter Filter) bool { return filter.Name == name }); i >= 0 {
		return &f.Ours[i]
	}
	return nil
}

// Put replaces the filter of that name in one step. A new one runs after our
// others, so that it has the last word, and before other people's, which might
// end the chain.
func (f *Filters) Put(name string, programFD int) error {
	if old := f.Find(name); old != nil {
		return put(old.attrs, name, programFD, netlink.FilterReplace)
	}
	attrs, err := f.newFilter()
	if err != nil {
		return err
	}
	attrs.Priority = f.newPriority()
	return put(attrs, name, programFD, netlink.FilterAdd)
}

func put(attrs netlink.FilterAttrs, name string, programFD int, write func(netlink.Filter) error) error {
	if err := write(&netlink.BpfFilter{FilterAttrs: attrs, Fd: programFD, Name: namePrefix + name, DirectAction: true}); err != nil {
		return fmt.Errorf("attach tc filter: %w", err)
	}
	return nil
}

func (f *Filters) newPriority() uint16 {
	priority := uint16(usualPriority)
	for _, filter := range f.foreign {
		priority = min(priority, max(filter.Attrs().Priority, 2)-1)
	}
	for _, filter := range f.Ours {
		priority = max(priority, filter.attrs.Priority+1)
	}
	// Only BPF filters for all protocols can share a priority; the newest runs first.
	for slices.ContainsFunc(f.foreign, func(filter netlink.Filter) bool {
		return filter.Attrs().Priority == priority && (filter.Type() != "bpf" || filter.Attrs().Protocol != unix.ETH_P_ALL)
	}) {
		priority++
	}
	return priority
}

// newFilter adds the qdisc if need be.
func (f *Filters) newFilter() (netlink.FilterAttrs, error) {
	attrs := netlink.FilterAttrs{
		LinkIndex: f.link.Attrs().Index, Parent: uint32(f.direction), Handle: handleGuest, Protocol: unix.ETH_P_ALL,
	}
	switch err := netlink.QdiscAdd(clsact(f.link)); {
	case err == nil:
		attrs.Handle = handleOwner
		return attrs, nil
	case !errors.Is(err, unix.EEXIST):
		return attrs, fmt.Errorf("add clsact qdisc: %w", err)
	}
	if f.direction == Egress {
		// The older qdisc would take the filter, and run it on ingress.
		qdiscs, err := retry(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(f.link) })
		if err != nil {
			return attrs, fmt.Errorf("list qdiscs: %w", err)
		}
		if slices.ContainsFunc(qdiscs, func(qdisc netlink.Qdisc) bool { return qdisc.Type() == "ingress" }) {
			return attrs, errors.New("the link has an ingress qdisc, which has no egress hook; use clsact in its place")
		}
	}
	all, err := allFilters(f.link)
	if slices.ContainsFunc(all, func(filter netlink.Filter) bool { return ownsQdisc(*filter.Attrs()) }) {
		attrs.Handle = handleOwner
	}
	return attrs, err
}

func ownsQdisc(attrs netlink.FilterAttrs) bool { return attrs.Handle&0xffff == handleOwner }

func clsact(link netlink.Link) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

func allFilters(link netlink.Link) ([]netlink.Filter, error) {
	ingress, errIngress := retry(func() ([]netlink.Filter, error) { return netlink.FilterList(link, uint32(Ingress)) })
	egress, errEgress := retry(func() ([]netlink.Filter, error) { return netlink.FilterList(link, uint32(Egress)) })
	return append(ingress, egress...), errors.Join(errIngress, errEgress)
}

// Remove detaches our filters that match, and then the qdisc if it is ours and empty.
func (f *Filters) Remove(match func(Filter) bool) error {
	owner := false
	for _, filter := range f.Ours {
		if !match(filter) {
			continue
		}
		if err := netlink.FilterDel(&netlink.BpfFilter{FilterAttrs: filter.attrs, Fd: -1}); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("detach tc filter: %w", err)
		}
		owner = owner || ownsQdisc(filter.attrs)
	}
	if !owner {
		return nil
	}
	if left, err := allFilters(f.link); err != nil || len(left) > 0 {
		return err
	}
	return netlink.QdiscDel(clsact(f.link))
}

// All matches every filter.
func All(Filter) bool { return true }

// Notes are filters on the loopback link that never run. Each keeps a name and
// a program, with its maps, for as long as the network namespace lives.
type Notes struct{ *Filters }

// ReadNotes reads the namespace's notes.
func ReadNotes() (Notes, error) {
	const loopback = 1
	filters, err := list(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: loopback}}, Ingress, noteChain)
	return Notes{filters}, err
}

// Put adds a note, unless there is one of that name.
func (n Notes) Put(name string, programFD int) error {
	if n.Find(name) != nil {
		return nil
	}
	attrs, err := n.newFilter()
	if err != nil {
		return err
	}
	attrs.Priority, attrs.Chain = usualPriority, new(uint32(noteChain))
	for slices.ContainsFunc(n.Ours, func(note Filter) bool { return note.attrs.Handle == attrs.Handle }) {
		attrs.Handle += 1 << 16
	}
	return put(attrs, name, programFD, netlink.FilterAdd)
}
