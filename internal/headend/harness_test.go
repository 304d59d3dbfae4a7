package headend

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/sirupsen/logrus/hooks/test"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

// recorder is a dataplane that remembers what it was given.
type recorder struct {
	dataplane.Dataplane
	wake chan struct{}

	mu        sync.Mutex
	seed      uint32
	limits    policy.Limits
	applied   []policy.Changes
	installed map[policy.Key]policy.Forwarding
	refuse    error
	events    dataplane.Events
	swept     bool
	removed   bool
}

func (r *recorder) Apply(changes policy.Changes) (failures []dataplane.Failure) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.applied = append(r.applied, changes)
	for _, forwarding := range changes.Set {
		if r.refuse != nil {
			failures = append(failures, dataplane.Failure{Policy: forwarding.Policy, Err: r.refuse})
		} else {
			r.installed[forwarding.Policy] = forwarding
		}
	}
	for _, key := range changes.Remove {
		delete(r.installed, key)
	}
	return failures
}

func (r *recorder) Prepare(settings dataplane.Config) (txn.Change, error) {
	return txn.Change{Commit: func() { r.with(func() { r.limits = settings.Limits }) }}, nil
}

func (r *recorder) Start() error { return nil }

func (r *recorder) CheckList(segments []policy.Segment) error {
	if segments[0].Plane() == policy.SRv6 && len(segments) > 13 {
		return errors.New("too deep")
	}
	return nil
}

func (r *recorder) Wake() <-chan struct{} { return r.wake }

func (r *recorder) Poll() (events dataplane.Events) {
	r.with(func() { events, r.events = r.events, dataplane.Events{} })
	return events
}

func (r *recorder) Sweep() error {
	r.with(func() { r.swept = true })
	return nil
}

func (r *recorder) Close(remove bool) error {
	r.with(func() { r.removed = remove })
	return nil
}

func (r *recorder) with(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

// forwarding describes a policy as "first label x weight ... bsid N".
func (r *recorder) forwarding(color uint32) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	var words []string
	for _, member := range r.installed[key(color)].Members {
		words = append(words, fmt.Sprintf("%sx%d", member.Segments[0], member.Weight))
	}
	for _, sid := range r.installed[key(color)].BindingSIDs {
		words = append(words, "bsid", sid.String())
	}
	return strings.Join(words, " ")
}

type headend struct {
	*Headend
	t         *testing.T
	stateDir  string
	dataplane *recorder
	logs      *test.Hook
	stop      func()
}

func key(color uint32) policy.Key {
	return policy.Key{Color: color, Endpoint: netip.MustParseAddr("192.0.2.2")}
}

func parse(t *testing.T, stateDir, yaml string) *config.Config {
	t.Helper()
	settings, err := config.Parse("test.yaml", fmt.Appendf(nil, "headend: {address: 192.0.2.1}\nstate_dir: %q\n%s", stateDir, yaml))
	must(t, err)
	return settings
}

func start(t *testing.T, stateDir, yaml string) *headend {
	t.Helper()
	log, logs := test.NewNullLogger()
	kernel := &recorder{Dataplane: dataplane.None(), wake: make(chan struct{}, 1), installed: map[policy.Key]policy.Forwarding{}}
	inner, err := newHeadend(parse(t, stateDir, yaml), log, func(settings dataplane.Config, _ logrus.FieldLogger) (engine.Dataplane, error) {
		kernel.seed = settings.HashSeed
		return kernel, nil
	})
	must(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- inner.Run(ctx) }()
	h := &headend{Headend: inner, t: t, stateDir: stateDir, dataplane: kernel, logs: logs}
	h.stop = sync.OnceFunc(func() {
		cancel()
		must(t, <-done)
	})
	t.Cleanup(h.stop)
	select {
	case <-inner.Ready():
	case err := <-done:
		done <- nil
		t.Fatal(err)
	}
	return h
}

func (h *headend) reload(yaml string) error {
	return h.Reload(h.t.Context(), parse(h.t, h.stateDir, yaml))
}

func (h *headend) want(color uint32, want string) {
	h.t.Helper()
	if got := h.dataplane.forwarding(color); got != want {
		h.t.Fatalf("color %d forwards %q, want %q", color, got, want)
	}
}

func (h *headend) await(what string, reached func() bool) {
	h.t.Helper()
	for deadline := time.Now().Add(time.Minute); !reached(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			h.t.Fatalf("waited in vain for %s", what)
		}
	}
}

// events lists the logged events once the loop is between turns.
func (h *headend) events() string {
	must(h.t, h.Inspect(h.t.Context(), func(View) {}))
	var names []string
	for _, entry := range h.logs.AllEntries() {
		if name, isEvent := entry.Data["event"].(string); isEvent {
			names = append(names, name)
		}
	}
	h.logs.Reset()
	return strings.Join(names, " ")
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}
