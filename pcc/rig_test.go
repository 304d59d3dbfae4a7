package pcc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sirupsen/logrus"
	logtest "github.com/sirupsen/logrus/hooks/test"

	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/report"
	"github.com/pccd/pccd/policy"
)

// rig is a headend: the real RIB and PCC on a loop, over a fake network and
// store. In a synctest bubble its PCEs are at the ends of pipes.
type rig struct {
	t       testing.TB
	config  Config
	options policy.Options
	// configured paths are put before the PCC starts.
	configured []*policy.CandidatePath
	sockets    bool

	rib     *policy.RIB
	client  *Client
	network *fakeNetwork
	store   *fakeStore
	logs    *logtest.Hook
	work    chan func()
	halt    func()
	turns   atomic.Int64

	mu    sync.Mutex
	lines map[netip.AddrPort]chan net.Conn
	dials []time.Time
}

type tweak func(*rig)

// withPCE changes the settings of the first PCE.
func withPCE(change func(*PCE)) tweak { return func(r *rig) { change(&r.config.PCEs[0]) } }

func withPaths(paths ...*policy.CandidatePath) tweak { return func(r *rig) { r.configured = paths } }

// withSecondPCE adds one of worse precedence.
func withSecondPCE(r *rig) {
	second := r.config.PCEs[0]
	second.Name, second.Address, second.Precedence = "second", netip.MustParseAddrPort("192.0.2.10:4189"), 200
	r.config.PCEs = append(r.config.PCEs, second)
}

func newRig(t testing.TB, tweaks ...tweak) *rig {
	r := &rig{t: t, config: DefaultConfig(), store: newFakeStore(), lines: map[netip.AddrPort]chan net.Conn{}}
	r.network = &fakeNetwork{unreachable: map[policy.Segment]bool{}, refused: map[policy.Segment]bool{}, installed: map[policy.Key]policy.Forwarding{}}
	r.config.Addresses = []netip.Addr{netip.MustParseAddr(head4), netip.MustParseAddr(head6)}
	first := DefaultPCE(netip.MustParseAddr(pceAddress))
	first.Name, first.Keepalive = "first", 0
	r.config.PCEs = []PCE{first}
	for _, tweak := range tweaks {
		tweak(r)
	}
	if err := r.start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(r.stop)
	return r
}

// inBubble runs a test against a new rig, in fake time.
func inBubble(t *testing.T, test func(t *testing.T, r *rig), tweaks ...tweak) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t, tweaks...)) })
}

func (r *rig) start() error {
	r.rib, r.work = policy.New(r.network, r.options), make(chan func(), 256)
	for _, path := range r.configured {
		if err := r.rib.Put(path); err != nil {
			return err
		}
	}
	var log *logrus.Logger
	log, r.logs = logtest.NewNullLogger()
	stopping, stopped, work := make(chan struct{}), make(chan struct{}), r.work
	post := func(ctx context.Context, f func()) bool {
		select {
		case work <- f:
			return true
		case <-ctx.Done():
		case <-stopping:
		}
		return false
	}
	var err error
	r.client, err = New(r.config, Headend{RIB: r.rib, Post: post, Store: r.store, Log: log})
	if err != nil {
		return err
	}
	if !r.sockets {
		r.client.dial = r.dial
	}
	r.turn()
	r.client.Start()
	go func() {
		defer close(stopped)
		for {
			select {
			case f := <-work:
				f()
				for range len(work) {
					(<-work)()
				}
				r.turn()
			case <-stopping:
				return
			}
		}
	}()
	r.halt = func() { close(stopping); <-stopped; r.client.Close() }
	return nil
}

func (r *rig) stop() {
	if r.halt != nil {
		r.halt()
		r.halt = nil
	}
}

// restart is a crash: what the store had not committed is lost.
func (r *rig) restart() {
	r.t.Helper()
	r.stop()
	r.store.crash()
	if err := r.start(); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) turn() {
	r.turns.Add(1)
	for changes := r.rib.Evaluate(); !changes.IsEmpty(); changes = r.rib.Evaluate() {
		r.network.apply(r.rib, r.client, changes)
	}
	r.client.PathsChanged(r.rib.Publish().Paths)
	r.store.Sync(nil)
}

