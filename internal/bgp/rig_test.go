package bgp

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/policy"
)

const (
	ownAS    = 4200000001
	ownID    = "192.0.2.100"
	patience = 30 * time.Second
	testPort = 17900
)

// openNetwork can forward anything.
type openNetwork struct{}

func (openNetwork) Track(policy.Segment) error        { return nil }
func (openNetwork) Untrack(policy.Segment)            {}
func (openNetwork) CheckList([]policy.Segment) error  { return nil }
func (openNetwork) CheckBinding(policy.Segment) error { return nil }

type memoryStore map[string][]byte

func (m memoryStore) Put(table string, key, value []byte) { m[table+":"+string(key)] = value }
func (m memoryStore) Delete(table string, key []byte)     { delete(m, table+":"+string(key)) }

func (m memoryStore) Load(table string, each func(key, value []byte) error) error {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if !strings.HasPrefix(key, table+":") {
			continue
		}
		value := slices.Clone(m[key])
		if err := each([]byte(strings.TrimPrefix(key, table+":")), value); err != nil {
			return err
		}
		clear(value) // as the real store takes its memory back
	}
	return nil
}

func quietLog() *logrus.Logger {
	log := logrus.New()
	log.SetOutput(io.Discard)
	return log
}

// rig is a speaker with an event loop, on loopback addresses of its own.
type rig struct {
	t       testing.TB
	network [4]byte
	config  Config
	limits  policy.Limits
	store   memoryStore
	log     *logrus.Logger

	speaker *Speaker
	rib     *policy.RIB
	work    chan func()
	stop    func()
	// changes counts the turns of the loop that changed forwarding.
	changes atomic.Int64
}

var rigs atomic.Uint32

// newRig configures passive neighbors 1 to n, internal and with steering.
func newRig(t testing.TB, neighbors int) *rig {
	unique := uint32(os.Getpid())<<8 + rigs.Add(1)
	r := &rig{t: t, network: [4]byte{127, byte(unique>>8) | 1, byte(unique)}, store: memoryStore{}, log: quietLog()}
	r.config = Config{ASN: ownAS, RouterID: addr(ownID), ListenAddress: r.address(100), ListenPort: testPort}
	for i := range neighbors {
		r.config.Neighbors = append(r.config.Neighbors, Neighbor{Address: r.address(i + 1), ASN: ownAS, Passive: true, Steering: Steering{Enabled: true}})
	}
	return r
}

func (r *rig) address(host int) netip.Addr {
	address := r.network
	address[3] = byte(host)
	return netip.AddrFrom4(address)
}

// start begins with an empty RIB, as a new process would.
func (r *rig) start() *rig {
	r.t.Helper()
	rib, work := policy.New(openNetwork{}, policy.Options{Limits: r.limits}), make(chan func(), 256)
	post := func(ctx context.Context, do func()) bool {
		select {
		case work <- do:
			return true
		case <-ctx.Done():
			return false
		}
	}
	speaker, err := New(r.config, Headend{RIB: rib, Post: post, Store: r.store, Log: r.log})
	r.must(err)
	rib.Evaluate()
	r.must(txn.Apply(speaker.Prepare(r.config)))
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			select {
			case <-ctx.Done():
				speaker.Close()
				return
			case do := <-work:
				do()
				if !rib.Evaluate().IsEmpty() {
					r.changes.Add(1)
				}
				rib.Publish()
			}
		}
	}()
	r.speaker, r.rib, r.work = speaker, rib, work
	r.stop = func() {
		cancel()
		<-stopped
	}
	r.t.Cleanup(r.stop)
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func onLoop[T any](r *rig, read func() T) T {
	result := make(chan T)
	r.work <- func() { result <- read() }
	return <-result
}

func (r *rig) reconfigure() error {
	return onLoop(r, func() error { return txn.Apply(r.speaker.Prepare(r.config)) })
}

func (r *rig) status(neighbor int) NeighborStatus { return onLoop(r, r.speaker.Status)[neighbor-1] }
func (r *rig) converged() bool                    { return onLoop(r, r.speaker.Converged) }

// paths are those of a color, the best first.
func (r *rig) paths(color uint32) []policy.PathState {
	return onLoop(r, func() []policy.PathState {
		state, _ := r.rib.Policy(policy.Key{Color: color, Endpoint: addr("2001:db8::e")})
		return state.Paths
	})
}

