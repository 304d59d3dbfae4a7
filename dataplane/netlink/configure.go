package netlink

import (
	"errors"
	"net/netip"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

var planes = []policy.Plane{policy.SRv6, policy.MPLS}

// Reconfigure implements [dataplane.Dataplane].
func (d *Dataplane) Reconfigure(config dataplane.Config) error { return txn.Apply(d.Prepare(config)) }

// Prepare checks new settings and reserves what they need. Nothing shows until
// the change is committed.
func (d *Dataplane) Prepare(config dataplane.Config) (txn.Change, error) {
	if config.Encap != d.config.Encap {
		return txn.Change{}, errors.New("changing dataplane.encap needs a restart")
	}
	config = normalize(config)
	tables, err := d.programs.Prepare(config)
	if err != nil {
		return txn.Change{}, err
	}
	return txn.Change{Commit: func() { d.commit(config, tables) }, Abort: tables.Abort}, nil
}

func (d *Dataplane) commit(config dataplane.Config, tables txn.Change) {
	generation := d.programs.Generation()
	tables.Commit()
	d.configure(config)
	if d.started {
		d.enforce()
	}
	if d.programs.Generation() != generation {
		d.parts.freeReplacedTables()
	}
}

// configure tells the parts of new settings, and writes nothing.
func (d *Dataplane) configure(config dataplane.Config) {
	d.config = config
	d.parts.configure(config, d.encap())
}

// enforce makes the kernel follow the settings.
func (d *Dataplane) enforce() {
	d.parts.sysctls.Apply(d.encap(), d.config.ManageSysctls)
	if _, err := d.encap().Mode(policy.SRv6); err == nil {
		d.relay.start(d.config.Source)
	}
	d.parts.settle()
	d.wakeIfBusy()
}

func (d *Dataplane) encap() features.Encap { return d.kernel.With(d.config) }

// normalize fills in the limits, and gives peers the form that routes have.
func normalize(config dataplane.Config) dataplane.Config {
	config.Limits = config.Limits.WithDefaults()
	peers := make([]netip.Addr, len(config.Protected))
	for i, peer := range config.Protected {
		peers[i] = peer.Unmap().WithZone("")
	}
	config.Protected = peers
	return config
}
