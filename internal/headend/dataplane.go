package headend

import (
	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/netlink"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/txn"
)

func openDataplane(settings dataplane.Config, log logrus.FieldLogger) (engine.Dataplane, error) {
	if settings.Encap == dataplane.EncapNone {
		return noDataplane{dataplane.None()}, nil
	}
	kernel, err := netlink.New(settings, log)
	if err != nil {
		return nil, err
	}
	return kernel, nil
}

// noDataplane has no settings to change and nothing to write.
type noDataplane struct {
	dataplane.Dataplane
}

func (noDataplane) Prepare(dataplane.Config) (txn.Change, error) { return txn.Change{}, nil }

func (noDataplane) Start() error { return nil }
