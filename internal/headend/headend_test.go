package headend

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/sirupsen/logrus/hooks/test"

	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/store"
	"github.com/pccd/pccd/policy"
)

// weighted is a policy with lists 1 and 2, which start with labels 101 and 102.
func weighted(color, weight int, extra string) string {
	return fmt.Sprintf(`
  - color: %d
    endpoint: 192.0.2.2
    candidate_paths:
      - {name: gold path, %s segment_lists: [{id: 1, weight: %d, segments: [101]}, {id: 2, segments: [102]}]}
`, color, extra, weight)
}

const bindingRange = "binding_sids: {mpls: {first: 500, last: 509}}\n"

func TestReloadAppliesOnlyTheDifference(t *testing.T) {
	h := start(t, t.TempDir(), "policies:"+weighted(1, 3, "")+weighted(2, 3, "")+weighted(3, 3, ""))
	next := "policies:" + weighted(4, 1, "") + weighted(2, 5, "") + weighted(1, 3, "")
	must(t, h.reload(next))
	must(t, h.reload(next))
	h.want(2, "101x5 102x1")
	h.want(3, "")
	h.want(4, "101x1 102x1")
	if applied := h.dataplane.applied[1:]; len(applied) != 1 || len(applied[0].Set) != 2 || len(applied[0].Remove) != 1 {
		t.Errorf("two reloads applied %+v", applied)
	}
}

func TestRefusedReloadChangesNothing(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer taken.Close()
	h := start(t, t.TempDir(), "policies:"+weighted(1, 3, ""))
	must(t, h.Change(t.Context(), func() error {
		return h.host.RIB.Put(&policy.CandidatePath{Ref: policy.Ref{Policy: key(9), Origin: policy.OriginBGP}})
	}))
	changed := "policies:" + weighted(1, 7, "") + weighted(2, 1, "")
	listen := fmt.Sprintf("bgp: {asn: 1, listen_address: 127.0.0.1, listen_port: %d, neighbors: [{address: 127.0.0.1, asn: 1, passive: true}]}\n",
		taken.Addr().(*net.TCPAddr).Port)

	wantError(t, h.reload("limits: {policies: 2}\n"+changed), "there would be 3 policies, and the limit is 2")
	wantError(t, h.reload("dataplane: {encap: none}\n"+changed), "only with a restart")
	wantError(t, h.Reload(t.Context(), parse(t, t.TempDir(), changed)), "state_dir")
	wantError(t, h.reload(listen+changed), "address already in use")
	h.want(1, "101x3 102x1")
	h.want(2, "")
}

func TestRestartKeepsSeedDrainsAndBindingSIDs(t *testing.T) {
	dir := t.TempDir()
	h := start(t, dir, bindingRange+"policies:"+weighted(2, 3, "binding_sid: auto,"))
	must(t, h.Drain(t.Context(), policy.ListSelector{Policy: key(2), Path: "gold path", ID: 1}, true))
	h.want(2, "102x1 bsid 500")
	h.stop()

	again := start(t, dir, bindingRange+"policies:"+weighted(1, 3, "binding_sid: auto,")+weighted(2, 3, "binding_sid: auto,"))
	again.want(1, "101x3 102x1 bsid 501")
	again.want(2, "102x1 bsid 500")
	if other := start(t, t.TempDir(), ""); again.dataplane.seed != h.dataplane.seed || other.dataplane.seed == h.dataplane.seed {
		t.Errorf("seeds: %d, after a restart %d, elsewhere %d", h.dataplane.seed, again.dataplane.seed, other.dataplane.seed)
	}
}

func TestRecordsOfFormat1AreRead(t *testing.T) {
	dir := t.TempDir()
	log, _ := test.NewNullLogger()
	file, err := store.Open(dir, log)
	must(t, err)
	file.Put("settings", []byte("hash_seed"), []byte{1, 2, 3, 4})
	file.Put("bindings", []byte("507"), []byte("1 192.0.2.2 allocated"))
	file.Put("drains", []byte("1 192.0.2.2 2 gold path"), nil)
	file.Put("installed", []byte("2 192.0.2.2"), []byte("config/0/0.0.0.0/1"))
	must(t, file.Start())
	must(t, file.Close())

	h := start(t, dir, bindingRange+"selection: {prefer_installed: true}\npolicies:"+weighted(1, 3, "binding_sid: auto,")+
		weighted(2, 3, "discriminator: 1,")+"      - {name: rival, discriminator: 2, segment_lists: [{segments: [103]}]}\n")
	h.want(2, "101x3 102x1")
	h.want(1, "101x3 bsid 507")
	if h.dataplane.seed != 0x01020304 {
		t.Errorf("seed %#x", h.dataplane.seed)
	}
}

