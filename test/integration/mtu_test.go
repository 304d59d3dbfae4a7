package integration

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/pccd/pccd/test/lab"
)

// overheadOf is what a list adds on the first link.
func overheadOf(mode lab.Mode, list lab.List) int {
	if mode.MPLS {
		return 4 * (len(list.Segments) - 1)
	}
	return 40 + 8 + 16*len(list.Segments)
}

// refusesAbove checks that packets of mtu bytes arrive, and that one byte more
// draws the ICMP error that names mtu.
func refusesAbove(l *lab.Lab, flows []lab.Flow, mtu int) error {
	if err := l.Offer(withSize(flows, mtu)).Intact(); err != nil {
		return fmt.Errorf("at %d bytes: %w", mtu, err)
	}
	for i, fate := range l.Provoke(withSize(flows, mtu+1)) {
		if len(fate.Wire) != 0 || len(fate.Replies) != 1 {
			return fmt.Errorf("%d bytes to %v were %q and drew %d ICMP errors", mtu+1, flows[i].Destination, fate.Path(), len(fate.Replies))
		}
		if got := fate.Replies[0].TooBig(); got != mtu {
			return fmt.Errorf("%d bytes to %v drew the MTU %d, in %x", mtu+1, flows[i].Destination, got, fate.Replies[0].Frame)
		}
	}
	return nil
}

func TestMTU(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		d := l.StartDaemon(mode, steered(policyOf(100, aToB(mode, 1, 1))))
		overhead, few := overheadOf(mode, mode.ViaA()), lab.BothFamilies(4)

		// Each transfer has a destination of its own, whose path MTU nobody knows yet.
		next6, next4 := lab.Destination6, lab.Destination4
		bulk := func(t *testing.T, from *lab.Node) {
			t.Helper()
			next6, next4 = next6.Next(), next4.Next()
			for _, destination := range []netip.Addr{next6, next4} {
				before := activeBytes(d)
				transfer := l.BulkTCP(from, destination, bulkSize())
				t.Logf("TCP to %v: %v", destination, transfer)
				// Without a tc program nothing counts the router's own traffic.
				if carried := activeBytes(d) - before; from == l.Source && carried < uint64(transfer.Bytes) {
					t.Errorf("the policy carried %d bytes of %d", carried, transfer.Bytes)
				}
			}
		}
		l.Step("bulk TCP with offloads on", func(t *testing.T) { bulk(t, l.Source) })
		l.Step("bulk TCP from the router", func(t *testing.T) { bulk(t, l.Headend) })
		l.Step("bulk TCP merged on the way in and segmented on the way out", func(t *testing.T) {
			// As with real cards: the links carry true frames, and the far end verifies checksums.
			l.Source.SetOffload("to-headend", lab.TXChecksum, false)
			l.Headend.SetOffload("to-source", lab.GRO, true)
			l.Headend.SetOffload("to-a", lab.TXChecksum, false)
			l.Headend.SetOffload("to-b", lab.TXChecksum, false)
			bulk(t, l.Source)
		})

		l.Step("a packet too big draws the right MTU, and is counted", func(t *testing.T) {
			before := counted(d, "too_big")
			check(t, refusesAbove(l, few, 1500-overhead))
			if n := counted(d, "too_big") - before; n != uint64(len(few)) {
				t.Errorf("%d of %d are counted: %v", n, len(few), showDataplane(d).Counters)
			}
		})
		l.Step("IPv4 is fragmented where it allows", func(t *testing.T) {
			id := uint16(0)
			flows := lab.With(lab.Flows(lab.Destination4, 20), func(f *lab.Flow) { id++; f.ID, f.Size, f.MayFragment = id, 1500, true })
			result := l.Offer(flows)
			check(t, result.Follows(aToB(mode, 1, 1).split(), 100))
			for i, fate := range result {
				if fate.Delivered != 1 {
					t.Fatalf("datagram %d was %q, and delivered %d times", i, fate.Path(), fate.Delivered)
				}
			}
		})
		l.Step("the MTU follows the list", func(t *testing.T) {
			long := lab.List{Segments: []string{"fc00:a::1", "fc00:a::2", "fc00:a::3", "fc00:a::4", "fc00:e::1"}}
			if mode.MPLS {
				long.Segments = []string{"16001", "16009", "18001", "18002", "18003"}
			}
			d.Reload(steered(policyOf(100, only(long.Segments...))))
			check(t, refusesAbove(l, few, 1500-overheadOf(mode, long)))

			// Between lists of two lengths, no size falls into a hole.
			d.Reload(steered(policyOf(100, append(only(long.Segments...), onB(mode, 1, 1)))))
			l.Send(withSize(lab.BothFamilies(20), 1500-overheadOf(mode, long)))
			for _, fate := range l.Offer(withSize(lab.BothFamilies(8), 1500-overhead)) {
				if fate.Delivered == 0 && (len(fate.Replies) != 1 || fate.Replies[0].TooBig() != 1500-overheadOf(mode, long)) {
					t.Errorf("a packet was %q, and drew %d ICMP errors", fate.Path(), len(fate.Replies))
				}
			}
		})
		l.Step("the MTU follows the link", func(t *testing.T) {
			d.Reload(steered(policyOf(100, members{onA(mode, 1, 1)})))
			l.Headend.IP("link set to-a mtu 1400")
			lab.Eventually(t, func() error { return refusesAbove(l, few, 1400-overhead) })
			l.Headend.IP("link set to-a mtu 1500")
			lab.Eventually(t, func() error { return refusesAbove(l, few, 1500-overhead) })
		})
		l.Step("ICMP errors are rate-limited", func(t *testing.T) {
			for _, destination := range bothDestinations {
				start, replies := time.Now(), 0
				result := l.Offer(withSize(lab.Flows(destination, 3000), 1500))
				for _, fate := range result {
					replies += len(fate.Replies)
				}
				t.Logf("%d packets to %v drew %d errors in %v", len(result), destination, replies, time.Since(start))
				if allowed := 1000 * (1 + time.Since(start).Seconds()); replies == 0 || float64(replies) > allowed {
					t.Errorf("want 1 to %.0f errors", allowed)
				}
			}
		})
	})
}

func activeBytes(d *lab.Daemon) (sum uint64) {
	for _, list := range d.Policy(100).Active().Lists {
		sum += list.Bytes
	}
	return sum
}
