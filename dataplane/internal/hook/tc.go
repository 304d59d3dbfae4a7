// Package hook attaches BPF programs to links and finds them again, leaving
// everyone else's alone.
//
// A clsact filter carries a name, and the kernel announces its removal. XDP and
// tcx tell only a program's ID, so there a marker vouches for each of ours.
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
	namePrefix    = "pccd:"
	handle        = 0x9ccd
	usualPriority = 3277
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
	chain     uint32
	foreign   []netlink.Filter
}

// List reads the filters that packets pass.
func List(link netlink.Link, direction Direction) (*Filters, error) {
	return list(link, direction, 0)
}

func list(link netlink.Link, direction Direction, chain uint32) (*Filters, error) {
	filters := &Filters{link: link, direction: direction, chain: chain}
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

// Reread brings the list up to date, which Put and Remove do not.
func (f *Filters) Reread() error {
	fresh, err := list(f.link, f.direction, f.chain)
	if err == nil {
		*f = *fresh
	}
	return err
}

// retry repeats a dump that changes in the kernel interrupted.
func retry[T any](dump func() (T, error)) (result T, err error) {
	for range 5 {
		result, err = dump()
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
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

// Put adds a filter in place of those of ours that it supersedes. It replaces
// the last of them in one step. A filter that replaces none runs after our
// others, so that it has the last word, and before other people's, which might
// end the chain.
func (f *Filters) Put(name string, programFD int, supersedes func(Filter) bool) error {
	for _, old := range slices.Backward(f.Ours) {
		if !supersedes(old) {
			continue
		}
		if err := put(old.attrs, name, programFD, netlink.FilterReplace); err != nil {
			return err
		}
		return f.Remove(func(other Filter) bool { return other != old && supersedes(other) })
	}
	if err := needQdisc(f.link, f.direction); err != nil {
		return err
	}
	err := put(f.newFilter(f.newPriority()), name, programFD, netlink.FilterAdd)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("%w; a link with a shared tc block needs Linux 6.6 or later", err)
	}
	return err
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

func (f *Filters) newFilter(priority uint16) netlink.FilterAttrs {
	return netlink.FilterAttrs{
		LinkIndex: f.link.Attrs().Index, Parent: uint32(f.direction), Priority: priority, Handle: handle, Protocol: unix.ETH_P_ALL,
	}
}

// needQdisc adds a link's qdisc if it has none. Adding or removing one makes the
// kernel drop what the link sends for some milliseconds, so it stays until
// [RemoveMarkers].
func needQdisc(link netlink.Link, direction Direction) error {
	index := link.Attrs().Index
	switch err := netlink.QdiscAdd(clsact(index)); {
	case err == nil:
		if err := AddMarker(fmt.Sprintf(qdiscMarker, index)); err != nil {
			// Without its marker, no cleanup would ever remove it.
			return errors.Join(err, netlink.QdiscDel(clsact(index)))
		}
		return nil
	case !errors.Is(err, unix.EEXIST):
		return fmt.Errorf("add clsact qdisc: %w", err)
	case direction == Ingress:
		return nil
	}
	// The older qdisc would take the filter, and run it on ingress.
	qdiscs, err := retry(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(link) })
	if err != nil {
		return fmt.Errorf("list qdiscs: %w", err)
	}
	if slices.ContainsFunc(qdiscs, func(qdisc netlink.Qdisc) bool { return qdisc.Type() == "ingress" }) {
		return errors.New("the link has an ingress qdisc, which has no egress hook; use clsact in its place")
	}
	return nil
}

// HasQdisc reports whether a link has the qdisc that filters need on both hooks.
func HasQdisc(index int) (bool, error) {
	qdiscs, err := retry(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(linkOf(index)) })
	return slices.ContainsFunc(qdiscs, func(qdisc netlink.Qdisc) bool { return qdisc.Type() == "clsact" }), err
}

func clsact(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

// Remove detaches our filters that match.
func (f *Filters) Remove(match func(Filter) bool) error {
	for _, filter := range f.Ours {
		if !match(filter) {
			continue
		}
		if err := netlink.FilterDel(&netlink.BpfFilter{FilterAttrs: filter.attrs, Fd: -1}); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("detach tc filter: %w", err)
		}
	}
	return nil
}

// All matches every filter.
func All(Filter) bool { return true }
