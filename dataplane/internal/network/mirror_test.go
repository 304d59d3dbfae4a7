package network

import (
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/test/lab"
)

func TestLinksHaveTheirKindAliasAndNames(t *testing.T) {
	r := newRig(t)
	r.ip("link set dev a alias uplink\nlink property add dev a altname enp1s0 altname a-name-longer-than-a-link-may-have")
	r.await("the names", func(Changes) bool { return len(r.link("a").Names()) == 3 })
	if link := r.link("a-name-longer-than-a-link-may-have"); link.Name != "a" || link.Kind != "veth" || link.Alias != "uplink" {
		t.Errorf("link = %+v", link)
	}
}

func TestIPv6MTUIsFollowed(t *testing.T) {
	r := newRig(t)
	awaitMTUs := func(mtu, mtu6 int) {
		t.Helper()
		r.await("a change of the link", func(c Changes) bool {
			return c.Rerouted && slices.ContainsFunc(c.Links, func(l LinkChange) bool {
				return l.New.Name == "a" && l.New.MTU == mtu && l.New.MTU6 == mtu6
			})
		})
	}
	r.sysctl("ipv6/conf/a/mtu", "1400")
	awaitMTUs(1500, 1400)
	r.ip("link set dev a mtu 9000")
	r.Follow()
	if r.link("a").MTU6 != 9000 {
		t.Errorf("the notification of a new MTU left %+v", r.link("a"))
	}
	r.ip("link set dev a mtu 1200")
	awaitMTUs(1200, 0)
}

func TestMirrorIsQuietUnlessItPolls(t *testing.T) {
	lab.LeaveToHost(t)
	t.Parallel()
	r := newRig(t)
	r.await("a tick", func(c Changes) bool { return c.Tick })
	r.SetPolling(false)
	time.Sleep(pollInterval) // for a poll that has begun
	r.Follow()
	r.sysctl("ipv6/conf/a/mtu", "1400")
	time.Sleep(pollInterval * 3 / 2)
	if r.Follow().Tick {
		t.Error("it ticked")
	}
	r.SetPolling(true)
	r.await("what changed meanwhile", func(Changes) bool { return r.link("a").MTU6 == 1400 })
}

func TestStrictLinksFollowTheSysctls(t *testing.T) {
	r := newRig(t)
	r.ip("link add name pccd0 up type veth peer name pccd0p\nlink add name idle type veth peer name idle-far")
	expect := func(names ...string) {
		t.Helper()
		changed := r.Follow().ReversePath
		var want []int
		for _, name := range names {
			want = append(want, r.link(name).Index)
		}
		slices.Sort(want)
		fresh, _, err := r.Load()
		r.check(err)
		if !changed || !slices.Equal(r.view.StrictLinks(), want) || !slices.Equal(fresh.StrictLinks(), want) {
			t.Errorf("changed = %v, followed = %v, fresh = %v; want %v", changed, r.view.StrictLinks(), fresh.StrictLinks(), want)
		}
	}
	r.sysctl("ipv4/conf/all/rp_filter", "0")
	r.sysctl("ipv4/conf/default/rp_filter", "1")
	r.Follow()
	names := []string{"a", "a-far", "b", "b-far"}
	for _, name := range names {
		// Whether a link takes the default depends on what the namespace inherited.
		mode, err := os.ReadFile("/proc/sys/net/ipv4/conf/" + name + "/rp_filter")
		r.check(err)
		if strict := slices.Contains(r.view.StrictLinks(), r.link(name).Index); strict != (string(mode) != "0\n") {
			t.Errorf("%s has rp_filter %q, and strict = %v", name, mode, strict)
		}
	}
	r.sysctl("ipv4/conf/all/rp_filter", "1")
	for _, name := range names {
		r.sysctl("ipv4/conf/"+name+"/rp_filter", "0")
	}
	r.Follow()
	r.sysctl("ipv4/conf/all/rp_filter", "0")
	expect()
	r.sysctl("ipv4/conf/a/rp_filter", "1")
	expect("a")
	r.ip("address add 10.0.1.1/24 dev a\naddress add 10.0.2.1/24 dev b")
	r.sysctl("ipv4/conf/all/rp_filter", "2")
	expect("a-far", "b-far")
	r.ip("address del 10.0.2.1/24 dev b")
	expect("a-far", "b", "b-far")
	r.ip("link add name br type bridge\nlink set dev a-far master br\nlink del dev b")
	expect()
}

func TestRulesAreFollowedWithoutAnAudit(t *testing.T) {
	r := newRig(t)
	r.ip("rule add pref 20 table 3\nrule add pref 10 table 2\nrule add pref 20 table 1\nrule add pref 30 table 4\nrule del pref 30")
	changes := r.Follow()
	var tables []uint32
	for _, rule := range r.view.Rules() {
		if rule.Family == unix.AF_INET && !rule.Stock {
			tables = append(tables, rule.Table)
		}
	}
	if !changes.Rules || changes.Unannounced || !slices.Equal(tables, []uint32{2, 3, 1}) {
		t.Errorf("tables = %v after %+v", tables, changes)
	}
	r.ip("rule add pref 40 table 5 protocol 165")
	if changes := r.Follow(); changes.Rules || !changes.Unannounced {
		t.Errorf("a change of pccd's rules gave %+v", changes)
	}
}
