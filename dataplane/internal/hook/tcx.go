package hook

import (
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// TCX is a tcx hook of a link, which kernels before 6.6 lack. It needs no qdisc, so
// it comes and goes without loss, and leaves the link free for any qdisc of others.
// Its programs run before the link's filters.
type TCX struct {
	Link      int
	Direction Direction
}

// TCXEgress lists the programs on a link's tcx egress hook, as [TCX.Programs] does.
func TCXEgress(index int) (programs []uint32, supported bool, err error) {
	return TCX{index, Egress}.Programs()
}

func (h TCX) attachType() ebpf.AttachType {
	if h.Direction == Ingress {
		return ebpf.AttachTCXIngress
	}
	return ebpf.AttachTCXEgress
}

// Programs lists the IDs of the programs, in the order in which they run.
func (h TCX) Programs() (programs []uint32, supported bool, err error) {
	programs, _, err = h.query()
	switch {
	case errors.Is(err, unix.EINVAL) || errors.Is(err, ebpf.ErrNotSupported):
		return nil, false, nil
	case errors.Is(err, unix.ENODEV):
		return nil, true, nil
	}
	return programs, true, err
}

func (h TCX) query() (programs []uint32, revision uint64, err error) {
	result, err := link.QueryPrograms(link.QueryOptions{Target: h.Link, Attach: h.attachType()})
	if err != nil {
		return nil, 0, fmt.Errorf("list tcx programs: %w", err)
	}
	for _, program := range result.Programs {
		programs = append(programs, uint32(program.ID))
	}
	return programs, result.Revision, nil
}

// Add attaches a program after another or, if that is 0, first. It is not a BPF
// link, so it outlives the process without a pin. When Add returns, every packet
// on the hook passes the program.
func (h TCX) Add(program *ebpf.Program, after uint32) error {
	place := link.Head()
	if after != 0 {
		place = link.AfterProgramByID(ebpf.ProgramID(after))
	}
	if err := link.RawAttachProgram(link.RawAttachProgramOptions{Target: h.Link, Program: program, Attach: h.attachType(), Anchor: place}); err != nil {
		return fmt.Errorf("attach to tcx: %w", err)
	}
	return nil
}

// Remove detaches a program, if it is there. Naming the program would take its
// descriptor, and getting that takes CAP_SYS_ADMIN. So Remove names its place, which
// the library cannot do; the revision makes that fail if the hook has changed.
func (h TCX) Remove(id uint32) error {
	programs, revision, err := h.query()
	place := slices.Index(programs, id)
	if err != nil || place < 0 {
		return err
	}
	attributes := struct {
		target, _, hook, flags, _, relative uint32
		revision                            uint64
	}{target: uint32(h.Link), hook: uint32(h.attachType()), flags: unix.BPF_F_AFTER, revision: revision} // alone, this means the last
	if place+1 < len(programs) {
		attributes.flags = unix.BPF_F_BEFORE | unix.BPF_F_ID
		attributes.relative = programs[place+1]
	}
	if _, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_DETACH, uintptr(unsafe.Pointer(&attributes)), unsafe.Sizeof(attributes)); errno != 0 {
		return fmt.Errorf("detach from tcx: %w", errno)
	}
	return nil
}
