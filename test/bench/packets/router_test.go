package packets

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/test/lab"
)

const (
	frameSize = 78
	// listsHeader is an IPv6 header and an SRH of 3 SIDs.
	listsHeader = 40 + 8 + 3*16
	cores       = 2
)

// sink says where the headend's neighbors count packets and drop them.
type sink int

const (
	inDriver sink = iota
	inStack
)

// router is a lab whose headend forwards in one way.
type router struct {
	*lab.Lab
	b        *testing.B
	daemon   *lab.Daemon
	policies int
	// frames has one for each flow, in random order.
	frames     [][]byte
	generators [cores]*generator
	delivered  *ebpf.Map
	// spread is the range of the middle half of its rounds, over their median.
	spread float64
}

func destination(policy int) netip.Addr {
	return netip.MustParseAddr(fmt.Sprintf("2001:db8:e:%x::1", policy))
}

func newRouter(b *testing.B, mode lab.Mode, policies int, where sink) *router {
	r := &router{Lab: lab.New(b), b: b, policies: policies}
	// One queue for each core, as on a network card.
	for node, links := range map[*lab.Node][]string{
		r.Source: {"to-headend"}, r.Headend: {"to-source", "to-a", "to-b"}, r.A: {"to-headend"}, r.B: {"to-headend"},
	} {
		for _, link := range links {
			node.Run("ethtool", "-L", link, "rx", fmt.Sprint(cores), "tx", fmt.Sprint(cores))
		}
	}
	r.PrepareXDP()
	// The sinks would drop the answers to neighbor solicitations.
	r.Headend.IP("neighbor replace 2001:db8:a::2 dev to-a lladdr 02:00:00:00:0a:01",
		"neighbor replace 2001:db8:b::2 dev to-b lladdr 02:00:00:00:0b:01")

	size := frameSize
	if mode != lab.NoForwarding {
		size += listsHeader
		r.daemon = r.StartDaemon(mode, configuration(policies))
		r.daemon.AwaitUp(uint32(policies))
	}
	r.addSinks(where, size)

	flows := 20000
	if lab.InGuest() {
		flows = 2000
	}
	for i, flow := range lab.Flows(lab.Destination6, flows) {
		flow.Destination = destination(i % policies)
		flow.Size = frameSize - 14
		r.frames = append(r.frames, flow.Frame(nil))
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(flows, func(i, j int) { r.frames[i], r.frames[j] = r.frames[j], r.frames[i] })
	for i := range r.generators {
		r.generators[i] = newGenerator(b, r.Source, r.frames)
	}
	return r
}

// configuration has policies of 4 lists of 3 SIDs, each with a prefix.
func configuration(policies int) string {
	var steering, lists strings.Builder
	for i := range policies {
		fmt.Fprintf(&steering, "  - {prefix: %q, color: %d, endpoint: \"fc00:e::1\"}\n", netip.PrefixFrom(destination(i), 64).Masked(), i+1)
		fmt.Fprintf(&lists, "  - color: %d\n    endpoint: fc00:e::1\n    candidate_paths:\n      - segment_lists:\n", i+1)
		for id, first := range []string{"fc00:a::1", "fc00:b::1", "fc00:a::2", "fc00:b::2"} {
			fmt.Fprintf(&lists, "          - {id: %d, weight: %[1]d, segments: [%q, \"fc00:e::%x:%[1]d\", \"fc00:e::1\"]}\n", id+1, first, i+1)
		}
	}
	return "steering:\n" + steering.String() + "policies:\n" + lists.String()
}

// addSinks counts the frames of one size, which shows whether they were encapsulated.
func (r *router) addSinks(where sink, size int) {
	var err error
	r.delivered, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.PerCPUArray, KeySize: 4, ValueSize: 8, MaxEntries: 1})
	check(r.b, err)
	r.b.Cleanup(func() { r.delivered.Close() })

	const xdpDrop, tcShot = 1, 2
	kind, verdict := ebpf.SchedCLS, int32(tcShot)
	code := asm.Instructions{asm.LoadMem(asm.R0, asm.R1, 0, asm.Word)} // skb->len
	if where == inDriver {
		kind = ebpf.XDP
		verdict = xdpDrop
		code = asm.Instructions{asm.LoadMem(asm.R0, asm.R1, 4, asm.Word), asm.LoadMem(asm.R2, asm.R1, 0, asm.Word), asm.Sub.Reg(asm.R0, asm.R2)}
	}
	program := newProgram(r.b, kind, append(code,
		asm.JNE.Imm(asm.R0, int32(size), "drop"),
		asm.StoreImm(asm.RFP, -4, 0, asm.Word),
		asm.LoadMapPtr(asm.R1, r.delivered.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, -4),
		asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, "drop"),
		asm.LoadMem(asm.R1, asm.R0, 0, asm.DWord),
		asm.Add.Imm(asm.R1, 1),
		asm.StoreMem(asm.R0, 0, asm.R1, asm.DWord),
		asm.Mov.Imm(asm.R0, verdict).WithSymbol("drop"),
		asm.Return()))

	for _, node := range []*lab.Node{r.A, r.B} {
		node.Do(func() error {
			link, err := netlink.LinkByName("to-headend")
			if err != nil {
				return err
			}
			if where == inDriver {
				return netlink.LinkSetXdpFdWithFlags(link, program.FD(), unix.XDP_FLAGS_DRV_MODE)
			}
			if err := netlink.QdiscAdd(clsact(link)); err != nil {
				return err
			}
			return netlink.FilterAdd(&netlink.BpfFilter{
				FilterAttrs: netlink.FilterAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL},
				Fd:          program.FD(), DirectAction: true,
			})
		})
	}
}

