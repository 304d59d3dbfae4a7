package integration

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

// promise is what pccd has reported of one LSP, and what it was asked since.
type promise struct {
	id                uint32
	associations      []*pcep.Association
	reported, asked   uint32 // revisions
	deleting, deleted bool
}

// promiseLedger holds pccd to its reports.
type promiseLedger struct {
	t       *testing.T
	lsps    map[uint32]*promise // by color
	owners  map[uint32]uint32   // the color that each PLSP-ID was ever reported for
	version pcep.DBVersion
}

// record takes in a report, and returns its LSP's color, or 0 for the marker.
func (l *promiseLedger) record(m pcep.Message) (color uint32) {
	if m.Type != pcep.MsgReport {
		l.t.Fatalf("pccd sent a %v: %+v", m.Type, m.Objects)
	}
	e := m.Entries()[0]
	version, _ := pcep.Find[pcep.DBVersion](e.LSP.TLVs)
	if version < l.version {
		l.t.Fatalf("the database went back from version %d to %d", l.version, version)
	}
	l.version = version
	if e.LSP.ID == 0 {
		return 0
	}
	key, _ := pcep.Find[pcep.PolicyID](e.Associations[0].TLVs)
	name, _ := pcep.Find[pcep.SymbolicName](e.LSP.TLVs)
	p := l.lsps[key.Color]
	if p.id == 0 && l.owners[e.LSP.ID] == 0 {
		p.id = e.LSP.ID
		p.associations = e.Associations
		l.owners[e.LSP.ID] = key.Color
	}
	const held = pcep.LSPCreated | pcep.LSPDelegate
	if p.deleted || e.LSP.ID != p.id || string(name) != fmt.Sprint("lsp-", key.Color) ||
		e.LSP.Flags&held != held || !reflect.DeepEqual(e.Associations, p.associations) {
		l.t.Fatalf("color %d was %+v and is reported as %+v", key.Color, p, e.LSP)
	}
	p.deleted = e.LSP.Flags&pcep.LSPRemove != 0
	if !p.deleted {
		label, _ := e.Paths[0].ERO.Hops[0].(*pcep.SRHop).Label()
		revision := label - firstRevisionLabel
		if revision < p.reported || revision > p.asked || e.LSP.State != pcep.StateActive {
			l.t.Fatalf("color %d was %+v and is reported %v at revision %d", key.Color, p, e.LSP.State, revision)
		}
		p.reported = revision
	}
	return key.Color
}

// synchronise requires all that was reported, and not since deleted, to be back.
func (l *promiseLedger) synchronise(conn *labpce.Conn) (present []uint32) {
	seen := map[uint32]bool{}
	for !seen[0] {
		m, err := conn.Read()
		if err != nil {
			l.t.Fatal(err)
		}
		color := l.record(m)
		seen[color] = true
		if color != 0 {
			present = append(present, color)
		}
	}
	for color, p := range l.lsps {
		if !seen[color] && p.id != 0 && !p.deleting {
			l.t.Fatalf("color %d was reported as %+v and is lost", color, p)
		}
		p.deleted = !seen[color]
		p.deleting = !seen[color]
	}
	return present
}

// churn creates LSPs, and updates or deletes those that are present.
func (l *promiseLedger) churn(random *rand.Rand, present []uint32, n int) (requests []pcep.Message) {
	for len(requests) < n {
		if len(present) == 0 || random.IntN(3) == 0 {
			color := uint32(len(l.lsps) + 1)
			l.lsps[color] = &promise{}
			requests = append(requests, pcep.NewMessage(pcep.MsgInitiate, numberedLSP(color, 0)))
			continue
		}
		color := present[random.IntN(len(present))]
		p := l.lsps[color]
		if p.deleting {
			continue
		}
		p.asked++
		e := numberedLSP(color, p.asked)
		e.LSP = &pcep.LSP{ID: p.id, Flags: pcep.LSPDelegate | pcep.LSPAdminUp}
		e.EndPoints = nil
		p.deleting = random.IntN(3) == 0
		if p.deleting {
			e.SRP.Flags = pcep.SRPRemove
			requests = append(requests, pcep.NewMessage(pcep.MsgInitiate, pcep.Entry{SRP: e.SRP, LSP: e.LSP}))
		} else {
			requests = append(requests, pcep.NewMessage(pcep.MsgUpdate, e))
		}
	}
	return requests
}