func TestDrain(t *testing.T) {
	policies := "policies:" + weighted(1, 3, "discriminator: 7,")
	h := start(t, t.TempDir(), policies)
	drain := func(color uint32, path string, id uint32, drained bool) error {
		return h.Drain(t.Context(), policy.ListSelector{Policy: key(color), Path: path, ID: id}, drained)
	}
	wantError(t, drain(2, "gold path", 1, true), "no policy of color 2")
	wantError(t, drain(1, "silver", 1, true), `which has "gold path" (config/0/0.0.0.0/7)`)
	wantError(t, drain(1, "gold path", 3, true), "its ids are [1 2]")

	must(t, drain(1, "gold path", 1, true))
	must(t, h.reload(policies+"list_settings: [{color: 1, endpoint: 192.0.2.2, candidate_path: gold path, id: 1, weight: 9}]"))
	h.want(1, "102x1")
	must(t, drain(1, "config/7", 1, false))
	h.want(1, "101x9 102x1")

	must(t, h.reload(policies+"list_settings: [{color: 1, endpoint: 192.0.2.2, candidate_path: config/7, id: 2, drain: true}]"))
	wantError(t, drain(1, "gold path", 2, false), "configuration file")
	h.want(1, "101x3")
}

func TestFailedInstallIsDownAndRetried(t *testing.T) {
	h := start(t, t.TempDir(), "")
	h.dataplane.with(func() { h.dataplane.refuse = errors.New("no memory") })
	must(t, h.reload("policies:"+weighted(1, 3, "")))
	must(t, h.Inspect(t.Context(), func(view View) {
		if state, _ := view.RIB.Policy(key(1)); state.Up || state.Paths[0].Reason != "not installed: no memory" {
			t.Errorf("state is %+v", state)
		}
	}))
	if got := h.events(); got != "list.down list.down path.invalid" {
		t.Errorf("events: %s", got)
	}
	h.dataplane.with(func() { h.dataplane.refuse = nil })
	h.await("the retry", func() bool { return h.dataplane.forwarding(1) == "101x3 102x1" })
}

func TestNetworkEventsMoveTrafficAndAreLogged(t *testing.T) {
	h := start(t, t.TempDir(), "policies:"+weighted(1, 3, ""))
	noRoute := errors.New("no route")
	h.events()
	for _, step := range []struct {
		label              uint32
		err                error
		forwarding, events string
	}{
		{101, noRoute, "102x1", "list.down"},
		{102, noRoute, "", "list.down path.invalid policy.down"},
		{101, nil, "101x3", "list.up policy.up"},
	} {
		h.dataplane.with(func() { h.dataplane.events.Reachable = map[policy.Segment]error{policy.Label(step.label): step.err} })
		h.dataplane.wake <- struct{}{}
		h.await(step.forwarding, func() bool { return h.dataplane.forwarding(1) == step.forwarding })
		if got := h.events(); got != step.events {
			t.Errorf("events: %s, want %s", got, step.events)
		}
	}
}

func TestSweepWaitsForSources(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer silent.Close()
	pces := fmt.Sprintf("pces: [{address: 127.0.0.1, port: %d}]\n", silent.Addr().(*net.TCPAddr).Port)
	swept := func(h *headend) (swept bool) {
		must(t, h.Inspect(t.Context(), func(View) { swept = h.dataplane.swept }))
		return swept
	}
	if !swept(start(t, t.TempDir(), "")) {
		t.Error("no sweep, with no source to wait for")
	}
	if swept(start(t, t.TempDir(), pces)) {
		t.Error("swept before the PCE was back")
	}
	h := start(t, t.TempDir(), pces+"dataplane: {sweep_after: 1s}")
	h.await("the sweep", func() bool { return swept(h) })
}

func TestStopRemovesForwardingOnlyIfConfigured(t *testing.T) {
	for _, cleanup := range []bool{false, true} {
		h := start(t, t.TempDir(), fmt.Sprintf("dataplane: {cleanup_on_stop: %v}", cleanup))
		h.stop()
		if h.dataplane.removed != cleanup {
			t.Errorf("cleanup_on_stop %v: removed %v", cleanup, h.dataplane.removed)
		}
		if err := h.Inspect(t.Context(), func(View) {}); !errors.Is(err, engine.ErrStopped) {
			t.Errorf("after the stop: %v", err)
		}
	}
}

