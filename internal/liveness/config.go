package liveness

import (
	"errors"
	"net/netip"
	"time"
)

// Mode is how a probe returns.
type Mode string

// The modes.
const (
	Loopback Mode = "loopback"
	Routed   Mode = "routed"
	SBFD     Mode = "sbfd"
	None     Mode = "none"
)

// Config holds the prober's settings, with defaults already filled in.
type Config struct {
	Interval time.Duration
	// Multiplier is how many probes in a row must be lost for a list to be dead.
	Multiplier int
	// Loopback sends the probes of a list that has a reverse path back on it.
	Loopback bool
	// WithoutReverse is the mode of lists that have no reverse path.
	WithoutReverse Mode
	// HoldDown is how long a dead list must answer before it is used again.
	// It doubles for a list that keeps failing, up to MaxHoldDown.
	HoldDown, MaxHoldDown time.Duration
	DSCP                  uint8
	// Source4 and Source6 are the headend's addresses, where probes return.
	Source4, Source6 netip.Addr
	// Reduced leaves the first SID out of the SRH, as the dataplane does.
	Reduced bool
	// Reflectors maps a policy's endpoint to its S-BFD discriminator. An IPv4
	// endpoint that is not listed uses its address.
	Reflectors map[netip.Addr]uint32
}

// Defaults returns the settings of an empty liveness section.
func Defaults() Config {
	const cs6 = 48
	return Config{
		Interval: 100 * time.Millisecond, Multiplier: 3, Loopback: true, WithoutReverse: Routed,
		HoldDown: time.Second, MaxHoldDown: time.Minute, DSCP: cs6,
	}
}

// MaxMultiplier is the most that an S-BFD packet can say.
const MaxMultiplier = 255

func (c *Config) check() error {
	switch {
	case c.Interval < time.Millisecond:
		return errors.New("liveness: the interval is below 1ms")
	case c.Multiplier < 1 || c.Multiplier > MaxMultiplier:
		return errors.New("liveness: the multiplier is not from 1 to 255")
	case c.WithoutReverse != Routed && c.WithoutReverse != SBFD && c.WithoutReverse != None:
		return errors.New("liveness: the mode without a reverse path is not routed, sbfd or none")
	}
	return nil
}
