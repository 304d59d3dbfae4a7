package integration

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/test/lab"
)

// The lab's BGP speakers are in one AS, whose number needs four octets.
const (
	bgpAS       = 4200000001
	bgpOnTail   = "192.0.2.14"
	bgpOnA      = "192.0.2.10"
	bgpEndpoint = "fc00:e::1"
)

var goBGPBuild struct {
	sync.Once
	err error
}

// goBGPProgram is gobgpd or announce, built from the module in test/gobgp
// unless "make gobgp" has put it in $PCCD_BIN. A guest uses what the host built.
func goBGPProgram(t *testing.T, name string) string {
	t.Helper()
	if dir := os.Getenv("PCCD_BIN"); dir != "" {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return path
		}
	}
	root := lab.Root(t)
	goBGPBuild.Do(func() {
		if lab.InGuest() {
			return
		}
		cmd := exec.Command("go", "build", "-o", filepath.Join(root, "bin")+"/", "tool", "./announce")
		cmd.Dir = filepath.Join(root, "test", "gobgp")
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		if output, err := cmd.CombinedOutput(); err != nil {
			goBGPBuild.err = fmt.Errorf("%v: %w\n%s", cmd, err, output)
		}
	})
	if goBGPBuild.err != nil {
		t.Fatal(goBGPBuild.err)
	}
	return filepath.Join(root, "bin", name)
}

// goBGP is a gobgpd that plays a controller.
type goBGP struct {
	*lab.Process
	t    *testing.T
	node *lab.Node
	dir  string
	goBGPOptions
}

type goBGPOptions struct {
	address, headend string
	asn              uint32
	// dials has gobgpd connect to that port of the headend, instead of waiting.
	dials           int
	gracefulRestart bool
	md5Key          string
}

// controllerOn starts a gobgpd that waits for the headend.
func controllerOn(t *testing.T, node *lab.Node, address string) *goBGP {
	t.Helper()
	return startGoBGP(t, node, goBGPOptions{address: address, headend: lab.Headend4.String(), asn: bgpAS, gracefulRestart: true})
}

func startGoBGP(t *testing.T, node *lab.Node, options goBGPOptions) *goBGP {
	t.Helper()
	g := &goBGP{t: t, node: node, dir: lab.TempDir(t), goBGPOptions: options}
	routerID := g.address
	if net.ParseIP(routerID).To4() == nil {
		routerID = bgpOnTail
	}
	config := fmt.Sprintf(`
global: {config: {as: %d, router-id: %q}}
neighbors:
  - config: {neighbor-address: %q, peer-as: %d, auth-password: %q}
    transport: {config: {local-address: %q, passive-mode: %t, remote-port: %d}}
    timers: {config: {connect-retry: 1}}
    ebgp-multihop: {config: {enabled: %t, multihop-ttl: 8}}
    graceful-restart: {config: {enabled: %t, restart-time: 120}}
    afi-safis:
`, g.asn, routerID, g.headend, bgpAS, g.md5Key, g.address, g.dials == 0, g.dials, g.asn != bgpAS, g.gracefulRestart)
	for _, family := range []string{"ipv4-srpolicy", "ipv6-srpolicy", "ipv4-unicast", "ipv6-unicast"} {
		config += fmt.Sprintf("      - {config: {afi-safi-name: %s}, mp-graceful-restart: {config: {enabled: %t}}}\n", family, g.gracefulRestart)
	}
	check(t, os.WriteFile(filepath.Join(g.dir, "gobgpd.yaml"), []byte(config), 0o600))
	g.start()
	return g
}

func (g *goBGP) socket() string { return filepath.Join(g.dir, "api.sock") }

func (g *goBGP) start(flags ...string) {
	g.t.Helper()
	check(g.t, os.RemoveAll(g.socket()))
	g.Process = g.node.Start(goBGPProgram(g.t, "gobgpd"), append(flags, "--config-type", "yaml",
		"--config-file", filepath.Join(g.dir, "gobgpd.yaml"), "--api-hosts", "unix://"+g.socket(), "--pprof-disable", "--metrics-path", "")...)
	g.AwaitLog("Add a peer configuration")
	lab.Eventually(g.t, func() error {
		_, err := os.Stat(g.socket())
		return err
	})
}

// neighbor is the entry for this controller in pccd's configuration.
func (g *goBGP) neighbor(keys ...string) string {
	entry := fmt.Sprintf("address: %q, asn: %d, local_address: %q, connect_retry: 200ms", g.address, g.asn, g.headend)
	for _, key := range keys {
		entry += ", " + key
	}
	return "    - {" + entry + "}\n"
}

// bgpSection is followed by neighbors.
var bgpSection = fmt.Sprintf("bgp:\n  asn: %d\n  neighbors:\n", bgpAS)

// bgpRoute is the route of test/gobgp/announce.
type bgpRoute struct {
	Withdraw                                    bool
	Color, Distinguisher, Preference, LocalPref uint32
	Endpoint, Name, Target, BindingSID          string
	Lists                                       []bgpList
	Prefix, ServiceSID                          string
	ColorOnly                                   uint8
}

type bgpList struct {
	ID, Weight uint32
	Segments   []string
	Extra      []byte
}

// bgpPath is a candidate path of color 100, with its preference as distinguisher.
func bgpPath(name string, preference uint32, lists members) bgpRoute {
	route := bgpRoute{Color: 100, Endpoint: bgpEndpoint, Distinguisher: preference, Preference: preference, Name: name, Target: lab.Headend4.String()}
	for _, m := range lists {
		route.Lists = append(route.Lists, bgpList{ID: m.id, Weight: m.weight, Segments: m.Segments})
	}
	return route
}

// bgpColored is a route to each of the lab's destinations.
func bgpColored(color uint32) []bgpRoute {
	return []bgpRoute{
		{Prefix: "2001:db8:e::/64", Color: color, Endpoint: bgpEndpoint},
		{Prefix: "198.18.0.0/24", Color: color, Endpoint: bgpEndpoint},
	}
}

func (g *goBGP) announce(routes ...bgpRoute) {
	g.t.Helper()
	text, err := json.Marshal(routes)
	check(g.t, err)
	g.node.Run(goBGPProgram(g.t, "announce"), "unix://"+g.socket(), string(text))
}

func (g *goBGP) withdraw(routes ...bgpRoute) {
	g.t.Helper()
	var withdrawals []bgpRoute
	for _, route := range routes {
		route.Withdraw = true
		withdrawals = append(withdrawals, route)
	}
	g.announce(withdrawals...)
}

// awaitNeighbor waits until "pccd show bgp" has this controller as wanted.
func (g *goBGP) awaitNeighbor(d *lab.Daemon, wanted func(bgp.NeighborStatus) bool) (status bgp.NeighborStatus) {
	g.t.Helper()
	lab.Eventually(g.t, func() error {
		var all []bgp.NeighborStatus
		d.JSON(&all, "show", "bgp")
		for _, status = range all {
			if status.Address.String() == g.address && wanted(status) {
				return nil
			}
		}
		return fmt.Errorf("the neighbors are %+v", all)
	})
	return status
}

func bgpIsUp(status bgp.NeighborStatus) bool { return status.Up }

// bgpIsComplete holds once End-of-RIB has come in every family.
func bgpIsComplete(status bgp.NeighborStatus) bool {
	for _, family := range status.Families {
		if !family.EndOfRIB || family.Stale > 0 {
			return false
		}
	}
	return true
}

func awaitActivePath(d *lab.Daemon, name string) lab.CandidatePath {
	return d.Await(100, func(p lab.Policy) bool { return p.Active().Name == name }).Active()
}
