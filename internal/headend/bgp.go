package headend

import (
	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/txn"
)

// bgpSource is the BGP speaker, a source of SR Policies and colored routes.
type bgpSource struct {
	*bgp.Speaker
}

func newBGPSource(host engine.Host, settings *config.Config) (*bgpSource, error) {
	speaker, err := bgp.New(settings.BGP, bgp.Headend{RIB: host.RIB, Post: host.Post, Store: host.Store, Log: host.Log})
	return &bgpSource{speaker}, err
}

func (s *bgpSource) Prepare(plan *engine.Plan) (txn.Change, error) {
	return s.Speaker.Prepare(plan.Config.BGP)
}

// Start has nothing left to do: the first commit started the sessions.
func (*bgpSource) Start() {}
