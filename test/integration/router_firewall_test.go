package integration

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/test/lab"
)

const dropSteered = "ip6 daddr 2001:db8:e::/64 drop; ip daddr 198.18.0.0/24 drop"

func filterChain(hook, rules string) string {
	return "\nchain " + hook + " { type filter hook " + hook + " priority filter; " + rules + "; }"
}

func TestRouterFirewallHolds(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		viaA := mode.ViaA().Path
		// The rule is there first, so that not one packet may pass.
		b.addTable(filterChain("forward", dropSteered))
		d := b.start(steered(policyOf(100, members{onA(mode, 1, 1)})))
		seg6 := mode.Encap == "kernel" && !mode.MPLS
		holds := func(t *testing.T) {
			t.Helper()
			if seg6 {
				d.AwaitProblem("firewall", true)
			} else {
				b.awaitPath(t, b.fewFlows, lab.Lost)
			}
		}
		isLifted := func(t *testing.T) {
			t.Helper()
			b.unload()
			d.AwaitProblem("firewall", false)
			b.awaitPath(t, b.fewFlows, viaA)
		}

		b.step("a drop that was there first", func(t *testing.T) {
			if !seg6 {
				wantPath(t, b.Offer(b.fewFlows()), lab.Lost)
			}
			holds(t)
			isLifted(t)
		})
		b.step("a drop in tables of one family", func(t *testing.T) {
			b.Headend.NFT("table ip router {"+filterChain("forward", "policy drop")+"\n}", "table ip6 router {"+filterChain("forward", "policy drop")+"\n}")
			b.undo(func() { b.Headend.NFT("flush ruleset") })
			holds(t)
			isLifted(t)
		})
		b.step("a drop in postrouting", func(t *testing.T) {
			b.addTable(filterChain("postrouting", dropSteered))
			holds(t)
			isLifted(t)
		})
		if !seg6 {
			b.step("the chains see the inner packet once, and never the outer", b.chainsSeeInnerPacket)
			b.step("NAT never touches the outer header", b.natSparesOuterHeader)
		}
		// Last, since a legacy table cannot be unloaded.
		b.step("a drop in legacy iptables", func(t *testing.T) {
			for _, program := range []string{"iptables-legacy", "ip6tables-legacy"} {
				_, err := b.Headend.Exec(program, "--wait", "--policy", "FORWARD", "DROP")
				lab.Need(t, err == nil, "legacy iptables")
			}
			holds(t)
		})
	}, lab.EBPF, lab.EBPFXDP, lab.EBPFMPLS, lab.AutoSRv6, lab.KernelSRv6, lab.KernelMPLS)
}

var packetCount = regexp.MustCompile(`counter packets (\d+)`)

func (b *bench) chainsSeeInnerPacket(t *testing.T) {
	const outer = "ip6 daddr fc00:a::/32 drop"
	const rules = outer + "; udp dport 9000 udp length 500 counter"
	b.addTable(filterChain("prerouting", rules) + filterChain("forward", rules) + filterChain("postrouting", rules) + filterChain("output", outer))
	counts := func() (counts string) {
		for _, match := range packetCount.FindAllStringSubmatch(b.Headend.NFT("list table inet router"), -1) {
			counts += match[1] + " "
		}
		return strings.TrimSpace(counts)
	}
	if b.mode.XDP {
		b.daemon.AwaitProblem("XDP", true)
	}
	b.awaitPath(t, b.fewFlows, b.mode.ViaA().Path)
	b.Send(withSize(b.freshFlows(3, lab.Destination6), 540))
	b.Send(withSize(b.freshFlows(4, lab.Destination4), 520))
	if got := counts(); got != "7 7 7" {
		t.Errorf("prerouting, forward and postrouting counted %s of 7 packets", got)
	}
}

