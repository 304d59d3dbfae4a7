package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Each of these puts a value, at %s, on the last line of a file.
var (
	pathKeys   = []string{"state_dir: %s", "control_socket: %s", "pces:\n- address: 192.0.2.9\n  md5_key_file: %s"}
	deviceKeys = []string{
		"dataplane:\n  interfaces:\n  - %s",
		"dataplane:\n  labels:\n    label: 16\n    next_hops:\n      via: 192.0.2.2\n      interface: %s",
		"steering:\n- prefix: 10.0.0.0/8\n  color: 1\n  endpoint: 192.0.2.2\n  vrf: %s",
		"bgp:\n  asn: 1\n  neighbors:\n  - address: 192.0.2.9\n    asn: 1\n    steering:\n      vrf: %s",
	}
	groupKey  = "control_group: %s"
	serverKey = "pces:\n- address: 192.0.2.9\n  tls:\n    certificate_file: pcc.crt\n    key_file: pcc.key\n    ca_file: ca.crt\n    server_name: %s"
)

func expectFault(t *testing.T, path, text, want string) {
	t.Helper()
	err := failure(t, path, headend+text)
	if line := 2 + strings.Count(text, "\n"); len(err.Problems) != 1 || err.Problems[0].Line != line || !strings.Contains(err.Error(), want) {
		t.Errorf("%q gave\n%v\nwant one error on line %d with %q", text, err, line, want)
	}
}

func TestMangledNamesNameTheCause(t *testing.T) {
	path := filepath.Join(keyFiles(t), "pccd.yaml")
	for _, keys := range [][]string{pathKeys, deviceKeys, {groupKey, serverKey}} {
		for name, want := range map[string]string{
			"“x”": "typographic quotes", "‘x’": "typographic quotes", "„x“": "typographic quotes", "«x»": "typographic quotes",
			"「x」": "typographic quotes", "＂x＂": "typographic quotes", "´x´": "typographic quotes", "x″": "typographic quotes",
			`"“x”"`: "typographic quotes", `'"x"'`: "one pair", `x"`: "one pair",
			"~/x": "~ is not expanded", "'~user'": "~ is not expanded",
			"$X": "$ variable", "${X}y": "$ variable", `"a$X"`: "$ variable",
			"$(pwd)": "is not run", "a`pwd`": "is not run", "`pwd`": "is not run",
			"%X%": "% variable", "a%X%": "% variable", "a-%i": "% variable",
			"'{{ x }}'": "placeholder", "{{ x }}": "placeholder", "{{ x | default(1) }}": "placeholder", "<name>": "placeholder",
			"x\u200b": "invisible character U+200B", "\u202ax": "invisible", "a\u00adb": "invisible", "a\u2009b": "invisible", "x\ufe0f": "invisible",
			"a–b": "dash U+2013", "a‑b": "dash", "a−b": "dash", "ｘ": "only looks like", "ﬁ": "only looks like",
			"a, ./b": "several", "a ./b": "several", "a,": "several",
		} {
			for _, key := range keys {
				expectFault(t, path, fmt.Sprintf(key, name), want)
			}
		}
	}
}

func TestImpossibleNames(t *testing.T) {
	path := filepath.Join(keyFiles(t), "pccd.yaml")
	for _, key := range deviceKeys {
		for name, want := range map[string]string{
			".": "Linux allows", "..": "Linux allows", "eth0:1": "Linux allows", "a/b": "Linux allows", "a%1": "Linux allows", "voilà": "Linux allows",
			long(16): "Linux allows", "!!str a b": "not an interface name", "a,b": "several", "a b": "several",
			"eth0.7@eth0": "ip link", "eth+": "no wildcard", "eth{0,1}": "braces",
		} {
			expectFault(t, path, fmt.Sprintf(key, name), want)
		}
	}
	for text, want := range map[string]string{
		"dataplane: {interfaces: [“eth*”]}":          "typographic quotes",
		"dataplane: {interfaces: eth* vlan*}":        "several",
		"dataplane: {interfaces: 'eth*,vlan*'}":      "several",
		"dataplane: {interfaces: 'eth[!0]'}":         "write [^",
		"dataplane: {interfaces: " + long(16) + "*}": "Linux allows",
		fmt.Sprintf(deviceKeys[2], "red*"):           "only dataplane.interfaces",
		"pces: {address: 'fe80::1%eth–0'}":           "dash",
		`state_dir: C:\pccd`:                         "backslash",
		"state_dir: file:///srv":                     "URL",
		"control_group: -1":                          "number from 0 to",
		"control_group: 4294967295":                  "number from 0 to",
		"control_group: 1.5":                         "number from 0 to",
		"control_socket: /run/pccd/":                 "is a directory",
		"control_socket: /run/pccd/..":               "is a directory",
		"control_group: root:adm":                    "group alone",
		fmt.Sprintf(serverKey, "pce.example:4189"):   "host alone",
		"list_settings: {color: 1, endpoint: 1.1.1.1, id: 1, candidate_path: “gold”}": "typographic quotes",
	} {
		expectFault(t, path, text, want)
	}
}

