package engine

import (
	"net/netip"
	"slices"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

func ribOptions(settings *config.Config) policy.Options {
	options := settings.RIB
	options.Probe = settings.Liveness != nil && settings.Dataplane.Encap != dataplane.EncapNone
	return options
}

func (e *Engine) dataplaneConfig(settings *config.Config) dataplane.Config {
	result := settings.Dataplane
	result.HashSeed = e.hashSeed
	if settings.HashSeed != nil {
		result.HashSeed = *settings.HashSeed
	}
	return result
}

// pccConfig lowers the advertised MSDs to what the dataplane can push.
func (e *Engine) pccConfig(settings *config.Config) pcc.Config {
	result := settings.PCC
	result.MaxLabels = e.deepest(policy.Label(policy.FirstUnreservedLabel), result.MaxLabels)
	result.MaxSIDs = e.deepest(policy.SID(netip.MustParseAddr("2001:db8::1")), result.MaxSIDs)
	return result
}

// deepest finds the longest list, up to most, that the dataplane accepts. For
// a plane that it cannot carry at all the answer is most, so that such a list
// is down with that reason instead of being refused for its depth.
func (e *Engine) deepest(sample policy.Segment, most int) int {
	list := slices.Repeat([]policy.Segment{sample}, most)
	for depth := most; depth > 0; depth-- {
		if e.dataplane.CheckList(list[:depth]) == nil {
			return depth
		}
	}
	return most
}
