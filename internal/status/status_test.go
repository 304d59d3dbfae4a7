package status

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/headend"
	"github.com/pccd/pccd/policy"
)

// testEngine is a real one that forwards nothing, seen through a stand-in kernel.
type testEngine struct {
	*headend.Headend
	kernel        kernel
	visits        int
	held, longest time.Duration
	// between, if set, runs before each visit.
	between func()
}

type kernel struct {
	dataplane.Dataplane
	counters   map[uint32]dataplane.Counters
	routeError error
}

func (k kernel) Counters(key policy.Key) dataplane.Counters { return k.counters[key.Color] }
func (k kernel) RouteError(policy.Destination) error        { return k.routeError }

func (e *testEngine) Inspect(ctx context.Context, read func(headend.View)) error {
	e.visits++
	if e.between != nil {
		e.between()
	}
	return e.Headend.Inspect(ctx, func(view headend.View) {
		start := time.Now()
		view.Dataplane = e.kernel
		read(view)
		took := time.Since(start)
		e.held, e.longest = e.held+took, max(e.longest, took)
	})
}

func parse(t testing.TB, text string) *config.Config {
	t.Helper()
	settings, err := config.Parse("test.yaml", []byte("headend: {address: 'fc00::1'}\ndataplane: {encap: none}\n"+text))
	if err != nil {
		t.Fatal(err)
	}
	settings.StateDir = t.TempDir()
	return settings
}

func start(t testing.TB, settings *config.Config) (*testEngine, Reader) {
	t.Helper()
	log := logrus.New()
	log.SetOutput(io.Discard)
	log.SetLevel(logrus.ErrorLevel)
	inner, err := headend.New(settings, log)
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error)
	go func() { done <- inner.Run(t.Context()) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	e := &testEngine{Headend: inner, kernel: kernel{Dataplane: dataplane.None()}}
	return e, Reader{e}
}

func all(t testing.TB, r Reader, filter Filter) (policies []Policy) {
	t.Helper()
	if err := r.Policies(t.Context(), filter, func(p Policy) error { policies = append(policies, p); return nil }); err != nil {
		t.Fatal(err)
	}
	return policies
}

// Scripts depend on these fields, so each is there even when it is empty.
func TestPromisedJSON(t *testing.T) {
	_, r := start(t, parse(t, `policies: [{color: 7, endpoint: "fc00:e::1", candidate_paths: [{segment_lists: [{segments: [16001]}]}]}]`))
	document, err := json.Marshal(all(t, r, Filter{})[0])
	if err != nil {
		t.Fatal(err)
	}
	var got map[string]any
	if err := json.Unmarshal(document, &got); err != nil {
		t.Fatal(err)
	}
	path := got["candidate_paths"].([]any)[0].(map[string]any)
	list := path["segment_lists"].([]any)[0].(map[string]any)
	for _, level := range [][2]map[string]any{
		{got, {"color": 7.0, "endpoint": "fc00:e::1", "up": true}},
		{path, {"name": "", "origin": "config", "preference": 100.0, "active": true, "reason": ""}},
		{list, {
			"id": 0.0, "weight": 1.0, "role": "forward", "state": "active", "reason": "",
			"segments": []any{"16001"}, "share": 1.0, "packets": 0.0, "bytes": 0.0,
		}},
	} {
		for field, want := range level[1] {
			if diff := cmp.Diff(want, level[0][field]); diff != "" {
				t.Errorf("%s: %s", field, diff)
			}
		}
	}
}

const composite = `
steering: [{prefix: 198.18.0.0/24, color: 1, endpoint: 192.0.2.2}]
policies:
  - {color: 1, endpoint: 192.0.2.2, candidate_paths: [{constituents: [{id: 1, color: 2, weight: 3}, {id: 2, color: 3}]}]}
  - {color: 2, endpoint: 192.0.2.2, candidate_paths: [{segment_lists: [{id: 5, segments: [16]}, {id: 6, segments: [17]}]}]}
  - color: 3
    endpoint: 192.0.2.2
    candidate_paths:
      - segment_lists:
          - {id: 1, segments: [18], backups: [3], opposites: [5]}
          - {id: 3, segments: [19], role: backup}
          - {id: 5, segments: [20], role: reverse}
`