// Masquerading would not tell, as it may take the very address of the outer header.
func (b *bench) natSparesOuterHeader(t *testing.T) {
	b.addTable(`
		chain postrouting {
			type nat hook postrouting priority srcnat
			meta l4proto {tcp, udp} snat ip6 to 2001:db8:5::1 random
			meta l4proto {tcp, udp} snat ip to 10.0.5.1 random
			ip6 daddr fc00:a::/32 snat ip6 to 2001:db8:b::1
		}`)
	translated := map[netip.Addr]string{lab.Destination6: "2001:db8:5::1", lab.Destination4: "10.0.5.1"}
	lab.Eventually(t, func() error {
		sender, err := b.echoUDP(lab.Destination6, 100)
		return wantEqual("the sender", sender.String(), translated[lab.Destination6], err)
	})
	tap := b.A.Tap("to-headend", "a")
	defer tap.Close()
	for _, destination := range bothDestinations {
		sender, err := b.bulkTCP(destination)
		check(t, wantEqual("the sender", sender.String(), translated[destination], err))
	}
	seen := wire(tap.Packets())
	check(t, seen.follows(b.mode.ViaA().Path))
	for _, p := range seen {
		if p.Outer != nil && p.Outer.Source != lab.Headend6 {
			t.Fatalf("an outer header is %+v", p.Outer)
		}
	}
}

// The firewall sees the tunnel device as the output link, whichever a flow then takes.
func TestRouterFirewallNamesTheOutputLink(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		lists := aToB(mode, 1, 1)
		d := b.start(steered(policyOf(100, lists)))
		b.step("a real link", func(t *testing.T) {
			b.addTable(filterChain("forward", "oifname to-b drop"))
			d.AwaitProblem("pccd0", true)
			awaitSplit(t, b.Lab, lists.split())
		})
		b.step("the device in another chain only", func(t *testing.T) {
			b.addTable(filterChain("forward", "oifname {to-a, pccd0} accept") + filterChain("postrouting", "oifname to-a counter"))
			d.AwaitProblem("router postrouting", true)
		})
		b.step("the link of the route that steering stands in for", func(t *testing.T) {
			d.Reload(steered(policyOf(100, members{onA(mode, 1, 1)})))
			b.addTable(filterChain("forward", "oifname to-b drop"))
			d.AwaitProblem("output link to-b", true)
			b.add(b.Headend, "route", "2001:db8:e::/56 via 2001:db8:a::2", "198.18.0.0/23 via 10.0.10.2")
			d.AwaitProblem("output link to-b", false)
		})
		b.step("the tunnel device too", func(t *testing.T) {
			b.addTable(filterChain("forward", "oifname {to-b, pccd0} drop"))
			b.awaitPath(t, func() []lab.Flow { return b.freshFlows(32, bothDestinations...) }, lab.Lost)
			d.AwaitProblem("pccd0", false)
		})
	}, lab.EBPF, lab.EBPFXDP, lab.AutoSRv6)
}

// Only what routing sends to the policy is touched, and routing follows DNAT.
func TestRouterServiceUnderASteeredDefault(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		b.Headend.NFT(`table inet router {
			chain prerouting {
				type nat hook prerouting priority dstnat
				ip6 daddr 2001:db8:80::80 dnat ip6 to 2001:db8:e::1
				ip daddr 203.0.113.80 dnat ip to 198.18.0.1
			}
		}`)
		service := addresses("2001:db8:80::80", "203.0.113.80")
		others := addresses("2001:db8:80::81", "203.0.113.81")
		// The packets for others end here.
		b.Tail.IP("route add local 2001:db8:80::81 dev lo", "route add local 203.0.113.81 dev lo")
		b.Headend.IP("route add default via 2001:db8:b::2", "route add default via 10.0.11.2")
		b.A.IP("route add 203.0.113.81 via 10.0.20.2", "route add 2001:db8:80::81 via 2001:db8:ae::2")
		defaults := strings.NewReplacer("2001:db8:e::/64", "::/0", "198.18.0.0/24", "0.0.0.0/0")
		lists := members{onA(mode, 1, 1)}
		d := b.start(defaults.Replace(steered(policyOf(100, lists))))

		serviceIsUntouched := func(t *testing.T) {
			t.Helper()
			before := activeBytes(d)
			for _, flows := range [][]lab.Flow{
				b.freshFlows(8, service...), withSize(b.freshFlows(8, service...), 1500), withDSCP(b.freshFlows(8, service...), dscpAF11),
			} {
				wantDelivered(t, b.Deliver(flows), lab.Plain)
			}
			// With kernel nexthops a list counts packets as they arrive, ahead of NAT.
			if counted := activeBytes(d) - before; counted > 0 && mode.Encap != "kernel" {
				t.Errorf("the policy counted %d bytes of the service's", counted)
			}
		}
		b.step("weighted", func(t *testing.T) {
			wantDelivered(t, b.Deliver(b.freshFlows(8, others...)), mode.ViaA().Path)
			serviceIsUntouched(t)
		})
		b.step("per-flow", func(t *testing.T) {
			policy := newClassed(mode)
			d.Reload(defaults.Replace(policy.config()))
			wantDelivered(t, b.Deliver(withDSCP(b.freshFlows(8, others...), dscpAF11)), policy.class1[0].Path)
			serviceIsUntouched(t)
		})
		b.step("drop-upon-invalid", func(t *testing.T) {
			d.Reload(defaults.Replace(steered(policyOf(100, lists, "drop_upon_invalid: true"))))
			b.A.IP("link set to-headend down")
			b.awaitPath(t, func() []lab.Flow { return b.freshFlows(8, others...) }, lab.Lost)
			d.Await(100, func(p lab.Policy) bool { return !p.Up })
			serviceIsUntouched(t)
			wantPath(t, b.Offer(b.freshFlows(8, others...)), lab.Lost)
		})
	}, lab.EBPF, lab.EBPFXDP, lab.EBPFMPLS, lab.AutoSRv6, lab.KernelSRv6, lab.KernelMPLS)
}

