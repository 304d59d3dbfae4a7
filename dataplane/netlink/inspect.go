package netlink

import (
	"fmt"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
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
	conn, err := rtnl.Dial()
	var f features
	if err == nil {
		defer conn.Close()
		f, err = probe(conn)
	}
	if err != nil {
		return []Finding{{Subject: "kernel features", Detail: "could not check: " + err.Error(), Remedy: "run as root, on Linux 6.1 or later", Fatal: true}}
	}
	findings := inspectPlanes(f, &config)
	findings = append(findings, Finding{Subject: "nexthop weights", Detail: fmt.Sprintf("1 to %d", f.maxWeight)})
	if lacksInterfaces(f, &config) {
		findings = append(findings, Finding{Subject: "interfaces", Detail: noInterfaces, Remedy: listInterfaces})
	}
	for _, s := range neededSysctls(f, &config) {
		findings = append(findings, inspectSysctl(s, config.ManageSysctls))
	}
	return findings
}

func inspectPlanes(f features, config *dataplane.Config) []Finding {
	srv6, mpls := Finding{Subject: "SRv6"}, Finding{Subject: "MPLS"}
	srv6Mode, srv6Err := f.carrier(config, policy.SRv6)
	mplsMode, mplsErr := f.carrier(config, policy.MPLS)
	srv6.Detail, mpls.Detail = "carried in "+string(srv6Mode)+" mode", "carried in "+string(mplsMode)+" mode"
	if srv6Err != nil {
		srv6.Detail, srv6.Remedy, srv6.Fatal = "SRv6 lists will be down", srv6Err.Error(), mplsErr != nil
	}
	if mplsErr != nil {
		mpls.Detail, mpls.Remedy, mpls.Fatal = "MPLS lists will be down", mplsErr.Error(), srv6Err != nil
	}
	tunnels := Finding{Subject: "BPF tunnels", Detail: "present"}
	if !f.bpfTunnels {
		tunnels.Detail, tunnels.Remedy = "absent: no SRv6 binding SIDs, and no answer to packets too big for SRv6", "use a kernel with CONFIG_LWTUNNEL_BPF"
	}
	return []Finding{srv6, mpls, tunnels}
}

func inspectSysctl(s sysctl, managed bool) Finding {
	finding := Finding{Subject: s.name()}
	switch now, err := s.read(); {
	case err != nil:
		finding.Detail, finding.Remedy = "could not check: "+err.Error(), "mount /proc and enable IPv6"
	case now == s.value:
		finding.Detail = "is " + now
	case managed:
		finding.Detail = fmt.Sprintf("is %s; pccd will set it to %s %s", now, s.value, s.reason)
	default:
		finding.Detail = fmt.Sprintf("is %s and must be %s %s", now, s.value, s.reason)
		finding.Remedy, finding.Fatal = fmt.Sprintf("sysctl -w %s=%s", s.name(), s.value), true
	}
	return finding
}
