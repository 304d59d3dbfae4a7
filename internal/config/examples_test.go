package config

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"gopkg.in/yaml.v3"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/liveness"
	"github.com/pccd/pccd/internal/yamlfile"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

const headend = "headend: {address: [192.0.2.1, 'fc00::1']}\n"

var address = netip.MustParseAddr

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func parse(t testing.TB, text string) *Config {
	t.Helper()
	config, err := Parse("pccd.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return config
}

func expect[T any](t *testing.T, got, want T) {
	t.Helper()
	comparable := cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{}, netip.Prefix{}, policy.Segment{})
	if diff := cmp.Diff(want, got, cmpopts.IgnoreUnexported(Config{}), comparable); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
}

func reference() string { return string(must(os.ReadFile("../../configs/reference.yaml"))) }

// keyFiles makes a directory with the files that the reference names.
func keyFiles(t *testing.T) string {
	t.Helper()
	newKey := func() (*ecdsa.PrivateKey, []byte) {
		key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
		return key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})
	}
	key, keyPEM := newKey()
	_, otherPEM := newKey()
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour)}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	directory := t.TempDir()
	for name, data := range map[string][]byte{
		"pcc.crt": certificate, "ca.crt": certificate, "pcc.key": keyPEM, "other.key": otherPEM,
		"pce.key": []byte("hunter2 pce\n"), "bgp.key": []byte("\ufeffhunter2 bgp\r\n"),
		"long.key": []byte(strings.Repeat("hunter2", 12)), "lines.key": []byte("hunter2\nhunter2\n"), "empty.key": nil,
	} {
		if err := os.WriteFile(filepath.Join(directory, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return directory
}

func TestExamplesLoad(t *testing.T) {
	for name, paths := range map[string]int{"minimal": 0, "reference": 4} {
		config, err := Load("../../configs/" + name + ".yaml")
		if err != nil {
			t.Fatal(err)
		}
		expect(t, len(config.Paths), paths)
		expect(t, config.PCC.PCEs[0].Address.String(), "192.0.2.9:4189")
	}
}

// keysTaken learns the keys that a mapping may have from the error for an unknown one.
func keysTaken(file string, root, mapping *yaml.Node) []string {
	given := mapping.Content
	defer func() { mapping.Content = given }()
	unknown := &yaml.Node{Kind: yaml.ScalarNode, Value: "zzzzzzzz"}
	mapping.Content = append(slices.Clip(given), unknown, unknown)
	_, err := new(loader).load(file, root)
	match := regexp.MustCompile(`the keys here are (.*)`).FindStringSubmatch(fmt.Sprint(err))
	if match == nil {
		return nil // The mapping is a table, whose keys are data.
	}
	return strings.Split(match[1], ", ")
}

func TestReferenceHoldsEveryKey(t *testing.T) {
	root, _ := yamlfile.Parse([]byte(strings.ReplaceAll(reference(), "#~ ", "")))
	file := filepath.Join(keyFiles(t), "pccd.yaml")
	if _, err := new(loader).load(file, root); err != nil {
		t.Fatal(err)
	}
	taken, shown := map[string]bool{}, map[string]bool{}
	var visit func(path string, n *yaml.Node)
	visit = func(path string, n *yaml.Node) {
		if n.Kind != yaml.MappingNode {
			for _, element := range n.Content {
				visit(path, element)
			}
			return
		}
		for _, key := range keysTaken(file, root, n) {
			taken[path+key] = true
		}
		for pair := range slices.Chunk(n.Content, 2) {
			shown[path+pair[0].Value] = true
			visit(path+pair[0].Value+".", pair[1])
		}
	}
	visit("", root)
	for path := range taken {
		if !shown[path] {
			t.Errorf("configs/reference.yaml lacks %s", path)
		}
	}
	if !taken["pces.tls.ca_file"] || !shown["pces.tls.ca_file"] {
		t.Error("the keys that name files were not read")
	}
}

func TestReferenceStatesTheDefaults(t *testing.T) {
	got, want := parse(t, reference()), parse(t, headend+"pces: {address: 192.0.2.9}\nliveness: {}")
	pce := &got.PCC.PCEs[0]
	pce.Name, pce.Source = "", netip.AddrPort{}
	got.PCC.SpeakerID, got.PCC.Addresses, got.PCC.SRGB, got.PCC.SRLB = "", want.Addresses, policy.LabelRange{}, policy.LabelRange{}
	got.Liveness.Source6, got.Liveness.Reflectors = want.Liveness.Source6, want.Liveness.Reflectors
	expect(t, got.PCC, want.PCC)
	expect(t, got.Liveness, want.Liveness)
	expect(t, got.RIB.Limits, want.RIB.Limits)
	expect(t, got.Log, want.Log)
	expect(t, got.SweepAfter, want.SweepAfter)
}

func TestOnlyTheAddressIsRequired(t *testing.T) {
	addresses, limits := []netip.Addr{address("fc00::1")}, policy.Limits{}.WithDefaults()
	client := pcc.DefaultConfig()
	client.Addresses = addresses
	expect(t, parse(t, "headend:\n  address: fc00::1\npces:\nsteering:\ndataplane:\n"), &Config{
		Addresses: addresses, ControlSocket: "/run/pccd/pccd.sock", StateDir: "/var/lib/pccd",
		Log: Log{Level: "info", Format: "text"}, Metrics: Metrics{PerPolicy: true, PerList: true},
		SweepAfter: 2 * time.Minute, RIB: policy.Options{Limits: limits}, PCC: client,
		Dataplane: dataplane.Config{Encap: "auto", Source: addresses[0], ManageSysctls: true, Limits: limits},
	})
}

func TestLiveness(t *testing.T) {
	config := parse(t, headend+`
dataplane: {srv6_reduced: true}
liveness: {interval: 10 MS, multiplier: 5, loopback: no, without_reverse: SBFD, hold_down: 5m, dscp: AF41,
  sbfd_reflectors: [{endpoint: "fc00:e::1", discriminator: 1.2.3.4}, {endpoint: 192.0.2.14, discriminator: 0x10}]}`)
	expect(t, config.RIB.Probe, true)
	expect(t, config.Liveness, &liveness.Config{
		Interval: 10 * time.Millisecond, Multiplier: 5, WithoutReverse: liveness.SBFD, DSCP: 34, Reduced: true,
		HoldDown: 5 * time.Minute, MaxHoldDown: 5 * time.Minute, Source4: address("192.0.2.1"), Source6: address("fc00::1"),
		Reflectors: map[netip.Addr]uint32{address("fc00:e::1"): 0x01020304, address("192.0.2.14"): 16},
	})
	dryRun := parse(t, headend+"liveness: {}\ndataplane: {encap: none}")
	expect(t, dryRun.Liveness == nil && !dryRun.RIB.Probe, true)
}
