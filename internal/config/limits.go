package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/pccd/pccd/policy"
)

// maxLimit is the highest value of a key under limits, but for lists_per_policy.
const maxLimit = 1 << 24

// limitKeys are the limits that the file's own contents must fit.
type limitKeys struct{ policies, paths, lists, routes value }

func (l *loader) limits(s *section) limitKeys {
	const mostMembers = 256
	defer s.close()
	keys := limitKeys{s.get("policies"), s.get("candidate_paths"), s.get("segment_lists"), s.get("steered_prefixes")}
	l.config.GivenLimits = policy.Limits{
		Policies: number(keys.policies, 1, maxLimit, 0),
		Paths:    number(keys.paths, 1, maxLimit, 0),
		Lists:    number(keys.lists, 1, maxLimit, 0),
		Routes:   number(keys.routes, 1, maxLimit, 0),
		Members:  number(s.get("lists_per_policy"), 1, mostMembers, 0),
	}
	l.config.RIB.Limits = l.config.GivenLimits
	return keys
}

// fitLimits holds the file to the limits that it sets, and fills in the others.
func (l *loader) fitLimits(keys limitKeys) {
	given := l.config.GivenLimits
	check := func(key value, limit, used int) {
		if limit != 0 && used > limit {
			key.fail("is %d, but this file alone has %d", limit, used)
		}
	}
	check(keys.policies, given.Policies, l.used.Policies)
	check(keys.paths, given.Paths, l.used.Paths)
	check(keys.lists, given.Lists, l.used.Lists)
	check(keys.routes, given.Routes, l.used.Routes)
	l.config.RIB.Limits = l.config.LimitsFor(l.used)
	l.config.Dataplane.Limits = l.config.RIB.Limits
}

// CheckLimits says which limits of next would be too low after a reload from c.
// The RIB would then hold used, with what peers have sent.
func (c *Config) CheckLimits(next *Config, used policy.Limits, tooWide []policy.Width) error {
	err := errors.Join(next.checkTotals("those from peers", used), next.checkWidths(tooWide))
	if err != nil && len(c.comparePCEs(next).Removed)+len(c.compareNeighbors(next).Removed) > 0 {
		return errors.Join(err, errPeerStillCounts)
	}
	return err
}

// A removed peer's routes leave in batches after the commit, and the dataplane
// must have room for them until then.
var errPeerStillCounts = errors.New("limits: what a peer has sent counts until it is gone; " +
	"remove the peer in one reload, and lower the limit in the next")

// CheckStored says which limits are too low for a start whose RIB holds used.
func (c *Config) CheckStored(used policy.Limits) error {
	return c.checkTotals("the stored LSPs", used)
}

func (c *Config) checkTotals(others string, used policy.Limits) error {
	check := func(key, what string, limit, used int) error {
		if limit == 0 || used <= limit {
			return nil
		}
		return fmt.Errorf("limits.%s: with %s there would be %d %s, and the limit is %d", key, others, used, what, limit)
	}
	return errors.Join(
		check("policies", "policies", c.GivenLimits.Policies, used.Policies),
		check("candidate_paths", "candidate paths", c.GivenLimits.Paths, used.Paths),
		check("segment_lists", "segment lists", c.GivenLimits.Lists, used.Lists),
		check("steered_prefixes", "steered prefixes", c.GivenLimits.Routes, used.Routes))
}

// checkWidths names the widest policy, whose number is the limit that all would fit.
func (c *Config) checkWidths(tooWide []policy.Width) error {
	if len(tooWide) == 0 {
		return nil
	}
	widest := slices.MaxFunc(tooWide, func(a, b policy.Width) int { return cmp.Compare(a.Lists, b.Lists) })
	err := fmt.Errorf("limits.lists_per_policy: the policy of %s needs %d segment lists, and the limit is %d",
		widest.Policy, widest.Lists, c.GivenLimits.WithDefaults().Members)
	if len(tooWide) > 1 {
		return fmt.Errorf("%w; %d policies are over it", err, len(tooWide))
	}
	return err
}

// WidestLimits returns the highest limits that [Config.LimitsFor] can come to.
func (c *Config) WidestLimits() policy.Limits {
	return c.LimitsFor(policy.Limits{Policies: maxLimit, Paths: maxLimit, Lists: maxLimit, Routes: maxLimit})
}

// LimitsFor returns the limits for a RIB that must hold used. One that the file
// gives stays as it is, and a default is doubled until it is large enough.
func (c *Config) LimitsFor(used policy.Limits) policy.Limits {
	limits := c.GivenLimits
	fit := func(limit *int, standard, used int) {
		if *limit != 0 {
			return
		}
		*limit = standard
		for *limit < used {
			*limit *= 2
		}
	}
	fit(&limits.Policies, limits.WithDefaults().Policies, used.Policies)
	fit(&limits.Paths, limits.WithDefaults().Paths, used.Paths)
	fit(&limits.Lists, limits.WithDefaults().Lists, used.Lists)
	fit(&limits.Routes, limits.WithDefaults().Routes, used.Routes)
	return limits.WithDefaults()
}
