package firewall

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/test/lab"
)

// newNamespace never unlocks the thread, so the thread ends with the test.
func newNamespace(t *testing.T) {
	t.Helper()
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		t.Fatalf("these tests need root, to make network namespaces: %v", err)
	}
}

func run(t *testing.T, script string) {
	t.Helper()
	shell := exec.Command("sh", "-e")
	shell.Stdin = strings.NewReader(script)
	if output, err := shell.CombinedOutput(); err != nil {
		t.Fatalf("%.200s: %v: %.500s", script, err, output)
	}
}

func nft(rules string) string { return "nft -f - <<'END'\n" + rules + "\nEND\n" }

func baseChain(family, hook, body string) string {
	return nft(fmt.Sprintf("table %s t {\n chain c { type filter hook %s priority 0; %s\n}\n}", family, hook, body))
}

func read(t *testing.T) State {
	t.Helper()
	state, err := Read()
	if err != nil {
		t.Fatal(err)
	}
	return state
}

func diff(want, got State) string {
	return cmp.Diff(want, got, cmpopts.IgnoreUnexported(State{}), cmpopts.EquateComparable(Selector{}))
}

func selector(source, destination string) Selector {
	return Selector{netip.MustParsePrefix(source), netip.MustParsePrefix(destination)}
}

const (
	addPolicy = "ip xfrm policy add "
	protect   = " tmpl src 192.0.2.1 dst 192.0.2.2 proto esp mode tunnel\n"
)

