package integration

import (
	"bytes"
	"slices"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// Every other test would pass in an XDP mode if XDP left all to the stack.
func TestXDPForwardsAsTheStackDoes(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		policy := newClassed(mode)
		d := l.StartDaemon(mode, policy.config())
		// A capture on the headend sees what XDP passes on.
		stack := l.Headend.Tap("to-source", "headend")
		flows := slices.Concat(lab.BothFamilies(500), withDSCP(lab.BothFamilies(500), dscpEF))

		fast := l.Send(flows)
		if passed := len(stack.Packets()); passed > len(flows)/20 {
			t.Errorf("XDP left %d of %d packets to the stack", passed, len(flows))
		}
		d.Reload("dataplane: {xdp: false}\n" + policy.config())
		slow := l.Send(flows)
		if passed := len(stack.Packets()); passed < len(flows) {
			t.Errorf("with XDP off, the stack saw %d of %d packets", passed, len(flows))
		}

		wantUnmoved(t, fast, slow)
		// The UDP checksum and the tag after it differ from one sending to the next.
		headers := func(fate lab.Fate) []byte {
			frame := fate.Wire[0].Frame
			return frame[:len(frame)-lab.TagSize-2]
		}
		for i := range flows {
			if !bytes.Equal(headers(fast[i]), headers(slow[i])) {
				t.Fatalf("XDP sends\n%x, and the stack\n%x", headers(fast[i]), headers(slow[i]))
			}
		}
	}, lab.EBPFXDP, lab.KernelSRv6XDP, lab.KernelMPLSXDP)
}
