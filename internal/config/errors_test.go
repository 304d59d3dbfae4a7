package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

func onePath(keys string) string {
	return "policies: [{color: 1, endpoint: 192.0.2.14, candidate_paths: [{" + keys + "}]}]"
}

func lists(items string) string { return onePath("segment_lists: [" + items + "]") }

func failure(t *testing.T, path, text string) *Error {
	t.Helper()
	config, err := Parse(path, []byte(text))
	problems, ok := errors.AsType[*Error](err)
	if !ok || config != nil {
		t.Fatalf("%q gave error %v", text, err)
	}
	return problems
}

func TestAllErrorsAtOnce(t *testing.T) {
	expect(t, failure(t, "pccd.yaml", `headend: {address: 192.0.2.1/32}
policies:
  - colour: 1
    endpoint: fc00:e::1
    candidate_paths:
      - segment_lists:
          - &bad {weight: -1, segments: [16001]}
          - *bad
dataplane: {encap: kernal}
stering: []
`).Error(), `pccd.yaml:1: headend.address: "192.0.2.1/32" is not an IP address; remove the prefix length
pccd.yaml:3: policies[0]: unknown key "colour"; did you mean "color"?
pccd.yaml:7: policies[0].candidate_paths[0].segment_lists[0].weight: "-1" is not a whole number from 0 to 4294967295
pccd.yaml:9: dataplane.encap: "kernal" is not one of auto, kernel, ebpf, none; did you mean "kernel"?
pccd.yaml:10: unknown key "stering"; did you mean "steering"?`)
}