func TestMangledValuesNameTheCause(t *testing.T) {
	for _, key := range []string{
		"log:\n  trace: %s", "log:\n  level: %s", "limits:\n  policies: %s", "pces:\n  address: %s", "bgp:\n  asn: %s", "metrics:\n  listen: %s",
		"liveness:\n  interval: %s", "liveness:\n  dscp: %s", "binding_sids:\n  srv6: %s", "log:\n  %s: 1", "log: %s",
		"policies:\n  color: 1\n  endpoint: 1.1.1.1\n  candidate_paths:\n    segment_lists:\n      segments: %s",
	} {
		for text, want := range map[string]string{"“1”": "typographic quotes", "«10.0.0.0/8»": "typographic quotes", "1\u2060": "invisible", "${N}": "$ variable"} {
			expectFault(t, "f", fmt.Sprintf(key, text), want)
		}
	}
	expectFault(t, "f", "dataplane: {interfaces: [${IF}]}", "$ variable")
	expectFault(t, "f", "limits:\n  policies: {{ n }}", "placeholder")
}

func TestAGroupOfADirectoryServiceExists(t *testing.T) {
	bin := t.TempDir()
	const script = "#!/bin/sh\n[ \"$2\" = 'domain users' ] || exit 2\necho 'domain users:*:70513:'\n"
	if err := os.WriteFile(filepath.Join(bin, "getent"), []byte(script), 0o755); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", bin)
	for _, name := range []string{"domain users", "0", "4294967294", "not-yet"} {
		expect(t, parse(t, headend+"control_group: "+name).ControlGroup, name)
	}
	expectFault(t, "f", "control_group: adm wheel", "several")
}

func TestOddNamesThatAreMeant(t *testing.T) {
	directory := t.TempDir()
	if err := os.Mkdir(filepath.Join(directory, "a–$b"), 0o700); err != nil {
		t.Fatal(err)
	}
	load := func(text string) (*Config, error) { return Parse(filepath.Join(directory, "f"), []byte(headend+text)) }
	for text, want := range map[string]string{
		"/srv/Bob’s files/Zürich": "/srv/Bob’s files/Zürich", "/mnt/c$/a,b~": "/mnt/c$/a,b~", "/srv/100%/o'neil": "/srv/100%/o'neil",
		"!!str /srv/$x/“y”": "/srv/$x/“y”", "!!str ~": directory + "/~",
		"a–$b": directory + "/a–$b", "a–$b/new/state": directory + "/a–$b/new/state",
	} {
		expect(t, must(load("state_dir: "+text)).StateDir, want)
	}
	expectFault(t, filepath.Join(directory, "f"), "state_dir: a–$b/$c", "!!str")

	expect(t, must(load("control_socket: run/")).ControlSocket, directory+"/run")

	names := []string{"br-lan.7", "büro", "eth[0,1]", "e?h[^0]*", "*", long(15) + "*"}
	expect(t, must(load("dataplane: {interfaces: ['"+strings.Join(names, "', '")+"', !!str a–b]}")).Dataplane.Interfaces, append(names, "a–b"))
	expect(t, must(load("control_group: !!str domain users")).ControlGroup, "domain users")

	const free = "“~$x – `y`, %z%”"
	config := must(load(strings.ReplaceAll(`
pcep: {speaker_id: "NAME"}
pces: {address: 192.0.2.9, name: "NAME"}
policies: {color: 1, endpoint: 1.1.1.1, name: "NAME", candidate_paths: {name: "NAME", segment_lists: {segments: 16}}}
list_settings: {color: 1, endpoint: 1.1.1.1, candidate_path: "NAME", id: 1}`, "NAME", free)))
	expect(t, []string{config.PCC.SpeakerID, config.PCC.PCEs[0].Name, config.Paths[0].PolicyName, config.Paths[0].Name}, []string{free, free, free, free})
}
