package session

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	logtest "github.com/sirupsen/logrus/hooks/test"

	"github.com/pccd/pccd/pcc/internal/alarm"
	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// rig has one PCE at the end of a pipe. Its lock stands in for the loop.
type rig struct {
	t     *testing.T
	pce   net.Conn
	peers *Peers

	mu       sync.Mutex
	events   []string
	received strings.Builder
	verdict  error
	commits  []func()
}

func (r *rig) Sync(done func()) { r.commits = append(r.commits, done) }
func (r *rig) Err() error       { return nil }

func (r *rig) turn(work func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	work()
	for _, p := range r.peers.All() {
		if p.IsUp() {
			p.Serve()
			p.WriteAnswers()
		}
	}
	r.peers.Flush()
}

func (r *rig) Write(b []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.received.WriteString(hex.EncodeToString(b))
	return len(b), nil
}

var config = Config{
	Name: "pce", Target: link.Target{Address: netip.MustParseAddrPort("192.0.2.9:4189")}, ReconnectMin: time.Hour, ReconnectMax: time.Hour,
	Offer: wire.Offer{Stateful: pcep.StatefulUpdate, MaxLabels: 8},
}

// inSession runs a test once the session is up.
func inSession(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t}
		log, _ := logtest.NewNullLogger()
		event := func(words ...any) { r.events = append(r.events, fmt.Sprint(words...)) }
		post := func(_ context.Context, work func()) bool {
			r.turn(work)
			return true
		}
		r.peers = NewPeers(Loop{Post: post, Wake: func() {}, Alarms: alarm.NewClock(func() {}), Store: r, Log: log}, Events{
			Opening:  func(*Peer) uint64 { return 0 },
			Up:       func(*Peer) { event("up") },
			Down:     func(_ *Peer, wasUp bool) { event("down ", wasUp) },
			Validate: func(*Peer, pcep.MessageType, []pcep.Entry) error { return nil },
			Request: func(_ *Peer, _ pcep.MessageType, e *pcep.Entry) error {
				event("request ", e.SRP.ID)
				return r.verdict
			},
			Rejected:      func(_ *Peer, id uint32, _ string) { event("rejected ", id) },
			OverloadEnded: func(*Peer) { event("overload ended") },
		})
		defer r.peers.Close()
		ours, theirs := net.Pipe()
		r.pce = theirs
		go func() { _, _ = io.Copy(r, theirs) }() // ends with the connection
		r.turn(func() {
			r.peers.Configure([]Config{config})
			r.peers.Start(func(context.Context, link.Target) (net.Conn, error) { return ours, nil })
		})
		// An Open with STATEFUL-PCE-CAPABILITY and SR-PCE-CAPABILITY, and a Keepalive.
		r.send("2001001c 01100018 20000001 00100004 00000001 001a0004 00000000 20020004")
		r.turn(r.received.Reset)
		r.expect("", "up")
		test(r)
	})
}

func (r *rig) send(message string) {
	b, err := hex.DecodeString(strings.ReplaceAll(message, " ", ""))
	if err == nil {
		_, err = r.pce.Write(b)
	}
	if err != nil {
		r.t.Fatal(err)
	}
	synctest.Wait()
}

func (r *rig) expect(received string, events ...string) {
	r.t.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if got := r.received.String(); got != strings.ReplaceAll(received, " ", "") || !slices.Equal(r.events, events) {
		r.t.Errorf("the PCE got %q after the events %q, want %q after %q", got, r.events, received, events)
	}
	r.received.Reset()
	r.events = nil
}

func TestRequestsWaitTheirTurnAndAnswersForTheStore(t *testing.T) {
	inSession(t, func(r *rig) {
		const request = "2110000c 00000000 0000000%d 20100008 00001001 07100004"
		const refusal = "20060018 2110000c 00000000 0000000%d 0d100008 00001303"
		r.turn(func() { r.verdict = ErrLater })
		r.send("200b0034" + fmt.Sprintf(request+request, 1, 2))
		r.expect("", "request 1", "request 1")
		r.turn(func() { r.verdict = pcep.ErrUnknownPLSPID })
		r.expect("", "request 1", "request 2")
		r.turn(r.commits[0])
		r.expect(fmt.Sprintf(refusal+refusal, 1, 2))
	})
}

func TestNotificationsBecomeEvents(t *testing.T) {
	inSession(t, func(r *rig) {
		r.send("2005000c 0c100008 00000201")
		r.turn(func() {
			if !r.peers.All()[0].IsOverloaded() {
				r.t.Error("the PCE is not overloaded")
			}
		})
		r.send("2005000c 0c100008 00000202" + "20050018 0210000c 00000000 00000005 0c100008 00000102")
		r.expect("", "overload ended", "rejected 5")
	})
}

func TestOnlyAChangeOfTransportOrOpenEndsASession(t *testing.T) {
	inSession(t, func(r *rig) {
		renamed := config
		renamed.Name, renamed.Precedence = "renamed", 7
		r.turn(func() { r.peers.Configure([]Config{renamed}) })
		r.expect("")
		r.turn(func() { r.peers.Configure(nil) })
		r.expect("2007000c 0f100008 00000001", "down true")
	})
}