// Each text follows a valid first line, and has one fault, on its last line.
func TestOneFaultOneError(t *testing.T) {
	const pce, list = "pces: {address: 192.0.2.9}\n", "segment_lists: {segments: 16001}"
	for text, want := range map[string]string{
		"log: {}\nlog: {}":                        `key "log" is already set on line 2`,
		"Log: {}":                                 `did you mean "log"`,
		"state-dir: /a":                           `did you mean "state_dir"`,
		"bgp: {asn: 1, neighbours: []}":           `did you mean "neighbors"`,
		"log: {zzz: 1}":                           "the keys here are level, format, trace",
		"log: {level:debug}":                      `put a space after "level:"`,
		"log: {\"\\e[2J\": 1}":                    `unknown key "\x1b[2J"`,
		"log: debug":                              "log: expected keys and values, found a single value",
		"log: {level: [a]}":                       "log.level: expected a single value, found a list",
		"dataplane: {interfaces: [~]}":            "dataplane.interfaces[0]: has no value",
		"log: {level: “info”}":                    "use straight quotes",
		"log: {trace: 2}":                         "not true or false",
		"log: {{ settings }}":                     "template that was not filled in",
		"log: {<<: 1}":                            "merges only keys and values",
		"state_dir: !env HOME":                    `tag "!env" is not supported`,
		"state_dir: *home":                        `no anchor "home"`,
		"```":                                     "Markdown fence",
		"log:\n\tlevel: info":                     "indent with spaces",
		"pces:\n  - address: fc00::":              "in quotes",
		"pces: [{address: [::1]}]":                "in quotes",
		"log: {}\n--- {log: {}}":                  "second YAML document",
		"# caf\xe9":                               "byte 0xe9 is not UTF-8",
		"# \x00":                                  "control character U+0000",
		"x-loop: &a [*a]":                         `anchor "a" contains itself`,
		"metrics: {listen: 9189}":                 "an address and port",
		"control_socket: /" + long(107):           "at most 107 bytes",
		"liveness:":                               "write liveness: {}",
		"liveness: {interval: 50}":                "a duration with a unit",
		"liveness: {interval: 5us}":               "not from 1ms to 1m0s",
		"dataplane: {xdp: true}":                  "needs dataplane.interfaces",
		"dataplane: {interfaces: 'e['}":           "shell pattern",
		"dataplane: {interfaces: a b}":            "an interface name",
		"dataplane: {srv6_source: 1.1.1.1}":       "must be an IPv6 address",
		"pces: [{}]":                              "pces[0].address: is required",
		"pces: [192.0.2.9]":                       "pces[0]: expected keys and values",
		"pces: {address: 192.0.2.9:4189}":         "a port has its own key",
		"pces: {address: 192.0.2.09}":             "leading zeros",
		"pces: {address: 0.0.0.0}":                "not a unicast address",
		"pces: {address: fc00::9%eth0}":           "remove the %",
		"pces: {address: 1.1.1.1, tls: 1}":        "expected keys and values",
		"bgp: {asn: 23456}":                       "an AS number",
		"bgp: {asn: 1.65536}":                     "an AS number",
		"binding_sids: {srv6: 10.0.0.0/8}":        "must be an IPv6 prefix",
		"pcep: {state_timeout: 29}":               "not from 30s",
		"forwarding_classes: {class: 8}":          "from 0 to 7",
		"forwarding_classes: {class: 1, dscp: x}": "not a DSCP",

		"pces: [{address: 1.1.1.1},\n {address: 1.1.1.1}]":                           "same address and port is already on line 2",
		"pces: {address: 1.1.1.1, keepalive: 9, dead_timer: 9}":                      "longer than keepalive",
		"pces: {address: 1.1.1.1, keepalive: 1500ms}":                                "whole number of seconds",
		"pces: {address: 1.1.1.1, source_address: 'fc00::1'}":                        "same family",
		"forwarding_classes: [{class: 1, dscp: ef},\n {class: 2, dscp: 46}]":         "same DSCP",
		"binding_sids: {mpls: {first: 99, last: 98}}":                                "from 99 to",
		"dataplane: {labels: {label: 16, next_hops: {via: 'fe80::1'}}}":              "needs an interface",
		"steering: {prefix: 10.0.0.1/8, color: 1, endpoint: 1.1.1.1}":                "did you mean 10.0.0.0/8",
		"steering: {prefix: 10.0.0.0/8, color: 0, endpoint: 1.1.1.1}":                "from 1 to",
		"steering: {prefix: 1.1.1.1, color: 1, endpoint: 1.1.1.1, table: 1, vrf: a}": "not both",
		"steering: {prefix: 1.1.1.1, color: 1, endpoint: 1.1.1.1, table: 255}":       "own addresses",

		onePath(""):                        "segment_lists: is required",
		onePath(list + "}, {" + list):      "give each its own name",
		onePath(list + ", delegate: true"): "needs a PCE",
		onePath(list + ", binding_sid: 3"): "reserved",
		onePath("name: a, " + list + "}, {name: a, discriminator: 1, " + list): `is named "a"`,
		onePath(list + ", name: " + long(256)):                                 "longer than 255",
		onePath(list + ", binding_sid: auto"):                                  "needs binding_sids.mpls",
		onePath(list + ", specified_binding_sid_only: true"):                   "needs a label or SID",
		onePath(list + ", constituents: {color: 2}"):                           "only one of",
		onePath("constituents: {color: 1}"):                                    "its own constituent",
		onePath("constituents: [{color: 2}, {color: 2}]"):                      "same constituent",
		onePath("constituents: [{color: 2}, {color: 3, class: 1}]"):            "every constituent has a class",
		pce + onePath("dynamic: {bandwidth: 100}"):                             "a rate in bits",
		pce + onePath("dynamic: {bandwidth: 10MBps}"):                          "a rate in bits",
		pce + onePath("dynamic: {bounds: {metric: te, max: NaN}}"):             "0 or more",

		lists("{segments: 16, backups: [1, 1]}, {id: 1, role: backup, segments: 17}"): "named twice",
		lists("{segments: 16, backups: [" + strings.Repeat("1,", 5000) + "]}"):        "more than 4096",
		lists("{segments: []}"):                                                     "segments: is required",
		lists("{segments: 1048576}"):                                                "an MPLS label from 0",
		lists("{segments: 192.0.2.1}"):                                              "an MPLS label from 0",
		lists("{segments: [16, 'fc00::1']}"):                                        "cannot mix",
		lists("{segments: {index: 1}}"):                                             "needs headend.srgb",
		lists("{segments: 16, weight: 4294967296}"):                                 "to 4294967295",
		lists("{segments: 16, weight: 1.5}"):                                        "whole number",
		lists("{segments: 16, role: backup}"):                                       "whose role is forward",
		lists("{id: 1, segments: 16}, {id: 1, segments: 17}"):                       "has id 1",
		lists("{id: 1, segments: 16, backups: 2}"):                                  "no list of this candidate path has id 2",
		lists("{id: 1, segments: 16, backups: 1}"):                                  "cannot be a backup",
		lists("{id: 1, segments: 16, opposites: 1}"):                                "same direction",
		lists("{segments: 16, opposites: 1}, {id: 1, role: reverse, segments: 17}"): "needs an id",
		lists("{segments: 16}, {segments: 17}") + "\nlimits: {segment_lists: 1}":    "is 1, but this file alone has 2",
	} {
		expectFault(t, "f", text, want)
	}
}

