package hook

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// TCXEgress lists the IDs of the programs on a link's tcx egress hook, which
// kernels before 6.6 lack. Unlike a qdisc, it comes and goes without loss.
func TCXEgress(index int) (programs []uint32, supported bool, err error) {
	result, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: ebpf.AttachTCXEgress})
	switch {
	case errors.Is(err, unix.EINVAL) || errors.Is(err, ebpf.ErrNotSupported):
		return nil, false, nil
	case errors.Is(err, unix.ENODEV):
		return nil, true, nil
	case err != nil:
		return nil, true, fmt.Errorf("list tcx programs: %w", err)
	}
	for _, program := range result.Programs {
		programs = append(programs, uint32(program.ID))
	}
	return programs, true, nil
}

// PutTCXEgress attaches a program in place of old or, if that is 0, first. It is
// not a BPF link, so it outlives the process without a pin.
func PutTCXEgress(index int, program *ebpf.Program, old uint32) error {
	place := link.Head()
	if old != 0 {
		place = link.AfterProgramByID(ebpf.ProgramID(old))
	}
	if err := link.RawAttachProgram(link.RawAttachProgramOptions{Target: index, Program: program, Attach: ebpf.AttachTCXEgress, Anchor: place}); err != nil {
		return fmt.Errorf("attach to tcx: %w", err)
	}
	if old == 0 {
		return nil
	}
	// Naming old would take its descriptor, and getting that takes CAP_SYS_ADMIN.
	// The library cannot say "whatever is before this one".
	attributes := struct{ target, _, hook, flags, _, relative uint32 }{
		target: uint32(index), hook: uint32(ebpf.AttachTCXEgress), flags: unix.BPF_F_BEFORE, relative: uint32(program.FD()),
	}
	if _, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_DETACH, uintptr(unsafe.Pointer(&attributes)), unsafe.Sizeof(attributes)); errno != 0 {
		return fmt.Errorf("detach from tcx: %w", errno)
	}
	return nil
}

// RemoveTCXEgress detaches a program, by way of a stand-in whose descriptor we hold.
func RemoveTCXEgress(index int, id uint32) error {
	standIn, err := NoOpProgram(nil)
	if err != nil {
		return err
	}
	defer standIn.Close()
	if err := PutTCXEgress(index, standIn, id); err != nil {
		return err
	}
	return link.RawDetachProgram(link.RawDetachProgramOptions{Target: index, Program: standIn, Attach: ebpf.AttachTCXEgress})
}
