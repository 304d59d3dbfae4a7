// Package sysctl owns the settings of the network namespace that forwarding
// needs: sysctls, the SRv6 tunnel source and the size of the MPLS table. It sets
// each that nobody else has, or raises a problem if it may not or cannot. It
// records what it changes in the namespace itself, for [Restore].
package sysctl

import (
	"os"
	"strings"

	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/policy"
)

const (
	ipv4Forwarding = "net/ipv4/ip_forward"
	ipv6Forwarding = "net/ipv6/conf/all/forwarding"
	ipv4HashPolicy = "net/ipv4/fib_multipath_hash_policy"
	ipv6HashPolicy = "net/ipv6/fib_multipath_hash_policy"
	flowLabel      = "net/ipv6/seg6_flowlabel"
)

// Setting is the value that a sysctl needs. Its path lies under /proc/sys.
type Setting struct {
	Path, Value, Reason string
}

// Name is the form that sysctl(8) prints, in which dots and slashes swap.
func (s Setting) Name() string { return strings.NewReplacer("/", ".", ".", "/").Replace(s.Path) }

// IsMetBy reports whether a value will do. Forwarding is on at any but 0.
func (s Setting) IsMetBy(value string) bool {
	return value == s.Value || (s.Path == ipv4Forwarding || s.Path == ipv6Forwarding) && !IsDefault(value)
}

// IsDefault reports whether one of the [Needed] sysctls is as the kernel starts.
// Any other value is someone's choice for the whole router, and is left alone.
func IsDefault(value string) bool { return value == "0" }

// Needed returns the sysctls that a way of encapsulating needs.
func Needed(encap features.Encap) []Setting {
	needed := []Setting{
		{ipv4Forwarding, "1", "to forward IPv4"},
		{ipv6Forwarding, "1", "to forward IPv6"},
	}
	if encap.InKernel(policy.SRv6) || encap.InKernel(policy.MPLS) {
		const reason = "to spread flows by their ports, and to let the tc program pick the list"
		needed = append(needed, Setting{ipv4HashPolicy, "1", reason}, Setting{ipv6HashPolicy, "1", reason})
	}
	if encap.InKernel(policy.SRv6) {
		needed = append(needed, Setting{flowLabel, "1", "to give each flow its own outer flow label"})
	}
	return needed
}

// Current reads and writes the sysctls of the calling thread's network namespace.
type Current struct{}

func (Current) Read(path string) (string, error) {
	text, err := os.ReadFile("/proc/sys/" + path)
	return strings.TrimSpace(string(text)), err
}

func (Current) Write(path, value string) error {
	return os.WriteFile("/proc/sys/"+path, []byte(value), 0)
}
