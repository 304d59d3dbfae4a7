package policy_test

import (
	"slices"
	"testing"

	"github.com/pccd/pccd/policy"
)

func TestTooWideAfter(t *testing.T) {
	type paths = []*policy.CandidatePath
	type widths = []policy.Width
	two, three := candidate(1, 100, via(20, 1), via(21, 1)), candidate(1, 100, via(20, 1), via(21, 1), via(22, 1))
	other, parent := candidate(2, 100, via(23, 1)), candidate(3, 100, constituent(1, 1), constituent(2, 1))
	protected := candidate(1, 100, via(20, 1), via(21, 1), as(policy.Backup, via(22, 1)), as(policy.Backup, via(23, 1)))
	idle := candidate(1, 100, via(20, 1), via(21, 1), via(22, 0), as(policy.Reverse, via(23, 1)))
	for name, test := range map[string]struct {
		was      int
		have     paths
		override *policy.CandidatePath
		edit     policy.Edit
		promote  bool
		want     widths
	}{
		"fits":                  {have: paths{two}},
		"too wide":              {have: paths{three, other}, want: widths{{key(1), 3}}},
		"on standby":            {have: paths{three, candidate(1, 200, via(24, 1))}, want: widths{{key(1), 3}}},
		"shrunk":                {have: paths{three}, edit: policy.Edit{Put: paths{two}}},
		"deleted":               {have: paths{three}, edit: policy.Edit{Delete: []policy.Ref{three.Ref}}},
		"overridden":            {have: paths{two}, override: three, want: widths{{key(1), 3}}},
		"lists that never send": {have: paths{idle}},
		"backups kept":          {have: paths{protected}},
		"backups promoted":      {have: paths{protected}, promote: true, want: widths{{key(1), 3}}},
		"composite":             {have: paths{two, other, parent}, want: widths{{key(3), 3}}},
		"constituent shrunk":    {have: paths{two, other, parent}, edit: policy.Edit{Put: paths{candidate(1, 100, via(20, 1))}}},
		"constituent added":     {was: 2, have: paths{two, parent}, edit: policy.Edit{Put: paths{other}}, want: widths{{key(3), 3}}},
		"composite added":       {was: 2, have: paths{two, other}, edit: policy.Edit{Put: paths{parent}}, want: widths{{key(3), 3}}},
		"composites in a ring":  {have: paths{parent, candidate(1, 100, constituent(3, 1))}},
		"too wide already":      {was: 2, have: paths{three}, edit: policy.Edit{Put: paths{other}}},
	} {
		b := newBench(t, policy.Options{Limits: policy.Limits{Members: test.was}})
		// A list that is down still counts.
		b.reach(20, errNoRoute)
		b.put(test.have...)
		if test.override != nil {
			if err := b.Override(test.override); err != nil {
				t.Fatal(err)
			}
		}
		got := b.TooWideAfter(test.edit, policy.Options{Limits: policy.Limits{Members: 2}, PromoteBackups: test.promote})
		if !slices.Equal(got, test.want) {
			t.Errorf("%s: got %v, want %v", name, got, test.want)
		}
	}
}
