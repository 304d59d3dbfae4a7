package pcc

import (
	"fmt"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/ratelog"
	"github.com/pccd/pccd/pcc/internal/report"
	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

func TestAPCEThatStopsReadingHoldsUpNobody(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p, deaf := r.session(fullOpen), r.open(1, fullOpen)
		deaf.stopReading()
		p.createGold()
		for i := range 4000 {
			hops := labels(100 + i)
			p.exchange(gold.update(i+2, ero(hops)), gold.report(i+2, created|isActive, used(hops)))
		}
		r.do(func() {
			queued := 0
			for feed := r.feed(1); feed.HasReports() && feed.WriteNext(pcep.MaxPLSPID); {
				queued++
			}
			if queued != 1 {
				t.Errorf("%d reports wait for the deaf PCE, want 1", queued)
			}
		})
		r.pass(time.Minute)
		p.expect(keepalive, keepalive)
		r.expectError(1, "stopped reading")
		deaf.resumeReading()
	}, withSecondPCE, withTimers)
}

func TestAPCEThatAsksWithoutListeningIsHeldBack(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		flooder, other := r.session(openWith(stateful(0x0d), bothPlanes, srPolicies, multipathCap(0, 0x1d))), r.open(1, fullOpen)
		var paths string
		for id := 1; id <= 64; id++ {
			paths += attrib(0, id) + ero(strings.Repeat(sids(sidA), 16))
		}
		flooder.send(srv6LSP(1, "large", 1).create(1, paths))
		answerLen := len(flooder.one()) / 2
		flooder.stopReading()

		var sent atomic.Int64
		go func() {
			for request := unhex(trigger(2, 1)); sent.Load() < 5000; sent.Add(1) {
				if _, err := flooder.conn.Write(request); err != nil {
					return
				}
			}
		}()
		other.take()
		if held := int(sent.Load()) * answerLen; held > 17<<20 {
			t.Errorf("%d bytes of answers are held", held)
		}
		l := mplsLSP(2, "gold", 100)
		other.exchange(l.create(1, ero(viaA)), l.report(1, created|isActive, used(viaA)))
		flooder.hangUp()
		flooder.resumeReading()
	}, withSecondPCE, withPCE(func(p *PCE) { p.TriggeredResync = true }))
}

func TestASessionThatFallsTooFarBehindIsEnded(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.open(0, openWith(stateful(0x25), bothPlanes, srPolicies))
		r.do(func() {
			feed, gone := r.feed(0), &lspdb.LSP{}
			for range report.MaxStale + 1 {
				feed.Enqueue(gone)
			}
		})
		p.expectEnd(pcErr(20, 5), closeWith(1))
		r.expectError(0, "too slowly")
	}, withPCE(func(p *PCE) { p.TriggeredInitialSync = true }))
}

func TestHalfAMessageHoldsUpNobody(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, stuck := r.session(fullOpen), r.open(1, fullOpen)
		stuck.send("200cffff 21100014")
		p.createGold()
		stuck.expect(marker, gold.report(0, flagC|flagA|isActive, used(viaA)))
		stuck.hangUp()
		r.expectError(1, "in the middle of a message")
	}, withSecondPCE)
}

func TestKeepalivesDoNotDependOnTheLoop(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, release := r.session(fullOpen), make(chan struct{})
		r.work <- func() { <-release }
		p.send(gold.create(1, ero(viaA)))
		r.pass(time.Minute)
		p.expect(keepalive, keepalive)
		close(release)
		p.expect(gold.report(1, created|isActive, used(viaA)))
	}, withTimers)
}

func TestAFloodOfBadRequestsIsAnsweredButFillsNoLog(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.session(fullOpen)
		p.send(strings.Repeat(gold.delete(1), 5000))
		answers, status := len(p.take()), r.status(0)
		if lines := len(r.logs.AllEntries()); answers != 5000 || status.Refused != 5000 || len(status.Errors) != session.MaxErrors || lines > 2*ratelog.Burst {
			t.Errorf("%d answers, %d counted, %d in status, %d lines logged", answers, status.Refused, len(status.Errors), lines)
		}
	})
}

func TestAPCEsNamesStayOutOfLogMessages(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p, l := r.session(fullOpen), mplsLSP(1, "a\x1b[2J\n\xff%s", 100)
		p.exchange(l.create(1, ero(viaA)), l.report(1, created|isActive, used(viaA)))
		p.exchange(l.create(2, ero(viaA)), refusal(2, 23, 1))
		r.expectError(0, fmt.Sprintf("%q", l.name))
		for _, entry := range r.logs.AllEntries() {
			if strings.Contains(entry.Message, "\x1b") {
				t.Errorf("the message %q holds the name", entry.Message)
			}
		}
	})
}

func TestWorkFollowsWhatChanged(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.open(0, fullOpen)
		p.take()
		puts, l := r.store.puts, configuredLSP(500, 500, "static")
		p.exchange(l.update(1, ero(viaA)), l.report(1, theirs, used(viaA)))
		r.setReachable(policy.Label(16001), false)
		p.expect(l.report(0, flagA|flagD, ero(viaA)))
		if n := r.store.puts - puts; n != 3 {
			t.Errorf("%d records were written, want the LSP once and the version twice", n)
		}
		turns := r.turns.Load()
		r.pass(time.Hour)
		if r.turns.Load() != turns {
			t.Error("the loop woke while nothing happened")
		}
	}, manyConfigured(1000), func(r *rig) { r.config.Addresses = []netip.Addr{netip.MustParseAddr(head4)} })
}
