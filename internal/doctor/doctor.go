// Package doctor checks whether this machine can forward as configured. It
// changes nothing.
package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/netlink"
	"github.com/pccd/pccd/internal/config"
)

// Result is the outcome of a check.
type Result string

// A Failure keeps pccd from starting or forwarding; a Warning limits it.
const (
	OK      Result = "ok"
	Warning Result = "warn"
	Failure Result = "fail"
)

// Check is one finding. Every problem has a remedy.
type Check struct {
	Subject string `json:"subject"`
	Result  Result `json:"result"`
	Detail  string `json:"detail"`
	Remedy  string `json:"remedy,omitempty"`
}

// Failed reports whether any check is a [Failure].
func Failed(checks []Check) bool {
	return slices.ContainsFunc(checks, func(check Check) bool { return check.Result == Failure })
}

// defaults stand in for a file that cannot be used.
const defaults = "headend: {address: '2001:db8::1'}"

// Examine checks this network namespace against a configuration file, and
// against the policies of the daemon on the file's socket if one answers.
func Examine(file string) ([]Check, error) {
	settings, err := config.Load(file)
	checks := []Check{{Subject: "configuration", Result: OK, Detail: file + " is valid"}}
	switch {
	case err == nil:
		checks = append(checks, directories(settings)...)
		checks = append(checks, addresses(settings)...)
	case errors.Is(err, fs.ErrNotExist):
		checks[0] = Check{"configuration", Warning, "there is no " + file + ", so the defaults are checked", "write one, or name yours with --config"}
	default:
		checks[0] = Check{"configuration", Failure, err.Error(), "correct the file; meanwhile the defaults are checked"}
	}
	if err != nil {
		settings, err = config.Parse(file, []byte(defaults))
		if err != nil {
			return nil, err
		}
	}
	checks = append(checks, privileges(settings, effectiveCapabilities()))
	if settings.Dataplane.Encap == dataplane.EncapNone {
		return append(checks, Check{Subject: "dataplane", Result: OK, Detail: "encap is none, which asks nothing of the kernel"}), nil
	}
	for _, finding := range netlink.Inspect(settings.Dataplane) {
		check := Check{finding.Subject, OK, finding.Detail, finding.Remedy}
		if finding.Fatal {
			check.Result = Failure
		} else if finding.Remedy != "" {
			check.Result = Warning
		}
		checks = append(checks, check)
	}
	return append(checks, headroom(settings)...), nil
}

func directories(settings *config.Config) []Check {
	return []Check{writable("state_dir", settings.StateDir), writable("control_socket", filepath.Dir(settings.ControlSocket))}
}

// writable accepts a directory that pccd could create.
func writable(key, dir string) Check {
	existing := dir
	for errors.Is(unix.Access(existing, unix.F_OK), unix.ENOENT) && existing != filepath.Dir(existing) {
		existing = filepath.Dir(existing)
	}
	var space unix.Statfs_t
	err := unix.Access(existing+"/.", unix.W_OK|unix.X_OK)
	switch {
	case err != nil:
		return Check{key, Failure, fmt.Sprintf("cannot write in %s: %v", existing, err), "run as root, or choose another " + key}
	case unix.Statfs(existing, &space) == nil && space.Blocks > 0 && space.Bavail == 0:
		return Check{key, Failure, "the file system of " + existing + " is full", "free some space, or choose another " + key}
	}
	return Check{Subject: key, Result: OK, Detail: dir + " can be written"}
}

// addresses warns of a headend address that is not this machine's, as ICMP
// errors and probes return to it.
func addresses(settings *config.Config) (checks []Check) {
	local, err := net.InterfaceAddrs()
	if err != nil || settings.Dataplane.Encap == dataplane.EncapNone {
		return nil
	}
	for _, address := range settings.Addresses {
		check := Check{Subject: "headend.address", Result: OK, Detail: address.String() + " is local"}
		if !slices.ContainsFunc(local, func(other net.Addr) bool {
			prefix, err := netip.ParsePrefix(other.String())
			return err == nil && prefix.Addr() == address
		}) {
			check.Result, check.Detail = Warning, address.String()+" is on no interface, so nothing can return to it"
			check.Remedy = fmt.Sprintf("ip address add %s dev lo", address)
		}
		checks = append(checks, check)
	}
	return checks
}
