package lab

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
)

// Mode is one way for pccd to carry a list.
type Mode struct {
	Name string
	// Encap and XDP are the settings of those names under "dataplane".
	Encap string
	XDP   bool
	// MPLS says that the lists are labels and not SRv6 SIDs.
	MPLS bool

	alsoInGuest bool
}

// AlsoInGuest makes the guests run a mode with "encap: ebpf". To save time they
// otherwise run it only where the host cannot.
func (m Mode) AlsoInGuest() Mode {
	m.alsoInGuest = true
	return m
}

// The modes. NoForwarding serves tests of the control plane alone.
var (
	EBPF          = Mode{Name: "ebpf", Encap: "ebpf"}
	EBPFXDP       = Mode{Name: "ebpf-xdp", Encap: "ebpf", XDP: true}
	KernelSRv6    = Mode{Name: "srv6", Encap: "kernel"}
	KernelSRv6XDP = Mode{Name: "srv6-xdp", Encap: "kernel", XDP: true}
	KernelMPLS    = Mode{Name: "mpls", Encap: "kernel", MPLS: true}
	KernelMPLSXDP = Mode{Name: "mpls-xdp", Encap: "kernel", XDP: true, MPLS: true}
	NoForwarding  = Mode{Name: "none", Encap: "none"}

	AllModes = []Mode{EBPF, EBPFXDP, KernelSRv6, KernelSRv6XDP, KernelMPLS, KernelMPLSXDP}
)

// Further modes, for tests of what else runs on the router. Without that, the
// first two are the kernel's modes. EBPFMPLS does not need a kernel with MPLS:
// there [Lab.StartDaemon] has the transit nodes pop labels in this process.
var (
	AutoSRv6 = Mode{Name: "auto-srv6", Encap: "auto"}
	AutoMPLS = Mode{Name: "auto-mpls", Encap: "auto", MPLS: true}
	EBPFMPLS = Mode{Name: "ebpf-mpls", Encap: "ebpf", MPLS: true}

	RouterModes = append([]Mode{AutoSRv6, AutoMPLS, EBPFMPLS}, AllModes...)
)

// usesKernel reports whether the mode is about the kernel's seg6 or MPLS.
func (m Mode) usesKernel() bool { return m.Encap == "kernel" || m.Encap == "auto" }

// InGuest reports whether scripts/vm-run started this process.
func InGuest() bool { return os.Getenv("PCCD_GUEST") != "" }

// LeaveToHost skips a test in a guest, unless the host skipped it or one of its
// subtests. scripts/test lists those in $PCCD_HOST_SKIPPED.
func LeaveToHost(t T) {
	t.Helper()
	if InGuest() && !hostSkipped(os.Getenv("PCCD_HOST_SKIPPED"), t.Name()) {
		t.Skipf("make test runs this on the host")
	}
}

// hostSkipped reports whether a list of tests names a test, or one above or below it.
func hostSkipped(list, test string) bool {
	return slices.ContainsFunc(strings.Fields(list), func(skipped string) bool {
		return strings.HasPrefix(skipped+"/", test+"/") || strings.HasPrefix(test, skipped+"/")
	})
}

// HasMPLS reports whether the kernel routes MPLS.
var HasMPLS = sync.OnceValue(func() bool {
	_, err := os.Stat("/proc/sys/net/mpls")
	return err == nil
})

// HasSeg6 reports whether the kernel encapsulates SRv6, by trying it.
var HasSeg6 = sync.OnceValue(func() bool {
	return onSpareThread(func() error {
		scratch, err := netns.New()
		if err != nil {
			return err
		}
		defer scratch.Close()
		const loopback = 1
		if err := netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: loopback}}); err != nil {
			return err
		}
		sid := net.ParseIP("fc00::1")
		return netlink.RouteAdd(&netlink.Route{
			LinkIndex: loopback, Dst: netlink.NewIPNet(sid),
			Encap: &netlink.SEG6Encap{Mode: nl.SEG6_IPTUN_MODE_ENCAP, Segments: []net.IP{sid}},
		})
	}) == nil
})

// Need skips a test on a kernel without a feature, and fails it in a guest,
// whose kernel should have every feature.
func Need(t T, has bool, feature string) {
	t.Helper()
	if has {
		return
	}
	if InGuest() {
		t.Fatalf("the guest's kernel lacks %s", feature)
	}
	t.Skipf("this kernel lacks %s, so make test runs this in a guest", feature)
}

func needRoot(t T) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skipf("making network namespaces needs root")
	}
}

// EachMode runs test as a parallel subtest in each of the modes, or of
// [AllModes] if none is given.
//
// A mode that the kernel lacks is skipped. $PCCD_MODES, names with commas
// between, chooses among them.
func EachMode(t *testing.T, test func(*testing.T, Mode), modes ...Mode) {
	t.Helper()
	if len(modes) == 0 {
		modes = AllModes
	}
	chosen := strings.FieldsFunc(os.Getenv("PCCD_MODES"), func(r rune) bool { return r == ',' })
	for _, name := range chosen {
		if !slices.ContainsFunc(RouterModes, func(m Mode) bool { return m.Name == name }) {
			t.Fatalf("PCCD_MODES names the unknown mode %q", name)
		}
	}
	for _, mode := range modes {
		t.Run(mode.Name, func(t *testing.T) {
			if len(chosen) > 0 && !slices.Contains(chosen, mode.Name) {
				t.Skip("PCCD_MODES leaves this mode out")
			}
			if len(chosen) == 0 && !mode.usesKernel() && !mode.alsoInGuest {
				LeaveToHost(t)
			}
			needRoot(t)
			if mode.usesKernel() && mode.MPLS {
				Need(t, HasMPLS(), "MPLS")
			} else if mode.usesKernel() {
				Need(t, HasSeg6(), "seg6")
			}
			t.Parallel()
			test(t, mode)
		})
	}
}

// List is a segment list through the lab.
type List struct {
	Segments []string
	// Path is what [Packet.Path] gives for a packet on this list.
	Path string
}

// String gives the segments as YAML.
func (l List) String() string { return `["` + strings.Join(l.Segments, `", "`) + `"]` }

// Plain is the [Packet.Path] of traffic that no policy took.
const Plain = "b"

// ViaA is the shortest list to the tail through a.
func (m Mode) ViaA() List { return m.Via("a", 1) }

// ViaB is the shortest list to the tail through b.
func (m Mode) ViaB() List { return m.Via("b", 1) }

// Via gives lists through a or b that differ on the wire, for n from 1 to 64.
func (m Mode) Via(transit string, n int) List {
	if !m.MPLS {
		segments := []string{fmt.Sprintf("fc00:%s::%d", transit, n), "fc00:e::1"}
		return List{segments, transit + " " + strings.Join(segments, ",")}
	}
	segments := []string{map[string]string{"a": "16001", "b": "16002"}[transit], "16009"}
	if n > 1 {
		segments = append(segments, fmt.Sprint(firstSpareLabel+n))
	}
	// The headend is the penultimate hop of the first label.
	return List{segments, transit + " " + strings.Join(segments[1:], ",")}
}

// The tail of a test's lab pops the labels that tell the lists of [Mode.Via] apart.
const (
	firstSpareLabel = 18000
	spareLabels     = 64
)

func spareLabelRoutes() string {
	var routes strings.Builder
	for n := range spareLabels {
		fmt.Fprintf(&routes, "route add %d dev lo\n", firstSpareLabel+n+1)
	}
	return routes.String()
}
