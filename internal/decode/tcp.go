package decode

import (
	"bytes"
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"
)

const (
	// maxFlows bounds the directions followed at once; past it, all start afresh.
	maxFlows = 1 << 16
	// A hole is given up for lost once this much waits behind it, in one flow or in all.
	maxEarlySegments = 4096
	maxEarlyBytes    = 64 << 20
)

type flowKey struct{ from, to netip.AddrPort }

// flow puts one direction of a TCP connection in order.
type flow struct {
	stream
	order   int // of first appearance
	initial uint32
	next    uint32    // the sequence number that stream needs
	early   []segment // beyond next, sorted
}

type reassembler struct {
	out        *printer
	flows      map[flowKey]*flow
	seen       int
	earlyBytes int
}

func newReassembler(out *printer) *reassembler {
	return &reassembler{out: out, flows: map[flowKey]*flow{}}
}

// ahead returns how far seq lies after base, allowing for wrap-around.
func ahead(seq, base uint32) int { return int(int32(seq - base)) }

func (r *reassembler) add(s segment) {
	// What the receiver acknowledges will not be sent again, so the capture missed it.
	if peer := r.flows[flowKey{s.to, s.from}]; peer != nil && s.flags&tcpACK != 0 {
		for len(peer.early) > 0 && ahead(s.ack, peer.early[0].seq) >= 0 {
			r.skipHole(peer)
		}
	}
	if s.flags&tcpSYN != 0 {
		s.seq++
	}
	f := r.flowOf(s)
	if len(s.payload) == 0 && s.missing == 0 && s.flags&(tcpFIN|tcpRST) == 0 {
		return
	}
	if ahead(s.seq, f.next) <= 0 {
		f.deliver(s)
		r.drain(f)
		return
	}
	s.payload = bytes.Clone(s.payload)
	i, _ := slices.BinarySearchFunc(f.early, s, func(a, b segment) int { return ahead(a.seq, b.seq) })
	f.early = slices.Insert(f.early, i, s)
	r.earlyBytes += len(s.payload)
	if len(f.early) > maxEarlySegments || r.earlyBytes > maxEarlyBytes {
		r.skipHole(f)
	}
}

// flowOf starts a flow for a first segment, or for a SYN that reuses the ports.
func (r *reassembler) flowOf(s segment) *flow {
	key, syn := flowKey{s.from, s.to}, s.flags&tcpSYN != 0
	f := r.flows[key]
	switch {
	case f != nil && (!syn || f.initial == s.seq):
		return f
	case f != nil:
		r.end(f)
	case len(r.flows) >= maxFlows:
		maps.DeleteFunc(r.flows, func(_ flowKey, f *flow) bool { return f.proto == nil && len(f.early) == 0 })
		if len(r.flows) >= maxFlows/2 {
			r.finish()
		}
	}
	r.seen++
	f = &flow{stream: newStream(r.out, key, syn), order: r.seen, initial: s.seq, next: s.seq}
	r.flows[key] = f
	return f
}

// deliver passes on the part of s that is new. s starts at or before next.
func (f *flow) deliver(s segment) {
	old := ahead(f.next, s.seq)
	f.advanceTo(s.time)
	if old < len(s.payload) {
		f.write(s.payload[old:])
	}
	if cut := min(s.missing, len(s.payload)+s.missing-old); cut > 0 {
		f.lose(cut, "cut off by the snapshot length")
	}
	f.next += uint32(max(len(s.payload)+s.missing-old, 0))
	switch {
	case s.flags&tcpRST != 0:
		f.close("reset")
	case s.flags&tcpFIN != 0:
		f.close("closed")
	}
}

// advanceTo keeps a flow's clock from running back when a held segment is delivered.
func (f *flow) advanceTo(t time.Time) {
	if t.After(f.time) {
		f.time = t
	}
}

func (r *reassembler) drain(f *flow) {
	for len(f.early) > 0 && ahead(f.early[0].seq, f.next) <= 0 {
		f.deliver(f.early[0])
		r.earlyBytes -= len(f.early[0].payload)
		f.early[0] = segment{}
		f.early = f.early[1:]
	}
}

func (r *reassembler) skipHole(f *flow) {
	first := f.early[0]
	f.advanceTo(first.time)
	f.lose(ahead(first.seq, f.next), "missing from the capture")
	f.next = first.seq
	r.drain(f)
}

func (r *reassembler) end(f *flow) {
	for len(f.early) > 0 {
		r.skipHole(f)
	}
	f.flush()
}

// finish prints what still waits, and forgets all flows.
func (r *reassembler) finish() {
	for _, f := range slices.SortedFunc(maps.Values(r.flows), func(a, b *flow) int { return cmp.Compare(a.order, b.order) }) {
		r.end(f)
	}
	clear(r.flows)
}
