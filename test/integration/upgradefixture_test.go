package integration

import (
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.etcd.io/bbolt"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

const storeFixture = "testdata/store-499eb48"

var recordStore = flag.Bool("record-store", false, "write "+storeFixture+" anew")

// format1Tables are all that release 499eb48 has.
var format1Tables = []string{"bgp", "bindings", "drains", "installed", "pcep-database", "pcep-lsps", "pcep-peers", "settings"}

// format1Program is pccd or labpce of release 499eb48, which "make release" builds.
func format1Program(t *testing.T, name string) string {
	t.Helper()
	path := filepath.Join(lab.Root(t), "bin", "release", "499eb48", name)
	if _, err := os.Stat(path); err != nil {
		t.Fatalf("%v; run make release", err)
	}
	return path
}

func fixtureFile(t *testing.T, name string) string {
	t.Helper()
	return readFile(t, filepath.Join(storeFixture, name))
}

func withoutLines(text, marker string) string {
	return regexp.MustCompile("(?m)^.*"+marker+"\n").ReplaceAllString(text, "")
}

// storeRig is a pccd with the fixture's configuration, alone in a namespace.
type storeRig struct {
	*lab.Daemon
	t      *testing.T
	node   *lab.Node
	config string
}

func newStoreRig(t *testing.T) *storeRig {
	t.Helper()
	node, config := lab.NewNode(t), withoutLines(fixtureFile(t, "pccd.yaml"), "# removed by a reload")
	return &storeRig{node.NewDaemon(lab.NoForwarding, config), t, node, config}
}

func (r *storeRig) file() string { return filepath.Join(r.StateDir, "state.db") }

// setStore leaves nothing in the state directory but this file.
func (r *storeRig) setStore(content string) {
	r.t.Helper()
	check(r.t, os.RemoveAll(r.StateDir))
	check(r.t, os.MkdirAll(r.StateDir, 0o700))
	writeFile(r.t, r.file(), content)
}

// stateFiles gives the content of each file in the state directory.
func (r *storeRig) stateFiles() map[string]string {
	r.t.Helper()
	entries, err := os.ReadDir(r.StateDir)
	check(r.t, err)
	files := map[string]string{}
	for _, entry := range entries {
		files[entry.Name()] = readFile(r.t, filepath.Join(r.StateDir, entry.Name()))
	}
	return files
}

// tables names those that have records, as bbolt itself reads the file.
func (r *storeRig) tables() (names []string) {
	r.t.Helper()
	db, err := bbolt.Open(r.file(), 0, &bbolt.Options{ReadOnly: true, Timeout: lab.Patience})
	if err != nil {
		r.t.Fatal(err)
	}
	defer db.Close()
	check(r.t, db.View(func(tx *bbolt.Tx) error {
		return tx.ForEach(func(name []byte, bucket *bbolt.Bucket) error {
			if string(name) != "meta" && bucket.Stats().KeyN > 0 {
				names = append(names, string(name))
			}
			return nil
		})
	}))
	return names
}

// connect plays the PCE at an address for one session.
func (r *storeRig) connect(address string) *labpce.Conn {
	r.t.Helper()
	listener := r.node.Listen(net.JoinHostPort(address, "4189"))
	defer listener.Close()
	open := labpce.DefaultOpen()
	open.TLVs[0] = pcep.StatefulUpdate | pcep.StatefulInitiate | pcep.StatefulDBVersion
	pce := loopbackPCE{r.t, r.node, listener.(*net.TCPListener)}
	conn, err := labpce.Handshake(patiently(r.t), pce.accept(), open)
	if err != nil {
		r.t.Fatal(err)
	}
	watchdog := time.AfterFunc(lab.Patience, conn.Drop)
	r.t.Cleanup(func() { watchdog.Stop() })
	r.t.Cleanup(conn.Drop)
	return conn
}

// writeEveryKindOfRecord has release 499eb48 fill its store, and stop.
func (r *storeRig) writeEveryKindOfRecord() {
	t := r.t
	r.WriteConfig(withoutLines(fixtureFile(t, "pccd.yaml"), "# added by a reload"))
	r.Start()
	r.Reload(r.config)
	for i, scenario := range []string{"pce.yaml", "pce-draft.yaml"} {
		address := fmt.Sprintf("127.0.0.%d:4189", 11+i)
		r.node.Start(format1Program(t, "labpce"), "--stay", "--listen", address, filepath.Join(storeFixture, scenario)).AwaitLog("played")
		r.AwaitUp(4)
		r.Await(5, func(p lab.Policy) bool { return strings.Contains(p.Paths[0].Reason, "no path") })
	}

	session := labpce.NewSession(r.connect("127.0.0.13"), nil)
	check(t, session.WaitSynced(patiently(t)))
	constrained, down := numberedLSP(17, 0), numberedLSP(18, 0)
	constrained.Attributes = pcep.Attributes{
		LSPA:      &pcep.LSPA{ExcludeAny: 0x01020304, SetupPriority: 3, HoldPriority: 2},
		Bandwidth: &pcep.Bandwidth{BytesPerSecond: 1.25e6},
		Metrics:   []*pcep.Metric{{Type: 2, Value: 37}},
	}
	down.LSP.Flags &^= pcep.LSPAdminUp
	for _, entry := range []pcep.Entry{constrained, down} {
		_, err := session.Request(patiently(t), pcep.MsgInitiate, entry)
		check(t, err)
	}

	controller := startGoBGP(t, r.node, goBGPOptions{address: "127.0.0.14", headend: "127.0.0.1", asn: bgpAS, gracefulRestart: true})
	srv6, mpls := bgpPath("bgp-srv6", 200, aToB(lab.EBPF, 3, 1)), bgpPath("bgp-mpls", 300, aToB(lab.KernelMPLS, 1, 2))
	srv6.BindingSID = "fc00:0:b2::1"
	mpls.Color, mpls.Endpoint, mpls.BindingSID = 101, "192.0.2.14", "31003"
	controller.announce(srv6, mpls,
		bgpRoute{Prefix: "2001:db8:e::/64", Color: 100, Endpoint: bgpEndpoint},
		bgpRoute{Prefix: "198.18.0.0/24", Color: 101, Endpoint: "192.0.2.14", ColorOnly: 1})
	controller.awaitNeighbor(r.Daemon, func(s bgp.NeighborStatus) bool {
		return len(s.Families) == 4 && !slices.ContainsFunc(s.Families, func(f bgp.FamilyStatus) bool { return f.Best != 1 })
	})

	r.Command("drain", "--color", "1", "--endpoint", bgpEndpoint, "--path", "gold path", "--id", "1")
	r.Command("drain", "--color", "100", "--endpoint", bgpEndpoint, "--path", "bgp/200", "--id", "101")
	r.Stop()
	if got := r.tables(); !slices.Equal(got, format1Tables) {
		t.Fatalf("the release filled the tables %v", got)
	}
}

// observations are what a pccd says of its state, by the fixture's file names.
type observations map[string]string

func (r *storeRig) show() observations {
	r.t.Helper()
	var status struct {
		Drains json.RawMessage `json:"drains"`
	}
	r.JSON(&status, "show", "status")
	return observations{
		"policies.json": r.Command("show", "policies", "--json"),
		"steering.json": r.Command("show", "steering", "--json"),
		"status.json":   indented(r.t, status),
	}
}

// observe adds the synchronization of two PCEs, which carries what no command
// shows: echoed attributes, associations and the database version.
func (r *storeRig) observe() observations {
	r.t.Helper()
	seen, reports := r.show(), map[string][]string{}
	for _, address := range []string{"127.0.0.13", "127.0.0.11"} {
		conn := r.connect(address)
		version, _ := pcep.Find[pcep.DBVersion](conn.PeerOpen.TLVs)
		reports[address+" is offered version"] = []string{fmt.Sprint(version)}
		for {
			m, err := conn.Read()
			if err != nil {
				r.t.Fatal(err)
			}
			raw, err := m.MarshalBinary()
			check(r.t, err)
			reports[address] = append(reports[address], hex.EncodeToString(raw))
			if m.Entries()[0].LSP.ID == 0 {
				break
			}
		}
		slices.Sort(reports[address])
	}
	seen["reports.json"] = indented(r.t, reports)
	return seen
}

func indented(t *testing.T, value any) string {
	t.Helper()
	text, err := json.MarshalIndent(value, "", "  ")
	check(t, err)
	return string(text) + "\n"
}

// wantAsReleased compares what was seen with what the release said. Later
// releases may add fields.
func wantAsReleased(t *testing.T, seen, released observations) {
	t.Helper()
	for name, text := range seen {
		var got, want any
		check(t, json.Unmarshal([]byte(text), &got))
		check(t, json.Unmarshal([]byte(released[name]), &want))
		dropNewFields(got, want)
		if diff := cmp.Diff(want, got); diff != "" {
			t.Fatalf("%s differs from the release's (-):\n%s", name, diff)
		}
	}
}

func dropNewFields(got, want any) {
	switch got := got.(type) {
	case map[string]any:
		want, _ := want.(map[string]any)
		for key := range got {
			if _, released := want[key]; released {
				dropNewFields(got[key], want[key])
			} else {
				delete(got, key)
			}
		}
	case []any:
		want, _ := want.([]any)
		for i := range min(len(got), len(want)) {
			dropNewFields(got[i], want[i])
		}
	}
}

// recordedStore gives the fixture's state file, and what the release made of it.
func recordedStore(t *testing.T) (file string, released observations) {
	t.Helper()
	unpacker, err := gzip.NewReader(strings.NewReader(fixtureFile(t, "state.db.gz")))
	if err != nil {
		t.Fatal(err)
	}
	content, err := io.ReadAll(unpacker)
	check(t, err)
	released = observations{}
	for _, name := range []string{"policies.json", "steering.json", "status.json", "reports.json"} {
		released[name] = fixtureFile(t, name)
	}
	return string(content), released
}

func TestCLIUpgradeFromAFreshStore(t *testing.T) {
	t.Parallel()
	writer, reader, today := newStoreRig(t), newStoreRig(t), newStoreRig(t)
	writer.Program = format1Program(t, "pccd")
	writer.writeEveryKindOfRecord()
	file := readFile(t, writer.file())

	reader.Program = writer.Program
	reader.setStore(file)
	reader.Start()
	released := reader.observe()
	if *recordStore {
		var packed bytes.Buffer
		packer := gzip.NewWriter(&packed)
		_, err := io.WriteString(packer, file)
		check(t, err)
		check(t, packer.Close())
		writeFile(t, filepath.Join(storeFixture, "state.db.gz"), packed.String())
		for name, text := range released {
			writeFile(t, filepath.Join(storeFixture, name), text)
		}
	}

	today.setStore(file)
	today.Start()
	wantAsReleased(t, today.observe(), released)
}
