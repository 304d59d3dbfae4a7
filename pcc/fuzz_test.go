package pcc

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// FuzzStateMachine plays a script of PCE messages, whole or damaged, with lost
// sessions, restarts, reloads and faults in between. Whatever happens, the PCC
// must send only well-formed messages, keep its books, and leave each PCE with
// the picture that a fresh synchronisation gives.
func FuzzStateMachine(f *testing.F) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 60 {
		script := make([]byte, 200)
		for i := range script {
			script[i] = byte(random.Uint32())
		}
		f.Add(script)
	}
	f.Fuzz(func(t *testing.T, script []byte) {
		inBubble(t, func(t *testing.T, r *rig) {
			play := &fuzzPlay{t: t, rig: r, books: newBooks(t), script: script[:min(len(script), 400)]}
			for len(play.script) > 0 {
				play.step()
			}
			play.finish()
		}, withBindingRanges, withSyncAvoidance, withPCE(func(p *PCE) { p.TriggeredResync, p.AdminDown = true, true }), withSecondPCE,
			withPaths(fuzzPath(0), fuzzPath(9)), func(r *rig) { r.options.Limits.Lists = 12 })
	})
}

// fuzzPath is one of thirty-two versions of two configured paths.
func fuzzPath(choice int) *policy.CandidatePath {
	path := configuredPath(uint32(1+choice&1), "static")
	path.Delegate, path.Preference = choice&2 == 0, uint32(100+choice&4)
	if choice&16 != 0 {
		path = shutDown(path)
	}
	if choice&8 != 0 {
		path.Lists, path.Dynamic, path.Delegate = nil, &policy.Constraints{Plane: policy.MPLS, MaxPaths: 2}, choice&2 != 0
	}
	return path
}

type fuzzPlay struct {
	t      *testing.T
	rig    *rig
	script []byte
	pces   [2]shadowPCE
	books  *books
}

// shadowPCE keeps what the reports have said, over all its sessions.
type shadowPCE struct {
	conn    *fakePCE
	version int
	lsps    map[uint32]string
	// stale is set during a synchronisation.
	stale map[uint32]string
}

func (p *fuzzPlay) next(n int) int {
	if len(p.script) == 0 {
		return 0
	}
	b := p.script[0]
	p.script = p.script[1:]
	return int(b) % n
}

func (p *fuzzPlay) step() {
	r, pce := p.rig, p.next(2)
	switch action := p.next(24); action {
	case 0:
		if conn := p.pces[pce].conn; conn != nil {
			conn.hangUp()
		}
	case 1:
		r.pass(time.Duration(p.next(70)) * time.Second)
	case 2:
		r.restart()
	case 3:
		r.setReachable(policy.Label(uint32(16001+p.next(3))), p.next(2) == 0)
	case 4:
		label, refused := policy.Label(uint32(16001+p.next(3))), p.next(2) == 0
		r.do(func() { r.network.refused[label] = refused; r.rib.Retry() })
	case 5:
		r.store.set(p.next(3) == 0, []error{nil, nil, errors.New("full")}[p.next(3)])
	case 6:
		path, remove := fuzzPath(p.next(32)), p.next(4) == 0
		r.do(func() {
			if remove {
				r.rib.Delete(path.Ref)
			} else {
				_ = r.rib.Put(path) // the limit may refuse it
			}
		})
	case 7:
		r.reconfigure(func(c *Config) {
			c.PCEs[pce].Precedence, c.PCEs[pce].Initiate = uint8(p.next(256)), p.next(4) != 0
			if p.next(4) == 0 {
				c.PCEs[pce].Address = DefaultPCE(c.PCEs[pce].Address.Addr().Next().Next()).Address
			}
		})
	default:
		var burst []byte
		for range 1 + action%3 {
			burst = append(burst, p.damage(unhex(p.request()))...)
		}
		p.connected(pce).send(hex.EncodeToString(burst))
	}
	p.listen()
}

func (p *fuzzPlay) request() string {
	n := 1 + p.next(4)
	l := mplsLSP(1+p.next(8), fmt.Sprint("lsp", n), 1+p.next(4))
	paths := []string{
		ero(viaA), ero(viaB), ero(), attrib(0, 1, weight(3)) + ero(viaA) + attrib(0, 2) + ero(viaC),
		attrib(0, 1, color(n), class(classT|n)) + ero(), ero("240c1001 03e81000 c0000203") + object(5, 0x10, f32(1)),
		attrib(0, 1, opposite(1, 2), backup(0, 3)) + ero(viaB) + attrib(reverse, 2, opposite(1, 1)) + ero(viaA) + attrib(0, 3, backup(1)) + ero(viaC),
		association(n&1, 8, 1+n>>1, head4, tlv(54, u32(2))) + ero(viaC),
	}[p.next(8)]
	tlvs := []string{
		"", "", bindingLabel(0, 898+n), bindingLabel(removeBinding, 898+n), tlv(55, "02000000"), tlv(55, "00000000"),
		tlv(70, "00010000") + multipathCap(2, 0x1d), tlv(65505, "0000", u32((898+n)<<12)),
	}[p.next(8)]
	return []string{
		pcInitiate(l.creation(n, tlvs, paths)), pcInitiate(l.creation(n, tlvs, paths), srv6LSP(0, "v6", n).creation(n+1, tlvs, ero(sids(sidA)))),
		l.updateWith(n, tlvs, paths), l.updateWith(n, tlvs, paths), srv6LSP(l.id, "", n).update(n, ero(sids(sidB))),
		l.delete(n), subject{}.delete(n), l.adopt(n), l.handBack(n),
		trigger(n, n-1), pcRep(rp(n), paths), pcRep(rp(n), object(3, 0x10, u32(0))), message(5, bareRP(n), notify(1+n&1, 1+n>>1&1)),
		message(6, bareRP(n), errorObject(4, 1)),
		pcInitiate(srp(n, mpls), lspObject(0, flagA, name(l.name)), endPoints(head4, tail4), paths, object(34, 0x10, u32(9), tlv(1, u32(n)))),
	}[p.next(15)]
}

