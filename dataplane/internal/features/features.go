// Package features says what this kernel can do, and from that and the settings
// what encapsulates each data plane. Its types are values that never change.
package features

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// The longest lists that can be pushed.
const (
	MaxKernelLabels = 30 // MAX_NEW_LABELS
	MaxKernelSIDs   = 64
)

// Kernel is what a kernel can do.
type Kernel struct {
	Seg6, MPLS bool
	// MaxWeight is the highest weight of a group's member.
	MaxWeight uint32
}

// Probe asks the kernel. It changes nothing, though modules may be loaded.
func Probe(conn *rtnl.Conn) (Kernel, error) {
	weight, err := conn.MaxWeight()
	if errors.Is(err, unix.EPERM) {
		return Kernel{}, fmt.Errorf("changing routes needs CAP_NET_ADMIN: %w", err)
	}
	if err != nil {
		return Kernel{}, fmt.Errorf("probing nexthop objects: %w", err)
	}
	seg6, errSeg6 := conn.HasEncap(rtnl.Seg6([]netip.Addr{netip.IPv6Loopback()}, false))
	mpls, errMPLS := conn.HasEncap(rtnl.MPLS([]uint32{policy.FirstUnreservedLabel}))
	if err := errors.Join(errSeg6, errMPLS); err != nil {
		return Kernel{}, fmt.Errorf("probing the kernel's tunnels: %w", err)
	}
	return Kernel{Seg6: seg6, MPLS: mpls, MaxWeight: weight}, nil
}

// Encap is all that decides how a segment list is encapsulated. It is comparable.
type Encap struct {
	Kernel
	// Wanted is the configured mode.
	Wanted  dataplane.Encap
	Source  netip.Addr
	Reduced bool
	XDP     bool
	// Ingress is set when programs are to see steered traffic as it arrives.
	Ingress bool
	// These are set while something else on the router keeps SRv6 from seg6, and MPLS from its nexthops.
	Diverted, LabelsDiverted bool
	// Protected is set while an IPsec policy matches outer packets.
	Protected bool
}

// With returns how this kernel encapsulates under some settings.
func (k Kernel) With(config dataplane.Config) Encap {
	return Encap{
		Kernel: k, Wanted: config.Encap, Source: config.Source, Reduced: config.Reduced,
		XDP: config.XDP, Ingress: len(config.Interfaces) > 0,
	}
}

var (
	errNoSource = errors.New("SRv6 needs an IPv6 address in headend.address")
	errNoSeg6   = errors.New("this kernel has no seg6 (CONFIG_IPV6_SEG6_LWTUNNEL); set dataplane.encap to auto or ebpf")
	errNoMPLS   = errors.New("this kernel has no MPLS (module mpls_iptunnel); load it, or set dataplane.encap to auto or ebpf")
)

// Mode says what pushes the segments of a plane, or why nothing can.
func (e Encap) Mode(plane policy.Plane) (dataplane.Encap, error) {
	switch {
	case plane == policy.MPLS && e.MPLS && !e.LabelsDiverted:
		return dataplane.EncapKernel, nil
	case plane == policy.MPLS && e.Wanted == dataplane.EncapKernel && !e.XDP:
		return "", errNoMPLS
	case plane == policy.MPLS:
		return dataplane.EncapEBPF, nil
	case !e.Source.Is6():
		return "", errNoSource
	case e.Seg6 && e.Wanted != dataplane.EncapEBPF && !e.Diverted:
		return dataplane.EncapKernel, nil
	case !e.Seg6 && e.Wanted == dataplane.EncapKernel:
		return "", errNoSeg6
	}
	return dataplane.EncapEBPF, nil
}

// MayUseSeg6 reports whether seg6 carries SRv6, or would if that were not diverted.
func (e Encap) MayUseSeg6() bool {
	e.Diverted = false
	return e.InKernel(policy.SRv6)
}

// InKernel reports whether the kernel's own tunnels push the segments of a plane.
func (e Encap) InKernel(plane policy.Plane) bool {
	mode, _ := e.Mode(plane)
	return mode == dataplane.EncapKernel
}

// OnlyTunnels reports whether the tunnel device carries all that can be carried.
func (e Encap) OnlyTunnels() bool {
	srv6, _ := e.Mode(policy.SRv6)
	mpls, _ := e.Mode(policy.MPLS)
	modes := []dataplane.Encap{srv6, mpls}
	return slices.Contains(modes, dataplane.EncapEBPF) && !slices.Contains(modes, dataplane.EncapKernel)
}

// Describe gives the outcome of Mode in words.
func (e Encap) Describe(plane policy.Plane) string {
	mode, err := e.Mode(plane)
	if err != nil {
		return "unavailable: " + err.Error()
	}
	return string(mode)
}

// CheckList says why a segment list cannot be pushed, or nil.
func (e Encap) CheckList(segments []policy.Segment) error {
	if len(segments) == 0 {
		return errors.New("the list is empty")
	}
	plane := segments[0].Plane()
	_, err := e.Mode(plane)
	switch {
	case err != nil:
		return err
	case plane == policy.MPLS && len(segments) >= MaxKernelLabels:
		return fmt.Errorf("%d labels are more than the %d that can be pushed above an explicit null", len(segments), MaxKernelLabels-1)
	case len(segments) > MaxKernelSIDs:
		return fmt.Errorf("%d SIDs are more than the %d that can be pushed", len(segments), MaxKernelSIDs)
	}
	return nil
}
