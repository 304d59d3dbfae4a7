package labpce

import (
	"encoding/hex"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pccd/pccd/pcep"
)

func TestTheShippedScenariosLoad(t *testing.T) {
	files := must(filepath.Glob("../../configs/scenarios/*.yaml"))
	equal(t, true, len(files) > 0)
	for _, f := range files {
		if _, err := Load(f); err != nil {
			t.Error(err)
		}
	}
}

func TestScenariosSendWhatAnotherEncoderDoes(t *testing.T) {
	g := start(t, `
headend: 2001:db8:11::1
asn: 64500
originator: 192.0.2.9
steps:
  - initiate:
      name: c100-d1
      color: 100
      endpoint: &endpoint 2001:db8:ee::1
      segment_lists:
        - {id: 1, weight: 3, segments: ["2001:db8:11a1:2b2:3c3:4d4:5e5:6f6", "2001:db8:21a1:2b2:3c3:4d4:5e5:6f6"]}
        - {id: 2, segments: ["2001:db8:31a1:2b2:3c3:4d4:5e5:6f6"]}
  - initiate:
      name: c200-d1
      color: 200
      headend: 192.0.2.1
      endpoint: 192.0.2.2
      discriminator: 1
      segment_lists:
        - {id: 1, segments: [16001, 16009], backups: [3]}
        - {id: 2, segments: [16002, 16009], backups: [3]}
        - {id: 3, segments: [16003, 16009], role: backup}
  - initiate: {name: c300-d1, color: 300, endpoint: *endpoint, discriminator: 1, constituents: [{id: 1, weight: 2, color: 1}, {id: 2, weight: 5, color: 2}]}
  - initiate: {name: c400-d1, color: 400, endpoint: *endpoint, discriminator: 1, constituents: [{id: 1, class: 0, color: 1}, {id: 2, class: 5, color: 2}]}
  - update:
      name: own
      segment_lists:
        - {id: 1, segments: [16005, 16006], opposites: [{id: 3, same_links: true}]}
        - {id: 2, segments: [16007, 16008]}
        - {id: 3, segments: [16006, 16005], opposites: [{id: 1, same_links: true}], role: Reverse}
`, Options{})
	pcc := g.connect(pcep.Entry{LSP: &pcep.LSP{ID: 100, Flags: pcep.LSPDelegate, TLVs: []pcep.TLV{pcep.SymbolicName("own")}}})
	equal(t, vector("multipath_open"), hexOf(pcep.Message{Type: pcep.MsgOpen, Objects: []pcep.Object{pcc.PeerOpen}}))
	for i, name := range []string{"weighted", "backup", "composite", "per-flow"} {
		m := pcc.receive(pcep.MsgInitiate)
		equal(t, vector("multipath_pcinitiate_"+name), hexOf(m))
		pcc.accept(m.Entries()[0], uint32(i+1))
	}
	m := pcc.receive(pcep.MsgUpdate)
	equal(t, vector("multipath_pcupd_opposite"), hexOf(m))
	pcc.accept(m.Entries()[0], 100)
	g.ends("")
}

func TestKeysBecomeTheirBytes(t *testing.T) {
	const list = "segment_lists: [{segments: [16002]}]"
	for _, c := range []struct{ top, keys, want string }{
		{"", list, "c0000202" + "0710000c2408000903e82000"}, // bare, right after END-POINTS
		{"", `segment_lists: [{segments: [{index: 5}]}]`, "2408000800000005"},
		{"", "segment_lists: [{weight: 0, segments: []}]", "003d000400000000" + "07100004"},
		{"", "segment_lists: [{opposites: [0, {id: 2, same_nodes: true}]}]", "003f00080000000000000000" + "003f00080000000100000002"},
		{"", "setup_type: srv6, constituents: [{color: 1}]", "001c000400000003"},
		{"", "binding_sid: 74565, " + list, "003700070000000012345000"},
		{"", "binding_sid: 'fc00::1', " + list, "0037001402000000fc000000000000000000000000000001"},
		{"", "binding_sid: auto, segment_lists: [{segments: ['fc00::1']}]", "0037000402000000"},
		{"", "priority: 9, explicit_null: ipv6, drop_upon_invalid: true, " + list, "0044000409000000" + "0045000402000000" + "0046000400010000"},
		{"", "multipath: {max_paths: 2, flags: [weight, opposite]}, " + list, "003c000400020005"},
		{"", "policy_name: p, candidate_path_name: c, " + list, "0038000170000000" + "003a000163000000"},
		{"", "bidirectional: {id: 5, co_routed: true}, " + list, "00080005c0000201" + "0036000400000002"},
		{"dialect: multipath-draft", "multipath: {}, constituents: [{color: 1, class: 5}]", "003c00040000001f"},
		{"dialect: multipath-draft", "constituents: [{color: 1, class: 5}]", "004c00040000000d"},
		// As in the captures of Pola and pathd.
		{"encoding: cisco", list, "03e82000" + "221000180000000900010004000000640003000400000064"},
		{"encoding: cisco", "binding_sid: 1111, " + list, "ffe100060000004570000000"},
		{"encoding: juniper", list, "ffe10000c0000201" + "ffe3000800000064c0000202"},
	} {
		s := must(Parse([]byte(c.top + "\nheadend: 192.0.2.1\nsteps: [{initiate: {name: a, color: 100, endpoint: 192.0.2.2, " + c.keys + "}}]")))
		p := s.withDefaults(*s.Steps[0].Initiate, 1)
		if got := hexOf(pcep.NewMessage(pcep.MsgInitiate, p.InitiateEntry())); !strings.Contains(got, c.want) {
			t.Errorf("%s %s: no %s in %s", c.top, c.keys, c.want, got)
		}
	}
}

