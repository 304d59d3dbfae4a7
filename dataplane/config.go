package dataplane

import (
	"net/netip"

	"github.com/pccd/pccd/policy"
)

// Encap says what pushes the segments onto a packet.
type Encap string

// The encapsulation modes.
const (
	EncapAuto   Encap = "auto"
	EncapKernel Encap = "kernel"
	EncapEBPF   Encap = "ebpf"
	EncapNone   Encap = "none"
)

// Config holds the dataplane's settings, with defaults already filled in.
type Config struct {
	Encap Encap
	// Interfaces are names, or shell patterns, of where steered traffic arrives.
	Interfaces []string
	XDP        bool
	// Source is the outer source address of SRv6 packets.
	Source netip.Addr
	// Reduced leaves the first SID out of the SRH (H.Encaps.Red).
	Reduced bool
	// ManageSysctls lets pccd set the sysctls that forwarding needs.
	ManageSysctls bool
	// Labels resolve first labels ahead of the kernel's MPLS table.
	Labels []LabelRoute
	// DSCPClass and TCClass give the forwarding class of a packet.
	DSCPClass [64]uint8
	TCClass   [8]uint8
	// Protected are the peers' addresses: pccd's own traffic to them is never steered.
	Protected []netip.Addr
	// HashSeed makes this headend hash unlike others. It survives restarts.
	HashSeed uint32
	// Limits size the tables.
	Limits policy.Limits
}

// LabelRoute resolves a first label by configuration.
type LabelRoute struct {
	Label uint32
	Via   []LabelHop
}

// LabelHop is one next hop of a [LabelRoute].
type LabelHop struct {
	Gateway netip.Addr
	// Interface may be empty when the routing table knows the gateway.
	Interface string
	// Out replaces the label; [policy.ImplicitNull] pops it.
	Out uint32
}
