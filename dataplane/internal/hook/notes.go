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
	noteChain = 0x9ccd
	// A note of this form says that pccd added a link's qdisc, and so may remove it.
	qdiscNote = "qdisc:%d"
)

// Notes are filters on the loopback link that never run. Each keeps a name, and
// any maps, for as long as the network namespace lives.
type Notes struct{ *Filters }

// ReadNotes reads the namespace's notes.
func ReadNotes() (Notes, error) {
	filters, err := list(linkOf(loopback), Ingress, noteChain)
	return Notes{filters}, err
}

func linkOf(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

// Holder loads a tc program that refers to maps and lets every packet go on.
func Holder(maps []*ebpf.Map) (*ebpf.Program, error) {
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

// Note adds a note, unless there is one of that name.
func Note(name string, maps ...*ebpf.Map) error {
	if notes, err := ReadNotes(); err != nil || notes.Find(name) != nil {
		return err
	}
	if err := needQdisc(linkOf(loopback), Ingress); err != nil {
		return err
	}
	notes, err := ReadNotes() // again, for the qdisc's own note
	if err != nil {
		return err
	}
	holder, err := Holder(maps)
	if err != nil {
		return err
	}
	defer holder.Close()
	attrs := notes.newFilter(usualPriority)
	attrs.Chain = new(uint32(noteChain))
	for slices.ContainsFunc(notes.Ours, func(note Filter) bool { return note.attrs.Handle == attrs.Handle }) {
		attrs.Handle++
	}
	return put(attrs, name, holder.FD(), netlink.FilterAdd)
}

// SaveNotes returns a function that removes the notes added since, and any
// qdisc that came with them.
func SaveNotes() (restore func() error, err error) {
	before, err := ReadNotes()
	return func() error {
		return removeNotes(func(note Filter) bool { return before.Find(note.Name) == nil })
	}, err
}

// RemoveNotes removes every note, and the qdiscs that pccd added if they are empty.
func RemoveNotes() error { return removeNotes(All) }

func removeNotes(match func(Filter) bool) error {
	notes, err := ReadNotes()
	if err != nil {
		return err
	}
	errs := []error{notes.Remove(match)}
	for _, note := range notes.Ours {
		var index int
		if _, err := fmt.Sscanf(note.Name, qdiscNote, &index); err != nil || !match(note) {
			continue
		}
		ingress, errIngress := netlink.FilterList(linkOf(index), uint32(Ingress))
		egress, errEgress := netlink.FilterList(linkOf(index), uint32(Egress))
		if errs = append(errs, errIngress, errEgress); len(ingress)+len(egress) > 0 || errIngress != nil || errEgress != nil {
			continue
		}
		// The link or its qdisc may be gone already.
		if err := netlink.QdiscDel(clsact(index)); !errors.Is(err, unix.ENODEV) && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOENT) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// ForgetLinks removes the notes about links that no longer exist.
func (n Notes) ForgetLinks(exists func(index int) bool) error {
	return n.Remove(func(note Filter) bool {
		var index int
		_, err := fmt.Sscanf(note.Name, qdiscNote, &index)
		return err == nil && !exists(index)
	})
}
