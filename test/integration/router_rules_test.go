package integration

import (
	"cmp"
	"net/netip"
	"slices"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// The user's rules decide about the inner packet, and never about the outer one.
func TestRouterRules(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		lists, viaA := members{onA(mode, 1, 1)}, mode.ViaA().Path
		b.Headend.IP("route add default via 2001:db8:b::2 table 200", "route add default via 10.0.11.2 table 200")
		d := b.start(steered(policyOf(100, lists)))

		for selector, change := range map[string]func(*lab.Flow){
			"ipproto udp dport 53": func(f *lab.Flow) { f.DestinationPort = 53 },
			"sport 100-200":        func(f *lab.Flow) { f.SourcePort = 123 },
			"dsfield 0x10":         func(f *lab.Flow) { f.DSCP = 4 },
		} {
			b.step(selector+" prohibit", func(t *testing.T) {
				prohibited := func() []lab.Flow { return lab.With(b.fewFlows(), change) }
				wantPath(t, b.Observe(prohibited()), viaA)
				b.addRule("pref 500 " + selector + " prohibit")
				b.awaitPath(t, prohibited, lab.Lost)
				wantPath(t, b.Send(b.fewFlows()), viaA)
			})
		}
		b.step("an iif rule on the core link", func(t *testing.T) {
			b.addRule("pref 500 iif to-a lookup 200")
			// No change shows that pccd has seen the rule, but a new list is resolved after it.
			d.Reload(steered(policyOf(100, aToB(mode, 1, 1))))
			defer d.Reload(steered(policyOf(100, lists)))
			wantSplit(t, b.Send(lab.BothFamilies(200)), aToB(mode, 1, 1).split())
		})
		b.step("an iif rule that leads past the steering", func(t *testing.T) {
			b.addRule("pref 500 iif to-source lookup 200")
			b.awaitPath(t, b.fewFlows, lab.Plain)
		})
		b.step("an iif rule into a steered table with a default", func(t *testing.T) {
			d.Reload(steeredInto("table: 200", lists))
			b.addRule("pref 500 iif to-source lookup 200")
			b.awaitPath(t, b.fewFlows, viaA)
		})
		b.step("a fwmark rule into a steered table with a default", func(t *testing.T) {
			d.Reload(steeredInto("table: 200", lists))
			b.addRule("pref 500 fwmark 7 lookup 200")
			b.addTable(`
				chain prerouting { type filter hook prerouting priority mangle; ip dscp af11 meta mark set 7; ip6 dscp af11 meta mark set 7; }
				chain output { type route hook output priority mangle; udp dport 9000 meta mark set 7; }`)
			b.awaitPath(t, func() []lab.Flow { return withDSCP(b.fewFlows(), dscpAF11) }, viaA)
			wantPath(t, b.Send(b.fewFlows()), lab.Plain)
			wantDelivered(t, b.OfferFrom(b.Headend, "", b.fewFlows()), viaA)
		})
	}, lab.EBPF, lab.EBPFXDP, lab.EBPFMPLS, lab.KernelSRv6, lab.KernelSRv6XDP, lab.KernelMPLSXDP)
}

// The policy leaves by a, and replies return by b.
func TestRouterRPFilter(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		const strict, loose = "1", "2"
		b.Headend.SetSysctl("net/ipv4/conf/to-b/rp_filter", strict)
		d := b.start(steered(policyOf(100, members{onA(mode, 1, 1)})))
		repliesArrive := func(t *testing.T) {
			t.Helper()
			lab.Eventually(t, func() error { return cmp.Or(b.Source.Reach(lab.Destination4), b.Headend.Reach(lab.Destination4)) })
			wantPath(t, b.Send(b.fewFlows()), mode.ViaA().Path)
		}
		isStrict := func(t *testing.T) {
			t.Helper()
			if mode.Encap == "kernel" {
				d.AwaitProblem("rp_filter", true)
			} else {
				repliesArrive(t)
			}
		}
		b.step("strict on one link, before pccd", isStrict)
		b.step("loose", func(t *testing.T) {
			b.setSysctl("net/ipv4/conf/all/rp_filter", loose)
			d.AwaitProblem("rp_filter", false)
			repliesArrive(t)
		})
		// As Debian's and systemd's defaults do, this reaches links that appear later.
		b.step("strict on every link", func(t *testing.T) {
			b.Headend.SetSysctl("net/ipv4/conf/*/rp_filter", strict)
			isStrict(t)
		})
	}, lab.EBPF, lab.EBPFXDP, lab.EBPFMPLS, lab.AutoSRv6, lab.AutoMPLS, lab.KernelSRv6, lab.KernelMPLS)
}

