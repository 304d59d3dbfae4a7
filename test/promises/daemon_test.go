package promises

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/test/promises/probe"
)

const patience = time.Minute

// daemonConfig needs no privileges, and leaves no route with an empty answer.
const daemonConfig = `
headend: {address: 192.0.2.1}
control_socket: socket
state_dir: state
metrics: {listen: "127.0.0.1:0"}
dataplane: {encap: none}
pces: [{address: 127.0.0.1, port: %s}]
bgp: {asn: 64500, neighbors: [{address: 127.0.0.1, port: %d, asn: 64500}]}
policies:
  - {color: 1, endpoint: 192.0.2.2, candidate_paths: [{segment_lists: [{id: 1, segments: 16}, {id: 2, segments: 17}]}]}
steering: [{prefix: 198.51.100.0/24, color: 1, endpoint: 192.0.2.2}]
`

// samples are values, for parameters and flags, that suit daemonConfig.
var samples = map[string]string{"color": "1", "endpoint": "192.0.2.2", "id": "1", "source": "192.0.2.7", "destination": "198.51.100.7"}

// daemon is a tree's pccd, in session with its labpce.
type daemon struct {
	t              *testing.T
	tree           *tree
	config, socket string
	client         *http.Client
	shapes         []shape
	processes      []*exec.Cmd
}

func startDaemon(t *testing.T, tr *tree) *daemon {
	// A socket's path is short, and that of t.TempDir may not be.
	dir := must(os.MkdirTemp("", "promises"))
	d := &daemon{t: t, tree: tr, socket: filepath.Join(dir, "socket"), shapes: tr.shapes()}
	neighbor := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() {
		d.stop()
		neighbor.Close()
		os.RemoveAll(dir)
	})
	d.client = &http.Client{Timeout: patience, Transport: &http.Transport{DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
		if address == "pccd:80" {
			return new(net.Dialer).DialContext(ctx, "unix", d.socket)
		}
		return new(net.Dialer).DialContext(ctx, network, address)
	}}}

	scenario := write(t, filepath.Join(dir, "scenario.yaml"), "steps: [{print: ready}]")
	listening := must(d.start(tr.command(t, "labpce", "--stay", "--listen", "127.0.0.1:0", scenario)).ReadString('\n'))
	port := strings.TrimSpace(listening[strings.LastIndex(listening, ":")+1:])
	d.config = write(t, filepath.Join(dir, "pccd.yaml"), fmt.Sprintf(daemonConfig, port, neighbor.Addr().(*net.TCPAddr).Port))
	run := tr.command(t, "pccd", "run", "--config", d.config)
	log := must(os.Create(filepath.Join(dir, "log")))
	defer log.Close()
	run.Stderr = log
	d.start(run)
	for deadline := time.Now().Add(patience); !d.synchronized(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("no PCEP session:\n%s", must(os.ReadFile(log.Name())))
		}
	}
	return d
}

func (d *daemon) start(command *exec.Cmd) *bufio.Reader {
	out := must(command.StdoutPipe())
	if err := command.Start(); err != nil {
		d.t.Fatal(err)
	}
	d.processes = append(d.processes, command)
	return bufio.NewReader(out)
}

func (d *daemon) stop() {
	for _, process := range d.processes {
		_ = process.Process.Kill() // It may have ended.
		_ = process.Wait()         // It was killed.
	}
	d.processes = nil
}

func (d *daemon) synchronized() bool {
	answer, err := d.client.Get("http://pccd/v1/peers")
	if err != nil {
		return false
	}
	defer answer.Body.Close()
	return strings.Contains(string(must(io.ReadAll(answer.Body))), `"synchronized":true`)
}

// request returns an answer's status and body. That of a stream is left unread.
func (d *daemon) request(method, address string) (int, string) {
	answer, err := d.client.Do(must(http.NewRequest(method, address, nil)))
	if err != nil {
		d.t.Fatal(err)
	}
	defer answer.Body.Close()
	if strings.Contains(answer.Header.Get("Content-Type"), "ndjson") {
		return answer.StatusCode, ""
	}
	return answer.StatusCode, string(must(io.ReadAll(answer.Body)))
}

