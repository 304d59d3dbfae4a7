package config

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
)

func parseSections(t *testing.T, sections string) *Config {
	t.Helper()
	if !strings.Contains(sections, "headend:") {
		sections += "\nheadend: {address: 192.0.2.1}"
	}
	config, err := Parse("test.yaml", []byte(sections))
	if err != nil {
		t.Fatal(err)
	}
	return config
}

func TestRefusalNamesEachRestartOnlyKey(t *testing.T) {
	running := parseSections(t, "state_dir: /a")
	if err := running.CheckReload(parseSections(t, "state_dir: /a/\ncontrol_socket: /b\ncontrol_group: 7\nlimits: {policies: 9}")); err != nil {
		t.Error(err)
	}
	err := running.CheckReload(parseSections(t, "state_dir: /b\ndataplane: {encap: ebpf}"))
	for _, row := range restartKeys {
		if err == nil || !strings.Contains(err.Error(), row.key+" changes only with a restart") {
			t.Errorf("%s is not named in: %v", row.key, err)
		}
	}
}

func TestManualHasTheRestartOnlyKeys(t *testing.T) {
	table := "| Needs a restart | Because |\n|---|---|\n"
	for _, row := range restartKeys {
		table += fmt.Sprintf("| `%s` | %s |\n", row.key, row.why)
	}
	manual, err := os.ReadFile("../../docs/operations.md")
	if err != nil || !strings.Contains(string(manual), table+"\n") {
		t.Errorf("docs/operations.md (%v) lacks this table:\n%s", err, table)
	}
}

func TestChangesNameThePartThatDiffers(t *testing.T) {
	for sections, want := range map[string]string{
		"": "",
		"headend: {address: 192.0.2.1, srgb: {first: 16000, last: 23999}}": "headend",
		"control_socket: /b":                                              "control_socket",
		"control_group: 7":                                                "control_group",
		"log: {level: debug}":                                             "log",
		"metrics: {per_list: false}":                                      "metrics",
		"limits: {policies: 9}":                                           "limits",
		"dataplane: {sweep_after: 9s}":                                    "dataplane",
		"dataplane: {interfaces: eth0}":                                   "dataplane",
		"binding_sids: {mpls: {first: 500, last: 509}}":                   "binding_sids",
		"selection: {prefer_installed: true}":                             "selection",
		"pcep: {state_timeout: forever}":                                  "pcep",
		"multipath: {max_paths: 3}":                                       "multipath",
		"multipath: {backup: promote}":                                    "multipath",
		"liveness: {}":                                                    "liveness",
		"pces: [{address: 192.0.2.9}]":                                    "pces",
		"bgp: {asn: 1, neighbors: [{address: 192.0.2.9, asn: 1}]}":        "bgp.neighbors bgp",
		"steering: [{prefix: 10.0.0.0/8, color: 1, endpoint: 192.0.2.2}]": "steering",
		"list_settings: [{color: 1, endpoint: 192.0.2.2, candidate_path: a, id: 1, weight: 9}]":                "list_settings",
		"policies: [{color: 1, endpoint: 192.0.2.2, candidate_paths: [{segment_lists: [{segments: [101]}]}]}]": "candidate_paths",
	} {
		var parts []string
		for _, change := range parseSections(t, "").Changes(parseSections(t, sections)) {
			parts = append(parts, change.Part)
		}
		if !slices.Equal(parts, strings.Fields(want)) {
			t.Errorf("%q changes %q, want %q", sections, parts, want)
		}
		if again := parseSections(t, sections).Changes(parseSections(t, sections)); len(again) > 0 {
			t.Errorf("%q differs from itself in %v", sections, again)
		}
	}
}

func TestASectionIsAddedChangedOrRemoved(t *testing.T) {
	none, one, two := parseSections(t, ""), parseSections(t, "bgp: {asn: 1}"), parseSections(t, "bgp: {asn: 2}")
	got := slices.Concat(none.Changes(one), one.Changes(two), two.Changes(none))
	if want := []Change{{Part: "bgp", Added: 1}, {Part: "bgp", Changed: 1}, {Part: "bgp", Removed: 1}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
