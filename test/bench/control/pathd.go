package main

import (
	"fmt"
	"net/netip"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

const (
	comparedPolicies = 1000
	// pathd loses requests from a larger burst.
	batchSize = 250
	rounds    = 5
	// loadLimit is how long pathd may load before its time is given as "over".
	loadLimit = 150 * time.Second
)

var endpoint4 = netip.MustParseAddr("192.0.2.14")

func labelsOf(i int) (first, second uint32) { return 16001, uint32(20000 + i) }

// newRouter has the addresses from which zebra takes the router IDs that pathd waits for.
func newRouter(b *bench) *lab.Node {
	node := lab.NewNode(b)
	node.IP(fmt.Sprintf("address add %v dev lo", lab.Headend4), fmt.Sprintf("address add %v dev lo", lab.Headend6))
	return node
}

// frr is zebra, with the files for a pathd beside it.
type frr struct {
	node *lab.Node
	dir  string
}

func startZebra(b *bench, node *lab.Node, pathdConfig string) frr {
	f := frr{node, lab.TempDir(b)}
	account, err := user.Lookup("frr")
	b.check(err)
	uid, err := strconv.Atoi(account.Uid)
	b.check(err)
	b.check(os.Chown(f.dir, uid, -1))
	b.check(os.WriteFile(filepath.Join(f.dir, "pathd.conf"), []byte("segment-routing\n traffic-eng\n"+pathdConfig), 0o644))
	b.check(os.WriteFile(filepath.Join(f.dir, "zebra.conf"), nil, 0o644))
	f.start(b, "zebra")
	lab.Eventually(b, func() error {
		_, err := f.show("zebra", "show zebra")
		return err
	})
	return f
}

func (f frr) start(b *bench, daemon string, args ...string) *lab.Process {
	p := f.node.Start("/usr/lib/frr/"+daemon, append(args, "--vty_port", "0", "--vty_socket", f.dir, "--socket", filepath.Join(f.dir, "zserv"),
		"--config_file", filepath.Join(f.dir, daemon+".conf"), "--pid_file", filepath.Join(f.dir, daemon+".pid"))...)
	// A killed FRR daemon leaves its crash-log directory behind.
	b.Cleanup(func() { _ = os.RemoveAll(fmt.Sprintf("/var/tmp/frr/%s.%d", daemon, p.PID())) })
	return p
}

func (f frr) show(daemon, command string) (string, error) {
	return f.node.Exec("vtysh", "--vty_socket", f.dir, "--daemon", daemon, "--command", command)
}

func (f frr) policies() int {
	table, _ := f.show("pathd", "show sr-te policy") // fails until pathd answers
	return strings.Count(table, endpoint4.String())
}

const pathdPCEConfig = `  pcep
   pce bench
    address ip 127.0.0.1
    source-address ip 127.0.0.2
    pce-initiated
   pcc
    peer bench
`

func initiateAgainstPathd(b *bench) {
	// Both get the same bytes. As from Pola, the color is in the association and, for pathd, in Cisco's object.
	var batches []requests
	for first := 0; first < comparedPolicies; first += batchSize {
		batches = append(batches, b.encode(pcep.MsgInitiate, first, first+batchSize, func(i int) pcep.Entry {
			top, bottom := labelsOf(i)
			e := candidatePath(i, lab.Headend4, endpoint4, []labpce.SegmentList{{Segments: []labpce.Segment{{Label: top}, {Label: bottom}}}}).InitiateEntry()
			e.Other = append(e.Other, pcep.CiscoPolicy(color(i), 100))
			return e
		}))
	}
	feed := func(p *pce, pid int) cost {
		return b.measure(pid, func() {
			for _, batch := range batches {
				p.exchange(batch)
			}
		})
	}
	var own, baseline []cost
	for range rounds {
		b.round(func() {
			node := newRouter(b)
			listener, d := listen(node), node.NewDaemon(lab.NoForwarding, pceConfig)
			d.Start()
			p := b.accept(listener, true)
			stop := b.profile(d.PID(), "initiate")
			own = append(own, feed(p, d.PID()))
			stop()
			b.wantPolicies("pccd", len(d.Policies()), comparedPolicies)
		})
		b.round(func() {
			node := newRouter(b)
			listener, f := listen(node), startZebra(b, node, pathdPCEConfig)
			pathd := f.start(b, "pathd", "-M", "pathd_pcep")
			baseline = append(baseline, feed(b.accept(listener, false), pathd.PID()))
			b.wantPolicies("pathd", f.policies(), comparedPolicies)
		})
	}
	ratioRow("1,000 PCInitiates until reported: time", median(own).wall, "pathd", median(baseline).wall, 0.1)
	ratioRow("The same: CPU", median(own).cpu, "pathd", median(baseline).cpu, 1.0/3)
}

func (b *bench) wantPolicies(who string, got, want int) {
	if got != want {
		b.Fatalf("%s shows %d policies, want %d", who, got, want)
	}
}

func loadAgainstPathd(b *bench) {
	var yaml, lists, policies strings.Builder
	for i := range comparedPolicies {
		top, bottom := labelsOf(i)
		fmt.Fprintf(&yaml, "- {color: %d, endpoint: %v, candidate_paths: [{name: static, segment_lists: [{segments: [%d, %d]}]}]}\n", color(i), endpoint4, top, bottom)
		fmt.Fprintf(&lists, "  segment-list list-%d\n   index 10 mpls label %d\n   index 20 mpls label %d\n  exit\n", i, top, bottom)
		fmt.Fprintf(&policies, "  policy color %d endpoint %v\n   candidate-path preference 100 name static explicit segment-list list-%d\n  exit\n", color(i), endpoint4, i)
	}
	var own []time.Duration
	for range rounds {
		b.round(func() {
			d := newRouter(b).NewDaemon(lab.NoForwarding, "policies:\n"+yaml.String())
			start := time.Now()
			d.Start()
			lab.Eventually(b, func() error {
				if n := strings.Count(d.Command("show", "policies", "--json"), endpoint4.String()); n < comparedPolicies {
					return fmt.Errorf("pccd shows %d policies", n)
				}
				return nil
			})
			own = append(own, time.Since(start))
			b.wantPolicies("pccd", len(d.Policies()), comparedPolicies)
		})
	}

	f := startZebra(b, newRouter(b), lists.String()+policies.String())
	start := time.Now()
	pathd := f.start(b, "pathd")
	defer time.AfterFunc(loadLimit, pathd.Kill).Stop()
	for f.policies() < comparedPolicies && pathd.Running() {
		time.Sleep(20 * time.Millisecond)
	}
	baseline, over := time.Since(start), ""
	if !pathd.Running() {
		if baseline < loadLimit {
			b.Fatalf("pathd ended while loading")
		}
		baseline = loadLimit
		over = "over "
	}
	took := percentile(own, 50)
	speedup := float64(baseline) / float64(took)
	row("Load 1,000 configured policies", short(took), "pathd: "+over+short(baseline),
		fmt.Sprintf("%s%.0f times faster", over, speedup), "100 times faster", speedup >= 100)
}