// do runs work on the loop. In a bubble it returns once all that follows is done.
func (r *rig) do(work func()) {
	r.quiesce()
	done := make(chan struct{})
	r.work <- func() { work(); close(done) }
	<-done
	r.quiesce()
}

func (r *rig) quiesce() {
	if !r.sockets {
		synctest.Wait()
	}
}

// pass lets fake time go by.
func (r *rig) pass(d time.Duration) {
	<-time.After(d)
	r.quiesce()
}

func (r *rig) put(path *policy.CandidatePath) {
	r.do(func() {
		if err := r.rib.Put(path); err != nil {
			r.t.Error(err)
		}
	})
}

func (r *rig) reconfigure(change func(*Config)) {
	r.config.PCEs = slices.Clone(r.config.PCEs)
	change(&r.config)
	r.do(func() {
		if err := r.client.Reconfigure(r.config); err != nil {
			r.t.Error(err)
		}
	})
}

func (r *rig) status(pce int) (status PeerStatus) {
	r.do(func() { status = r.client.Status()[pce] })
	return status
}

func (r *rig) lspStatus(id uint32) (status LSPStatus) {
	r.do(func() { status, _ = r.client.LSP(r.client.lsps.ByID(id).Path().Ref) })
	return status
}

func (r *rig) state(id uint32) (state policy.PathState) {
	r.do(func() { state, _ = r.rib.State(r.client.lsps.ByID(id).Path().Ref) })
	return state
}

// feed is for the loop to call.
func (r *rig) feed(pce int) *report.Feed { return r.client.reports.Feed(r.client.peers.All()[pce]) }

func (r *rig) setReachable(segment policy.Segment, reachable bool) {
	r.do(func() {
		r.network.unreachable[segment] = !reachable
		r.rib.SetReachable(segment, r.network.Track(segment))
	})
}

// forwarding describes what the dataplane holds, as "color: weight*[segments] ...".
func (r *rig) forwarding() (described string) {
	r.do(func() { described = r.network.String() })
	return described
}

func (r *rig) expectForwarding(want string) {
	r.t.Helper()
	if got := r.forwarding(); got != want {
		r.t.Fatalf("forwarding is %q, want %q", got, want)
	}
}

// expectError checks the newest error in a PCE's status, and that it was logged.
func (r *rig) expectError(pce int, words string) {
	r.t.Helper()
	errs := r.status(pce).Errors
	if len(errs) == 0 || !strings.Contains(errs[len(errs)-1].Reason, words) {
		r.t.Fatalf("errors in status are %+v, want the last to say %q", errs, words)
	}
	if !strings.Contains(r.logText(), words) {
		r.t.Fatalf("the log does not say %q:\n%s", words, r.logText())
	}
}

func (r *rig) logText() string {
	var all strings.Builder
	for _, entry := range r.logs.AllEntries() {
		fmt.Fprintln(&all, entry.Message, entry.Data)
	}
	return all.String()
}

func (r *rig) line(address netip.AddrPort) chan net.Conn {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.lines[address] == nil {
		r.lines[address] = make(chan net.Conn)
	}
	return r.lines[address]
}

// dial waits until the test accepts the connection, or refuses it with nil.
func (r *rig) dial(ctx context.Context, target link.Target) (net.Conn, error) {
	r.mu.Lock()
	r.dials = append(r.dials, time.Now())
	r.mu.Unlock()
	select {
	case conn := <-r.line(target.Address):
		if conn == nil {
			return nil, errors.New("connection refused")
		}
		return conn, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// accept waits for the PCC to connect to a PCE, which takes any back-off.
func (r *rig) accept(pce int) *fakePCE {
	ours, theirs := net.Pipe()
	r.line(r.config.PCEs[pce].Address) <- theirs
	return newFakePCE(r, ours)
}

// open brings a session up. The synchronisation is left for the test to read.
func (r *rig) open(pce int, open string) *fakePCE {
	r.t.Helper()
	p := r.accept(pce)
	p.handshake(open)
	return p
}

// session brings up a session with the first PCE, which has no LSPs to learn.
func (r *rig) session(open string) *fakePCE {
	r.t.Helper()
	p := r.open(0, open)
	p.expect(marker)
	return p
}
