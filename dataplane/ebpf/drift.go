package ebpf

// checksPerCall bounds the time of one [Datapath.HasDrifted].
const checksPerCall = 128

// checks say whether what the last Attach found or did still holds, where a change
// sends no notification.
type checks struct {
	holds []func() bool
	next  int
}

func (c *checks) add(holds func() bool) { c.holds = append(c.holds, holds) }

// HasDrifted reports whether Attach is due for a change that the kernel does not
// announce: a tcx program was detached, or a driver began or ceased to send XDP
// frames. Each call looks at up to 128 of these, in turn.
func (d *Datapath) HasDrifted() bool {
	c := &d.links.checks
	for range min(len(c.holds), checksPerCall) {
		c.next = (c.next + 1) % len(c.holds)
		if !c.holds[c.next]() {
			return true
		}
	}
	return false
}