// The router's own programs keep the source address that the outranked route gave them.
func TestRouterKeepsItsSourceAddress(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		route := func(src6, src4 string) {
			b.Headend.IP("route replace 2001:db8:e::/48 via 2001:db8:b::2 "+src6, "route replace 198.18.0.0/15 via 10.0.11.2 "+src4)
		}
		sends := func(path string, want []netip.Addr) error {
			result := b.OfferFrom(b.Headend, "", b.freshFlows(1, bothDestinations...))
			if err := cmp.Or(result.Intact(), result.Follows(lab.Split{path: 1}, 0)); err != nil {
				return err
			}
			for i, fate := range result {
				inner, _ := lab.ParseHeader(fate.Wire[0].Inner)
				if inner.Source != want[i] {
					return wantEqual("the source address", inner.Source, want[i], nil)
				}
			}
			return nil
		}
		cases := []struct {
			name, src6, src4 string
			want             []netip.Addr
		}{
			{"the loopback's", "src fc00::1", "src 192.0.2.1", addresses("fc00::1", "192.0.2.1")},
			{"another link's", "src 2001:db8:5::1", "src 10.0.5.1", addresses("2001:db8:5::1", "10.0.5.1")},
			{"none", "", "", addresses("2001:db8:b::1", "10.0.11.1")},
		}
		for _, c := range slices.Backward(cases) {
			route(c.src6, c.src4)
			check(t, sends(lab.Plain, c.want))
		}
		b.start(steered(policyOf(100, members{onA(mode, 1, 1)})))
		for _, c := range cases {
			b.step(c.name, func(t *testing.T) {
				route(c.src6, c.src4)
				lab.Eventually(t, func() error { return sends(mode.ViaA().Path, c.want) })
				for i, destination := range bothDestinations {
					transfer, err := b.TryBulkTCP(b.Headend, destination, 1)
					check(t, wantEqual("TCP's source address", transfer.Source, c.want[i], err))
				}
			})
		}
	}, lab.EBPF, lab.EBPFMPLS, lab.KernelSRv6, lab.KernelMPLS)
}

func TestRouterKeepsTheMTUOfItsRoute(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		d := b.start(steered(policyOf(100, members{onA(mode, 1, 1)})))
		ofSize := func(size int) func() []lab.Flow {
			return func() []lab.Flow { return withSize(b.fewFlows(), size) }
		}
		b.add(b.Headend, "route", "2001:db8:e::/56 via 2001:db8:b::2 mtu lock 1300", "198.18.0.0/23 via 10.0.11.2 mtu lock 1300")
		b.awaitPath(t, ofSize(1301), lab.Lost)
		b.awaitPath(t, ofSize(1300), mode.ViaA().Path)
		d.AwaitProblem("XDP", mode.XDP)
		for _, destination := range bothDestinations {
			_, err := b.bulkTCP(destination)
			check(t, err)
		}
		b.unload()
		b.awaitPath(t, ofSize(1301), mode.ViaA().Path)
		d.AwaitProblem("XDP", false)
	}, lab.EBPF, lab.EBPFXDP, lab.KernelSRv6, lab.KernelMPLS)
}