func long(n int) string { return strings.Repeat("a", n) }

func TestHeadendFaults(t *testing.T) {
	for text, want := range map[string]string{
		"":                                       "f:1: headend.address: is required",
		"%YAML 2.0\n---\n":                       `f:1: the directive "%YAML 2.0" is not supported`,
		"#\n%include a":                          `f:2: the directive "%include a" is not supported`,
		"log: {}\n...\nbgp: {}":                  "f:2: not valid YAML: did not find expected <document start>; ... ends the document",
		"# nothing":                              "f:1: headend.address: is required",
		"[1]":                                    "f:1: expected keys and values, found a list",
		"headend: {address: [1.1.1.1, 2.2.2.2]}": "one address of each family",
		"headend: {address: 'fc00::1'}\nbgp: {asn: 1}":                                                 "f:2: bgp.router_id: is required",
		"headend: {address: 1.1.1.1}\n" + lists("{segments: 'fc00::1'}"):                               "SRv6 needs an IPv6 address",
		"headend: {address: 1.1.1.1, srgb: {first: 16, last: 20}}\n" + lists("{segments: {index: 5}}"): "from 0 to 4",
	} {
		if err := failure(t, "f", text); len(err.Problems) != 1 || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", text, err, want)
		}
	}
}

func TestSecretsAreReadAndNeverShown(t *testing.T) {
	path := filepath.Join(keyFiles(t), "pccd.yaml")
	config := must(Parse(path, []byte(strings.ReplaceAll(reference(), "#~ ", ""))))
	pce := config.PCC.PCEs[0]
	expect(t, []string{string(pce.MD5Key), string(config.BGP.Neighbors[0].MD5Key)}, []string{"hunter2 pce", "hunter2 bgp"})
	expect(t, pce.TLS.Roots != nil && pce.TLS.Certificate.PrivateKey != nil && pce.TLS.Fingerprints[0][0] == 0x9f, true)
	shown := fmt.Sprintf("%v %+v %#v %s", config, config, config, must(json.Marshal(config.BGP)))

	const pair = "tls: {certificate_file: pcc.crt, ca_file: ca.crt, key_file: "
	for keys, want := range map[string]string{
		"md5_key: hunter2":                    `did you mean "md5_key_file"`,
		"md5_key:hunter2":                     `did you mean "md5_key_file"`,
		"md5_key_file: hunter2":               "no such file",
		"md5_key_file: .":                     "not a regular file",
		"md5_key_file: long.key":              "one line of 1 to 80 bytes",
		"md5_key_file: lines.key":             "one line of 1 to 80 bytes",
		"md5_key_file: empty.key":             "one line of 1 to 80 bytes",
		pair + `"-----BEGIN hunter2"}`:        "not its contents",
		pair + "pce.key}":                     "no private key",
		pair + "other.key}":                   "does not hold the key of certificate_file",
		pair + "pcc.key, fingerprints: abcd}": "not a SHA-256 fingerprint",
		"tls: ":                               "certificate_file: is required",
		"tls: {certificate_file: pcc.crt, key_file: pcc.key}":                   "needs ca_file or fingerprints",
		"tls: {certificate_file: pce.key, key_file: pcc.key, ca_file: pce.key}": "no certificate",
	} {
		message := failure(t, path, headend+"pces: {address: 192.0.2.9, "+keys+"}").Error()
		shown += message
		if !strings.Contains(message, want) {
			t.Errorf("%s gave %s, want %q", keys, message, want)
		}
	}
	if strings.Contains(shown, "hunter2") {
		t.Errorf("a secret shows in %s", shown)
	}
}
