package labpce

import (
	"context"
	"encoding/hex"
	"io"
	"net"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pccd/pccd/pcep"
)

const patience = 30 * time.Second

func equal(t *testing.T, want, got any) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// vector returns, in hex, a message that another encoder made.
func vector(name string) string {
	return strings.TrimSpace(string(must(os.ReadFile("../../pcep/testdata/" + name + ".hex"))))
}

func hexOf(m pcep.Message) string { return hex.EncodeToString(must(m.MarshalBinary())) }

// game is a scenario being played on loopback.
type game struct {
	t        *testing.T
	listener *Listener
	stdin    io.WriteCloser
	stop     context.CancelFunc
	result   chan error

	mu  sync.Mutex
	out strings.Builder
}

func start(t *testing.T, scenario string, o Options) *game {
	t.Helper()
	s, err := Parse([]byte(scenario))
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithTimeout(t.Context(), patience)
	g := &game{t: t, listener: must(Listen("127.0.0.1:0")), stop: stop, result: make(chan error, 1)}
	o.Out = g
	o.In, g.stdin = io.Pipe()
	t.Cleanup(func() {
		stop()
		g.stdin.Close()
		g.listener.Close()
	})
	go func() { g.result <- Play(ctx, g.listener, s, o) }()
	return g
}

func (g *game) Write(b []byte) (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.out.Write(b)
}

// output returns what was printed, less times and indentation.
func (g *game) output() string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return regexp.MustCompile(`(?m)^([\d:.]{12})? +`).ReplaceAllString(g.out.String(), "")
}

func (g *game) awaitOutput(text string) {
	g.t.Helper()
	for deadline := time.Now().Add(patience); !strings.Contains(g.output(), text); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			g.t.Fatalf("no %q in:\n%s", text, g.output())
		}
	}
}

func (g *game) pressEnter() { must(io.WriteString(g.stdin, "\n")) }

// ends checks that Play fails with an error holding want or, for "", succeeds.
func (g *game) ends(want string) {
	g.t.Helper()
	if err := <-g.result; (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		g.t.Errorf("Play returned %v, want %q, after:\n%s", err, want, g.output())
	}
}

// fakePCC is driven by the test, one message at a time.
type fakePCC struct {
	t *testing.T
	*Conn
}

// connect opens a session and reports the LSPs that the PCC holds.
func (g *game) connect(held ...pcep.Entry) fakePCC {
	g.t.Helper()
	p := g.connectFrom("127.0.0.1")
	p.report(append(held, pcep.Entry{LSP: &pcep.LSP{}, Paths: []pcep.Path{{ERO: &pcep.ERO{}}}})...)
	return p
}

func (g *game) connectFrom(address string) fakePCC {
	g.t.Helper()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(address)}}
	c, err := Handshake(g.t.Context(), must(dialer.Dial("tcp", g.listener.Addr().String())), nil)
	if err != nil {
		g.t.Fatal(err)
	}
	g.t.Cleanup(c.Drop)
	return fakePCC{g.t, c}
}

func (p fakePCC) send(m pcep.Message) {
	p.t.Helper()
	if err := p.Send(m); err != nil {
		p.t.Fatal(err)
	}
}

func (p fakePCC) report(entries ...pcep.Entry) { p.send(pcep.NewMessage(pcep.MsgReport, entries...)) }

func (p fakePCC) receive(want pcep.MessageType) pcep.Message {
	p.t.Helper()
	m, err := p.Read()
	if err != nil || m.Type != want {
		p.t.Fatalf("got %v, %v; want %v", m.Type, err, want)
	}
	return m
}

func (p fakePCC) request(want pcep.MessageType) pcep.Entry {
	p.t.Helper()
	return p.receive(want).Entries()[0]
}

// accept reports a request back as an active LSP, and returns that report.
func (p fakePCC) accept(request pcep.Entry, plspID uint32) pcep.Entry {
	lsp := *request.LSP
	lsp.ID, lsp.State, lsp.Flags = plspID, pcep.StateActive, pcep.LSPCreated|pcep.LSPDelegate
	if request.SRP.Flags&pcep.SRPRemove != 0 {
		lsp.Flags |= pcep.LSPRemove
	}
	request.LSP, request.EndPoints = &lsp, nil
	p.report(request)
	return request
}

func (p fakePCC) refuse(request pcep.Entry, code pcep.ErrorCode) {
	p.send(pcep.Message{Type: pcep.MsgError, Objects: []pcep.Object{request.SRP, &pcep.ErrorObject{Code: code}}})
}

// orphaned returns a report as a PCC would give it to a PCE that comes back late.
func orphaned(report pcep.Entry) pcep.Entry {
	lsp := *report.LSP
	lsp.Flags = pcep.LSPCreated | pcep.LSPSync
	report.LSP, report.SRP = &lsp, &pcep.SRP{TLVs: report.SRP.TLVs}
	return report
}
