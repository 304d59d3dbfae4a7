package packets

import (
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// testRun is the kernel's attributes of BPF_PROG_TEST_RUN. The library's Run
// hides the duration, and its Benchmark takes no context.
type testRun struct {
	program, verdict, dataSize, _ uint32
	data, _                       unsafe.Pointer
	repeat, duration              uint32
	contextSize, _                uint32
	context, _                    unsafe.Pointer
}

func (r *router) timeXDP() float64 {
	const redirect = 4
	link := r.link("to-source").Attrs()
	// struct xdp_md: data, data_end, data_meta, ingress_ifindex
	return r.timeProgram(int(link.Xdp.ProgId), []uint32{0, frameSize, 0, uint32(link.Index)}, redirect)
}

func (r *router) timeIngress() float64 {
	const goOn, ifindexField = -1, 10
	link := r.link("to-source")
	var filters []netlink.Filter
	r.Headend.Do(func() (err error) {
		filters, err = netlink.FilterList(link, netlink.HANDLE_MIN_INGRESS)
		return err
	})
	context := make([]uint32, ifindexField+1)
	context[ifindexField] = uint32(link.Attrs().Index)
	return r.timeProgram(filters[0].(*netlink.BpfFilter).Id, context, goOn)
}

// timeProgram runs a program once on each flow's frame, since a repeat would
// get the frame as the last run left it. The time of an empty program, which
// is that of reading the clock, is subtracted.
func (r *router) timeProgram(id int, context []uint32, verdict int32) float64 {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	check(r.b, err)
	defer program.Close()
	empty := newProgram(r.b, program.Type(), asm.Instructions{asm.Mov.Imm(asm.R0, verdict), asm.Return()})

	// The mean of the middle half, as the clock may tick only every 10 ns.
	timeOf := func(program *ebpf.Program) (mean float64) {
		var durations []uint32
		r.Headend.Do(func() error {
			for _, frame := range slices.Concat(r.frames, r.frames) {
				run := testRun{
					program: uint32(program.FD()), repeat: 1,
					data: unsafe.Pointer(&frame[0]), dataSize: uint32(len(frame)),
					context: unsafe.Pointer(&context[0]), contextSize: uint32(4 * len(context)),
				}
				_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&run)), unsafe.Sizeof(run))
				if errno == 0 && int32(run.verdict) == verdict {
					durations = append(durations, run.duration)
				} else if errno != 0 && errno != unix.EINTR {
					return errno
				}
			}
			return nil
		})
		if len(durations) < len(r.frames) {
			r.b.Fatalf("only %d of %d runs gave verdict %d", len(durations), 2*len(r.frames), verdict)
		}
		slices.Sort(durations)
		middle := durations[len(durations)/4 : 3*len(durations)/4]
		for _, duration := range middle {
			mean += float64(duration) / float64(len(middle))
		}
		return mean
	}
	return timeOf(program) - timeOf(empty)
}
