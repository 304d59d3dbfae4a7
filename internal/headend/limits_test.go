package headend

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/policy"
)

func steering(prefixes ...string) string {
	text := "steering:\n"
	for _, prefix := range prefixes {
		text += fmt.Sprintf("  - {prefix: %s, color: 1, endpoint: 192.0.2.2}\n", prefix)
	}
	return text
}

func (h *headend) wantSteered(want string) {
	h.t.Helper()
	var prefixes []string
	must(h.t, h.Inspect(h.t.Context(), func(view View) {
		for destination := range view.RIB.SteeredInto(key(1)) {
			prefixes = append(prefixes, destination.Prefix.String())
		}
	}))
	slices.Sort(prefixes)
	if got := strings.Join(prefixes, " "); got != want {
		h.t.Fatalf("steered %q, want %q", got, want)
	}
}

func TestPrefixThatAPeerSteersTooKeepsItsPlace(t *testing.T) {
	const a, b, limit = "10.1.0.0/16", "10.2.0.0/16", "limits: {steered_prefixes: 1}\n"
	h := start(t, t.TempDir(), limit+steering(a)+"policies:"+weighted(1, 3, ""))
	fromBGP := policy.Steering{
		Destination: policy.Destination{Prefix: netip.MustParsePrefix(a)},
		Origin:      policy.OriginBGP, Endpoint: key(1).Endpoint, Colors: []policy.Color{{Color: 1}},
	}
	must(t, h.Change(t.Context(), func() error { return h.host.RIB.Steer(fromBGP) }))

	next := limit + steering(b) + "policies:" + weighted(1, 7, "")
	for range 2 {
		wantError(t, h.reload(next), "limits.steered_prefixes: with those from peers there would be 2")
		h.want(1, "101x3 102x1")
		h.wantSteered(a)
	}
	must(t, h.Change(t.Context(), func() error {
		h.host.RIB.Unsteer(fromBGP.Destination, policy.OriginBGP)
		return nil
	}))
	must(t, h.reload(next))
	h.want(1, "101x7 102x1")
	h.wantSteered(b)
}

func TestDefaultLimitFollowsTheFileAndThePeers(t *testing.T) {
	const standard = 16384
	h := start(t, t.TempDir(), "")
	must(t, h.Change(t.Context(), func() error {
		var edit policy.Edit
		for color := range uint32(standard - 1) {
			edit.Put = append(edit.Put, &policy.CandidatePath{Ref: policy.Ref{Policy: key(100 + color), Origin: policy.OriginBGP}})
		}
		h.host.RIB.Apply(edit)
		return nil
	}))
	one := "policies:" + weighted(1, 3, "")
	for _, step := range []struct {
		file  string
		limit int
	}{{one, standard}, {one + weighted(2, 3, ""), 2 * standard}, {one, standard}} {
		must(t, h.reload(step.file))
		must(t, h.Inspect(t.Context(), func(view View) {
			if got := view.RIB.Options().Limits; got.Policies != step.limit || got != h.dataplane.limits {
				t.Errorf("the RIB has %+v and the dataplane %+v, want %d policies", got, h.dataplane.limits, step.limit)
			}
		}))
	}
}

func TestReloadKeepsRoomForEveryPolicysLists(t *testing.T) {
	const one, three = "limits: {lists_per_policy: 1}\n", "limits: {lists_per_policy: 3}\n"
	wantRefused := func(h *headend, file, text string) {
		t.Helper()
		wantError(t, h.CheckReload(t.Context(), parse(t, h.stateDir, file)), text)
		wantError(t, h.reload(file), text)
	}
	for _, origin := range []policy.Origin{policy.OriginPCEP, policy.OriginBGP} {
		h := start(t, t.TempDir(), "")
		path := &policy.CandidatePath{Ref: policy.Ref{Policy: key(1), Origin: origin}}
		for label := range uint32(3) {
			path.Lists = append(path.Lists, policy.List{Weight: 1, Segments: []policy.Segment{policy.Label(101 + label)}})
		}
		must(t, h.Change(t.Context(), func() error { return h.host.RIB.Put(path) }))
		wantRefused(h, one, "limits.lists_per_policy: the policy of color 1 endpoint 192.0.2.2 needs 3 segment lists, and the limit is 1")
		must(t, h.reload(three))
		h.want(1, "101x1 102x1 103x1")
	}

	file := "policies:" + weighted(1, 3, "") + weighted(2, 3, "") +
		"  - {color: 3, endpoint: 192.0.2.2, candidate_paths: [{constituents: [{color: 1}, {color: 2}]}]}\n"
	h := start(t, t.TempDir(), file)
	wantRefused(h, three+file, "the policy of color 3 endpoint 192.0.2.2 needs 4 segment lists, and the limit is 3")
	_, err := config.Parse("test.yaml", []byte("headend: {address: 192.0.2.1}\n"+one+file))
	wantError(t, err, "the policy of color 2 endpoint 192.0.2.2 has 2 forward lists here, and limits.lists_per_policy is 1")
	must(t, h.reload(one+"policies: [{color: 1, endpoint: 192.0.2.2, candidate_paths: [{name: gold path, segment_lists: [{segments: [101]}]}]}]"))
	h.want(1, "101x1")
}

func TestRefusalSaysToRemoveThePeerFirst(t *testing.T) {
	const advice = "remove the peer in one reload, and lower the limit in the next"
	const limit, speaker = "limits: {steered_prefixes: 1}\n", "bgp: {asn: 1, neighbors: [{address: 192.0.2.9, asn: 1}]}\n"
	dir, used := t.TempDir(), policy.Limits{Routes: 4}
	running := parse(t, dir, speaker)
	wantError(t, running.CheckLimits(parse(t, dir, limit), used, nil), advice)
	if err := running.CheckLimits(parse(t, dir, limit+speaker), used, nil); err == nil || strings.Contains(err.Error(), advice) {
		t.Errorf("with the peer kept: %v", err)
	}
	must(t, running.CheckLimits(parse(t, dir, ""), used, nil))
}
