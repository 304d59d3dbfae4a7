package control

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"testing"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/headend"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/policy"
)

// stopping is a daemon whose loop has ended. The integration tests have a live one.
type stopping struct{}

func (stopping) Process() Process             { return Process{Version: "1.0"} }
func (stopping) Reload(context.Context) error { return errors.New("line 3: bad") }
func (stopping) DryRun(context.Context) ([]config.Change, error) {
	return nil, errors.New("line 4: bad")
}
func (stopping) ChangeLog(LogChange) error                              { return nil }
func (stopping) Drain(context.Context, policy.ListSelector, bool) error { return engine.ErrStopped }
func (stopping) Inspect(context.Context, func(headend.View)) error      { return engine.ErrStopped }

func newServer(t *testing.T) *Server {
	log := logging.New(io.Discard)
	t.Cleanup(log.Close)
	return &Server{Daemon: stopping{}, Reader: status.Reader{Engine: stopping{}}, Log: log}
}

func TestRefusals(t *testing.T) {
	routes := newServer(t).routes()
	const flow = "GET /v1/trace?source=10.0.0.1&destination="
	for _, test := range []struct {
		request string
		code    int
		said    string
	}{
		{"GET /v2/policies", 404, "pccd 1.0 has no route"},
		{"GET /v1/reload", 405, "takes POST"},
		{"POST /v1/reload?dry_run=true", 422, "line 4: bad"},
		{"POST /v1/reload?dry_run=perhaps", 400, "dry_run"},
		{"POST /v1/drain {}", 400, "not in a body"},
		{"GET /v1/policies?colour=1", 400, "takes color, endpoint, name, origin, problems"},
		{"GET /v1/status?x", 400, "takes none"},
		{"GET /v1/policies?color=1&color=2", 400, "more than once"},
		{"GET /v1/policies?color=4294967296", 400, "0 to 4294967295"},
		{"GET /v1/policies?color=%zz", 400, "invalid URL escape"},
		{"GET /v1/policies?endpoint=fe80::1%25eth0", 400, "not an IPv4 or IPv6 address"},
		{"GET /v1/policies?origin=isis", 400, "not pcep, bgp or config"},
		{"GET /v1/steering?prefix=10.0.0.0/33", 400, "not an address or a prefix"},
		{"GET /v1/trace?source=10.0.0.1", 400, "destination is required"},
		{flow + "::1", 400, "different families"},
		{flow + "10.0.0.2&source_port=65536", 400, "0 to 65535"},
		{flow + "10.0.0.2&protocol=quic", 400, "one of esp, gre"},
		{flow + "10.0.0.2&dscp=64", 400, "dscp"},
		{flow + "10.0.0.2&table=7&vrf=blue", 400, "not both"},
		{"POST /v1/drain?color=1&endpoint=::", 400, "id is required"},
		{"POST /v1/log?trace=maybe", 400, "on or off"},
		{"POST /v1/reload", 422, "line 3: bad"},
		{"POST /v1/drain?color=1&endpoint=::&id=1&path=a", 503, "stopping"},
		{"GET /v1/policies", 503, "stopping"},
		{"GET /v1/steering", 503, "stopping"},
	} {
		words := append(strings.Fields(test.request), "")
		answer := httptest.NewRecorder()
		routes.ServeHTTP(answer, httptest.NewRequest(words[0], words[1], strings.NewReader(words[2])))
		if body := answer.Body.String(); answer.Code != test.code || !strings.HasPrefix(body, `{"error":"`) || !strings.Contains(body, test.said) {
			t.Errorf("%s: %d %s", test.request, answer.Code, body)
		}
	}
}

func TestFlow(t *testing.T) {
	one, two := netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
	for query, want := range map[string]dataplane.Flow{
		"":                               {Protocol: 6},
		"protocol=ICMP&dscp=EF&vrf=blue": {Protocol: 58, DSCP: 46, VRF: "blue"},
		"protocol=17&source_port=5&destination_port=53&table=9": {Protocol: 17, SourcePort: 5, DestinationPort: 53, Table: 9},
	} {
		want.Source, want.Destination = one, two
		got, err := parseFlow(httptest.NewRequest(http.MethodGet, "/?source=2001:db8::1&destination=2001:DB8::2&"+query, nil))
		if err != nil || got != want {
			t.Errorf("%s: %+v, %v", query, got, err)
		}
	}
}

func TestPartOfAnArrayIsAnError(t *testing.T) {
	path := socketPath(t)
	server := &httptest.Server{Listener: listening(t, path), Config: &http.Server{Handler: http.HandlerFunc(
		func(w http.ResponseWriter, request *http.Request) {
			_ = writeArray(w, func(each func(int) error) error {
				for i := range 50_000 {
					_ = each(i)
				}
				if request.URL.Query().Has("fail") {
					return engine.ErrStopped
				}
				return nil
			})
		})}}
	server.Start()
	defer server.Close()
	seen := 0
	count := func(int) error { seen++; return nil }
	if err := Each(t.Context(), NewClient(path), "", nil, count); err != nil || seen != 50_000 {
		t.Errorf("%d items, %v", seen, err)
	}
	err := Each(t.Context(), NewClient(path), "", url.Values{"fail": {""}}, count)
	if err == nil || !strings.Contains(err.Error(), "before its answer was complete") {
		t.Errorf("a cut answer: %v", err)
	}
}

func TestStuckEventReaderStallsNobody(t *testing.T) {
	path, server := socketPath(t), newServer(t)
	listener := listening(t, path)
	done := make(chan error)
	go func() { done <- server.Serve(t.Context(), listener) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	client := NewClient(path)
	stream, err := client.http.Get("http://pccd/v1/events")
	if err != nil {
		t.Fatal(err)
	}
	defer stream.Body.Close()

	// Far more than the socket and the queue hold together.
	for range 15_000 {
		server.Log.WithField("event", "list.down").Info(strings.Repeat("x", 200))
	}
	var settings logging.Settings
	if err := client.Post(t.Context(), "log", nil, &settings); err != nil || settings.Level != "info" {
		t.Errorf("another client got %v, %v", settings, err)
	}
	var tail []byte
	for chunk := make([]byte, 64<<10); !bytes.Contains(tail, []byte(`"event":"stream.lost"`)); {
		n, err := stream.Body.Read(chunk)
		if err != nil {
			t.Fatal(err)
		}
		tail = append(tail[max(0, len(tail)-32):], chunk[:n]...)
	}
}