func TestRead(t *testing.T) {
	const inet, legacy4, legacy6 = "nftables chain inet t c", "iptables-legacy chain ", "ip6tables-legacy chain "
	forward := func(name string) State { return State{Transit: name, Forward: name} }
	var many strings.Builder
	for i := range MaxSelectors + 1 {
		fmt.Fprintf(&many, "xfrm policy add dst 10.1.%d.0/24 dir out action block\n", i)
	}
	for name, c := range map[string]struct {
		script string
		want   State
	}{
		"nothing":           {},
		"empty chain":       {script: baseChain("inet", "forward", "")},
		"chain of no hook":  {script: nft("table inet t {\n chain c { drop; }\n}")},
		"dormant table":     {script: baseChain("inet", "forward", "policy drop; drop") + nft("add table inet t { flags dormant; }")},
		"arp":               {script: baseChain("arp", "input", "drop")},
		"drop policy":       {baseChain("inet", "forward", "policy drop;"), forward(inet)},
		"forward":           {baseChain("ip6", "forward", "drop"), forward("nftables chain ip6 t c")},
		"prerouting":        {baseChain("inet", "prerouting", "drop"), State{Transit: inet, Prerouting: inet}},
		"postrouting":       {baseChain("inet", "postrouting", "drop"), State{Transit: inet}},
		"input":             {baseChain("inet", "input", "drop"), State{Host: inet}},
		"output":            {baseChain("inet", "output", "drop"), State{Host: inet}},
		"inet ingress":      {baseChain("inet", "ingress device lo", "drop"), State{Link: inet}},
		"netdev":            {baseChain("netdev", "ingress device lo", "drop"), State{Link: "nftables chain netdev t c"}},
		"bridge":            {baseChain("bridge", "forward", "drop"), State{Link: "nftables chain bridge t c"}},
		"iptables-nft":      {"iptables-nft -A FORWARD -j DROP", forward("nftables chain ip filter FORWARD")},
		"legacy, empty":     {script: "iptables-legacy -N unused; iptables-legacy -A unused -j DROP; ip6tables-legacy -t nat -L"},
		"legacy policy":     {"iptables-legacy -P FORWARD DROP", forward(legacy4 + "filter FORWARD")},
		"legacy policy, v6": {"ip6tables-legacy -P INPUT DROP", State{Host: legacy6 + "filter INPUT"}},
		"legacy NAT":        {"ip6tables-legacy -t nat -A POSTROUTING -j MASQUERADE", State{Transit: legacy6 + "nat POSTROUTING"}},
		"legacy raw": {
			"iptables-legacy -t raw -A PREROUTING -j DROP",
			State{Transit: legacy4 + "raw PREROUTING", Prerouting: legacy4 + "raw PREROUTING"},
		},
		"IPsec": {
			addPolicy + "src 10.1.0.0/16 dst 10.2.3.0/24 dir out" + protect +
				addPolicy + "src 10.1.0.0/16 dst 10.2.3.0/24 dir fwd" + protect +
				addPolicy + "src fc00::1/128 dst fc00:a::/32 dir fwd action block",
			State{IPsec: []Selector{selector("10.1.0.0/16", "10.2.3.0/24"), selector("fc00::1/128", "fc00:a::/32")}},
		},
		"IPsec that is inbound, a bypass, or of an xfrm link": {
			script: addPolicy + "dst 10.2.3.0/24 dir in" + protect + addPolicy + "dst 10.2.4.0/24 dir out\n" +
				addPolicy + "dst 10.2.5.0/24 dir out if_id 7" + protect,
		},
		"IPsec past the limit": {"ip -batch - <<END\n" + many.String() + "END", State{IPsec: []Selector{selector("0.0.0.0/0", "0.0.0.0/0")}}},
		"IPsec blocks by default": {
			"ip xfrm policy setdefault out block",
			State{IPsec: []Selector{selector("0.0.0.0/0", "0.0.0.0/0"), selector("::/0", "::/0")}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			newNamespace(t)
			run(t, c.script)
			if diff := diff(c.want, read(t)); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestNamesOutput(t *testing.T) {
	links := []net.Interface{{Name: "eth1", Index: 11}, {Name: "eth10", Index: 12}, {Name: "eti", Index: 267}, {Name: "wan", Index: 14}}
	rule := func(text string) string { return baseChain("inet", "forward", text) }
	const inet = "nftables chain inet t c"
	for _, c := range []struct{ script, chain, want string }{
		{rule(`oifname "eth1" drop`), inet, "eth1"},
		{rule(`oifname != "eth1" drop`), inet, "eth1"},
		{rule(`oifname "eth*" drop`), inet, "eth1 eth10"},
		{rule(`oif 11 drop`), inet, "eth1"},
		{rule(`oif 12-14 drop`), inet, "eth10 wan"},
		{rule(`oif { 11, 267 } drop`), inet, "eth1 eti"},
		{rule(`oif { 11-12, 200-300 } drop`), inet, "eth1 eth10 eti"},
		{rule(`oifname { "eth1", "wan" } drop`), inet, "eth1 wan"},
		{rule(`oifname { "eth*", "wan" } drop`), inet, "eth1 eth10 wan"},
		{rule(`oifname vmap { "eti" : drop, "wan" : accept }`), inet, "eti wan"},
		{rule(`iifname . oifname { "eth1" . "wan", "eti" . "wan" } drop`), inet, "wan"},
		{rule(`ip saddr . oifname . tcp dport { 10.0.0.0/8 . "eth*" . 22 } drop`), inet, "eth1 eth10"},
		{rule(`meta mark set oifname map { "wan" : 7 }`), inet, "wan"},
		{rule(`oifname "wan" iifname "eth1" meta mark 12 drop`), inet, "wan"},
		{rule(`iifname . oif { "eth1" . 14 } iifname . iif { "eth1" . 12 } drop`), inet, "wan"},
		{rule(`iifname "eth1" iif 12 drop`), "", ""},
		{nft("table ip t {\n set s { type ifname; elements = { wan }; }\n chain c { oifname @s drop; }\n}"), "nftables chain ip t c", "wan"},
		{nft("table ip t {\n chain d { oifname wan drop; }\n chain c { oifname wan drop; }\n}"), "nftables chain ip t c, nftables chain ip t d", "wan"},
		{baseChain("bridge", "forward", `oifname "wan" drop`), "", ""},
		{"iptables-nft -A FORWARD -i wan -o eth1 -j DROP", "nftables chain ip filter FORWARD", "eth1"},
		{"ip6tables-nft -A FORWARD ! -o eth+ -j DROP", "nftables chain ip6 filter FORWARD", "eth1 eth10"},
		{"iptables-legacy -t nat -A POSTROUTING -o eth1 -j MASQUERADE", "iptables-legacy chain nat POSTROUTING", "eth1"},
		{"ip6tables-legacy -N zone; ip6tables-legacy -A zone -i wan ! -o eth+", "ip6tables-legacy chain filter zone", "eth1 eth10"},
	} {
		t.Run("", func(t *testing.T) {
			newNamespace(t)
			run(t, c.script)
			state := read(t)
			for _, link := range links {
				want := ""
				if slices.Contains(strings.Fields(c.want), link.Name) {
					want = c.chain
				}
				if got := strings.Join(state.NamesOutput(link.Name, link.Index), ", "); got != want {
					t.Errorf("%s\n%s is named by %q, want %q", c.script, link.Name, got, want)
				}
			}
		})
	}
}

func TestNamesInput(t *testing.T) {
	for script, named := range map[string]bool{
		baseChain("inet", "forward", `iifname { "pccd0p", "lan" } accept`):    true,
		baseChain("inet", "forward", `iifname "lan" oifname "pccd0p" accept`): false,
		"iptables-legacy -A FORWARD -i pccd+ -j ACCEPT":                       true,
		"ip6tables-legacy -A FORWARD -o pccd+ -j ACCEPT":                      false,
	} {
		t.Run("", func(t *testing.T) {
			newNamespace(t)
			run(t, script)
			if state, err := Read(); err != nil || named != state.NamesInput("pccd0p") {
				t.Errorf("%s\ngave %v, %v", script, state.NamesInput("pccd0p"), err)
			}
		})
	}
}

func TestReversePath(t *testing.T) {
	const match = " -t raw -A PREROUTING -m comment --comment first -m rpfilter --invert -j DROP"
	for script, want := range map[string]string{
		baseChain("inet", "prerouting", "fib saddr . mark . iif oif missing drop"): "nftables chain inet t c",
		baseChain("inet", "prerouting", "fib saddr . mark oif missing drop"):       "",
		baseChain("inet", "prerouting", "fib saddr . iif type local drop"):         "",
		"ip6tables-nft" + match:                                    "nftables chain ip6 raw PREROUTING",
		"iptables-legacy" + match:                                  "iptables-legacy chain raw PREROUTING",
		"ip6tables-legacy" + match:                                 "ip6tables-legacy chain raw PREROUTING",
		"iptables-nft -t raw -A PREROUTING -m rpfilter --loose":    "",
		"iptables-legacy -t raw -A PREROUTING -m rpfilter --loose": "",
	} {
		t.Run("", func(t *testing.T) {
			newNamespace(t)
			run(t, script)
			if got := read(t).ReversePath; got != want {
				t.Errorf("%s\ngot %q, want %q", script, got, want)
			}
		})
	}
}

// watch returns a function that waits to be woken with a state that is wanted.
func watch(t *testing.T) (w *Watcher, await func(wanted func(State) bool)) {
	t.Helper()
	woken := make(chan struct{}, 1)
	w, err := Watch(func() {
		select {
		case woken <- struct{}{}:
		default:
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(w.Close)
	state, changed := w.Take()
	if _, again := w.Take(); !changed || again {
		t.Errorf("the first Take says changed = %v, and the second %v", changed, again)
	}
	return w, func(wanted func(State) bool) {
		t.Helper()
		lab.Eventually(t, func() error {
			select {
			case <-woken:
				state, _ = w.Take()
			default:
			}
			if !wanted(state) {
				return fmt.Errorf("the state is %.500v", state)
			}
			return nil
		})
	}
}

func is(want State) func(State) bool { return func(got State) bool { return diff(want, got) == "" } }

func TestWatchFollowsChanges(t *testing.T) {
	newNamespace(t)
	run(t, baseChain("inet", "input", "drop"))
	run(t, "ip xfrm policy") // the loading of a module sends no notification
	w, await := watch(t)
	await(is(State{Host: "nftables chain inet t c"}))
	for _, step := range []struct {
		script string
		wanted func(State) bool
	}{
		{"nft flush ruleset", is(State{})},
		{nft("table ip t {\n set s { type ifname; }\n chain c { oifname @s drop; }\n}"), is(State{})},
		{"nft add element ip t s { wan }", func(s State) bool { return s.NamesOutput("wan", 2) != nil }},
		{addPolicy + "dst 10.2.3.0/24 dir out" + protect, is(State{IPsec: []Selector{selector("0.0.0.0/0", "10.2.3.0/24")}})},
		{"ip xfrm policy flush", is(State{})},
		{"ip xfrm policy setdefault fwd block", func(s State) bool { return len(s.IPsec) == 2 }},
		{"ip xfrm policy setdefault fwd accept", is(State{})},
	} {
		run(t, step.script)
		await(step.wanted)
	}

	run(t, "iptables-legacy -P OUTPUT DROP")
	await(func(s State) bool {
		w.Poll()
		return s.Host == "iptables-legacy chain filter OUTPUT"
	})
	run(t, "iptables-legacy -P OUTPUT ACCEPT")
	w.PollNow()
	if state, changed := w.Take(); !changed || state.Host != "" {
		t.Errorf("changed = %v, and the state is %+v", changed, state)
	}
}

// One transaction of this size overruns the socket.
func TestWatchCopesWithAHugeRuleSet(t *testing.T) {
	newNamespace(t)
	run(t, "nft list tables") // loads the module
	_, await := watch(t)
	var rules strings.Builder
	for i := range 20000 {
		fmt.Fprintf(&rules, "oifname veth%d tcp dport %d drop\n", i%4000, i+1)
	}
	run(t, baseChain("inet", "forward", rules.String()+"oifname last drop"))
	await(func(s State) bool { return s.Forward != "" && s.NamesOutput("last", 2) != nil && s.Unread == "" })

	rules.Reset()
	for i := range 100 {
		fmt.Fprintf(&rules, "add rule inet t c oifname tap%d drop\n", i)
	}
	run(t, nft(rules.String()))
	await(func(s State) bool {
		return s.outputs.count == maxOutputs && strings.Contains(s.Unread, "more than 4096")
	})
	run(t, "nft flush ruleset")
	await(is(State{}))
}

func TestAHugeLegacyTableIsAssumedToFilter(t *testing.T) {
	newNamespace(t)
	run(t, "iptables-legacy-restore <<END\n*filter\n:unused -\n"+strings.Repeat("-A unused -j DROP\n", 30000)+"COMMIT\nEND")
	state, err := Read()
	if err == nil || state.Forward == "" || state.Unread != "cannot read iptables-legacy table filter: it is over 4 MiB" {
		t.Errorf("the state is %+v: %v", state, err)
	}
}

func TestReadingCreatesNoTable(t *testing.T) {
	newNamespace(t)
	run(t, "iptables-legacy -t raw -L; ip6tables-legacy -t raw -L")
	read(t)
	for _, file := range []string{"ip_tables_names", "ip6_tables_names"} {
		if names, err := os.ReadFile("/proc/thread-self/net/" + file); string(names) != "raw\n" {
			t.Errorf("%s has %q: %v", file, names, err)
		}
	}
}

// keepOnly takes the thread's other capabilities away.
func keepOnly(t *testing.T, capabilities uint32) {
	t.Helper()
	data := [2]unix.CapUserData{{Effective: capabilities, Permitted: capabilities}}
	if err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &data[0]); err != nil {
		t.Fatal(err)
	}
}

func TestWhatCannotBeReadIsAssumedToFilter(t *testing.T) {
	newNamespace(t)
	run(t, baseChain("inet", "input", "drop")+"iptables-legacy -L; ip xfrm policy")
	keepOnly(t, 1<<unix.CAP_NET_ADMIN)
	if diff := diff(State{Host: "nftables chain inet t c"}, read(t)); diff != "" {
		t.Error(diff)
	}
	keepOnly(t, 0)
	state, err := Read()
	if err == nil || !strings.Contains(state.Unread, "operation not permitted") {
		t.Errorf("the error is %v, and Unread is %q", err, state.Unread)
	}
	if slices.Contains([]string{state.Transit, state.Prerouting, state.Forward, state.Link, state.Host}, "") || len(state.IPsec) != 2 {
		t.Errorf("the state is %+v", state)
	}
}
