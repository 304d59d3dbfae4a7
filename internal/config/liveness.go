package config

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/liveness"
)

func (l *loader) liveness(v value) {
	// The bare key could as well mean on as off.
	if v.bare() {
		v.fail("is empty; write liveness: {} to probe with the defaults, or liveness: null not to probe")
	}
	if !v.present() {
		return
	}
	s := v.section()
	defer s.close()
	config := liveness.Defaults()
	config.Source4, config.Source6 = l.address4, cmp.Or(l.address6, l.config.Dataplane.Source)
	config.Reduced = l.config.Dataplane.Reduced
	config.Interval = s.get("interval").duration(time.Millisecond, time.Minute, config.Interval)
	config.Multiplier = number(s.get("multiplier"), 1, liveness.MaxMultiplier, config.Multiplier)
	config.Loopback = s.get("loopback").boolean(config.Loopback)
	config.WithoutReverse = choice(s.get("without_reverse"), config.WithoutReverse, liveness.Routed, liveness.SBFD, liveness.None)
	config.HoldDown = s.get("hold_down").duration(0, day, config.HoldDown)
	config.MaxHoldDown = s.get("max_hold_down").duration(config.HoldDown, day, max(config.HoldDown, config.MaxHoldDown))
	if code, ok := s.get("dscp").dscp(); ok {
		config.DSCP = code
	}
	config.Reflectors = map[netip.Addr]uint32{}
	seen := firstLines[netip.Addr]{}
	for reflector := range s.get("sbfd_reflectors").sections() {
		endpoint := reflector.need("endpoint").address()
		config.Reflectors[endpoint] = reflector.need("discriminator").identifier()
		if endpoint.IsValid() {
			seen.claim(endpoint, reflector.value, "endpoint")
		}
	}
	// A dry run has no next hops to send probes to.
	if l.config.Dataplane.Encap != dataplane.EncapNone {
		l.config.Liveness = &config
		l.config.RIB.Probe = true
	}
}
