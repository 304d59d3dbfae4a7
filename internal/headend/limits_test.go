package headend

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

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