func TestAllThatWasReportedSurvivesKillsAtRandomPoints(t *testing.T) {
	const rounds, requestsPerRound = 30, 300
	p := newLoopbackPCE(t, "127.0.0.1")
	d := p.node.NewDaemon(lab.NoForwarding, p.config("sync_avoidance: true"))
	ledger := &promiseLedger{t: t, lsps: map[uint32]*promise{}, owners: map[uint32]uint32{}}
	random := rand.New(rand.NewPCG(6, 6))
	cutShort := 0
	open := labpce.DefaultOpen()
	open.TLVs[0] = pcep.StatefulUpdate | pcep.StatefulInitiate | pcep.StatefulDBVersion

	for round := 0; ; round++ {
		d.Start()
		conn, err := labpce.Handshake(patiently(t), p.accept(), open)
		if err != nil {
			t.Fatal(err)
		}
		defer time.AfterFunc(lab.Patience, conn.Drop).Stop()
		present := ledger.synchronise(conn)
		if round == rounds {
			t.Logf("%d of %d kills left requests unanswered; %d LSPs were reported, and %d remain", cutShort, rounds, len(ledger.owners), len(present))
			break
		}
		requests := ledger.churn(random, present, requestsPerRound)
		go func() {
			for _, request := range requests {
				if conn.Send(request) != nil {
					return // pccd is dead
				}
			}
		}()
		answered, killAfter := 0, random.IntN(requestsPerRound/2)
		for ; ; answered++ {
			if answered == killAfter {
				d.Kill()
			}
			m, err := conn.Read()
			if err != nil && answered < killAfter {
				t.Fatal(err)
			}
			if err != nil {
				break
			}
			ledger.record(m)
		}
		if answered < requestsPerRound {
			cutShort++
		}
	}
	if cutShort == 0 {
		t.Error("no kill fell while pccd was at work, so the test has shown nothing")
	}
}

func TestAFullDiskRefusesNewLSPsAndKeepsTheRest(t *testing.T) {
	p, disk := newLoopbackPCE(t, "127.0.0.1"), lab.TempDir(t)
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=4m"); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	d := p.node.NewDaemon(lab.NoForwarding, p.config("")+"state_dir: "+filepath.Join(disk, "state"))
	d.Start()
	session := p.session(p.accept())
	createNumbered(t, session, 1)
	filler := filepath.Join(disk, "filler")
	if err := os.WriteFile(filler, make([]byte, 4<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}

	// The store's file has some room left. The request that meets its end is
	// accepted, and its report waits.
	var err error
	last := uint32(1)
	for ; !errors.Is(err, pcep.ErrInternal); last++ {
		if last == 5000 || err != nil && !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("LSP %d: %v", last, err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		_, err = session.Request(ctx, pcep.MsgInitiate, numberedLSP(last+1, 0))
		cancel()
	}
	peer := pcepPeer(d)
	if reason := peer.Errors[len(peer.Errors)-1].Reason; peer.Sessions != 1 || !strings.Contains(reason, "no space left") {
		t.Errorf("the peer is %+v", peer)
	}
	if !d.Policy(1).Up || d.Policy(last).Up {
		t.Errorf("the first policy must be up and the refused one absent: %+v, %+v", d.Policy(1), d.Policy(last))
	}

	if err := os.Remove(filler); err != nil {
		t.Fatal(err)
	}
	if _, err := session.WaitLSP(patiently(t), fmt.Sprint("lsp-", last-1), func(labpce.LSP) bool { return true }); err != nil {
		t.Fatal(err)
	}
	createNumbered(t, session, last)
	d.Kill()
	d.Start()
	if n := len(d.Policies()); n != int(last) {
		t.Errorf("%d of %d policies are back", n, last)
	}
}
