package lab

import "testing"

// reporter sends failures to the step that runs, and leaves cleaning up to
// the test that owns the lab.
type reporter struct {
	T
	owner T
}

func (r *reporter) Cleanup(f func()) { r.owner.Cleanup(f) }

// Step runs a subtest that shares the lab and its daemons with the steps
// before and after it, which saves seconds in a guest. A step puts back what
// it changed in the network, with t.Cleanup or defer.
func (l *Lab) Step(name string, step func(t *testing.T)) {
	r := l.t.(*reporter)
	parent := r.T.(*testing.T)
	parent.Helper()
	parent.Run(name, func(t *testing.T) {
		r.T = t
		t.Cleanup(func() { r.T = parent })
		step(t)
	})
}