// damage changes a byte now and then, but not the length, so that the stream
// stays whole.
func (p *fuzzPlay) damage(m []byte) []byte {
	for p.next(4) == 1 {
		if at := (p.next(256) | p.next(2)<<8) % len(m); at != 2 && at != 3 {
			m[at] = byte(p.next(256))
		}
	}
	return m
}

func (p *fuzzPlay) connected(pce int) *fakePCE {
	p.listen()
	s := &p.pces[pce]
	if s.conn == nil || s.conn.isClosed() {
		if s.stale != nil { // RFC 8231 section 5.6: half a synchronisation is none
			*s = shadowPCE{}
		}
		capabilities := cat(stateful(0x0f), srPolicies, []string{bothPlanes + multipathCap(0, 0x1d), mplsOnly}[pce])
		if s.version != 0 {
			capabilities += dbVersion(s.version)
		}
		s.conn = p.rig.open(pce, openWith(capabilities))
	}
	return s.conn
}

func (p *fuzzPlay) listen() {
	for i := range p.pces {
		if s := &p.pces[i]; s.conn != nil {
			for _, raw := range s.conn.take() {
				m, err := pcep.Parse(unhex(raw))
				err = errors.Join(err, m.Err())
				if err != nil {
					p.t.Fatalf("the PCC sent %s: %v", raw, err)
				}
				if m.Type == pcep.MsgReport {
					s.learn(p.t, m.Entries()[0])
				}
			}
		}
	}
	p.rig.do(func() { p.books.check(p.rig.client) })
}

func (s *shadowPCE) learn(t *testing.T, e pcep.Entry) {
	if e.Err != nil {
		t.Fatalf("a report has the fault %v", e.Err)
	}
	version, _ := pcep.Find[pcep.DBVersion](e.LSP.TLVs)
	s.version = int(version)
	if s.stale == nil && (e.LSP.Flags&pcep.LSPSync != 0 || e.LSP.ID == 0) || s.lsps == nil {
		s.stale, s.lsps = s.lsps, map[uint32]string{}
		if s.stale == nil {
			s.stale = map[uint32]string{}
		}
	}
	switch {
	case e.LSP.ID == 0:
		s.stale = nil
	case e.LSP.Flags&pcep.LSPRemove != 0:
		delete(s.lsps, e.LSP.ID)
	default:
		s.lsps[e.LSP.ID] = lasting(e)
	}
}

// lasting is a report without the parts that concern only its moment.
func lasting(e pcep.Entry) string {
	e.SRP.ID, e.LSP.Flags = 0, e.LSP.Flags&^pcep.LSPSync
	e.LSP.TLVs = slices.DeleteFunc(e.LSP.TLVs, func(tlv pcep.TLV) bool {
		switch tlv := tlv.(type) {
		case pcep.DBVersion, pcep.LSPErrorCode:
			return true
		case pcep.Binding:
			return tlv.Flags&pcep.BindingRemove != 0
		}
		return false
	})
	e.Associations = slices.DeleteFunc(e.Associations, func(a *pcep.Association) bool { return a.Flags&pcep.AssociationRemove != 0 })
	b, _ := pcep.NewMessage(pcep.MsgReport, e).MarshalBinary()
	return hex.EncodeToString(b)
}

func (p *fuzzPlay) finish() {
	p.rig.store.set(false, nil)
	for range 2 { // the first round lets sessions that were ending end
		p.rig.pass(2 * time.Second)
		p.connected(0)
		p.connected(1)
	}
	p.listen()
	for i := range p.pces {
		s := &p.pces[i]
		known := maps.Clone(s.lsps)
		s.conn.send(trigger(99, 0))
		p.listen()
		if !maps.Equal(known, s.lsps) {
			p.t.Fatalf("PCE %d knew\n%v\nand a synchronisation gives\n%v", i, known, s.lsps)
		}
	}
	p.rig.do(func() {
		stored := p.rig.store.durable[record.LSPs]
		for key := range stored {
			if p.rig.client.lsps.ByID(binary.BigEndian.Uint32([]byte(key))) == nil {
				p.t.Errorf("LSP %x is stored but gone", key)
			}
		}
		p.books.checkIDsAreReleased(p.rig.client.lsps)
		if len(stored) != p.rig.client.lsps.Len() {
			p.t.Errorf("%d of %d LSPs are stored", len(stored), p.rig.client.lsps.Len())
		}
	})
}
