package netlink

// setPolling starts or stops the search for changes that send no notification, so
// that a daemon without policies never wakes. What changed meanwhile is read
// before the first policy is installed.
func (d *Dataplane) setPolling(enabled bool) {
	d.mirror.SetPolling(enabled)
	begins := enabled && !d.polling
	d.polling = enabled
	if begins {
		d.parts.sysctls.Follow()
		d.firewall.PollNow()
		d.followFirewall()
	}
}

// pollSettings looks at the sysctls, the tunnel source and the firewall, once for each tick of the mirror.
func (d *Dataplane) pollSettings() {
	if !d.parts.ticked {
		return
	}
	d.parts.ticked = false
	d.parts.sysctls.Follow()
	d.firewall.Poll()
}
