package integration

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/test/lab"
)

// Who answers on a port.
const (
	nobodyListens  = "nobody"
	metricsListens = "metrics"
	bgpListens     = "bgp"
)

// whoListens tells the listeners apart by their answers to a health check. BGP
// hangs up on an address that is not a neighbor's.
func whoListens(t *testing.T, node *lab.Node, address string) (string, error) {
	conn, err := node.Dial(patiently(t), "tcp", address)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return nobodyListens, nil
	} else if err != nil {
		return "", err
	}
	defer conn.Close()
	check(t, conn.SetDeadline(time.Now().Add(lab.Patience)))
	fmt.Fprint(conn, "GET /healthz HTTP/1.0\r\n\r\n")
	answer, err := io.ReadAll(conn)
	switch {
	case strings.Contains(string(answer), http.StatusText(http.StatusOK)):
		return metricsListens, nil
	case len(answer) == 0 && !os.IsTimeout(err):
		return bgpListens, nil
	}
	return "", fmt.Errorf("%s answers %q: %w", address, answer, err)
}

func checkListeners(t *testing.T, node *lab.Node, want map[string]string) (failures error) {
	for address, listener := range want {
		if got, err := whoListens(t, node, address); got != listener {
			failures = errors.Join(failures, err, fmt.Errorf("%s listens on %s, want %s", got, address, listener))
		}
	}
	return failures
}

// awaitWaiting waits until "pccd show status" has so many listeners waiting, and returns it.
func awaitWaiting(t *testing.T, d *lab.Daemon, count int) (status string) {
	t.Helper()
	lab.Eventually(t, func() error {
		status = d.Command("show", "status")
		if strings.Count(status, "not listening on") != count {
			return fmt.Errorf("want %d waiting listeners in:\n%s", count, status)
		}
		return nil
	})
	return status
}

// listeners is configuration for both listeners. An empty address is off.
func listeners(metrics, speaker string) (config string) {
	if metrics != "" {
		config = fmt.Sprintf("metrics: {listen: %q}\n", metrics)
	}
	if host, port, err := net.SplitHostPort(speaker); err == nil {
		config += fmt.Sprintf("bgp: {asn: 64500, listen_address: %q, listen_port: %s, neighbors: [{address: 192.0.2.9, asn: 64500, passive: true}]}\n", host, port)
	}
	return config
}

func TestCLIListenersAndPeersWaitForTheirAddressAsAtBoot(t *testing.T) {
	t.Parallel()
	const late = "192.0.2.77"
	mode, l := lab.EBPF, lab.New(t)
	dialing := startGoBGP(t, l.Tail, goBGPOptions{address: bgpOnTail, headend: late, asn: bgpAS, dials: 179})
	dialed := startGoBGP(t, l.A, goBGPOptions{address: bgpOnA, headend: late, asn: bgpAS})
	pce := listenOnTail(l, bgpOnTail)
	lists := aToB(mode, 3, 1)
	d := l.StartDaemon(mode, steered(policyOf(100, lists))+listeners(late+":9189", "")+
		strings.Replace(pce.config(), "reconnect_min", "source_address: "+late+", reconnect_min", 1)+
		bgpSection+dialing.neighbor("passive: true")+dialed.neighbor()+"  listen_address: "+late+"\n")

	wantText(t, awaitWaiting(t, d, 2), "metrics.listen: not listening on "+late+":9189", "bgp.listen_address", "on no interface")
	dialed.awaitNeighbor(d, func(s bgp.NeighborStatus) bool {
		return strings.Contains(s.LastError, "local_address "+late+" is on no interface")
	})
	wantSplit(t, l.Send(lab.BothFamilies(someFlows)), lists.split())
	l.BulkTCP(l.Source, lab.Destination6, 4<<20)

	l.Headend.IP("address add " + late + "/32 dev lo")
	awaitWaiting(t, d, 0)
	check(t, checkListeners(t, l.A, map[string]string{late + ":9189": metricsListens}))
	dialing.awaitNeighbor(d, bgpIsUp)
	dialed.awaitNeighbor(d, bgpIsUp)
	pce.accept(t)
	if log := d.Log(); strings.Count(log, "listen.waiting") != 2 || strings.Count(log, "listen.ready") != 2 {
		t.Errorf("each listener should log its wait and its end once:\n%s", log)
	}
}

