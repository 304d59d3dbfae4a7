// Package sysctl owns the settings of the network namespace that forwarding
// needs: sysctls, the SRv6 tunnel source and the size of the MPLS table. It sets
// each that differs, or raises a problem if it may not or cannot, and never sets one back.
package sysctl

import (
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

const ipv6Forwarding = "net/ipv6/conf/all/forwarding"

// Setting is the value that a sysctl needs. Its path lies under /proc/sys.
type Setting struct {
	Path, Value, Reason string
}

// Name is the form that sysctl(8) prints, in which dots and slashes swap.
func (s Setting) Name() string { return strings.NewReplacer("/", ".", ".", "/").Replace(s.Path) }

// Needed returns the sysctls that a way of encapsulating needs.
func Needed(encap features.Encap) []Setting {
	needed := []Setting{
		{"net/ipv4/ip_forward", "1", "to forward IPv4"},
		{ipv6Forwarding, "1", "to forward IPv6"},
	}
	if encap.InKernel(policy.SRv6) || encap.InKernel(policy.MPLS) {
		const reason = "to spread flows by their ports, and to let the tc program pick the list"
		needed = append(needed,
			Setting{"net/ipv4/fib_multipath_hash_policy", "1", reason},
			Setting{"net/ipv6/fib_multipath_hash_policy", "1", reason})
	}
	if encap.InKernel(policy.SRv6) {
		needed = append(needed, Setting{"net/ipv6/seg6_flowlabel", "1", "to give each flow its own outer flow label"})
	}
	return needed
}

// Namespace reads and writes settings.
type Namespace interface {
	Read(path string) (string, error)
	Write(path, value string) error
	TunnelSource() (netip.Addr, error)
	SetTunnelSource(source netip.Addr) error
}

// Current is the [Namespace] of the calling thread.
type Current struct{}

func (Current) Read(path string) (string, error) {
	text, err := os.ReadFile("/proc/sys/" + path)
	return strings.TrimSpace(string(text)), err
}

func (Current) Write(path, value string) error {
	return os.WriteFile("/proc/sys/"+path, []byte(value), 0)
}
func (Current) TunnelSource() (netip.Addr, error)       { return rtnl.TunnelSource() }
func (Current) SetTunnelSource(source netip.Addr) error { return rtnl.SetTunnelSource(source) }

// Network is what others have put in the kernel.
type Network interface {
	Link(index int) rtnl.Link
	Match(table uint32, prefix netip.Prefix) []rtnl.Route
}

// Manager keeps the settings.
type Manager struct {
	namespace Namespace
	view      Network
	problems  *problem.List
	log       logrus.FieldLogger

	mayWrite bool
	ingress  []string
	// labelRoom is the size of the MPLS table, once a binding label has needed it.
	labelRoom uint32
}

// NewManager returns a manager that writes nothing before Apply.
func NewManager(namespace Namespace, view Network, problems *problem.List, log logrus.FieldLogger) *Manager {
	return &Manager{namespace: namespace, view: view, problems: problems, log: log}
}

// Apply sets what a way of encapsulating needs or, without mayWrite, says what differs.
func (m *Manager) Apply(encap features.Encap, mayWrite bool) {
	m.mayWrite = mayWrite
	m.keepAdvertisedRoutes()
	for _, s := range Needed(encap) {
		m.ensure(s)
	}
	key := problem.Key{Code: problem.TunnelSource}
	if !encap.InKernel(policy.SRv6) {
		m.problems.Clear(key)
	} else if err := m.ensureTunnelSource(encap.Source); err != nil {
		m.problems.Raise(key, err.Error())
	} else {
		m.problems.Clear(key)
	}
}

// ensure reports whether the sysctl has its value now.
func (m *Manager) ensure(s Setting) bool {
	key := problem.Key{Code: problem.Sysctl, Subject: s.Path}
	if err := m.set(s); err != nil {
		m.problems.Raise(key, err.Error())
		return false
	}
	m.problems.Clear(key)
	return true
}

func (m *Manager) set(s Setting) error {
	old, err := m.namespace.Read(s.Path)
	switch {
	case err == nil && old == s.Value:
		return nil
	case err == nil && !m.mayWrite:
		return fmt.Errorf("%s is %s and must be %s %s", s.Name(), old, s.Value, s.Reason)
	case m.mayWrite:
		err = m.namespace.Write(s.Path, s.Value)
	}
	if err != nil {
		return fmt.Errorf("cannot set %s to %s %s: %w", s.Name(), s.Value, s.Reason, err)
	}
	m.log.WithFields(logrus.Fields{"sysctl": s.Name(), "from": old, "to": s.Value, "reason": s.Reason}).Info("set a sysctl")
	return nil
}

// keepAdvertisedRoutes saves a default route learned from a router
// advertisement, which turning forwarding on would otherwise delete.
func (m *Manager) keepAdvertisedRoutes() {
	if now, _ := m.namespace.Read(ipv6Forwarding); now != "0" || !m.mayWrite {
		return
	}
	for _, route := range m.view.Match(rtnl.MainTable, netip.PrefixFrom(netip.IPv6Unspecified(), 0)) {
		if route.Protocol != unix.RTPROT_RA || len(route.Hops) == 0 {
			continue
		}
		s := Setting{"net/ipv6/conf/" + m.view.Link(route.Hops[0].Link).Name + "/accept_ra", "2", "to keep the default route while forwarding"}
		if now, _ := m.namespace.Read(s.Path); now == "1" {
			m.ensure(s)
		}
	}
}

// ensureTunnelSource sets what `ip sr tunsrc` shows, one address for the namespace.
func (m *Manager) ensureTunnelSource(source netip.Addr) error {
	old, err := m.namespace.TunnelSource()
	switch {
	case err == nil && old == source:
		return nil
	case err == nil && !m.mayWrite:
		return fmt.Errorf("the SRv6 tunnel source is %s; run `ip sr tunsrc set %s`", old, source)
	case err == nil:
		err = m.namespace.SetTunnelSource(source)
	}
	if err != nil {
		return fmt.Errorf("cannot set the SRv6 tunnel source: %w", err)
	}
	m.log.WithFields(logrus.Fields{"from": old.String(), "to": source.String()}).Info("set the SRv6 tunnel source")
	return nil
}

// MakeRoomFor grows the kernel's MPLS table to hold a binding label. It is never
// shrunk, which would delete others' routes.
func (m *Manager) MakeRoomFor(label uint32) {
	if label < m.labelRoom {
		return
	}
	const path, step = "net/mpls/platform_labels", 1 << 16
	text, _ := m.namespace.Read(path)
	now, _ := strconv.ParseUint(text, 10, 32)
	room := uint32(now)
	if room <= label {
		room = min(label/step*step+step, policy.MaxLabel)
	}
	if done := m.ensure(Setting{path, strconv.Itoa(int(room)), "to hold binding labels"}); done {
		m.labelRoom = room
		m.acceptLabels()
	}
}

// SetIngress names the links where steered traffic arrives.
func (m *Manager) SetIngress(links []string) {
	m.ingress = links
	m.acceptLabels()
}

// acceptLabels lets labelled packets in, once there is a binding label for them.
func (m *Manager) acceptLabels() {
	if m.labelRoom == 0 {
		return
	}
	for _, link := range m.ingress {
		m.ensure(Setting{"net/mpls/conf/" + link + "/input", "1", "to receive packets for binding labels"})
	}
}
