package netlink

import (
	"fmt"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/attach"
	"github.com/pccd/pccd/dataplane/internal/conflict"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/firewall"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/sysctl"
	"github.com/pccd/pccd/policy"
)

// Finding is the outcome of one check by [Inspect].
type Finding struct {
	// Subject is what was checked: a kernel feature or a sysctl.
	Subject string
	// Detail says what was found.
	Detail string
	// Remedy is empty when all is well.
	Remedy string
	// Fatal is set when pccd cannot forward as configured until it is mended.
	Fatal bool
}

// Inspect checks the kernel features and sysctls that config needs. It changes
// nothing in the network namespace, though the kernel may load its MPLS modules.
func Inspect(config dataplane.Config) []Finding {
	if config.Encap == dataplane.EncapNone {
		return []Finding{{Subject: "dataplane", Detail: "encap is none, which needs nothing of the kernel"}}
	}
	kernel, err := probe()
	if err != nil {
		return []Finding{{Subject: "kernel features", Detail: "could not check: " + err.Error(), Remedy: "run as root, on Linux 6.1 or later", Fatal: true}}
	}
	encap := kernel.With(config)
	state, _ := firewall.Read() // what it cannot read, it takes for a firewall
	carried, bypassed := encap, conflict.BypassedBySeg6(state)
	carried.Diverted = bypassed != "" && config.Encap != dataplane.EncapKernel
	carried.LabelsDiverted = state.Flowtable != "" && config.Encap != dataplane.EncapKernel
	findings := inspectPlanes(carried)
	if bypassed != "" && carried.InKernel(policy.SRv6) {
		findings = append(findings, Finding{Subject: "firewall", Detail: "seg6 takes forwarded packets past " + bypassed, Remedy: "set dataplane.encap to auto"})
	}
	findings = append(findings, Finding{Subject: "nexthop weights", Detail: fmt.Sprintf("1 to %d", kernel.MaxWeight)})
	if attach.LacksInterfaces(carried) {
		findings = append(findings, Finding{Subject: "interfaces", Detail: attach.NoInterfaces, Remedy: attach.ListInterfaces})
	}
	for _, s := range sysctl.Needed(encap) {
		findings = append(findings, inspectSysctl(s, config.ManageSysctls))
	}
	return findings
}

func probe() (features.Kernel, error) {
	conn, err := rtnl.Dial()
	if err != nil {
		return features.Kernel{}, err
	}
	defer conn.Close()
	return features.Probe(conn)
}

func inspectPlanes(encap features.Encap) []Finding {
	srv6 := inspectPlane(encap, policy.SRv6, "SRv6")
	mpls := inspectPlane(encap, policy.MPLS, "MPLS")
	neither := srv6.Remedy != "" && mpls.Remedy != ""
	srv6.Fatal = neither
	mpls.Fatal = neither
	return []Finding{srv6, mpls}
}

func inspectPlane(encap features.Encap, plane policy.Plane, name string) Finding {
	mode, err := encap.Mode(plane)
	if err != nil {
		return Finding{Subject: name, Detail: name + " lists will be down", Remedy: err.Error()}
	}
	return Finding{Subject: name, Detail: "carried in " + string(mode) + " mode"}
}

func inspectSysctl(s sysctl.Setting, managed bool) Finding {
	name := s.Name()
	now, err := sysctl.Current{}.Read(s.Path)
	switch {
	case err != nil:
		return Finding{Subject: name, Detail: "could not check: " + err.Error(), Remedy: "mount /proc and enable IPv6"}
	case s.IsMetBy(now):
		return Finding{Subject: name, Detail: "is " + now}
	case managed && sysctl.IsDefault(now):
		return Finding{Subject: name, Detail: fmt.Sprintf("is %s; pccd will set it to %s %s", now, s.Value, s.Reason)}
	}
	return Finding{
		Subject: name, Detail: fmt.Sprintf("is %s and must be %s %s", now, s.Value, s.Reason),
		Remedy: fmt.Sprintf("sysctl -w %s=%s", name, s.Value), Fatal: sysctl.IsDefault(now),
	}
}
