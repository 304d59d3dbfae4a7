package headend

import (
	"fmt"
	"maps"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/policy"
)

func TestEventsAndStateHaveTheSameCodes(t *testing.T) {
	const file = `
steering: [{prefix: 10.1.0.0/16, color: 1, endpoint: 192.0.2.2}]
policies:
  - {color: 1, endpoint: 192.0.2.2, candidate_paths: [{name: a, segment_lists: [{id: 1, segments: [101]}]}]}
  - {color: 2, endpoint: 192.0.2.2, candidate_paths: [{name: a, drop_upon_invalid: true, segment_lists: [{id: 1, segments: [102]}]}]}
  - {color: 3, endpoint: 192.0.2.2, candidate_paths: [{constituents: [{color: 1}]}]}
`
	h := start(t, t.TempDir(), file)
	for _, color := range []uint32{1, 2} {
		must(t, h.Drain(t.Context(), policy.ListSelector{Policy: key(color), Path: "a", ID: 1}, true))
	}
	codes := func(r reason.Reason) string { return fmt.Sprint(r.Code, " ", r.Cause) }
	got, words := map[string]string{}, map[string]any{}
	for _, entry := range h.logs.AllEntries() {
		if fields := entry.Data; fields["reason"] != nil {
			name := fmt.Sprint(fields["event"], " ", fields["color"])
			got[name] = fmt.Sprint(fields["reason_code"], " ", fields["cause_code"])
			words[name] = fields["reason"]
		}
	}
	maps.DeleteFunc(got, func(name, _ string) bool { return name == "list.drained 1" || name == "list.drained 2" })
	must(t, h.Inspect(t.Context(), func(view View) {
		for color := uint32(1); color <= 3; color++ {
			state, _ := view.RIB.Policy(key(color))
			got[fmt.Sprint("policy ", color)] = codes(state.Cause)
			if said := words[fmt.Sprint("policy.down ", color)]; said != state.Paths[0].Reason {
				t.Errorf("policy.down of color %d says %q, want the path's words", color, said)
			}
		}
		for state := range view.RIB.Steerings() {
			got["steering"] = codes(state.Cause)
		}
	}))
	const down, dropping = "no_valid_path drained", "drop_upon_invalid drained"
	want := map[string]string{
		"policy 1": down, "policy.down 1": down, "path.invalid 1": "no_valid_list drained",
		"policy 2": dropping, "policy.down 2": dropping, "policy.drop 2": dropping,
		"policy 3": down, "policy.down 3": down, "path.invalid 3": "no_valid_constituent drained",
		"list.down 3": "constituent_down drained", "steering": "policy_down drained",
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}