var byteCount = regexp.MustCompile(`bytes (\d+)`)

// A flowtable sends straight to the route's neighbor, in a way that changes between kernels.
func TestRouterCarriesFlowtables(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		d := b.start(steered(policyOf(100, members{onA(mode, 1, 1)})))
		b.addTable(`
			flowtable fast { hook ingress priority filter; devices = {to-source, to-a, to-b}; }` +
			filterChain("forward", "counter; meta l4proto tcp flow add @fast"))
		if mode.Encap == "kernel" {
			d.AwaitProblem("flowtable", true)
			b.unload()
			d.AwaitProblem("flowtable", false)
			return
		}
		b.awaitTunnelDevice(t)
		tap := b.A.Tap("to-headend", "a")
		defer tap.Close()
		const size = 1 << 20
		for _, destination := range bothDestinations {
			_, err := b.TryBulkTCP(b.Source, destination, size)
			check(t, err)
		}
		check(t, wire(tap.Packets()).follows(mode.ViaA().Path))
		chain := b.Headend.NFT("list chain inet router forward")
		if slow, _ := strconv.Atoi(byteCount.FindStringSubmatch(chain)[1]); slow > size/2 {
			t.Errorf("the flowtable took too little of %d bytes in each family:\n%s", size, chain)
		}
	}, lab.AutoSRv6, lab.AutoMPLS, lab.KernelMPLS)
}

// The manual's rules translate both families, and keep a connection whose path changes.
func TestRouterNATOfTheManual(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile(filepath.Join(lab.Root(t), "docs/router.md"))
	check(t, err)
	rules := strings.NewReplacer("lan0", "to-source", `"core0"`, `"to-a", "to-b"`, "2001:db8::1", "fc00::1").Replace(strings.Split(string(manual), "```")[1])
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		b := newBench(t, mode)
		b.Headend.NFT(rules)
		var exchanges []func()
		for i, destination := range bothDestinations {
			listener := b.Tail.Listen(netip.AddrPortFrom(destination, 0).String())
			client := b.dial("tcp", listener.Addr().String(), nil)
			defer client.Close()
			server, err := listener.Accept()
			check(t, err)
			defer server.Close()
			sender := server.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
			check(t, wantEqual("the sender", sender, []netip.Addr{lab.Headend6, lab.Headend4}[i], nil))
			exchanges = append(exchanges, func() { check(t, exchangeByte(client, server)) })
		}
		d := b.start(steered(policyOf(100, members{onA(mode, 1, 1)})))
		tap := b.A.Tap("to-headend", "a")
		defer tap.Close()
		for _, exchange := range exchanges {
			exchange()
		}
		check(t, wire(tap.Packets()).follows(mode.ViaA().Path))
		d.AwaitProblem("pccd0", false)
	}, lab.EBPF, lab.EBPFMPLS)
}

func exchangeByte(client, server net.Conn) error {
	for _, ends := range [][2]net.Conn{{client, server}, {server, client}} {
		deadline := time.Now().Add(answerWait)
		if err := errors.Join(ends[0].SetDeadline(deadline), ends[1].SetDeadline(deadline)); err != nil {
			return err
		}
		if _, err := ends[0].Write([]byte{1}); err != nil {
			return err
		}
		if _, err := ends[1].Read(make([]byte, 1)); err != nil {
			return err
		}
	}
	return nil
}