func TestCompositeCountsThroughItsMembers(t *testing.T) {
	e, r := start(t, parse(t, composite))
	count := func(packets ...uint64) Policy {
		members := map[policy.ListKey]dataplane.MemberCounters{}
		err := e.Inspect(t.Context(), func(view headend.View) {
			state, _ := view.RIB.Policy(policy.Key{Color: 1, Endpoint: netip.MustParseAddr("192.0.2.2")})
			for i, member := range state.Forwarding.Members {
				members[member.Key] = dataplane.MemberCounters{Count: dataplane.Count{Packets: packets[i]}, Share: []float64{0.25, 0.5, 0.25}[i]}
			}
		})
		if err != nil {
			t.Fatal(err)
		}
		e.kernel.counters = map[uint32]dataplane.Counters{1: {Members: members}}
		return all(t, r, Filter{})[0]
	}
	shares := func(p Policy) (rows []string) {
		p.eachActive(func(l *List, _ uint8, _ bool) {
			rows = append(rows, fmt.Sprint(l.ID, l.Packets, l.Share, *l.InstalledShare, *l.MeasuredShare))
		})
		return rows
	}
	first := count(10, 40, 50)
	want := []string{"1 50 0.75 0.75 0.5", "5 10 0.375 0.25 0.1", "6 40 0.375 0.5 0.4", "2 50 0.25 0.25 0.5", "1 50 0.25 0.25 0.5"}
	if diff := cmp.Diff(want, shares(first)); diff != "" {
		t.Error(diff)
	}
	second := count(40, 40, 60)
	second.Measure(&first)
	want = []string{"1 80 0.75 0.75 0.75", "5 40 0.375 0.25 0.75", "6 40 0.375 0.5 0", "2 60 0.25 0.25 0.25", "1 60 0.25 0.25 0.25"}
	if diff := cmp.Diff(want, shares(second)); diff != "" {
		t.Errorf("since the first look: %s", diff)
	}

	constituent := all(t, r, Filter{})[2]
	lists := constituent.CandidatePaths[0].SegmentLists
	if got := fmt.Sprint(constituent.Steered.Composites, lists[0].Packets, lists[0].Backups, lists[1].Protects, lists[0].Opposites[0].ID); got != "[1] 0 [3] [1] 5" {
		t.Errorf("composites, packets, backups, protects and opposite: %s", got)
	}
}

func TestRouteThatFailedIsNotSteered(t *testing.T) {
	e, r := start(t, parse(t, composite))
	e.kernel.routeError = errors.New("no such table")
	requests, err := r.Steering(t.Context(), Filter{Problems: true})
	if err != nil || len(requests) != 1 || requests[0].Steered || requests[0].Reason != "its route is not installed: no such table" {
		t.Errorf("%+v, %v", requests, err)
	}
	if policies := all(t, r, Filter{Problems: true}); len(policies) != 1 || policies[0].Steered.Prefixes[0].Error != "no such table" {
		t.Errorf("%+v", policies)
	}
}

// many has n policies of four lists, and a prefix for each.
func many(t testing.TB, n int) *config.Config {
	t.Helper()
	settings := parse(t, "")
	settings.RIB.Limits = policy.Limits{Policies: n}.WithDefaults()
	endpoint := netip.MustParseAddr("192.0.2.2")
	for i := range uint32(n) {
		path := &policy.CandidatePath{Ref: policy.Ref{Policy: policy.Key{Color: i + 1, Endpoint: endpoint}, Origin: policy.OriginConfig}}
		for id := range uint32(4) {
			path.Lists = append(path.Lists, policy.List{ID: id + 1, Weight: 1, Segments: []policy.Segment{policy.Label(16 + id)}})
		}
		prefix := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}), 32)
		settings.Paths = append(settings.Paths, path)
		settings.Steering = append(settings.Steering, policy.Steering{
			Destination: policy.Destination{Prefix: prefix}, Origin: policy.OriginConfig, Endpoint: endpoint, Colors: []policy.Color{{Color: i + 1}},
		})
	}
	return settings
}

func TestWalksAreChunkedAndSurviveChange(t *testing.T) {
	const n, lasting = 2*scanChunk + 200, 2 * scanChunk
	full := many(t, n)
	fewer := *full
	fewer.Paths, fewer.Steering = full.Paths[:lasting], full.Steering[:lasting]
	e, r := start(t, full)
	e.between = func() {
		if err := e.Reload(t.Context(), []*config.Config{full, &fewer}[e.visits%2]); err != nil {
			t.Error(err)
		}
	}
	wantEachOnce := func(colors []uint32, leastVisits int) {
		t.Helper()
		if len(colors) < lasting || colors[lasting-1] != lasting || !slices.IsSorted(colors) || len(slices.Compact(colors)) != len(colors) {
			t.Errorf("%d results, with gaps or repeats", len(colors))
		}
		if e.visits < leastVisits {
			t.Errorf("%d visits to the loop, want at least %d", e.visits, leastVisits)
		}
		e.visits = 0
	}
	var colors []uint32
	for _, p := range all(t, r, Filter{}) {
		colors = append(colors, p.Color)
	}
	wantEachOnce(colors, lasting/scanChunk+lasting/copyChunk)

	requests, err := r.Steering(t.Context(), Filter{})
	colors = nil
	if err != nil {
		t.Fatal(err)
	}
	for _, request := range requests {
		colors = append(colors, request.Colors[0])
	}
	wantEachOnce(colors, lasting/scanChunk+1)
}

// BenchmarkWalk reports how long the status of 100,000 policies holds the loop at a time.
func BenchmarkWalk(b *testing.B) {
	e, r := start(b, many(b, 100_000))
	<-e.Ready()
	for b.Loop() {
		_, err := r.Steering(b.Context(), Filter{})
		if err := errors.Join(err, r.Policies(b.Context(), Filter{}, func(Policy) error { return nil })); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(e.longest.Microseconds()), "µs/longest-visit")
	b.ReportMetric(float64(e.held.Microseconds())/float64(e.visits), "µs/visit")
}