func newProgram(b *testing.B, kind ebpf.ProgramType, code asm.Instructions) *ebpf.Program {
	spec := &ebpf.ProgramSpec{Type: kind, Instructions: code}
	if kind == ebpf.XDP {
		spec.AttachType = ebpf.AttachXDP
	}
	program, err := ebpf.NewProgram(spec)
	check(b, err)
	b.Cleanup(func() { program.Close() })
	return program
}

func clsact(link netlink.Link) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

func (r *router) link(name string) (link netlink.Link) {
	r.Headend.Do(func() (err error) {
		link, err = netlink.LinkByName(name)
		return err
	})
	return link
}

// tcProgram finds the program on a tc hook of one of the headend's links, if any.
func (r *router) tcProgram(device netlink.Link, attach ebpf.AttachType) (id uint32, onTCX bool) {
	r.Headend.Do(func() error {
		if tcx, err := link.QueryPrograms(link.QueryOptions{Target: device.Attrs().Index, Attach: attach}); err == nil && len(tcx.Programs) > 0 {
			id, onTCX = uint32(tcx.Programs[0].ID), true
			return nil
		}
		parent := map[ebpf.AttachType]uint32{ebpf.AttachTCXIngress: netlink.HANDLE_MIN_INGRESS, ebpf.AttachTCXEgress: netlink.HANDLE_MIN_EGRESS}
		filters, err := netlink.FilterList(device, parent[attach])
		if len(filters) > 0 {
			id = uint32(filters[0].(*netlink.BpfFilter).Id)
		}
		return err
	})
	return id, onTCX
}

// detach takes the tc programs off the headend's links.
func (r *router) detach(names ...string) {
	for _, name := range names {
		device := r.link(name)
		for _, attach := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
			if id, onTCX := r.tcProgram(device, attach); onTCX {
				options := link.RawDetachProgramOptions{Target: device.Attrs().Index, Program: r.program(id), Attach: attach}
				r.Headend.Do(func() error { return link.RawDetachProgram(options) })
			} else if id != 0 {
				r.Headend.Do(func() error { return netlink.QdiscDel(clsact(device)) })
			}
		}
	}
}

// steerAnotherPrefix gives the packets pccd's rule and ingress program to pass.
func (r *router) steerAnotherPrefix() {
	r.daemon = r.StartDaemon(lab.EBPF, strings.Replace(configuration(1), "2001:db8:e::/64", "2001:db8:f::/64", 1))
	r.daemon.AwaitUp(1)
}

func (r *router) count() (total uint64) {
	var perCPU []uint64
	check(r.b, r.delivered.Lookup(uint32(0), &perCPU))
	for _, count := range perCPU {
		total += count
	}
	return total
}
