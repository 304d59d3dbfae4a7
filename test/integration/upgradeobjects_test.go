package integration

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// eachKindOfRoute steers with all that release 499eb48 kept in the routing tables.
// The last byte but one of a destination's address tells the kind.
func eachKindOfRoute(mode lab.Mode) (config string, flows []lab.Flow) {
	config = forwardingClasses + "dataplane: {sweep_after: 1s}\nsteering:\n"
	steer := func(n, color int, keys string) {
		for _, address := range []string{fmt.Sprintf("2001:db8:e::%x01", n), fmt.Sprintf("198.19.%d.1", n)} {
			destination := netip.MustParseAddr(address)
			prefix := netip.PrefixFrom(destination, destination.BitLen()-8).Masked()
			config += fmt.Sprintf("  - {prefix: %q, color: %d, endpoint: \"fc00:e::1\"%s}\n", prefix, color, keys)
			few := withSize(lab.Flows(destination, 6), 1400)
			flows = slices.Concat(flows, few, withDSCP(few, dscpEF))
		}
	}
	steer(1, 100, "")
	steer(2, 200, "")
	steer(3, 10, ", table: 77")
	// A locator covers a first SID, and a default route covers the other steered prefixes.
	for _, prefix := range []string{"fc00:a::/48", "::/0", "0.0.0.0/0"} {
		config += fmt.Sprintf("  - {prefix: %q, color: 10, endpoint: \"fc00:e::1\"}\n", prefix)
	}
	binding := `binding_sid: "fc00:0:b1::100"`
	if mode.MPLS {
		binding = "binding_sid: 30000"
	}
	return config + "policies:\n" +
		policyOf(100, "constituents: [{color: 10, class: 0}, {color: 15, class: 5}]") +
		policyOf(200, "constituents: [{color: 15, class: 5}]") +
		policyOf(10, aToB(mode, 1, 1), binding, "drop_upon_invalid: true") +
		policyOf(15, members{onA(mode, 2, 3), onB(mode, 2, 1)}), slices.Concat(flows, lab.BothFamilies(12))
}

func TestUpgradeLeavesNoObjectOfTheRelease(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		l.Headend.IPWith([]string{"-4"}, "rule add to 198.19.3.0/24 pref 500 lookup 77")
		l.Headend.IPWith([]string{"-6"}, "rule add to 2001:db8:e::300/120 pref 500 lookup 77")
		if mode.XDP {
			l.PrepareXDP()
		}
		config, flows := eachKindOfRoute(mode)
		d := l.Headend.NewDaemon(mode, config)
		today := d.Program
		d.Program = format1Program(t, "pccd")
		d.Start()
		usual := l.Send(flows)
		if paths := usual.Split(); len(paths) != 5 {
			t.Fatalf("the flows take %v, want four lists and plain routing", paths)
		}

		stream := l.Stream(flows)
		d.Stop()
		d.Program = today
		d.Start()
		d.AwaitLog(sweptLine)
		stream.Round()
		result := stream.Stop()
		check(t, result.Intact())
		wantUnmoved(t, result, usual)
		t.Logf("%d packets were sent during the upgrade", len(result))

		upgraded := comparableState(l.Headend)
		for _, line := range upgraded {
			if strings.Contains(line, "encap bpf") || strings.Contains(line, "proto 165") && strings.Contains(line, " table 77 ") {
				t.Errorf("the release left %q", line)
			}
		}
		d.Stop()
		l.Headend.Run(d.Program, "cleanup")
		d.Start()
		d.AwaitLog(sweptLine)
		lab.Eventually(t, func() error { return sameState(comparableState(l.Headend), upgraded) })
	}, lab.EBPF, lab.EBPFXDP, lab.KernelSRv6, lab.KernelMPLS)
}