// httpWords returns the words in the constants of a tree's HTTP code, among
// which are the names of all its routes and parameters.
func (tr *tree) httpWords() []string {
	last, words := regexp.MustCompile(`^(?:.*/)?([a-z_]+)$`), map[string]bool{}
	for _, p := range tr.packages {
		if p.Imports["net/http"] == nil {
			continue
		}
		for _, text := range constants(p) {
			if match := last.FindStringSubmatch(text); match != nil {
				words[match[1]] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(words))
}

func (f facts) routes(d *daemon, release *tree) {
	words := release.httpWords()
	for _, word := range words {
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			route, address := method+" /v1/"+word, "http://pccd/v1/"+word+"?"
			status, unknown := d.request(method, address+"zzz=zzz")
			if status == http.StatusNotFound || status == http.StatusMethodNotAllowed {
				continue
			}
			f.json(d, route+" refusal", unknown)
			query := url.Values{}
			for _, name := range words {
				// A parameter is known if it is not refused as zzz is.
				if _, body := d.request(method, address+name+"=zzz"); body == strings.Replace(unknown, "zzz", name, 1) {
					continue
				}
				f.add("route %s takes %s", route, name)
				if samples[name] != "" {
					query.Set(name, samples[name])
				}
			}
			status, body := d.request(method, address+query.Encode())
			if status != http.StatusOK {
				d.t.Errorf("%s?%s: %d %s", route, query.Encode(), status, body)
			}
			f.add("route %s answers", route)
			if body != "" {
				f.json(d, route, body)
			}
		}
	}
}

// events causes some events, for the fields that their type leaves open.
func (f facts) events(d *daemon) {
	stream, err := d.client.Get("http://pccd/v1/events")
	if err != nil {
		d.t.Fatal(err)
	}
	defer stream.Body.Close()
	for _, route := range []string{"drain?color=1&endpoint=192.0.2.2&id=1", "undrain?color=1&endpoint=192.0.2.2&id=1", "reload"} {
		d.request(http.MethodPost, "http://pccd/v1/"+route)
	}
	for lines := bufio.NewScanner(stream.Body); lines.Scan(); {
		var event struct {
			Event  string
			Fields map[string]any
		}
		if err := json.Unmarshal(lines.Bytes(), &event); err != nil {
			d.t.Fatal(err)
		}
		if event.Event == "config.reloaded" {
			f.json(d, "GET /v1/events", lines.Text())
			return
		}
		// The peers' events come when they will.
		if strings.HasPrefix(event.Event, "list.") {
			for name, value := range event.Fields {
				f.add("event %s has the %T %s", event.Event, value, name)
			}
		}
	}
}

// jsonOutputs runs each command that takes --json here and in the release.
func (f facts) jsonOutputs(d *daemon, commands, released []probe.Command) {
	hasJSON := func(c probe.Command) bool {
		return slices.ContainsFunc(c.Flags, func(flag probe.Flag) bool { return flag.Name == "json" })
	}
	for _, command := range released {
		if !hasJSON(command) || !slices.ContainsFunc(commands, func(c probe.Command) bool { return c.Path == command.Path && hasJSON(c) }) {
			continue
		}
		args := strings.Fields(command.Path + " --json")[1:]
		for _, flag := range command.Flags {
			value := map[string]string{"socket": d.socket, "config": d.config}[flag.Name]
			if flag.Required {
				value = samples[flag.Name]
			}
			if value != "" {
				args = append(args, "--"+flag.Name, value)
			}
		}
		if args[0] == "trace" {
			args = append(args, samples["source"], samples["destination"])
		}
		f.json(d, command.Path+" --json", d.firstDocument(args))
	}
}

// firstDocument ignores the exit status, as doctor's depends on the machine.
func (d *daemon) firstDocument(args []string) string {
	out := json.NewDecoder(d.start(d.tree.command(d.t, "pccd", args...)))
	read := make(chan json.RawMessage, 1)
	go func() {
		var document json.RawMessage
		_ = out.Decode(&document) // No document is reported by facts.json.
		read <- document
	}()
	for deadline := time.After(patience); ; {
		select {
		case document := <-read:
			return string(document)
		case <-deadline:
			d.t.Fatalf("pccd %v printed nothing", args)
		case <-time.After(100 * time.Millisecond):
			if args[0] == "events" {
				d.request(http.MethodPost, "http://pccd/v1/reload")
			}
		}
	}
}

var (
	typeLine   = regexp.MustCompile(`(?m)^# TYPE (\S+) (\S+)\n\w+(.*)`)
	labelNames = regexp.MustCompile(`[{,](\w+)="(?:[^"\\]|\\.)*"`)
)

func (f facts) metricsPort(d *daemon, release *tree) {
	var status struct{ Metrics string }
	_, body := d.request(http.MethodGet, "http://pccd/v1/status")
	if err := json.Unmarshal([]byte(body), &status); err != nil || status.Metrics == "" {
		d.t.Fatalf("the status names no address of metrics: %s", body)
	}
	for _, word := range release.httpWords() {
		code, page := d.request(http.MethodGet, "http://"+status.Metrics+"/"+word)
		if code == http.StatusOK {
			f.add("route GET /%s answers", word)
		}
		for _, series := range typeLine.FindAllStringSubmatch(page, -1) {
			var labels []string
			for _, label := range labelNames.FindAllStringSubmatch(series[3], -1) {
				labels = append(labels, label[1])
			}
			slices.Sort(labels)
			f.add("metric %s is served as a %s with labels %v", series[1], series[2], labels)
		}
	}
}
