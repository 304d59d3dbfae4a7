package integration

import (
	"testing"

	"github.com/pccd/pccd/test/lab"
)

func TestTooBigIsRelayed(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		d := l.StartDaemon(mode, "dataplane: {interfaces: []}\n"+steered(policyOf(100, members{onA(mode, 1, 1)})))
		overhead, few := overheadOf(mode, mode.ViaA()), lab.BothFamilies(4)
		l.Step("with no tc program", func(t *testing.T) {
			check(t, refusesAbove(l, few, 1500-overhead))
			t.Log(l.BulkTCP(l.Source, lab.Destination6.Next(), bulkSize()), l.BulkTCP(l.Source, lab.Destination4.Next(), bulkSize()))
		})
		l.Step("from a narrow link further on", func(t *testing.T) {
			l.A.IP("link set to-tail mtu 1400")
			l.Send(withSize(few, 1400-overhead))
			for _, fate := range l.Provoke(withSize(few, 1401-overhead)) {
				if len(fate.Replies) != 1 || fate.Replies[0].TooBig() != 1400-overhead {
					t.Errorf("a packet was %q, and drew %d ICMP errors", fate.Path(), len(fate.Replies))
				}
			}
			if counted(d, "relayed") == 0 {
				t.Errorf("no error is counted: %v", showDataplane(d).Counters)
			}
		})
	}, lab.EBPF, lab.KernelSRv6)
}
