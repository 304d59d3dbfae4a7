package engine

import (
	"context"
	"errors"
	"reflect"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/liveness"
	"github.com/pccd/pccd/internal/txn"
)

// Reload applies what differs from the running configuration, or changes
// nothing and says why.
func (e *Engine) Reload(ctx context.Context, next *config.Config) error {
	return e.request(ctx, func() error {
		defer e.turn()
		previous := e.config
		if err := errors.Join(checkFixed(previous, next), e.checkRoom(previous, next)); err != nil {
			return err
		}
		if err := e.reconfigureParts(previous, next); err != nil {
			return err
		}
		if next.Liveness == nil && e.prober != nil {
			e.prober.Close()
			e.prober = nil
		}
		// Other dataplane settings can change which lists it can carry.
		if ribOptions(previous) != ribOptions(next) || !reflect.DeepEqual(previous.Dataplane, next.Dataplane) {
			e.rib.SetOptions(ribOptions(next))
		}
		e.config = next
		if previous.RIB.PreferInstalled != next.RIB.PreferInstalled {
			for key := range e.rib.Policies() {
				e.recordInstalled(key)
			}
		}
		return e.applyConfigured(previous, next)
	})
}

func checkFixed(previous, next *config.Config) error {
	if previous.StateDir != next.StateDir {
		return errors.New("state_dir changes only with a restart")
	}
	if (previous.Dataplane.Encap == dataplane.EncapNone) != (next.Dataplane.Encap == dataplane.EncapNone) {
		return errors.New("dataplane.encap changes to or from none only with a restart")
	}
	return nil
}

// reconfigureParts undoes the earlier parts if one refuses. What a peer has noticed
// cannot be undone, so those come last: BGP, which may fail to listen, and then
// the PCC, which refuses nothing that the loader accepts.
func (e *Engine) reconfigureParts(previous, next *config.Config) error {
	hadProber := e.prober != nil
	parts := []func(*config.Config) error{
		e.setLiveness,
		func(c *config.Config) error { return e.dataplane.Reconfigure(e.dataplaneConfig(c)) },
		func(c *config.Config) error { return txn.Apply(e.bgp.Prepare(c.BGP)) },
		func(c *config.Config) error { return e.pcc.Reconfigure(e.pccConfig(c)) },
	}
	for i, reconfigure := range parts {
		err := reconfigure(next)
		if err == nil {
			continue
		}
		for _, undo := range slices.Backward(parts[:i]) {
			err = errors.Join(err, undo(previous))
		}
		if !hadProber && e.prober != nil {
			e.prober.Close()
			e.prober = nil
		}
		return err
	}
	return nil
}

// setLiveness starts or adjusts the prober. Stopping it cannot be undone, and
// is left to the caller.
func (e *Engine) setLiveness(settings *config.Config) (err error) {
	switch {
	case !ribOptions(settings).Probe:
	case e.prober == nil:
		e.prober, err = liveness.New(*settings.Liveness, e.dataplane.NextHops, e.log)
	default:
		err = e.prober.Reconfigure(*settings.Liveness)
	}
	return err
}