func TestAdvertisedDepthIsWhatTheDataplanePushes(t *testing.T) {
	h := start(t, t.TempDir(), "")
	for asked, want := range map[int]int{8: 8, 20: 13} {
		got := withinDepth(parse(t, h.stateDir, fmt.Sprintf("pcep: {max_labels: %d, max_sids: %d}", asked, asked)).PCC, h.dataplane)
		if got.MaxSIDs != want || got.MaxLabels != asked {
			t.Errorf("asked for %d: %d SIDs and %d labels", asked, got.MaxSIDs, got.MaxLabels)
		}
	}
}

func TestFloodOfEventsIsCountedInFull(t *testing.T) {
	policies := "policies:"
	for color := range 400 {
		policies += weighted(color+1, 1, "")
	}
	logged, omitted := 0, 0
	for _, entry := range start(t, t.TempDir(), policies).logs.AllEntries() {
		if entry.Data["event"] == "policy.up" {
			logged++
		} else if entry.Data["kind"] == "policy.up" {
			omitted += entry.Data["count"].(int)
		}
	}
	if logged < 100 || omitted == 0 || logged+omitted != 400 {
		t.Errorf("%d logged and %d omitted", logged, omitted)
	}
}

func TestRenamedPathKeepsItsBindingSID(t *testing.T) {
	first, second := weighted(1, 3, "binding_sid: auto,"), weighted(2, 3, "binding_sid: auto,")
	h := start(t, t.TempDir(), bindingRange+"policies:"+first+second)
	must(t, h.reload(bindingRange+"policies:"+strings.Replace(first, "gold", "silver", 1)+second))
	h.want(1, "101x3 102x1 bsid 500")
}

func TestRestartKeepsTheInstalledPath(t *testing.T) {
	const prefer = "selection: {prefer_installed: true}\n"
	alone := "policies:" + weighted(1, 3, "discriminator: 1,")
	rivals := alone + "      - {name: rival, discriminator: 2, segment_lists: [{segments: [103]}]}\n"
	for _, c := range []struct {
		files []string
		want  string
	}{
		{[]string{prefer + alone, prefer + rivals}, "101x3 102x1"},
		{[]string{alone, prefer + rivals}, "101x3 102x1"},
		{[]string{prefer + alone, rivals}, "103x1"},
	} {
		h := start(t, t.TempDir(), c.files[0])
		must(t, h.reload(c.files[1]))
		for range 2 {
			h.want(1, c.want)
			h.stop()
			h = start(t, h.stateDir, prefer+rivals)
		}
		h.want(1, c.want)
	}
}

func TestFloodOfSmallTurnsIsCountedOnceASecond(t *testing.T) {
	h := start(t, t.TempDir(), "")
	tally := func() (events, counts int) {
		for _, entry := range h.logs.AllEntries() {
			if entry.Data["event"] == "policy.up" {
				events++
			} else if entry.Data["kind"] == "policy.up" {
				events, counts = events+entry.Data["count"].(int), counts+1
			}
		}
		return events, counts
	}
	lists := []policy.List{{Weight: 1, Segments: []policy.Segment{policy.Label(101)}}}
	// One visit to the loop keeps the timer out, however slow the machine is.
	must(t, h.Change(t.Context(), func() (err error) {
		rib := h.host.RIB
		for color := range uint32(400) {
			err = errors.Join(err, rib.Put(&policy.CandidatePath{Ref: policy.Ref{Policy: key(color + 1)}, Lists: lists}))
			rib.Evaluate()
			h.Headend.events.Observe(rib.Publish())
		}
		return err
	}))
	h.await("the last count", func() bool { events, _ := tally(); return events == 400 })
	if _, counts := tally(); counts > 2 {
		t.Errorf("%d lines count the omitted events", counts)
	}
}

func TestReloadPassesOnTheSIDOfARemovedPolicy(t *testing.T) {
	const oneLabel = "binding_sids: {mpls: {first: 500, last: 500}}\npolicies:"
	h := start(t, t.TempDir(), oneLabel+weighted(1, 3, "binding_sid: auto,"))
	must(t, h.reload(oneLabel+weighted(2, 3, "binding_sid: auto,")))
	h.want(2, "101x3 102x1 bsid 500")
}