// contents names all that the RIB holds.
func contents(rib *policy.RIB) (lines []string) {
	for key := range rib.Policies() {
		state, _ := rib.Policy(key)
		for _, path := range state.Paths {
			lines = append(lines, path.Path.Name)
		}
	}
	for state := range rib.Steerings() {
		line := fmt.Sprintf("%s into %d", state.Prefix, state.Policy.Color)
		if state.Reason != "" {
			line = fmt.Sprintf("%s: %s", state.Prefix, state.Reason)
		}
		if state.Table != 0 {
			line += fmt.Sprintf(" in table %d", state.Table)
		}
		lines = append(lines, line)
	}
	slices.Sort(lines)
	return lines
}

func (r *rig) contents() []string { return onLoop(r, func() []string { return contents(r.rib) }) }

// holds requires what the RIB holds now, and comesToHold waits for it.
func (r *rig) holds(want ...string) {
	r.t.Helper()
	wantEqual(r.t, slices.Sorted(slices.Values(want)), r.contents())
}

func (r *rig) comesToHold(want ...string) {
	r.t.Helper()
	await(r.t, slices.Sorted(slices.Values(want)), r.contents)
}

func (r *rig) findings(neighbor int) (lines []string) {
	status := r.status(neighbor)
	for _, found := range append(status.Refused, status.Warnings...) {
		lines = append(lines, found.Action+": "+found.Reason)
	}
	return lines
}

func (r *rig) awaitError(neighbor int, want string) {
	r.t.Helper()
	await(r.t, want, func() string { return r.status(neighbor).LastError })
}

func difference(want, got any) string {
	if reflect.DeepEqual(want, got) {
		return "" // far quicker, which counts when fuzzing
	}
	return cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{}, policy.Segment{}))
}

func wantEqual(t testing.TB, want, got any) {
	t.Helper()
	if diff := difference(want, got); diff != "" {
		t.Fatalf("-want +got:\n%s", diff)
	}
}

func await[T any](t testing.TB, want T, get func() T) {
	t.Helper()
	for deadline := time.Now().Add(patience); difference(want, get()) != ""; time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			wantEqual(t, want, get())
		}
	}
}

// remote plays a neighbor on one connection.
type remote struct {
	net.Conn
	rig    *rig
	number int
}

func (r *rig) dial(neighbor int) *remote {
	r.t.Helper()
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(r.address(neighbor), 0)), Timeout: patience}
	conn, err := dialer.Dial("tcp", r.config.Listen().String())
	r.must(err)
	return r.adopt(conn, neighbor)
}

func (r *rig) adopt(conn net.Conn, neighbor int) *remote {
	r.t.Cleanup(func() { conn.Close() })
	return &remote{conn, r, neighbor}
}

// connect brings up a session in every family.
func (r *rig) connect(neighbor int, capabilities ...string) *remote {
	r.t.Helper()
	return r.dial(neighbor).establish(append(capabilities, everyFamily)...)
}

func (n *remote) open(capabilities ...string) []byte {
	return open(n.rig.config.Neighbors[n.number-1].ASN, 90, fmt.Sprintf("192.0.2.%d", n.number), capabilities...)
}

func (n *remote) establish(capabilities ...string) *remote {
	n.rig.t.Helper()
	sessions := n.rig.status(n.number).Counters.Sessions
	n.write(n.open(capabilities...), message(4, ""))
	await(n.rig.t, sessions+1, func() uint64 { return n.rig.status(n.number).Counters.Sessions })
	return n
}

func (n *remote) write(messages ...[]byte) {
	n.rig.t.Helper()
	_, err := n.Write(slices.Concat(messages...))
	n.rig.must(err)
}

// send returns once the UPDATEs have had their effect.
func (n *remote) send(updates ...string) {
	n.rig.t.Helper()
	count := func() uint64 { return n.rig.status(n.number).Counters.Updates }
	want := count()
	// An UPDATE is counted as it is begun, so one more follows that does nothing.
	for _, body := range append(updates, update(mandatory)) {
		n.write(message(2, body))
		want++
	}
	await(n.rig.t, want, count)
	// The count may have been read with their work still queued behind the reader.
	onLoop(n.rig, func() bool { return true })
}

// expect skips to the next message of a type, and requires its body.
func (n *remote) expect(kind byte, body string) {
	n.rig.t.Helper()
	n.rig.must(n.SetReadDeadline(time.Now().Add(patience)))
	for {
		header := make([]byte, 19)
		_, err := io.ReadFull(n, header)
		n.rig.must(err)
		got := make([]byte, int(header[16])<<8+int(header[17])-19)
		_, err = io.ReadFull(n, got)
		n.rig.must(err)
		if header[18] == kind {
			wantEqual(n.rig.t, unhex(body), got)
			return
		}
	}
}

// hangUp ends the connection without a NOTIFICATION, and waits until that is seen.
func (n *remote) hangUp() {
	n.rig.t.Helper()
	n.Close()
	await(n.rig.t, false, func() bool { return n.rig.status(n.number).Up })
}
