package integration

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// Nexthops, programs and their tables are numbered in the order of their making.
var arbitraryNumbers = regexp.MustCompile(`\b(id|nhid|group) \d[0-9a-fx,/]*|^\d+:|src ::[0-9a-f:]+`)

func comparableState(node *lab.Node) []string {
	lines := withoutLasting(kernelState(node))
	for i, line := range lines {
		lines[i] = arbitraryNumbers.ReplaceAllString(line, "$1")
	}
	slices.Sort(lines)
	return lines
}

func randomLists(random *rand.Rand, mode lab.Mode) (lists members) {
	for _, n := range random.Perm(6)[:1+random.IntN(4)] {
		on := []func(lab.Mode, int, uint32) member{onA, onB}[n%2]
		lists = append(lists, on(mode, 1+n/2, 1+random.Uint32N(9)))
	}
	return lists
}

// randomConfig also gives the lists that class 0 must use while all links are up.
func randomConfig(random *rand.Rand, mode lab.Mode) (string, members) {
	lists := randomLists(random, mode)
	switch random.IntN(4) {
	case 0:
		return classed{lists, randomLists(random, mode), randomLists(random, mode)}.config(), lists
	case 1:
		return steered(policyOf(100, "constituents: [{color: 1}]"), policyOf(1, lists)), lists
	case 2:
		return steered(policyOf(100, lists, "drop_upon_invalid: true", `binding_sid: "fc00:0:b1::100"`)), lists
	}
	return steered(policyOf(100, lists)), lists
}

func TestRandomChangesEndAsACleanStart(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		seeds := uint64(6)
		if lab.InGuest() {
			seeds = 1
		}
		l := lab.New(t)
		d := l.StartDaemon(mode, "")
		for seed := range seeds {
			l.Step(fmt.Sprint("seed ", seed), func(t *testing.T) {
				random := rand.New(rand.NewPCG(seed, 1))
				var config string
				var lists members
				reload := func() {
					config, lists = randomConfig(random, mode)
					d.Reload(config)
				}
				link := func() string { return []string{"to-a", "to-b"}[random.IntN(2)] }
				restore := func() {
					l.Headend.IP("link set to-a up mtu 1500", "link set to-b up mtu 1500")
					l.RestoreRoutes()
				}
				changes := []func(){
					reload, reload, reload, restore, restore,
					func() { d.Reload("") },
					func() { l.Headend.IP("link set " + link() + " down") },
					func() { l.Headend.IP("link set " + link() + " mtu 1400") },
					func() { l.Headend.IP("nexthop flush") },
					l.Headend.FlushNeighbors,
					func() {
						restore()
						removeFirstSID(l, mode, link()[3:])
					},
				}
				for range 16 {
					changes[random.IntN(len(changes))]()
				}
				reload()
				restore()
				awaitSplit(t, l, lists.split())

				clean := lab.New(t)
				clean.StartDaemon(mode, config)
				lab.Eventually(t, func() error { return sameState(comparableState(clean.Headend), comparableState(l.Headend)) })
			})
		}
	}, withoutXDP...)
}
