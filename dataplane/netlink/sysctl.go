package netlink

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// sysctl is a setting that forwarding needs. Its path lies under /proc/sys.
type sysctl struct {
	path, value, reason string
}

// name is the form that sysctl(8) prints, in which dots and slashes swap.
func (s sysctl) name() string { return strings.NewReplacer("/", ".", ".", "/").Replace(s.path) }

func (s sysctl) read() (string, error) {
	text, err := os.ReadFile("/proc/sys/" + s.path)
	return strings.TrimSpace(string(text)), err
}

const ipv6Forwarding = "net/ipv6/conf/all/forwarding"

func neededSysctls(f features, config *dataplane.Config) []sysctl {
	needed := []sysctl{
		{"net/ipv4/ip_forward", "1", "to forward IPv4"},
		{ipv6Forwarding, "1", "to forward IPv6"},
	}
	if f.inKernel(config, policy.SRv6) || f.inKernel(config, policy.MPLS) {
		const reason = "to spread flows by their ports, and to let the tc program pick the list"
		needed = append(needed,
			sysctl{"net/ipv4/fib_multipath_hash_policy", "1", reason},
			sysctl{"net/ipv6/fib_multipath_hash_policy", "1", reason})
	}
	if f.inKernel(config, policy.SRv6) {
		needed = append(needed, sysctl{"net/ipv6/seg6_flowlabel", "1", "to give each flow its own outer flow label"})
	}
	return needed
}

// ensure sets a sysctl, or reports the problem if it may not or cannot.
func (k *Dataplane) ensure(s sysctl) {
	old, err := s.read()
	switch {
	case err == nil && old == s.value:
		delete(k.problems, s.path)
	case err == nil && !k.config.ManageSysctls:
		k.report(s.path, fmt.Sprintf("%s is %s and must be %s %s", s.name(), old, s.value, s.reason))
	default:
		if err := os.WriteFile("/proc/sys/"+s.path, []byte(s.value), 0); err != nil {
			k.report(s.path, fmt.Sprintf("cannot set %s to %s %s: %v", s.name(), s.value, s.reason, err))
			return
		}
		delete(k.problems, s.path)
		k.log.WithFields(logrus.Fields{"sysctl": s.name(), "from": old, "to": s.value, "reason": s.reason}).Info("set a sysctl")
	}
}

func (k *Dataplane) applySettings() {
	k.keepAdvertisedRoutes()
	for _, s := range neededSysctls(k.features, &k.config) {
		k.ensure(s)
	}
	if k.usesSeg6() {
		k.ensureTunnelSource()
	}
	if delete(k.problems, "interfaces"); lacksInterfaces(k.features, &k.config) {
		k.report("interfaces", noInterfaces+"; "+listInterfaces)
	}
}

// keepAdvertisedRoutes saves a default route learned from a router
// advertisement, which turning forwarding on would otherwise delete.
func (k *Dataplane) keepAdvertisedRoutes() {
	if now, _ := (sysctl{path: ipv6Forwarding}).read(); now != "0" || !k.config.ManageSysctls {
		return
	}
	for _, route := range k.view.Match(mainTable, defaultIPv6) {
		if route.Protocol != unix.RTPROT_RA || len(route.Hops) == 0 {
			continue
		}
		s := sysctl{"net/ipv6/conf/" + k.view.Links[route.Hops[0].Link].Name + "/accept_ra", "2", "to keep the default route while forwarding"}
		if now, _ := s.read(); now == "1" {
			k.ensure(s)
		}
	}
}

// ensureTunnelSource sets what `ip sr tunsrc` shows, one address for the namespace.
func (k *Dataplane) ensureTunnelSource() {
	const problem = "tunsrc"
	old, err := rtnl.TunnelSource()
	if err == nil && old != k.config.Source {
		if !k.config.ManageSysctls {
			k.report(problem, fmt.Sprintf("the SRv6 tunnel source is %s; run `ip sr tunsrc set %s`", old, k.config.Source))
			return
		}
		if err = rtnl.SetTunnelSource(k.config.Source); err == nil {
			k.log.WithFields(logrus.Fields{"from": old.String(), "to": k.config.Source.String()}).Info("set the SRv6 tunnel source")
		}
	}
	if delete(k.problems, problem); err != nil {
		k.report(problem, "cannot set the SRv6 tunnel source: "+err.Error())
	}
}

// makeRoomFor grows the kernel's MPLS table to hold a binding label. It is
// never shrunk, which would delete others' routes.
func (k *Dataplane) makeRoomFor(label uint32) {
	if label < k.labelRoom {
		return
	}
	const step = 1 << 16
	room := min(label/step*step+step, policy.MaxLabel)
	s := sysctl{"net/mpls/platform_labels", strconv.Itoa(int(room)), "to hold binding labels"}
	text, _ := s.read()
	if now, _ := strconv.ParseUint(text, 10, 32); uint32(now) <= label {
		k.ensure(s)
	} else {
		room = uint32(now)
		delete(k.problems, s.path)
	}
	if k.problems[s.path] == "" {
		k.labelRoom = room
		k.acceptLabels()
	}
}

// acceptLabels lets labelled packets in, once there is a binding label for them.
func (k *Dataplane) acceptLabels() {
	if k.labelRoom == 0 {
		return
	}
	for _, link := range k.view.Links {
		if k.isIngress(link) {
			k.ensure(sysctl{"net/mpls/conf/" + link.Name + "/input", "1", "to receive packets for binding labels"})
		}
	}
}
