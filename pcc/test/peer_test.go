package test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/pcc/internal/session"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
)

// offer is our Open in these tests.
var offer = wire.Offer{
	Stateful:  pcep.StatefulUpdate | pcep.StatefulInitiate | pcep.StatefulDBVersion,
	MaxLabels: 8, MaxPaths: 8, Vendor: wire.Cisco, Headend: [2]netip.Addr{netip.MustParseAddr("192.0.2.1")},
}

// fakePeer is a PCE that keeps, in a few words each, the messages that it is sent.
type fakePeer struct {
	t          testing.TB
	number     byte
	negotiated *wire.Negotiated
	answers    []session.Answer
	sent       []string
	Overloaded bool
}

// newPeer returns a PCE that is down. The numbers start at 1.
func newPeer(t testing.TB, number byte) *fakePeer { return &fakePeer{t: t, number: number} }

// Up starts a session in which the PCE holds a version of the database, or 0.
func (p *fakePeer) Up(version uint64) {
	var err error
	p.negotiated, err = wire.Negotiate(offer, offer.Open(0, version), wire.Session{Remote: p.Address().Addr()})
	if err != nil {
		p.t.Fatal(err)
	}
}

// Down ends the session.
func (p *fakePeer) Down() { p.negotiated, p.answers = nil, nil }

// Expect writes the queued answers, and requires exactly these messages since the last call.
func (p *fakePeer) Expect(want ...string) {
	p.t.Helper()
	for p.HasAnswers() && p.answers[0].Write() {
		p.answers = p.answers[1:]
	}
	if !slices.Equal(p.sent, want) {
		p.t.Fatalf("%s got %q, want %q", p.Name(), p.sent, want)
	}
	p.sent = nil
}

func (p *fakePeer) Write(m pcep.Message) {
	words := m.Type.String()
	if rp, ok := pcep.Find[*pcep.RP](m.Objects); ok {
		words += fmt.Sprint(" ", rp.RequestID)
	}
	if refusal, ok := pcep.Find[*pcep.ErrorObject](m.Objects); ok {
		words += fmt.Sprintf(" %d/%d", refusal.Code.Type(), refusal.Code.Value())
	}
	p.sent = append(p.sent, words)
}

// WriteReport keeps the LSP's name, its flags D, S and R, any SRP-ID and error, and the version.
func (p *fakePeer) WriteReport(r *wire.Report) error {
	words := r.Name
	for bit, letter := range []string{" D", " S", " R"} {
		if r.Flags&(1<<bit) != 0 {
			words += letter
		}
	}
	if r.SRPID != 0 {
		words += fmt.Sprint(" srp", r.SRPID)
	}
	if r.ErrorCode != 0 {
		words += fmt.Sprintf(" error%d", uint32(r.ErrorCode))
	}
	p.sent = append(p.sent, fmt.Sprint(words, " v", r.Version))
	return nil
}

type ready struct {
	peer    *fakePeer
	message pcep.Message
}

func (r ready) Write() bool {
	r.peer.Write(r.message)
	return true
}

func (p *fakePeer) Address() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 51, 100, p.number}), 4189)
}

func (p *fakePeer) Name() string                 { return fmt.Sprint("pce", p.number) }
func (p *fakePeer) Bit() session.Set             { return 1 << (p.number - 1) }
func (p *fakePeer) Offer() wire.Offer            { return offer }
func (p *fakePeer) Negotiated() *wire.Negotiated { return p.negotiated }
func (p *fakePeer) IsOverloaded() bool           { return p.Overloaded }
func (p *fakePeer) HasAnswers() bool             { return len(p.answers) > 0 }
func (p *fakePeer) Queue(a session.Answer)       { p.answers = append(p.answers, a) }
func (p *fakePeer) Send(m pcep.Message)          { p.Queue(ready{p, m}) }
func (p *fakePeer) Abort(_ pcep.ErrorCode, cause error) {
	p.t.Errorf("the session was ended: %v", cause)
}
func (*fakePeer) LogRefusal(pcep.ErrorCode, uint32, error) {}
func (*fakePeer) Warn(string)                              {}
func (*fakePeer) Info(logrus.Fields, string)               {}

// route is a path of one label, as a message has it.
func route(label uint32) []pcep.Path {
	return []pcep.Path{{ERO: &pcep.ERO{Hops: []pcep.Subobject{pcep.LabelHop(label)}}}}
}
