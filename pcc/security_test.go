package pcc

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pccd/pccd/test/testpki"
)

const startTLS = "200d0004"

// pki has an authority with a certificate for each side.
type pki struct {
	authority *testpki.Authority
	pcc, pce  tls.Certificate
}

func newPKI(t *testing.T) pki {
	authority := testpki.New(t)
	return pki{authority, authority.Issue("pcc", time.Hour), authority.Issue(pceAddress, time.Hour)}
}

func (k pki) settings() *TLS { return &TLS{Certificate: k.pcc, Roots: k.authority.Pool()} }

func (k pki) server() *tls.Config {
	return &tls.Config{Certificates: []tls.Certificate{k.pce}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: k.authority.Pool()}
}

// acceptTLS exchanges StartTLS and runs the server's side of the handshake.
func (r *rig) acceptTLS(config *tls.Config) (*fakePCE, error) {
	ours, theirs := net.Pipe()
	r.line(r.config.PCEs[0].Address) <- theirs
	if first, err := readMessage(ours); first != startTLS {
		r.t.Fatalf("the first message is %s: %v", first, err)
	}
	if _, err := ours.Write(unhex(startTLS)); err != nil {
		return nil, err
	}
	config.SessionTicketsDisabled = true
	secured := tls.Server(ours, config)
	if err := secured.Handshake(); err != nil {
		ours.Close()
		return nil, err
	}
	return newFakePCE(r, secured), nil
}

func TestPCEPS(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*testing.T, pki, *TLS, *tls.Config)
		// refusal is empty for a session that must come up.
		refusal string
	}{
		"an authority": {func(*testing.T, pki, *TLS, *tls.Config) {}, ""},
		"a fingerprint": {func(_ *testing.T, k pki, ours *TLS, _ *tls.Config) {
			ours.Roots, ours.Fingerprints = nil, [][32]byte{{1}, sha256.Sum256(k.pce.Certificate[0])}
		}, ""},
		"a name": {func(_ *testing.T, k pki, ours *TLS, theirs *tls.Config) {
			ours.ServerName, theirs.Certificates[0] = "pce.example", k.authority.Issue("pce.example", time.Hour)
		}, ""},
		"another authority": {func(t *testing.T, _ pki, ours *TLS, _ *tls.Config) { ours.Roots = testpki.New(t).Pool() }, "unknown authority"},
		"another name":      {func(_ *testing.T, _ pki, ours *TLS, _ *tls.Config) { ours.ServerName = "pce.example" }, "pce.example"},
		"another fingerprint": {func(_ *testing.T, _ pki, ours *TLS, _ *tls.Config) {
			ours.Roots, ours.Fingerprints = nil, [][32]byte{{1}}
		}, "not trusted"},
		"an authority, but another fingerprint": {
			func(_ *testing.T, _ pki, ours *TLS, _ *tls.Config) { ours.Fingerprints = [][32]byte{{1}} }, "not trusted"},
		"an expired PCE": {func(_ *testing.T, k pki, _ *TLS, theirs *tls.Config) {
			theirs.Certificates[0] = k.authority.Issue(pceAddress, -time.Minute)
		}, "expired"},
		"no request for our certificate": {func(_ *testing.T, _ pki, _ *TLS, theirs *tls.Config) { theirs.ClientAuth = tls.NoClientCert }, "both sides"},
		"TLS 1.1": {func(_ *testing.T, _ pki, _ *TLS, theirs *tls.Config) {
			theirs.MinVersion, theirs.MaxVersion = tls.VersionTLS11, tls.VersionTLS11
		}, "protocol version"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				k := newPKI(t)
				ours, theirs := k.settings(), k.server()
				ours.AllowCleartext = true // which a failed handshake must not bring into play
				test.change(t, k, ours, theirs)
				r := newRig(t, withPCE(func(p *PCE) { p.TLS = ours }))
				p, err := r.acceptTLS(theirs)
				if test.refusal != "" {
					r.expectError(0, test.refusal)
					r.accept(0).expect(startTLS)
					return
				}
				if err != nil {
					t.Fatal(err)
				}
				p.handshake(fullOpen)
				p.expect(marker)
				p.createGold()
				if got := r.status(0).Security; got != "TLS 1.3" {
					t.Errorf("security is %q", got)
				}

				r.reconfigure(func(c *Config) { same := *ours; c.PCEs[0].TLS = &same })
				p.expect()
				r.reconfigure(func(c *Config) { c.PCEs[0].TLS = newPKI(t).settings() })
				p.expectEnd(closeWith(1))
			})
		})
	}
}

func TestWhenStartTLSIsNotAnswered(t *testing.T) {
	for name, test := range map[string]struct {
		answer string
		// strict and lenient are what we send, without and with AllowCleartext.
		strict, lenient []string
		fallsBack       bool
	}{
		"an Open":                  {fullOpen, []string{pcErr(1, 1)}, []string{pcErr(1, 1)}, true},
		"an unknown-message error": {pcErr(2, 0), nil, nil, true},
		"clear text possible":      {pcErr(25, 4), nil, nil, true},
		"clear text refused":       {pcErr(25, 3), nil, nil, false},
		"a Keepalive":              {keepalive, []string{pcErr(25, 2)}, []string{pcErr(25, 2)}, false},
		"silence":                  {"", []string{pcErr(25, 5)}, []string{pcErr(25, 5)}, false},
		"our certificate expired":  {startTLS, []string{pcErr(25, 3)}, []string{pcErr(25, 4)}, true},
	} {
		for allowed, want := range map[bool][]string{false: test.strict, true: test.lenient} {
			t.Run(fmt.Sprint(name, ", clear text ", allowed), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					k := newPKI(t)
					ours := &TLS{Certificate: k.authority.Issue("pcc", -time.Minute), Roots: k.authority.Pool(), AllowCleartext: allowed}
					r := newRig(t, withPCE(func(p *PCE) { p.TLS = ours }))
					p := r.accept(0)
					p.expect(startTLS)
					if test.answer == "" {
						r.pass(time.Minute)
					} else {
						p.send(test.answer)
					}
					p.expectEnd(want...)
					if allowed && test.fallsBack {
						p = r.session(fullOpen)
						r.expectError(0, "falling back to clear text")
						if got := r.status(0).Security; got != "none" {
							t.Errorf("security is %q", got)
						}
						p.hangUp()
					}
					r.accept(0).expect(startTLS)
				})
			})
		}
	}
}

func TestKeysDoNotPrint(t *testing.T) {
	k, settings := newPKI(t), DefaultPCE(netip.MustParseAddr(pceAddress))
	settings.MD5Key, settings.TLS = "hunter2", k.settings()
	encoded, err := json.Marshal(settings)
	if err != nil {
		t.Fatal(err)
	}
	printed := fmt.Sprintf("%v %+v %#v %+v %#v %q %s", settings, settings, settings, *settings.TLS, settings.TLS, settings.MD5Key, encoded)
	if strings.Contains(printed, "hunter2") || strings.Contains(printed, "PrivateKey") {
		t.Errorf("a key shows in %s", printed)
	}
}

func TestConnectingToItselfIsNoticed(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	own := listener.Addr().(*net.TCPAddr).AddrPort()
	listener.Close()
	r := newRig(t, func(r *rig) { r.sockets, r.config.PCEs[0].Address, r.config.PCEs[0].Source = true, own, own })
	for {
		status := r.status(0)
		if status.Sessions > 0 || status.Reason != "" && !strings.Contains(status.Reason, "connected to itself") {
			t.Fatalf("status is %+v", status)
		}
		if status.Reason != "" {
			return
		}
	}
}
