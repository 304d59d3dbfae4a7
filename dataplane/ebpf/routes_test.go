package ebpf

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
	"github.com/pccd/pccd/test/lab"
)

func TestTheLongestPrefixWins(t *testing.T) {
	t.Parallel()
	r, random := newRig(t, viaTunnel), rand.New(rand.NewPCG(5, 5))
	keyOf := func(color int) policy.Key { return policy.Key{Color: uint32(color), Endpoint: lab.Headend4} }
	for color := range 8 {
		must(t, r.SetPolicy(Policy{Key: keyOf(color), Members: []Member{member(1, 1, "fc00:a::1", fmt.Sprint("fc00:e::1", color))}}))
	}
	// Addresses that differ from one another in few bits, anywhere below the steered prefixes.
	address := func(family int) netip.Addr {
		raw := families[family].Destination.AsSlice()
		bit := steered[family].Bits() + random.IntN(8*len(raw)-steered[family].Bits())
		raw[bit/8] ^= 0x80 >> (bit % 8)
		flipped, _ := netip.AddrFromSlice(raw)
		return flipped
	}
	model := map[netip.Prefix]int{}
	steer := func(prefix netip.Prefix) {
		model[prefix] = random.IntN(8)
		// Those with a mark are not cached.
		route := Route{Destination: Destination{unix.RT_TABLE_MAIN, prefix}, Kind: Tunnel, Policy: keyOf(model[prefix]), ClassMark: random.Uint32N(2)}
		must(t, errors.Join(r.Steer([]Route{route})...))
	}
	steer(steered[0])
	steer(steered[1])
	var added []netip.Prefix
	for step := range 400 {
		family := step % 2
		flow, shortest := families[family], steered[family].Bits()+1
		switch choice := random.IntN(4); {
		case choice < 2 || len(added) == 0:
			added = append(added, netip.PrefixFrom(address(family), shortest+random.IntN(flow.Destination.BitLen()-shortest+1)).Masked())
			steer(added[len(added)-1])
		case choice == 2:
			steer(added[random.IntN(len(added))])
		default:
			gone := added[random.IntN(len(added))]
			delete(model, gone)
			must(t, r.Unsteer([]Destination{{unix.RT_TABLE_MAIN, gone}}))
		}
		flow.Destination = address(family)
		longest := steered[family]
		for prefix := range model {
			if prefix.Contains(flow.Destination) && prefix.Bits() > longest.Bits() {
				longest = prefix
			}
		}
		if got, want := r.send(flow.Frame(tag)).Path(), fmt.Sprint("a fc00:a::1,fc00:e::1", model[longest]); got != want {
			t.Fatalf("step %d: %v took %q, and %v leads to %q", step, flow.Destination, got, longest, want)
		}
	}

	// The programs and Go must agree on where a cached route is, in either half of its line.
	for _, second := range []bool{false, true} {
		host := Destination{unix.RT_TABLE_MAIN, netip.PrefixFrom(flow6.Destination, 128)}
		must(t, r.Unsteer([]Destination{host}))
		if line, _ := r.maps.cacheLineFor(host.key()); second {
			line.Way[0] = objects.CachedRoute{Value: 1}
		}
		must(t, errors.Join(r.SetPolicy(Policy{Key: keyOf(9), Members: []Member{member(1, 1, "fc00:b::1")}}),
			errors.Join(r.Steer([]Route{{Destination: host, Kind: Tunnel, Policy: keyOf(9)}})...), r.maps.routes().Delete(host.key())))
		if got := r.send(flow6.Frame(tag)).Path(); got != "b fc00:b::1" {
			t.Errorf("with only its cache entry, a route led to %q", got)
		}
	}
}
