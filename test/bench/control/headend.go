package main

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

const fullTable = 10_000

var endpoint6 = netip.MustParseAddr("fc00:e::1")

// fourLists returns policy i's lists, weighted 1 to 4. No two lists of any policies or
// versions are alike, so nothing can be shared or skipped.
func fourLists(i, version int) []labpce.SegmentList {
	lists := make([]labpce.SegmentList, 4)
	for j := range lists {
		first := netip.AddrFrom16([16]byte{0: 0xfc, 3: byte(0xa + j/2), 15: byte(1 + j%2)})
		middle := netip.AddrFrom16([16]byte{0: 0xfc, 3: 0xe, 8: byte(version >> 8), 9: byte(version), 11: byte(i >> 16), 12: byte(i >> 8), 13: byte(i), 15: byte(2 + j)})
		lists[j] = labpce.SegmentList{
			ID: uint32(j + 1), Weight: new(uint32(j + 1)), Segments: []labpce.Segment{{SID: first}, {SID: middle}, {SID: endpoint6}},
		}
	}
	return lists
}

// prefix is what is steered into policy i. It lies within the tail's /48.
func prefix(i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 0, 0xe, 1, byte(i >> 16), byte(i >> 8), byte(i)}), 80)
}

// headend is pccd in a lab of its own, synchronised with a PCE, with one prefix to steer for each policy to come.
type headend struct {
	*lab.Daemon
	b         *bench
	lab       *lab.Lab
	pce       *pce
	initiates requests
	plspIDs   []uint32
}

func newHeadend(b *bench, mode lab.Mode, policies int, moreConfig string) *headend {
	var config strings.Builder
	config.WriteString(pceConfig + moreConfig + "steering:\n")
	for i := range policies {
		fmt.Fprintf(&config, "- {prefix: '%v', color: %d, endpoint: '%v'}\n", prefix(i), color(i), endpoint6)
	}
	h := &headend{b: b, lab: lab.New(b)}
	listener := listen(h.lab.Headend)
	h.Daemon = h.lab.StartDaemon(mode, config.String())
	h.pce = b.accept(listener, true)
	h.initiates = b.encode(pcep.MsgInitiate, 0, policies, func(i int) pcep.Entry {
		return candidatePath(i, lab.Headend6, endpoint6, fourLists(i, 0)).InitiateEntry()
	})
	return h
}

// install initiates all the policies in one burst, and then checks the first and last with packets.
func (h *headend) install(profile string) cost {
	stop := h.b.profile(h.PID(), profile)
	took := h.b.measure(h.PID(), func() { h.plspIDs = h.pce.exchange(h.initiates) })
	stop()
	h.checkForwarding(0, 0)
	h.checkForwarding(len(h.plspIDs)-1, 0)
	return took
}

// checkForwarding requires that packets for policy i carry the lists of a version on the transit links.
func (h *headend) checkForwarding(i, version int) {
	want := lab.Split{}
	for j, list := range fourLists(i, version) {
		want[fmt.Sprintf("%c %v,%v,%v", "aabb"[j], list.Segments[0].SID, list.Segments[1].SID, list.Segments[2].SID)] = 1
	}
	const anyShare = 100
	h.b.check(h.lab.Observe(lab.Flows(prefix(i).Addr().Next(), 8)).Follows(want, anyShare))
}
