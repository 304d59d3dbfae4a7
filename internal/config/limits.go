package config

import "github.com/pccd/pccd/policy"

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
