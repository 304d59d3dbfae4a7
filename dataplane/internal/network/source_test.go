package network

import (
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/test/lab"
)

var sourceInAnswer = regexp.MustCompile(` src (\S+)`)

// checkSources compares the view that followed, and a fresh one, with the kernel's choice.
func (r *rig) checkSources(step string, table uint32, selector string, destinations ...string) {
	r.t.Helper()
	var questions []string
	for _, destination := range destinations {
		questions = append(questions, "route get "+destination+selector)
	}
	answers := strings.Split(r.ip(strings.Join(questions, "\n"), "-oneline"), "\n")
	fresh, _, err := r.Load()
	r.check(err)
	for i, text := range destinations {
		var want netip.Addr
		if found := sourceInAnswer.FindStringSubmatch(answers[i]); found != nil {
			want = netip.MustParseAddr(found[1])
		}
		destination := netip.MustParseAddr(text)
		for name, view := range map[string]*View{"followed": r.view, "fresh": fresh} {
			if got := view.Source(view.Match(table, rtnl.Host(destination))[0], destination); got != want {
				r.t.Errorf("after %q the %s view sends to %s from %s; the kernel says %s", step, name, text, got, answers[i])
			}
		}
	}
}

// changeAddresses makes a change of addresses, and follows it.
func (r *rig) changeAddresses(step string) {
	r.t.Helper()
	r.ip(step)
	r.await("a change of addresses after "+step, func(c Changes) bool { return c.Addresses })
}

func TestIPv4SourceIsTheKernels(t *testing.T) {
	r := newRig(t)
	r.sysctl("ipv4/conf/a/promote_secondaries", "1")
	r.ip(`route add 198.18.1.0/24 via 10.0.1.2 dev a onlink
		route add 198.18.2.0/24 via 10.0.2.2 dev a onlink
		route add 198.18.3.0/24 dev a
		route add 198.18.4.0/24 via inet6 fe80::2 dev a`)
	for _, step := range []string{
		"address add 169.254.2.1/24 dev b scope link",
		"address add 10.0.9.1/24 dev b",
		"address add 192.0.2.1/32 dev lo",
		"address add 169.254.1.1/24 dev a scope link",
		"address add 10.0.3.1/24 dev a",
		"address add 10.0.2.1/24 dev a\naddress add 10.0.2.7/24 dev a",
		"address add 10.0.8.1 peer 10.0.1.2/32 dev a",
		"address del 10.0.2.1/24 dev a",
		"address del 10.0.3.1/24 dev a",
		"address del 169.254.1.1/24 dev a\nroute change 198.18.1.0/24 via 10.0.1.2 dev a onlink src 192.0.2.1",
	} {
		r.changeAddresses(step)
		r.checkSources(step, rtnl.MainTable, "", "198.18.1.1", "198.18.2.1", "198.18.3.1", "198.18.4.1")
	}
}

func TestIPv6SourceIsTheKernels(t *testing.T) {
	r := newRig(t)
	// An address that needs duplicate address detection stays tentative.
	r.sysctl("ipv6/conf/a/dad_transmits", "1000")
	r.ip("route add ::/0 via fe80::2 dev a")
	check := func(step string) {
		r.checkSources(step, rtnl.MainTable, "", "2001:db8:1:1::9", "2001:db8:2:1::9", "2001:db8:8000::9", "fd00:9::9", "2002:1::9", "fec0:9::9")
	}
	for _, step := range []string{
		"address add fe80::1/64 dev a nodad",
		"address add fec0::1/64 dev b nodad",
		"address add 2001:db8:2::1/64 dev b nodad",
		"address add fc00::1/128 dev lo nodad",
		"address add 2001:db8:1::1/64 dev a",
		"address add 2001:db8:1::2/64 dev a nodad preferred_lft 0",
		"address change 2001:db8:1::2/64 dev a nodad preferred_lft forever",
		"address add 2001:db8:2::2/64 dev a nodad",
		"address add 2001:db8:2::3/32 dev a nodad",
		"address add fd00:1::1/64 dev a nodad",
		"address add 2002:2::1/64 dev a nodad",
		"address del 2001:db8:1::2/64 dev a",
		"address flush dev a scope global",
	} {
		r.changeAddresses(step)
		// The kernel announces some addresses a moment after it has added them.
		r.await("the addresses of "+step, func(Changes) bool {
			fresh, _, err := r.Load()
			r.check(err)
			return countAddresses(fresh) == countAddresses(r.view)
		})
		check(step)
	}
	r.sysctl("ipv6/conf/a/use_oif_addrs_only", "1")
	r.await("the sysctl", func(c Changes) bool { return c.Addresses && r.link("a").OwnSourcesOnly })
	check("use_oif_addrs_only")
}

func countAddresses(v *View) (n int) {
	for _, addresses := range v.addresses {
		n += len(addresses)
	}
	return n
}

func TestSourceInAVRFIsTheKernels(t *testing.T) {
	r := newRig(t)
	_, err := tryIP("link add name red up type vrf table 10")
	lab.Need(t, err == nil, "VRF devices")
	r.ip(`link set dev a master red
		link set dev b master red
		route add 0.0.0.0/0 via 10.0.1.2 dev a onlink table 10
		route add ::/0 via fe80::2 dev a table 10`)
	for _, link := range []struct{ name, number string }{{"lo", "1"}, {"b", "2"}, {"red", "3"}, {"a", "4"}} {
		step := "address add fd00::" + link.number + "/128 nodad dev " + link.name + "\naddress add 192.0.2." + link.number + "/32 dev " + link.name
		r.changeAddresses(step)
		r.await("the IPv6 address", func(Changes) bool {
			return len(r.view.addresses[r.link(link.name).Index]) >= 2
		})
		r.checkSources(step, 10, " vrf red", "198.18.0.1", "2001:db8::9")
	}
}
