package integration

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/test/lab"
)

const metricsAddress = "127.0.0.1:9189"

// scrape fetches a path from the metrics port inside a node.
func scrape(node *lab.Node, path string) (status int, body string, err error) {
	client := http.Client{Transport: &http.Transport{DialContext: node.Dial, DisableKeepAlives: true}, Timeout: lab.Patience}
	response, err := client.Get("http://" + metricsAddress + path)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return response.StatusCode, string(text), err
}

func mustScrape(t *testing.T, node *lab.Node, path string) string {
	t.Helper()
	status, body, err := scrape(node, path)
	if err != nil || status != http.StatusOK {
		t.Fatalf("%s: status %d, %v\n%s", path, status, err, body)
	}
	return body
}

// follow returns once the daemon has the subscription.
func follow(t *testing.T, socket string) *json.Decoder {
	t.Helper()
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}
	client := http.Client{Transport: &http.Transport{DialContext: dial}, Timeout: lab.Patience}
	response, err := client.Get("http://pccd/v1/events")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { response.Body.Close() })
	return json.NewDecoder(response.Body)
}

func TestCLIWithPCE(t *testing.T) {
	t.Parallel()
	const name = "gold\x1b[2J\r\n\u009b\u202e\xff"
	node := lab.NewNode(t)
	d := node.NewDaemon(lab.NoForwarding, lab.Steering+`
pces: [{address: 127.0.0.1, name: lab, reconnect_min: 100ms, reconnect_max: 200ms}]
bgp: {asn: 64500, neighbors: [{address: 127.0.0.2, asn: 64500}]}
metrics: {listen: "`+metricsAddress+`"}
`)
	d.Start()
	d.AwaitLog("pce=lab")
	wantText(t, d.Command("show", "peers", "--problems"), "PCE lab at 127.0.0.1:4189", "connection refused")
	wantText(t, d.Command("show", "bgp", "--peer", "127.0.0.2"), "BGP neighbor 127.0.0.2 AS 64500 connecting")
	wantText(t, d.Command("trace", "10.0.5.2", "198.18.0.1"), "there is no policy of color 100", "PCE lab is not up", "BGP neighbor 127.0.0.2 is not up")

	stream := follow(t, d.Socket)
	events := node.Start(d.Program, "events", "--socket", d.Socket)
	lab.Eventually(t, func() error {
		d.Command("reload")
		if !strings.Contains(events.Log(), "config.reloaded") {
			return io.ErrNoProgress
		}
		return nil
	})
	pce := &tailPCE{listener: node.Listen("127.0.0.1:4189").(*net.TCPListener)}
	pce.accept(t)
	if strings.Contains(d.Log(), "PCRpt") {
		t.Errorf("messages are traced unasked:\n%s", d.Log())
	}
	wantText(t, d.Command("log", "--trace", "on"), "message trace on")

	path := labpce.CandidatePath{Name: name}
	path.Color = 100
	path.Endpoint.Addr = netip.MustParseAddr("fc00:e::1")
	path.Headend.Addr = lab.Headend6
	path.SegmentLists = aToB(lab.EBPF, 3, 1).forPCE(t)
	if _, err := pce.Initiate(patiently(t), path); err != nil {
		t.Fatal(err)
	}
	d.AwaitLog("PCInitiate")
	if _, err := pce.Initiate(patiently(t), path); err == nil {
		t.Fatal("the same name was taken twice")
	}

	wantText(t, d.Command("show", "peers"), "up for", "we offer stateful", "it offers stateful", "multipath: 64 paths",
		"keepalive 30s", "1 delegated", "PCInitiate 2", "sent PCErr")
	wantText(t, d.Command("show", "peers", "--problems"), "No problems.")
	wantText(t, d.Command("show", "policies"), `gold\x1b[2J\r\n\u009b\u202e`, "PCE-initiated, delegated to lab")
	events.AwaitLog("policy.up")
	for seen := ""; seen != "policy.up"; {
		var event struct{ Event string }
		if err := stream.Decode(&event); err != nil {
			t.Fatal(err)
		}
		seen = event.Event
	}

	metrics := mustScrape(t, node, "/metrics")
	wantText(t, metrics, `pccd_pce_up{pce="lab",address="127.0.0.1:4189"} 1`, `pccd_bgp_up{neighbor="127.0.0.2"} 0`,
		`pccd_pce_refused_requests_total{pce="lab",address="127.0.0.1:4189"} 1`, `pccd_policy_up{color="100",endpoint="fc00:e::1"} 1`)
	wantPrintable(t, "the metrics", metrics)
	wantPrintable(t, "the log", d.Log())
	wantPrintable(t, "the event stream", events.Log())
	for _, command := range []string{"show policies", "show policies --brief", "show policies --json", "show peers", "show peers --json"} {
		wantPrintable(t, command, d.Command(strings.Fields(command)...))
	}
	wantAlertsToFit(t, metrics)

	d.Stop()
	wantFailure(t, events.Wait(), 1)
}

// wantAlertsToFit has promtool check the metrics and the example rules, whose
// every series must be one that exists. Those of probes need forwarding.
func wantAlertsToFit(t *testing.T, metrics string) {
	t.Helper()
	rules := filepath.Join(lab.Root(t), "packaging/alerts.yaml")
	for _, series := range regexp.MustCompile(`pccd_\w+`).FindAllString(readFile(t, rules), -1) {
		if !strings.Contains(metrics, "# TYPE "+series+" ") && !strings.HasPrefix(series, "pccd_list_probes_") {
			t.Errorf("the alert rules use %s, which is not served", series)
		}
	}
	promtool := strings.TrimSpace(runOnHost(t, exec.Command(filepath.Join(lab.Root(t), "packaging/find-promtool"))))
	runOnHost(t, exec.Command(promtool, "check", "rules", rules))
	lint := exec.Command(promtool, "check", "metrics")
	lint.Stdin = strings.NewReader(metrics)
	runOnHost(t, lint)
}

func runOnHost(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var complaints strings.Builder
	cmd.Stderr = &complaints
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd, err, output, &complaints)
	}
	return string(output)
}

func TestCLIMetricsFollowTheConfiguration(t *testing.T) {
	t.Parallel()
	node, d := cliDaemon(t, cliPolicy(3, 1))
	wantClosed := func() {
		t.Helper()
		if _, _, err := scrape(node, "/healthz"); err == nil {
			t.Error("the port is open, though not configured")
		}
	}
	wantClosed()
	for options, want := range map[string][2]bool{"": {true, true}, "per_list: false": {true, false}, "per_policy: false, per_list: false": {}} {
		d.Reload(cliPolicy(3, 1) + `metrics: {listen: "` + metricsAddress + `", ` + options + "}")
		metrics := mustScrape(t, node, "/metrics")
		wantText(t, metrics, `pccd_policies{state="up"} 1`, `pccd_segment_lists{state="active"} 2`)
		if got := [2]bool{strings.Contains(metrics, "pccd_policy_"), strings.Contains(metrics, "pccd_list_")}; got != want {
			t.Errorf("with %q, series of policies and of lists: %v", options, got)
		}
	}
	wantText(t, mustScrape(t, node, "/healthz")+mustScrape(t, node, "/readyz"), "ok ok")
	d.Reload(cliPolicy(3, 1))
	wantClosed()
}
