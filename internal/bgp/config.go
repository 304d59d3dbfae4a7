package bgp

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/pccd/pccd/policy"
)

// Defaults of the settings, and the bounds that a configuration must keep.
const (
	DefaultPort         = 179
	DefaultHoldTime     = 90 * time.Second
	DefaultConnectRetry = 5 * time.Second
	DefaultRestartTime  = 120 * time.Second
	DefaultStaleTime    = 120 * time.Second
	DefaultMaxPolicies  = 65536
	DefaultMaxPrefixes  = 131072

	MaxNeighbors   = 64
	MinHoldTime    = 3 * time.Second
	MaxHoldTime    = 65535 * time.Second
	MaxRestartTime = 4095 * time.Second
)

// Config holds the speaker's settings. With no neighbors the speaker is idle.
// A field left at zero takes its default.
type Config struct {
	// ASN is 1 to 4294967295, but not 23456 (AS_TRANS).
	ASN uint32
	// RouterID is an IPv4 address other than 0.0.0.0. Route targets are
	// matched against it.
	RouterID netip.Addr
	// ListenAddress defaults to every address and ListenPort to 179. Nothing
	// listens unless one of them is set or a neighbor is passive, so that
	// another BGP daemon can keep the port.
	ListenAddress netip.Addr
	ListenPort    uint16
	// RestartTime, 1s to MaxRestartTime, is how long routes outlast a restart
	// of pccd or a change of their neighbor's settings while it is not back.
	RestartTime time.Duration
	// StaleTime, 1s to 1h, is how long a neighbor that is back may take to
	// send End-of-RIB before the routes that it has not repeated go.
	StaleTime time.Duration
	// SIDs resolve the segments that name a node or link instead of a SID.
	SIDs []SIDEntry
	// Neighbors have distinct addresses; there are at most MaxNeighbors.
	Neighbors []Neighbor
}

// Neighbor holds the settings of one peering.
type Neighbor struct {
	// Address is unicast and not IPv4-mapped. Here, in LocalAddress and in
	// [Config.ListenAddress], a link-local IPv6 address has a zone and no other does.
	Address netip.Addr
	// Port is the one dialed.
	Port uint16
	// ASN has the range of [Config.ASN]; the same value makes the peering internal.
	ASN uint32
	// LocalAddress, of Address's family, defaults to the kernel's choice.
	LocalAddress netip.Addr
	// Passive waits for the neighbor to connect.
	Passive bool
	// HoldTime is whole seconds from MinHoldTime to MaxHoldTime.
	HoldTime time.Duration
	// ConnectRetry, 100ms to 1h, is the longest pause between attempts.
	ConnectRetry time.Duration
	// MD5Key, of at most 80 bytes, turns on TCP-MD5 (RFC 2385).
	MD5Key Secret
	// NoGracefulRestart removes a neighbor's routes as soon as its session ends.
	NoGracefulRestart bool
	// IgnoreUnknownSubTLVs uses an SR Policy that has sub-TLVs unknown to pccd.
	IgnoreUnknownSubTLVs bool
	// MaxPolicies bounds the SR Policy routes held, of both families together.
	MaxPolicies int
	// Steering is off unless enabled.
	Steering Steering
}

// Steering has a neighbor's colored unicast routes enter policies.
type Steering struct {
	Enabled bool
	// MaxPrefixes bounds the colored routes held, of both families together.
	MaxPrefixes int
	// Table or VRF, not both, is where they are steered; the default is main.
	Table uint32
	VRF   string
}

// SIDEntry gives the SID of a node or link, for segment types C to K. A node
// has Node alone; a link has Node and Interface, or its two addresses in Node
// and Remote. Entries differ in these fields, Algorithm or the SID's plane.
type SIDEntry struct {
	Node      netip.Addr
	Interface uint32
	Remote    netip.Addr
	Algorithm uint8
	SID       policy.Segment
}

// Secret is a key that stays out of logs and output.
type Secret string

func (Secret) String() string { return "(secret)" }

// GoString hides the key from %#v.
func (s Secret) GoString() string { return s.String() }

// MarshalText hides the key from JSON and YAML.
func (s Secret) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

func (c Config) withDefaults() Config {
	c.RestartTime = cmp.Or(c.RestartTime, DefaultRestartTime)
	c.StaleTime = cmp.Or(c.StaleTime, DefaultStaleTime)
	c.Neighbors = slices.Clone(c.Neighbors)
	for i := range c.Neighbors {
		n := &c.Neighbors[i]
		n.Port = cmp.Or(n.Port, DefaultPort)
		n.HoldTime = cmp.Or(n.HoldTime, DefaultHoldTime)
		n.ConnectRetry = cmp.Or(n.ConnectRetry, DefaultConnectRetry)
		n.MaxPolicies = cmp.Or(n.MaxPolicies, DefaultMaxPolicies)
		n.Steering.MaxPrefixes = cmp.Or(n.Steering.MaxPrefixes, DefaultMaxPrefixes)
	}
	return c
}

// Listen returns where the speaker listens. The port is 0 if it does not, and
// the address is the zero Addr for every address.
func (c Config) Listen() netip.AddrPort {
	wanted := c.ListenAddress.IsValid() || c.ListenPort != 0 ||
		slices.ContainsFunc(c.Neighbors, func(n Neighbor) bool { return n.Passive })
	if !wanted || len(c.Neighbors) == 0 {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(c.ListenAddress, cmp.Or(c.ListenPort, DefaultPort))
}
