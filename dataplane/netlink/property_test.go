package netlink

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

var peers = []netip.Addr{netip.MustParseAddr("198.51.100.9"), netip.MustParseAddr("2001:db8:e::9")}

// model stands in for the RIB: it keeps the wanted policies, and applies those that the
// reachable first SIDs allow.
type model struct {
	*headend
	random *rand.Rand
	sids   []string
	wanted map[policy.Key]policy.Forwarding
	steers map[policy.Destination]policy.Key

	applied map[policy.Key]policy.Forwarding
	steered map[policy.Destination]policy.Key
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func (m *model) forget() {
	m.applied, m.steered = map[policy.Key]policy.Forwarding{}, map[policy.Destination]policy.Key{}
	for _, text := range m.sids {
		m.reachable[segment(text)] = m.Track(segment(text))
	}
}

func (m *model) changePolicy() string {
	key := color(1 + m.random.Uint32N(3))
	if m.random.IntN(6) == 0 {
		delete(m.wanted, key)
		return "remove " + key.String()
	}
	f := policy.Forwarding{Policy: key, Drop: m.random.IntN(2) == 0}
	f.DropUponInvalid = f.Drop
	for i := range 1 + m.random.IntN(4) {
		first := m.random.IntN(len(m.sids))
		segments := slices.Repeat([]string{m.sids[first]}, 1+m.random.IntN(2))
		list := policy.ListKey(int(key.Color)<<16 | i<<12 | first<<4 | len(segments))
		f.Members = append(f.Members, inClass(pick[uint8](m.random, 0, 0, 0, 5), member(list, 1+m.random.Uint64N(1000), segments...)))
	}
	slices.SortStableFunc(f.Members, func(a, b policy.Member) int { return int(a.Class) - int(b.Class) })
	if m.random.IntN(3) == 0 {
		f.BindingSIDs = []policy.Segment{segment(fmt.Sprint("fc00::b", key.Color))}
	}
	m.wanted[key] = f
	return fmt.Sprint("set ", f)
}

func (m *model) changeSteering() string {
	destination := to(pick(m.random, prefix4, prefix6, "0.0.0.0/0", "::/0", "fc00:a::/48", "198.51.100.128/25"))
	destination.Table = pick[uint32](m.random, 0, 0, 0, 100)
	if m.random.IntN(4) == 0 {
		delete(m.steers, destination)
		return fmt.Sprint("unsteer ", destination)
	}
	m.steers[destination] = color(1 + m.random.Uint32N(3))
	return fmt.Sprint("steer ", destination, m.steers[destination])
}

func (m *model) changeNetwork() string {
	const neighbors = `
		neighbour replace fd00:1::2 lladdr 02:00:00:00:00:0a dev a
		neighbour replace fd00:2::2 lladdr 02:00:00:00:00:0b dev b
		neighbour replace 10.0.1.2 lladdr 02:00:00:00:00:0a dev a
		neighbour replace 10.0.2.2 lladdr 02:00:00:00:00:0b dev b`
	link := pick(m.random, "a", "b")
	gateway := pick(m.random, "fd00:1::2", "fd00:2::2")
	prefix := pick(m.random, "fc00:a::/32", "fc00:b::/32", "fc00::/16", prefix6, "2001:db8:e::8/128")
	prefix4 := pick(m.random, prefix4, "default", "198.51.100.8/32")
	commands := pick(m.random,
		"link set dev "+link+"-far down",
		"link set dev a-far up\nlink set dev b-far up"+neighbors,
		"link set dev a-far up\nlink set dev b-far up"+neighbors,
		"link set dev "+link+" down\nlink set dev "+link+" up\naddress add fd00:1::1/64 dev a nodad\naddress add fd00:2::1/64 dev b nodad"+neighbors,
		"link set dev "+link+" mtu "+pick(m.random, "1500", "1600", "9000"),
		"route replace "+prefix+" via "+gateway,
		"route append "+prefix+" via "+gateway,
		"route replace "+prefix+" nexthop via fd00:1::2 nexthop via fd00:2::2",
		"route replace "+prefix+" metric 2000 via "+gateway,
		"nexthop replace id 7 via "+pick(m.random, "fd00:1::2 dev a", "fd00:2::2 dev b")+"\nroute replace "+prefix+" nhid 7",
		"route del "+prefix,
		"route del "+prefix+" via "+gateway,
		"route replace "+prefix4+" via 10.0.1.2",
		"route add "+prefix4+" via 10.0.2.2 metric 20",
		"route del "+prefix4,
		"nexthop flush",
		"rule del priority 165",
		"route flush table all proto 165",
	)
	// Many of these do not apply to the network as it stands, which is no matter.
	_, _ = runIP(commands, "-force")
	return strings.SplitN(commands, "\n", 2)[0]
}

func (m *model) changeSettings() string {
	m.settings.Limits.Policies = 64 << m.random.IntN(4)
	m.settings.Interfaces = pick(m.random, nil, []string{"in"}, []string{"in", "a"})
	m.settings.Reduced = m.random.IntN(2) == 0
	m.settings.Protected = pick(m.random, nil, peers)
	m.check(m.Reconfigure(m.settings))
	return fmt.Sprint("reload ", m.settings.Limits.Policies, m.settings.Interfaces, m.settings.Reduced, m.settings.Protected)
}

// evaluate applies the difference between what is wanted and what was applied.
func (m *model) evaluate() (changed bool) {
	var changes policy.Changes
	next := map[policy.Key]policy.Forwarding{}
	for key, f := range m.wanted {
		f.Members = slices.DeleteFunc(slices.Clone(f.Members), func(l policy.Member) bool { return m.reachable[l.Segments[0]] != nil })
		f.Drop = f.Drop && len(f.Members) == 0
		if !f.Drop && len(f.Members) == 0 {
			continue
		}
		next[key] = f
		if !reflect.DeepEqual(f, m.applied[key]) {
			changes.Set = append(changes.Set, f)
		}
	}
	for key := range m.applied {
		if _, kept := next[key]; !kept {
			changes.Remove = append(changes.Remove, key)
		}
	}
	steers := maps.Clone(m.steers)
	maps.DeleteFunc(steers, func(_ policy.Destination, key policy.Key) bool { _, ok := next[key]; return !ok })
	for destination, key := range steers {
		if m.steered[destination] != key {
			changes.Steer = append(changes.Steer, policy.Route{Destination: destination, Policy: key})
		}
	}
	for destination := range m.steered {
		if _, kept := steers[destination]; !kept {
			changes.Unsteer = append(changes.Unsteer, destination)
		}
	}
	m.applied, m.steered = next, steers
	for _, failure := range m.Apply(changes) {
		m.applied[failure.Policy] = policy.Forwarding{} // so that it is set again
	}
	return !changes.IsEmpty()
}

func (m *model) converge() {
	for range 10 {
		m.quiesce()
		if changed := m.evaluate(); !changed && !m.parts.isBusy() {
			return
		}
	}
	m.t.Fatal("policies keep failing")
}

// state is the kernel's objects and what the BPF programs were told of routes.
func (m *model) state() string {
	var entries []string
	for key, e := range m.parts.fib.Entries() {
		entries = append(entries, fmt.Sprintln("entry", key.Table, key.Prefix, e.Kind, e.Policy.Color, e.Mark, e.Mirrored))
	}
	slices.Sort(entries)
	return m.snapshot() + "\n" + strings.Join(entries, "")
}

// PCCD_SEEDS asks for a longer search than the usual one.
func TestAnyHistoryEndsAsACleanStart(t *testing.T) {
	seeds, err := strconv.Atoi(os.Getenv("PCCD_SEEDS"))
	if err != nil {
		seeds = 2
	}
	eachEncap(t, func(t *testing.T, encap dataplane.Encap) {
		for seed := range seeds {
			t.Run(strconv.Itoa(seed), func(t *testing.T) { runHistory(t, encap, uint64(seed)) })
		}
	})
}

func runHistory(t *testing.T, encap dataplane.Encap, seed uint64) {
	m := &model{
		headend: newNamespace(t, encap), random: rand.New(rand.NewPCG(seed, 165)),
		sids:   []string{"fc00:a::1", "fc00:a::2", "fc00:b::1"},
		wanted: map[policy.Key]policy.Forwarding{}, steers: map[policy.Destination]policy.Key{},
	}
	if encap == dataplane.EncapKernel {
		m.sids = append(m.sids, "100", "200")
	}
	m.settings.Protected = peers
	m.open()
	m.forget()
	const steps = 60
	restartAt := m.random.IntN(steps)
	for step := range steps {
		t.Log(pick(m.random, m.changePolicy, m.changeSteering, m.changeNetwork)())
		if m.random.IntN(15) == 0 {
			t.Log(m.changeSettings())
		}
		if step == restartAt {
			t.Log("restart")
			m.restart()
			m.forget()
		}
		// Changes pile up in every way: unseen, half handled, or settled.
		pick(m.random, func() {}, m.poll, func() { m.evaluate() }, m.converge)()
	}
	m.converge()
	m.check(m.Sweep())
	m.converge()
	reached := m.state()

	m.check(m.Close(true))
	if left := m.snapshot(); left != "" {
		t.Fatalf("Close left:\n%s", left)
	}
	m.open()
	m.forget()
	m.converge()
	if diff := cmp.Diff(strings.Split(m.state(), "\n"), strings.Split(reached, "\n")); diff != "" {
		t.Errorf("-clean start +history:\n%s", diff)
	}
}
