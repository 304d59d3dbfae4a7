package doctor

import (
	"strings"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
)

// capabilities has one bit for each.
type capabilities uint64

func (c capabilities) has(capability int) bool { return c&(1<<capability) != 0 }

func effectiveCapabilities() capabilities {
	var data [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &data[0]) != nil {
		return 0
	}
	return capabilities(data[1].Effective)<<32 | capabilities(data[0].Effective)
}

const firstUnprivilegedPort = 1024

func privileges(settings *config.Config, held capabilities) Check {
	forwards := settings.Dataplane.Encap != dataplane.EncapNone
	// The kernel takes CAP_SYS_ADMIN for the two that were split from it.
	admin := held.has(unix.CAP_SYS_ADMIN)
	bgpPort := settings.BGP.Listen().Port()
	var needed, missing []string
	for _, need := range []struct {
		name, use    string
		wanted, held bool
	}{
		{"CAP_NET_ADMIN", "routes and nexthops", forwards, held.has(unix.CAP_NET_ADMIN)},
		{"CAP_BPF", "eBPF programs", forwards, admin || held.has(unix.CAP_BPF)},
		{"CAP_PERFMON", "eBPF programs", forwards, admin || held.has(unix.CAP_PERFMON)},
		{"CAP_NET_RAW", "the lock on the namespace, ICMP errors and probes", forwards || settings.Liveness != nil, held.has(unix.CAP_NET_RAW)},
		{"CAP_NET_BIND_SERVICE", "the BGP port", bgpPort != 0 && bgpPort < firstUnprivilegedPort, held.has(unix.CAP_NET_BIND_SERVICE)},
	} {
		if need.wanted {
			needed = append(needed, need.name)
		}
		if need.wanted && !need.held {
			missing = append(missing, need.name+" for "+need.use)
		}
	}
	switch {
	case len(missing) > 0:
		return Check{"privileges", Failure, "this process lacks " + strings.Join(missing, ", "),
			"run pccd, and this check, as root; the systemd unit grants what is needed"}
	case len(needed) == 0:
		return Check{Subject: "privileges", Result: OK, Detail: "none are needed"}
	}
	return Check{Subject: "privileges", Result: OK, Detail: "this process has " + strings.Join(needed, ", ")}
}