func TestCLIReloadMovesListeners(t *testing.T) {
	t.Parallel()
	const a, b, a6, aElsewhere = "127.0.0.1:7001", "127.0.0.1:7002", "[::1]:7001", "127.0.0.2:7001"
	node, d := cliDaemon(t, listeners(a, b))
	node.Listen("127.0.0.3:7002")
	now := map[string]string{a: metricsListens, b: bgpListens}
	for _, step := range []struct {
		metrics, bgp string
		want         map[string]string
		refusal      string
	}{
		{metrics: b, bgp: a, want: map[string]string{a: bgpListens, b: metricsListens}},
		{metrics: "localhost:7002", bgp: "[::]:7001", want: map[string]string{a: bgpListens, a6: bgpListens, b: metricsListens}},
		{metrics: a6, bgp: "0.0.0.0:7001", want: map[string]string{aElsewhere: bgpListens, a6: metricsListens, b: nobodyListens}},
		{metrics: ":7001", bgp: b, want: map[string]string{a: metricsListens, a6: metricsListens, b: bgpListens}},
		{metrics: ":7001", bgp: a, refusal: "metrics.listen"},
		{metrics: b, bgp: b, refusal: "metrics.listen"},
		{metrics: "127.0.0.1:7003", bgp: "127.0.0.1:7003", refusal: "bgp.listen_address"},
		{metrics: a, bgp: "0.0.0.0:7002", refusal: "bgp.listen_address and listen_port: cannot listen on 0.0.0.0:7002: address already in use"},
		{metrics: "127.0.0.3:7002", bgp: a, refusal: "metrics.listen: cannot listen on 127.0.0.3:7002: address already in use"},
		{metrics: a, want: map[string]string{a: metricsListens, aElsewhere: nobodyListens, b: nobodyListens}},
		{bgp: a, want: map[string]string{a: bgpListens}},
		{metrics: "192.0.2.77:7001", bgp: "[fe80::1%eth0]:7001", want: map[string]string{a: nobodyListens}},
	} {
		d.WriteConfig(listeners(step.metrics, step.bgp))
		_, dryErr := d.TryCommand("reload", "--dry-run")
		check(t, checkListeners(t, node, now))
		_, err := d.TryCommand("reload")
		if step.refusal == "" {
			check(t, errors.Join(dryErr, err))
			now = step.want
		} else {
			wantFailure(t, dryErr, 1, step.refusal)
			wantFailure(t, err, 1, step.refusal)
		}
		if err := checkListeners(t, node, now); err != nil {
			t.Fatalf("with metrics on %q and BGP on %q: %v", step.metrics, step.bgp, err)
		}
	}
	awaitWaiting(t, d, 2)

	d.Reload(listeners("127.0.0.1:0", ""))
	awaitWaiting(t, d, 0)
	var status struct{ Metrics string }
	d.JSON(&status, "show", "status")
	d.Command("reload")
	check(t, checkListeners(t, node, map[string]string{status.Metrics: metricsListens}))
}

func TestCLIStartFailsOnAPortThatIsNotToBeHad(t *testing.T) {
	t.Parallel()
	node := lab.NewNode(t)
	node.Listen(":7001")
	d := node.NewDaemon(lab.NoForwarding, "")
	unprivileged := confined(t, d.Program, []string{"net_admin"})
	for config, want := range map[string][]string{
		listeners("192.0.2.77:7001", ""):     {"metrics.listen", "address already in use"},
		listeners("", "127.0.0.1:7001"):      {"listen_port", "address already in use"},
		listeners("192.0.2.77:80", ""):       {"metrics.listen", "permission denied"},
		listeners("", "[fe80::1%eth0]:179"):  {"listen_port", "permission denied"},
		listeners(":7002", "127.0.0.1:7002"): {"metrics.listen", "listen_port"},
	} {
		d.WriteConfig(config)
		wantFailure(t, failureOf(node.Exec(unprivileged, "run", "--config", d.ConfigFile)), 1, want...)
		if left, _ := filepath.Glob(d.Socket + "*"); len(left) > 0 {
			t.Errorf("a failed start leaves %v", left)
		}
	}
}

func groupOf(t *testing.T, path string) uint32 {
	t.Helper()
	var stat syscall.Stat_t
	check(t, syscall.Stat(path, &stat))
	return stat.Gid
}

func TestCLIReloadMovesTheControlSocket(t *testing.T) {
	t.Parallel()
	_, d := cliDaemon(t, cliPolicy(3, 1))
	d.Reload(cliPolicy(3, 1) + "control_group: 4242")
	if got := groupOf(t, d.Socket); got != 4242 {
		t.Errorf("the group is %d", got)
	}

	old, dir := d.Socket, filepath.Join(filepath.Dir(d.Socket), "run")
	d.WriteConfig(cliPolicy(4, 1) + "control_socket: " + dir + "/moved.sock")
	d.Command("reload", "--dry-run")
	if _, err := os.Stat(dir); err == nil || groupOf(t, old) != 4242 {
		t.Errorf("a dry run made %s, or changed the group", dir)
	}
	d.Command("reload")
	d.Socket = dir + "/moved.sock"
	if weight := d.Policy(100).Active().List(1).Weight; weight != 4 || groupOf(t, d.Socket) != uint32(os.Getegid()) {
		t.Errorf("the weight is %d, and the group %d", weight, groupOf(t, d.Socket))
	}
	if left, _ := filepath.Glob(old + "*"); len(left) > 0 {
		t.Errorf("the move leaves %v", left)
	}
}

// The group is in a file that only the real getent sees, as with a module of NSS.
func TestCLIGroupKnownOnlyThroughNSS(t *testing.T) {
	t.Parallel()
	node, dir := lab.NewNode(t), lab.TempDir(t)
	writeFile(t, dir+"/group", "netops:x:4242:\n")
	writeFile(t, dir+"/script", fmt.Sprintf("#!/bin/sh\nexec unshare --mount sh -c 'mount --bind %s/group /etc/group && exec /usr/bin/getent \"$@\"' - \"$@\"\n", dir))
	node.Run("install", dir+"/script", dir+"/getent")
	d := node.NewDaemon(lab.NoForwarding, "control_group: netops")
	run := []string{"PATH=" + dir + ":" + os.Getenv("PATH"), d.Program, "run", "--config", d.ConfigFile}
	d.Process = node.Start("env", run...)
	d.AwaitLog("ready")
	if got := groupOf(t, d.Socket); got != 4242 {
		t.Errorf("the group is %d", got)
	}
	d.WriteConfig("control_group: netopz")
	wantFailure(t, failureOf(d.TryCommand("reload")), 1, "control_group: unknown group netopz", "give the group's number")
	d.Stop()
	wantFailure(t, failureOf(node.Exec("env", run...)), 1, "control_group: unknown group netopz", "give the group's number")

	d.WriteConfig("control_group: 4242")
	withoutChown := confined(t, d.Program, []string{"net_admin"})
	wantFailure(t, failureOf(node.Exec(withoutChown, "run", "--config", d.ConfigFile)), 1, "must be a member", "SupplementaryGroups=")
}
