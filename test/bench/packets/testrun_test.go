package packets

import (
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// Offsets in a frame.
const (
	hopLimitOffset   = 14 + 7
	subnetOffset     = 14 + 24 + 6
	sourcePortOffset = 14 + 40
)

// timeXDP gives the program's own nanoseconds per packet. A repeated test run
// gets the frame as the last one left it, so a driver program makes it a new
// packet and then jumps to ours. The driver's time with no jump is subtracted.
func (r *router) timeXDP() float64 {
	const dropped, redirected = 1, 4
	link := r.link("to-source").Attrs()
	next, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	check(r.b, err)
	defer next.Close()
	driver := newProgram(r.b, ebpf.XDP, r.driverCode(next, dropped))
	// struct xdp_md: data, data_end, data_meta, ingress_ifindex
	context := []uint32{0, frameSize, 0, uint32(link.Index)}
	alone := r.timeRuns(driver, context, dropped)
	check(r.b, next.Put(uint32(0), r.program(link.Xdp.ProgId)))
	return r.timeRuns(driver, context, redirected) - alone
}

func (r *router) driverCode(next *ebpf.Map, verdict int32) asm.Instructions {
	code := asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1),
		asm.LoadMem(asm.R2, asm.R6, 4, asm.Word),
		asm.LoadMem(asm.R3, asm.R6, 0, asm.Word),
		asm.Sub.Reg(asm.R2, asm.R3),
		asm.Sub.Imm(asm.R2, frameSize),
		asm.FnXdpAdjustHead.Call(),
		asm.FnGetPrandomU32.Call(),
		asm.LoadMem(asm.R2, asm.R6, 0, asm.Word),
		asm.LoadMem(asm.R3, asm.R6, 4, asm.Word),
		asm.Mov.Reg(asm.R4, asm.R2),
		asm.Add.Imm(asm.R4, frameSize),
		asm.JGT.Reg(asm.R4, asm.R3, "end"),
		asm.StoreMem(asm.R2, sourcePortOffset, asm.R0, asm.Half),
		asm.Mod.Imm32(asm.R0, int32(r.policies)),
		asm.HostTo(asm.BE, asm.R0, asm.Half),
		asm.StoreMem(asm.R2, subnetOffset, asm.R0, asm.Half),
		asm.StoreImm(asm.R2, hopLimitOffset, 64, asm.Byte),
	}
	for offset, value := range r.frames[0][:14] {
		code = append(code, asm.StoreImm(asm.R2, int16(offset), int64(value), asm.Byte))
	}
	return append(code,
		asm.Mov.Reg(asm.R1, asm.R6),
		asm.LoadMapPtr(asm.R2, next.FD()),
		asm.Mov.Imm(asm.R3, 0),
		asm.FnTailCall.Call(),
		asm.Mov.Imm(asm.R0, verdict).WithSymbol("end"),
		asm.Return())
}

// timeIngress is like timeXDP. The program changes no byte, but leaves a note in the
// control block that it has had the packet, which the driver clears.
func (r *router) timeIngress() float64 {
	const goOn, dropped, ifindexField, controlBlock = -1, 2, 10, 48
	link := r.link("to-source")
	next, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	check(r.b, err)
	defer next.Close()
	driver := newProgram(r.b, ebpf.SchedCLS, asm.Instructions{
		asm.Mov.Imm(asm.R3, 0),
		asm.StoreMem(asm.R1, controlBlock, asm.R3, asm.Word),
		asm.LoadMapPtr(asm.R2, next.FD()),
		asm.FnTailCall.Call(),
		asm.Mov.Imm(asm.R0, dropped),
		asm.Return(),
	})
	context := make([]uint32, ifindexField+1)
	context[ifindexField] = uint32(link.Attrs().Index)
	alone := r.timeRuns(driver, context, dropped)
	id, _ := r.tcProgram(link, ebpf.AttachTCXIngress)
	check(r.b, next.Put(uint32(0), r.program(id)))
	return r.timeRuns(driver, context, goOn) - alone
}

func (r *router) program(id uint32) *ebpf.Program {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	check(r.b, err)
	r.b.Cleanup(func() { program.Close() })
	return program
}

// timeRuns gives the median nanoseconds per run.
func (r *router) timeRuns(program *ebpf.Program, context []uint32, verdict int32) float64 {
	// Each call for XDP first waits some milliseconds for an RCU grace period.
	const repeat, calls = 1_000_000, 5
	var samples []float64
	var got uint32
	r.Headend.Do(func() (err error) {
		for i := 0; i < calls && err == nil; i++ {
			start := time.Now()
			got, err = program.Run(&ebpf.RunOptions{Data: r.frames[0], Context: context, Repeat: repeat})
			samples = append(samples, float64(time.Since(start))/repeat)
		}
		return err
	})
	if int32(got) != verdict {
		r.b.Fatalf("the verdict was %d, not %d", int32(got), verdict)
	}
	return median(samples)
}
