package hook

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	loopback = 1
	// No packet enters this chain.
	markerChain = 0x9ccd
	// A marker of this form says that pccd added a link's qdisc, and so may remove it.
	qdiscMarker = "qdisc:%d"
)

// Markers are tc filters on the loopback link that never run. Each keeps a name, and
// any maps, for as long as the network namespace lives.
type Markers struct{ *Filters }

// ReadMarkers reads the namespace's markers.
func ReadMarkers() (Markers, error) {
	filters, err := list(linkOf(loopback), Ingress, markerChain)
	return Markers{filters}, err
}

func linkOf(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

// NoOpProgram loads a tc program that refers to maps and lets every packet go on.
func NoOpProgram(maps []*ebpf.Map) (*ebpf.Program, error) {
	var code asm.Instructions
	for _, table := range maps {
		code = append(code, asm.LoadMapPtr(asm.R1, table.FD()))
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "pccd_note", Type: ebpf.SchedCLS, Instructions: append(code, asm.Mov.Imm(asm.R0, -1), asm.Return()),
	})
	if err != nil {
		return nil, fmt.Errorf("load a BPF program: %w", err)
	}
	return program, nil
}

// AddMarker adds a marker, unless there is one of that name.
func AddMarker(name string, maps ...*ebpf.Map) error {
	if markers, err := ReadMarkers(); err != nil || markers.Find(name) != nil {
		return err
	}
	if err := needQdisc(linkOf(loopback), Ingress); err != nil {
		return err
	}
	markers, err := ReadMarkers() // again, for the qdisc's own marker
	if err != nil {
		return err
	}
	program, err := NoOpProgram(maps)
	if err != nil {
		return err
	}
	defer program.Close()
	attrs := markers.newFilter(usualPriority)
	attrs.Chain = new(uint32(markerChain))
	for slices.ContainsFunc(markers.Ours, func(marker Filter) bool { return marker.attrs.Handle == attrs.Handle }) {
		attrs.Handle++
	}
	return put(attrs, name, program.FD(), netlink.FilterAdd)
}

// SaveMarkers returns a function that removes the markers added since, and any
// qdisc that came with them.
func SaveMarkers() (restore func() error, err error) {
	before, err := ReadMarkers()
	return func() error {
		return removeMarkers(func(marker Filter) bool { return before.Find(marker.Name) == nil })
	}, err
}

// RemoveMarkers removes every marker, and the qdiscs that pccd added if they are empty.
func RemoveMarkers() error { return removeMarkers(All) }

func removeMarkers(match func(Filter) bool) error {
	markers, err := ReadMarkers()
	if err != nil {
		return err
	}
	errs := []error{markers.Remove(match)}
	for _, marker := range markers.Ours {
		var index int
		if _, err := fmt.Sscanf(marker.Name, qdiscMarker, &index); err != nil || !match(marker) {
			continue
		}
		ingress, errIngress := netlink.FilterList(linkOf(index), uint32(Ingress))
		egress, errEgress := netlink.FilterList(linkOf(index), uint32(Egress))
		errs = append(errs, errIngress, errEgress)
		if len(ingress)+len(egress) > 0 || errIngress != nil || errEgress != nil {
			continue
		}
		// The link or its qdisc may be gone already.
		if err := netlink.QdiscDel(clsact(index)); !errors.Is(err, unix.ENODEV) && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOENT) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// ForgetLinks removes the markers about links that no longer exist.
func (m Markers) ForgetLinks(exists func(index int) bool) error {
	return m.Remove(func(marker Filter) bool {
		var index int
		_, err := fmt.Sscanf(marker.Name, qdiscMarker, &index)
		return err == nil && !exists(index)
	})
}
