package integration

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// traced is "pccd trace --json".
type traced struct {
	Steered bool   `json:"steered"`
	Reason  string `json:"reason"`
	Class   uint8  `json:"class"`
	List    struct {
		Segments []string `json:"segments"`
	} `json:"list"`
	Headers []string `json:"headers"`
	MTU     int      `json:"mtu"`
	Passed  []any    `json:"passed"`
}

func traceFlow(d *lab.Daemon, flow lab.Flow) (trace traced) {
	d.JSON(&trace, "trace", flow.Source.String(), flow.Destination.String(), "--protocol", "udp",
		"--source-port", fmt.Sprint(flow.SourcePort), "--destination-port", fmt.Sprint(lab.SinkPort), "--dscp", fmt.Sprint(flow.DSCP))
	return trace
}

// headerWords are what a trace must say of a packet seen on the wire.
func headerWords(p lab.Packet) []string {
	if p.Outer == nil {
		return []string{"labels " + strings.Join(p.Segments(), " ") + " via", "on to-" + p.Link}
	}
	return []string{
		fmt.Sprintf("%v > %v, DSCP %d, flow label 0x%05x", p.Outer.Source, p.Outer.Destination, p.Outer.DSCP, p.Outer.FlowLabel),
		"SRH " + strings.Join(p.Segments(), " "),
	}
}

func TestTraceMatchesTheWire(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		policy := classed{
			class0: members{onA(mode, 1, 1), onB(mode, 1, 1), onA(mode, 4, 1), onB(mode, 4, 1)},
			class1: members{onB(mode, 3, 1)},
			class5: members{onA(mode, 2, 1), onB(mode, 2, 1), onA(mode, 5, 1), onB(mode, 5, 1)},
		}
		d := l.StartDaemon(mode, policy.config())
		lists := slices.Concat(policy.class0, policy.class5)

		each := 24
		if lab.InGuest() {
			each = 4
		}
		flows := slices.Concat(lab.BothFamilies(each), withDSCP(lab.BothFamilies(each), dscpEF))
		for i, fate := range l.Send(flows) {
			flow, trace := flows[i], traceFlow(d, flows[i])
			foretold := slices.IndexFunc(lists, func(m member) bool { return slices.Equal(m.Segments, trace.List.Segments) })
			if class := map[uint8]uint8{dscpEF: 5}[flow.DSCP]; !trace.Steered || trace.Class != class || foretold < 0 || lists[foretold].Path != fate.Path() {
				t.Fatalf("%+v took %q in class %d, and the trace says %+v", flow, fate.Path(), class, trace)
			}
			for _, words := range headerWords(fate.Wire[0]) {
				if !strings.Contains(strings.Join(trace.Headers, "\n"), words) {
					t.Errorf("the wire shows %q, and the trace %q", words, trace.Headers)
				}
			}
			if i%(each/2) == 0 {
				check(t, refusesAbove(l, flows[i:i+1], trace.MTU))
			}
		}

		l.Headend.IP("route add 2001:db8:e::80/121 via 2001:db8:b::2")
		// The first address is in no steered prefix, and the second passes one by.
		for passed, address := range []string{"198.19.0.1", "2001:db8:e::81"} {
			flows := lab.Flows(netip.MustParseAddr(address), 1)
			lab.Eventually(t, func() error {
				if trace := traceFlow(d, flows[0]); trace.Steered || trace.Reason == "" || len(trace.Passed) != passed {
					return fmt.Errorf("the trace to %s says %+v", address, trace)
				}
				return nil
			})
			wantPath(t, l.Send(flows), lab.Plain)
		}
	}, lab.EBPF, lab.EBPFXDP, lab.KernelSRv6, lab.KernelMPLS)
}
