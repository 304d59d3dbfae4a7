package headend

import (
	"math"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

// pcepSource is the PCC: a source of the paths that PCEs set, and an observer
// that reports all paths to them.
type pcepSource struct {
	*pcc.Client
	host engine.Host
}

var _ engine.FailureObserver = (*pcepSource)(nil)

// newPCEPSource restores every stored LSP whatever the limits, so that a start
// which they do not fit can say how many there are.
func newPCEPSource(host engine.Host, settings *config.Config) (*pcepSource, error) {
	limits := host.RIB.Options().Limits
	lifted := limits
	lifted.Policies, lifted.Paths, lifted.Lists = math.MaxInt, math.MaxInt, math.MaxInt
	host.RIB.SetLimits(lifted)
	defer host.RIB.SetLimits(limits)

	client, err := pcc.New(withinDepth(settings.PCC, host.Dataplane),
		pcc.Headend{RIB: host.RIB, Post: host.Post, Store: host.Store, Log: host.Log})
	return &pcepSource{Client: client, host: host}, err
}

// Prepare can only check. The MSDs depend on the dataplane's new settings,
// which are in force by the commit.
func (s *pcepSource) Prepare(plan *engine.Plan) (txn.Change, error) {
	var check txn.Transaction
	defer check.Abort()
	if err := check.Add(s.Client.Prepare(plan.Config.PCC)); err != nil {
		return txn.Change{}, err
	}
	return txn.Change{Commit: func() {
		if err := s.Reconfigure(withinDepth(plan.Config.PCC, s.host.Dataplane)); err != nil {
			s.host.Log.WithError(err).Error("the PCC refused settings that differ from checked ones only in lower MSDs")
		}
	}}, nil
}

func (s *pcepSource) Observe(outcome policy.Outcome) { s.PathsChanged(outcome.Paths) }

// withinDepth lowers the advertised MSDs to what the dataplane can push.
func withinDepth(settings pcc.Config, network policy.Network) pcc.Config {
	settings.MaxLabels = deepest(network, policy.Label(policy.FirstUnreservedLabel), settings.MaxLabels)
	settings.MaxSIDs = deepest(network, policy.SID(netip.MustParseAddr("2001:db8::1")), settings.MaxSIDs)
	return settings
}

// deepest finds the longest list, up to most, that the dataplane accepts. For
// a plane that it cannot carry at all the answer is most, so that such a list
// is down with that reason instead of being refused for its depth.
func deepest(network policy.Network, sample policy.Segment, most int) int {
	list := slices.Repeat([]policy.Segment{sample}, most)
	for depth := most; depth > 0; depth-- {
		if network.CheckList(list[:depth]) == nil {
			return depth
		}
	}
	return most
}
