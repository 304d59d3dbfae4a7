package integration

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// narrowLab has a link of MTU 1400 behind the first hop of the list through a.
func narrowLab(t *testing.T) *lab.Lab {
	l := lab.New(t)
	l.A.IP("link set to-tail mtu 1400")
	return l
}

// freshDestinations gives addresses whose path MTU no sender has learned yet.
func freshDestinations() func() []netip.Addr {
	v6, v4 := lab.Destination6, lab.Destination4
	return func() []netip.Addr {
		v6, v4 = v6.Next(), v4.Next()
		return []netip.Addr{v6, v4}
	}
}

// learnsMTU sends bulk TCP, which stalls unless the sender hears of the narrow link.
func learnsMTU(l *lab.Lab, sender *lab.Node, destination netip.Addr, mtu int) error {
	l.BulkTCP(sender, destination, bulkSize()/16)
	family := "-6"
	if destination.Is4() {
		family = "-4"
	}
	cached := sender.IPWith([]string{family}, "route show table all cache "+destination.String())
	if !regexp.MustCompile(fmt.Sprintf(`mtu (lock )?%d\b`, mtu)).MatchString(cached) {
		return fmt.Errorf("%s has not learned an MTU of %d for %s: %s", sender.Name, mtu, destination, cached)
	}
	return nil
}

// An error about an outer packet belongs to no connection that conntrack knows.
const statefulRouter = `flush ruleset
table inet router {
	chain input {
		type filter hook input priority 0; policy drop
		ct state invalid drop
		ct state established,related accept
		icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
	}
	chain forward { type filter hook forward priority 0; ct state invalid drop; }
	chain output { type filter hook output priority 0; ct state invalid drop; }
}`

const masqueradingRouter = statefulRouter + `
table inet nat {
	chain postrouting { type nat hook postrouting priority 100; iifname "to-source" counter masquerade; }
}`

func TestPathMTUIsLearnedBehindAFirewall(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := narrowLab(t)
		l.StartDaemon(mode, steered(policyOf(100, members{onA(mode, 1, 1)}))).AwaitUp(100)
		mtu, fresh := 1400-overheadOf(mode, mode.ViaA()), freshDestinations()
		for _, c := range []struct {
			name, rules string
			tapped      bool
		}{
			{"stateful", statefulRouter, true},
			{"masquerade", masqueradingRouter, true},
			{"gone again", "flush ruleset", false},
		} {
			l.Step(c.name, func(t *testing.T) {
				l.Headend.Run("nft", c.rules)
				awaitTap(t, l.Headend, c.tapped)
				for _, sender := range []*lab.Node{l.Source, l.Headend} {
					for _, destination := range fresh() {
						check(t, learnsMTU(l, sender, destination, mtu))
					}
				}
				if rules := l.Headend.Run("nft", "list ruleset"); strings.Contains(rules, "packets 0 ") {
					t.Errorf("nothing was translated:\n%s", rules)
				}
			})
		}
	}, lab.EBPF, lab.EBPFXDP)
}

// awaitTap waits until a packet socket for IPv6, which costs each packet a little, is open or is not.
func awaitTap(t *testing.T, node *lab.Node, wanted bool) {
	t.Helper()
	lab.Eventually(t, func() error {
		if sockets := node.Run("cat", "/proc/net/packet"); strings.Contains(sockets, " 86dd ") != wanted {
			return fmt.Errorf("the packet sockets are:\n%s", sockets)
		}
		return nil
	})
}

func TestPathMTUIsLearnedByTheRouterAndInVRFs(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := narrowLab(t)
		// The kernel tells a group's members apart by their link and gateway.
		lists := members{onA(mode, 1, 1), onA(mode, 2, 9)}
		d := l.StartDaemon(mode, steered(policyOf(100, lists)))
		d.AwaitUp(100)
		mtu, fresh := 1400-overheadOf(mode, mode.ViaA()), freshDestinations()
		l.Step("the router itself", func(t *testing.T) {
			for _, destination := range slices.Concat(fresh(), fresh(), fresh()) {
				check(t, learnsMTU(l, l.Headend, destination, mtu))
			}
		})
		if mode == lab.EBPF {
			return // VRFs take the tunnel device in every mode, and need a guest
		}
		l.Step("a sender in a VRF", func(t *testing.T) {
			_, err := l.Headend.Exec("ip", "link", "add", "blue", "up", "type", "vrf", "table", "88")
			lab.Need(t, err == nil, "VRF devices")
			l.Headend.IP("link set to-source master blue")
			few := lab.BothFamilies(4)
			wantErrors := func(n int) {
				t.Helper()
				awaitSplit(t, l, lists.split())
				for _, fate := range l.Provoke(withSize(few, mtu+1)) {
					if len(fate.Replies) != n || n > 0 && fate.Replies[0].TooBig() != mtu {
						t.Errorf("a packet was %q, and drew %d ICMP errors", fate.Path(), len(fate.Replies))
					}
				}
			}
			inBlue := steeredInto("vrf: blue", lists)
			d.Reload(inBlue)
			wantErrors(1)
			// The main table steers the same prefixes, but has no route back.
			d.Reload(strings.Replace(inBlue, "\nsteering:\n", lab.Steering, 1))
			wantErrors(1)
			// Now the sender could be in either.
			l.Headend.IP("route add 10.0.5.0/24 via 10.0.11.2", "route add 2001:db8:5::/64 via 2001:db8:b::2")
			relayed := counted(d, "relayed")
			wantErrors(0)
			if more := counted(d, "relayed") - relayed; more > 0 {
				t.Errorf("%d errors went to a sender that may be the wrong one", more)
			}
		})
	}, lab.EBPF, lab.KernelSRv6)
}
