package engine

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sirupsen/logrus"
	"github.com/sirupsen/logrus/hooks/test"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

// rig is an engine whose parts all are stand-ins, and write to one journal.
type rig struct {
	*Engine
	t        *testing.T
	stateDir string
	host     Host
	kernel   *kernel
	journal  []string
	// refusing names the part whose Prepare fails.
	refusing string
}

func (r *rig) log(format string, args ...any) {
	r.journal = append(r.journal, fmt.Sprintf(format, args...))
}

func (r *rig) prepare(name string) (txn.Change, error) {
	if r.refusing == name {
		return txn.Change{}, errors.New(name + " refuses")
	}
	return txn.Change{Commit: func() { r.log("commit %s", name) }, Abort: func() { r.log("abort %s", name) }}, nil
}

// part can stand in any list of Parts.
type part struct {
	rig  *rig
	name string
}

func (p part) Prepare(*Plan) (txn.Change, error) { return p.rig.prepare(p.name) }
func (p part) Start()                            { p.rig.log("start %s", p.name) }
func (p part) Converged() bool                   { return true }
func (p part) Close()                            {}
func (p part) Wake() <-chan struct{}             { return nil }
func (p part) Poll()                             {}
func (p part) Undecided() int                    { return 0 }

func (p part) Observe(outcome policy.Outcome) {
	for _, ref := range outcome.Paths {
		p.rig.log("%s sees %d", p.name, ref.Policy.Color)
	}
}

type kernel struct {
	dataplane.Dataplane
	rig       *rig
	installed map[policy.Key]policy.Forwarding
	events    dataplane.Events
}

func (k *kernel) Prepare(dataplane.Config) (txn.Change, error) { return k.rig.prepare("dataplane") }

func (k *kernel) Start() error {
	k.rig.log("start dataplane")
	return nil
}

func (k *kernel) Poll() dataplane.Events { return k.events }

func (k *kernel) Apply(changes policy.Changes) []dataplane.Failure {
	for _, forwarding := range changes.Set {
		k.rig.log("install %d", forwarding.Policy.Color)
		k.installed[forwarding.Policy] = forwarding
	}
	return nil
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, stateDir: filepath.Join(t.TempDir(), "state")}
	r.kernel = &kernel{Dataplane: dataplane.None(), rig: r, installed: map[policy.Key]policy.Forwarding{}}
	open := func(dataplane.Config, logrus.FieldLogger) (Dataplane, error) { return r.kernel, nil }
	wire := func(host Host, _ *config.Config) (Parts, error) {
		r.host = host
		return Parts{
			Sources: []Source{part{r, "source"}}, Observers: []Observer{part{r, "observer"}},
			Others: []Configurable{part{r, "other"}}, Monitor: part{r, "monitor"},
		}, nil
	}
	log, _ := test.NewNullLogger()
	var err error
	r.Engine, err = New(r.parse(""), log, open, wire)
	must(t, err)
	return r
}

func (r *rig) parse(yaml string) *config.Config {
	settings, err := config.Parse("test.yaml", fmt.Appendf(nil, "headend: {address: 192.0.2.1}\nstate_dir: %q\n%s", r.stateDir, yaml))
	must(r.t, err)
	return settings
}

func (r *rig) run() {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- r.Run(ctx) }()
	select {
	case <-r.Ready():
	case err := <-done:
		r.t.Error(err)
		done <- nil
	}
	r.t.Cleanup(func() {
		cancel()
		must(r.t, <-done)
	})
}

// put posts a path with a list for each label, as a source does.
func (r *rig) put(color uint32, labels ...uint32) {
	path := &policy.CandidatePath{Ref: policy.Ref{Policy: key(color)}}
	for _, label := range labels {
		path.Lists = append(path.Lists, policy.List{Weight: 1, Segments: []policy.Segment{policy.Label(label)}})
	}
	done := make(chan error)
	r.host.Post(r.t.Context(), func() { done <- r.host.RIB.Put(path) })
	must(r.t, <-done)
}

// want checks and empties the journal, between two turns.
func (r *rig) want(journal string) {
	r.t.Helper()
	var got string
	must(r.t, r.Inspect(r.t.Context(), func(*config.Config) {
		got = strings.Join(r.journal, ", ")
		r.journal = nil
	}))
	if got != journal {
		r.t.Errorf("got:  %s\nwant: %s", got, journal)
	}
}

func key(color uint32) policy.Key {
	return policy.Key{Color: color, Endpoint: netip.MustParseAddr("192.0.2.2")}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
