package lab

import (
	"errors"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// firstLabels stand in for the headend's MPLS table on a kernel without one.
var firstLabels = []map[string]any{
	{"label": 16001, "next_hops": []map[string]any{{"via": "10.0.10.2", "out_label": "pop"}}},
	{"label": 16002, "next_hops": []map[string]any{{"via": "10.0.11.2", "out_label": "pop"}}},
}

// popLabels makes a and b hand what is under any labels to the tail, for a
// kernel without MPLS.
func (l *Lab) popLabels() {
	l.t.Helper()
	if l.pops {
		return
	}
	l.pops = true
	// A copied frame must be whole, with its checksums.
	l.Headend.SetOffload("to-a", TXChecksum, false)
	l.Headend.SetOffload("to-b", TXChecksum, false)
	l.popLabelsOn(l.A, 0xa)
	l.popLabelsOn(l.B, 0xb)
}

func (l *Lab) popLabelsOn(transit *Node, id byte) {
	l.t.Helper()
	in, out := transit.Tap("to-headend", ""), transit.Tap("to-tail", "")
	pop := func(p Packet) {
		inner, _ := ParseHeader(p.Inner)
		if len(p.Labels) == 0 || !inner.Destination.IsValid() {
			return
		}
		frame := Flow{Destination: inner.Destination}.Ethernet(p.Inner)
		copy(frame, []byte{2, 0, 0, 0, 0xe, id, 2, 0, 0, 0, id, 0xe})
		_ = out.Write(frame) // A failure shows as a loss.
	}
	var stop atomic.Bool
	done := make(chan error)
	go func() {
		var err error
		for err == nil && !stop.Load() {
			const milliseconds = 50
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(in.socket.fd), Events: unix.POLLIN}}, milliseconds)
			err = errors.Join(in.drain(pop), out.drain(func(Packet) {}))
		}
		done <- err
	}()
	l.t.Cleanup(func() {
		stop.Store(true)
		must(l.t, <-done)
	})
}