func TestANewBindingWithdrawsTheOld(t *testing.T) {
	const removeOld = "0037000700800000" + "00457000"
	current := LSP{Entry: pcep.Entry{LSP: &pcep.LSP{ID: 1, TLVs: []pcep.TLV{pcep.Binding{Label: 1111}}}}}
	for want, b := range map[string]BindingSID{
		removeOld + "0037000700000000" + "008ae000": {Segment: Segment{Label: 2222}},
		"0037000700000000" + "00457000":             {Segment: Segment{Label: 1111}},
		removeOld:                                   {None: true},
		"":                                          {Auto: true},
	} {
		e := (&CandidatePath{BindingSID: &b}).UpdateEntry(current)
		const headers = 12
		equal(t, want, hex.EncodeToString(must(pcep.Message{Objects: []pcep.Object{e.LSP}}.MarshalBinary())[headers:]))
	}
}

func TestMistakesNameTheirLine(t *testing.T) {
	initiate := func(keys string) string {
		return "steps:\n- initiate: {name: a, color: 1, endpoint: '::1', " + keys + "}"
	}
	for text, want := range map[string]string{
		"":                               "the scenario has no steps",
		"steps: [":                       "line 1: not valid YAML: did not find expected node content",
		"steps: [{print: a}]\n---\na: b": "line 2: a second YAML document starts here; remove the ---",
		"step: []\nencoding: nokia":      "line 1: unknown key \"step\"\n" + `line 2: "nokia" is not one of cisco, juniper, standard`,
		"headend: here":                  `line 1: "here" is not an IP address`,
		"steps: 3":                       "line 1: want a list, not this `3`",
		"steps:\n- print: a\n-\n":        "line 3: empty step",
		"steps:\n- delete: gold":         "line 2: want keys and values, not this `gold`",
		"steps:\n- delete: {}":           "line 2: name is missing",
		"steps:\n- wait: 5":              `line 2: "5" is not a time such as 2s, or stdin`,
		"steps:\n- {wait: 1s, print: a}": "line 2: a step needs exactly one of initiate, update, delete, wait, expect and print",
		"steps:\n- {wait: 1s, expect_error: 1/1}":                                      "line 2: expect_error goes with initiate, update or delete",
		"steps:\n- {delete: {name: a}, expect_error: 19}":                              `line 2: "19" is not a PCErr type and value such as 19/36`,
		"steps:\n- initiate: {name: a, color: 1}":                                      "line 2: endpoint is missing",
		"steps:\n- initiate: {name: a, endpoint: '::'}":                                "line 2: color is missing",
		"steps:\n- update: {name: a, preference: 5}":                                   "line 2: segment_lists or constituents is missing",
		"steps:\n- update: {name: a, color: 5}":                                        "line 2: an update cannot change color, endpoint, headend, asn, originator, discriminator, setup_type or bidirectional",
		initiate("segment_lists: [{weight: -1}]"):                                      "line 2: want a whole number of at most 32 bits, not this `-1`",
		initiate("segment_lists: [{segments: [1048576]}]"):                             `line 2: "1048576" is not an SRv6 SID, a label up to 1048575 or {index: N}`,
		initiate("segment_lists: [{segments: [10.0.0.1]}]"):                            `line 2: "10.0.0.1" is not an SRv6 SID, a label up to 1048575 or {index: N}`,
		initiate("segment_lists: [{opposites: [{path: 1}]}]"):                          `line 2: unknown key "path"`,
		initiate("constituents: [{color: 2, class: 8}]"):                               "line 2: class 8 is not between 0 and 7",
		initiate("segment_lists: [{segments: [" + strings.Repeat("16,", 8200) + "]}]"): "line 2: the paths do not fit the 65535 bytes of one PCEP message",
	} {
		_, err := Parse([]byte(text))
		if err == nil || err.Error() != want {
			t.Errorf("%.80s:\ngot  %v\nwant %s", text, err, want)
		}
	}
}
