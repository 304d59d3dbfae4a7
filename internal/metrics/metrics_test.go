package metrics

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/headend"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

func text(t *testing.T, p *page) string {
	t.Helper()
	var out strings.Builder
	if err := p.writeTo(&out); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

// The integration tests also have promtool read a real page.
func TestPage(t *testing.T) {
	p, named, bare := newPage(), counter("a", "Help.", "x", "y"), gauge("b", "More.")
	p.put(named, 1<<40, "1", `say "hi" \`)
	p.put(bare, 0.25)
	p.put(named, 0, "", "\n\x1b\xff")
	const want = `# HELP pccd_a_total Help.
# TYPE pccd_a_total counter
pccd_a_total{x="1",y="say \"hi\" \\"} 1099511627776
pccd_a_total{x="",y="\\n\\x1b\\xff"} 0
# HELP pccd_b More.
# TYPE pccd_b gauge
pccd_b 0.25
`
	if diff := cmp.Diff(want, text(t, p)); diff != "" {
		t.Error(diff)
	}
}

func TestPageOfManyBlocks(t *testing.T) {
	p, s := newPage(), gauge("n", "N.", "i")
	var want strings.Builder
	for i := range 10_000 {
		p.put(s, float64(i), fmt.Sprint(i))
		fmt.Fprintf(&want, "pccd_n{i=\"%d\"} %[1]d\n", i)
	}
	if got := text(t, p); len(p.blocks[s]) < 3 || got != "# HELP pccd_n N.\n# TYPE pccd_n gauge\n"+want.String() {
		t.Errorf("%d bytes in %d blocks", len(got), len(p.blocks[s]))
	}
}

type loop struct{ fault, storeFault error }

func (l loop) Inspect(_ context.Context, read func(headend.View)) error {
	if l.fault == nil {
		read(headend.View{Config: &config.Config{}, RIB: policy.New(nil, policy.Options{}), StoreErr: l.storeFault})
	}
	return l.fault
}

func TestHealthAndReadiness(t *testing.T) {
	started := make(chan struct{})
	close(started)
	for _, test := range []struct {
		ready chan struct{}
		loop  loop
		want  map[string]string
	}{
		{nil, loop{}, map[string]string{"/healthz": "200 ok", "/readyz": "503 pccd is starting", "/metrics": "503 pccd is starting"}},
		{started, loop{}, map[string]string{"/healthz": "200 ok", "/readyz": "200 ok", "/v1/status": "404"}},
		{started, loop{storeFault: errors.New("disk full")}, map[string]string{"/healthz": "200 ok", "/readyz": "503 the store cannot be written: disk full"}},
		{started, loop{fault: context.DeadlineExceeded}, map[string]string{"/healthz": "503 the event loop does not answer", "/readyz": "503", "/metrics": "503"}},
	} {
		log := logging.New(io.Discard)
		server := New(Source{Reader: status.Reader{Engine: test.loop}, Ready: test.ready, Log: log})
		if err := txn.Apply(server.Prepare(config.Metrics{Listen: "127.0.0.1:0"})); err != nil {
			t.Fatal(err)
		}
		for path, want := range test.want {
			response, err := http.Get("http://" + server.Address() + path)
			if err != nil {
				t.Fatal(err)
			}
			body, _ := io.ReadAll(response.Body)
			response.Body.Close()
			if got := fmt.Sprintf("%d %s", response.StatusCode, body); !strings.HasPrefix(got, want) {
				t.Errorf("%s with %v: %q, want %q", path, test.loop, got, want)
			}
		}
		server.Close()
		log.Close()
	}
}
