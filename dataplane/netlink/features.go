package netlink

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

const (
	maxKernelLabels = 30 // MAX_NEW_LABELS
	maxKernelSIDs   = 64
)

// features are what this kernel can do.
type features struct {
	seg6, mpls, bpfTunnels bool
	maxWeight              uint32
}

func probe(conn *rtnl.Conn) (f features, err error) {
	if f.maxWeight, err = conn.MaxWeight(); errors.Is(err, unix.EPERM) {
		return f, fmt.Errorf("changing routes needs CAP_NET_ADMIN: %w", err)
	} else if err != nil {
		return f, fmt.Errorf("probing nexthop objects: %w", err)
	}
	var seg6, mpls, bpf error
	f.seg6, seg6 = conn.HasEncap(rtnl.Seg6([]netip.Addr{netip.IPv6Loopback()}, false))
	f.mpls, mpls = conn.HasEncap(rtnl.MPLS([]uint32{policy.FirstUnreservedLabel}))
	f.bpfTunnels, bpf = conn.HasEncap(rtnl.BPF(""))
	if err := errors.Join(seg6, mpls, bpf); err != nil {
		return f, fmt.Errorf("probing the kernel's tunnels: %w", err)
	}
	return f, nil
}

var (
	errNoSource  = errors.New("SRv6 needs an IPv6 address in headend.address")
	errNoSeg6    = errors.New("this kernel has no seg6 (CONFIG_IPV6_SEG6_LWTUNNEL); set dataplane.encap to auto or ebpf")
	errNoMPLS    = errors.New("this kernel has no MPLS (module mpls_iptunnel); load it, or set dataplane.xdp")
	errNoTunnels = errors.New("this kernel has no BPF tunnels (CONFIG_LWTUNNEL_BPF)")
)

// carrier says what pushes the segments of a plane, or why nothing can.
func (f features) carrier(config *dataplane.Config, plane policy.Plane) (dataplane.Encap, error) {
	switch {
	case plane == policy.MPLS && f.mpls:
		return dataplane.EncapKernel, nil
	case plane == policy.MPLS && !config.XDP:
		return "", errNoMPLS
	case plane == policy.MPLS:
	case !config.Source.Is6():
		return "", errNoSource
	case f.seg6 && config.Encap != dataplane.EncapEBPF:
		return dataplane.EncapKernel, nil
	case config.Encap == dataplane.EncapKernel:
		return "", errNoSeg6
	}
	if !f.bpfTunnels {
		return "", errNoTunnels
	}
	return dataplane.EncapEBPF, nil
}

func (f features) inKernel(config *dataplane.Config, plane policy.Plane) bool {
	mode, _ := f.carrier(config, plane)
	return mode == dataplane.EncapKernel
}

func (f features) describe(config dataplane.Config, plane policy.Plane) string {
	mode, err := f.carrier(&config, plane)
	if err != nil {
		return "unavailable: " + err.Error()
	}
	return string(mode)
}

// CheckList implements [policy.Network].
func (k *Dataplane) CheckList(segments []policy.Segment) error {
	if len(segments) == 0 {
		return errors.New("the list is empty")
	}
	plane := segments[0].Plane()
	mode, err := k.features.carrier(&k.config, plane)
	switch {
	case err != nil:
		return err
	case plane == policy.MPLS && len(segments) >= maxKernelLabels:
		return fmt.Errorf("%d labels are more than the %d that can be pushed above an explicit null", len(segments), maxKernelLabels-1)
	case mode == dataplane.EncapEBPF:
		return k.fitsTunnel(segments)
	case len(segments) > maxKernelSIDs:
		return fmt.Errorf("%d SIDs are more than the %d that can be pushed", len(segments), maxKernelSIDs)
	}
	return nil
}

func (k *Dataplane) fitsTunnel(segments []policy.Segment) error {
	if size := ebpf.Overhead(segments, k.config.Reduced); size > ebpf.MaxOverhead {
		return fmt.Errorf("%d segments need a header of %d bytes, and eBPF can push at most %d", len(segments), size, ebpf.MaxOverhead)
	}
	return nil
}
